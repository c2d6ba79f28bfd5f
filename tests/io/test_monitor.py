"""A CSV row for each step."""

import csv

import numpy as np
import pytest

from support import COMM, assert_close, box, cavity, everywhere

pytestmark = pytest.mark.three_ranks


def watched(path):
    flow = cavity(box("triangle", 2), 1)
    return flow, flow.monitor(
        path, energy=flow.kinetic_energy, force=lambda: flow.force_on(everywhere)
    )


def test_a_monitor_records_each_step_and_resumes_like_a_series(folder):
    flow, monitor = watched(path := folder / "history.csv")
    monitor.write()
    energies = [0, *(flow.kinetic_energy() for _ in flow.march(0.1, 0.2))]
    flow.save(folder / "state")
    energies += [flow.kinetic_energy() for _ in flow.march(0.1, 0.4)]
    table = monitor.read()
    assert list(table) == ["time", "energy", "force_x", "force_y"]
    assert_close(table["energy"], energies, atol=0)
    if COMM.rank == 0:
        path.write_text(path.read_text() + "0.5,1")  # cut short by a kill

    flow, monitor = watched(path)
    flow.load(folder / "state")
    monitor.write()
    with monitor:
        list(flow.march(0.1, 0.3))
    list(flow.march(0.1, 0.4))
    assert_close(monitor.read()["energy"], energies[:4], atol=1e-9)

    again = flow.monitor(path, energy=flow.kinetic_energy, force=lambda: (0, 0))
    list(flow.march(0.1, 0.5))
    assert_close(again.read()["time"], [0, 0.1, 0.2, 0.3, 0.5], atol=1e-12)

    flow, monitor = watched(path)
    assert len(monitor.read()["time"]) == 5
    list(flow.march(0.1, 0.1))
    assert_close(monitor.read()["time"], [0.1], atol=1e-12)


def test_a_resumed_run_leaves_a_file_of_other_columns_alone(folder):
    flow, monitor = watched(path := folder / "history.csv")
    list(flow.march(0.1, 0.1))
    flow.save(folder / "state")
    flow.load(folder / "state")
    flow.monitor(path, enstrophy=flow.enstrophy)
    with pytest.raises(ValueError, match="its columns are time,energy"):
        list(flow.march(0.1, 0.2))
    assert len(monitor.read()["energy"]) == 1


def test_names_stay_text_in_a_spreadsheet(folder):
    flow = cavity(box("triangle", 2), 1)
    names = ["=1+1", "-Δp", " @a", 'a,"b"', "a\n=b"]
    flow.monitor(folder / "history.csv", **dict.fromkeys(names, lambda: 1)).write()
    first, row = csv.reader((folder / "history.csv").read_text("utf-8").splitlines())
    assert first[1:] == ["'=1+1", "'-Δp", "' @a", 'a,"b"', "a =b"]
    assert len(row) == len(first)


def test_bad_quantities_are_refused_at_once_on_all_ranks(folder):
    flow = cavity(box("triangle", 2), 1)
    for name, quantities, message in [
        ("a.txt", {}, "must end in .csv"),
        ("a.csv", {"a": 1.0}, "must be a callable"),
        ("a.csv", {"a": lambda t: t}, "argument"),
        ("a.csv", {"a": lambda: None if COMM.rank == 0 else 1}, "real numbers"),
        ("a.csv", {"time": lambda: np.zeros(())}, "Two columns"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            flow.monitor(folder / name, **quantities)
    list(flow.march(0.1, 0.1))
    assert not list(folder.iterdir())
