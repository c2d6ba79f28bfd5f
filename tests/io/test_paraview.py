import os
import re
import resource
import struct
from contextlib import contextmanager
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io

import hho_dolfinx as hho
from hho_dolfinx.io import bp, pvtu
from support import COMM, assert_close, box, everywhere

pytestmark = pytest.mark.three_ranks
FORMATS = pytest.mark.parametrize("name", ["run.pvd", "run.bp"])


def shear(cell="quadrilateral", n=2, **options):
    mesh = box(cell, n, **options)
    wall = hho.Dirichlet(everywhere, lambda x: (x[1], 0, 0)[: mesh.topology.dim])
    return hho.NavierStokes(mesh, 1, 1.0, bcs=[wall], verbose=False)


def write_at(flow, series, *times):
    for time in times:
        flow.time.value = time
        series.write()


def run(flow, path, *times):
    with flow.time_series(path) as series:
        write_at(flow, series, *times)
    return flow


def save_at(flow, folder, time):
    flow.time.value = time
    flow.save(folder / "checkpoint")


def resumed(folder, **options):
    flow = shear(**options)
    flow.load(folder / "checkpoint")
    return flow


@contextmanager
def in_step():
    """No rank changes the files while another looks at them."""
    COMM.Barrier()
    yield COMM.rank == 0
    COMM.Barrier()


def entries(path):
    with in_step():
        return list(ElementTree.parse(path).iter("DataSet"))


def labels(path):
    return [float(entry.get("timestep")) for entry in entries(path)]


def pieces(path, entry):
    listed = ElementTree.parse(path.parent / entry.get("file")).iter("Piece")
    return [path.parent / piece.get("Source") for piece in listed]


def arrays(piece):
    found = ElementTree.parse(piece).iter("DataArray")
    return {a.get("Name"): np.array((a.text or "").split(), float) for a in found}


def contents(folder):
    with in_step():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_tidy(folder):
    """All that the indices list is there, once, and nothing else is."""
    listed = []
    for path in sorted(folder.glob("*.pvd")):
        for entry in entries(path):
            listed += [folder / entry.get("file"), *pieces(path, entry)]
    found = [path for path in contents(folder) if path.suffix not in (".pvd", "")]
    assert sorted(found) == sorted(listed)


def holds(part, label):
    """Whether ADIOS2 has recorded a number, which it keeps among the metadata."""
    return struct.pack("d", label) in contents(part)[part / "md.0"]


@contextmanager
def full_disk(size, ranks):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank in ranks:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_time_series_holds_every_field_at_every_time(cell, folder):
    mesh, path = box(cell, 2), folder / "new" / "flow.pvd"
    dim = mesh.topology.dim
    wall = hho.Dirichlet(everywhere, lambda x, t: (t * x[1], 0, 0)[:dim])
    force = lambda x, t: (x[1] + t, 0, 0)[:dim]  # noqa: E731
    flow = hho.NavierStokes(mesh, 1, 1.0, bcs=[wall], body_force=force, verbose=False)
    tint = hho.Dirichlet(everywhere, lambda x, t: x[1] + t)
    flow.add_scalar("dye", diffusivity=1, bcs=[tint], source=1, initial=lambda x: x[1])
    with flow.time_series(path) as series:
        for _ in flow.march(0.1, 0.2):
            series.write()
    assert labels(path) == [0.1, 0.2]
    for t, entry in zip([0.1, 0.2], entries(path), strict=True):
        for found in map(arrays, pieces(path, entry)):
            x = found[None].reshape(-1, 3)
            velocity = np.outer(t * x[:, 1], [1, 0, 0]).ravel()
            assert_close(found["velocity"], velocity, atol=1e-8)
            assert_close(found["reconstructed_velocity"], velocity, atol=1e-8)
            assert_close(found["vorticity"].reshape(-1, 2 * dim - 3)[:, -1], -t, atol=1e-8)
            assert_close(found["pressure"], t * (x[:, 0] - 0.5), atol=1e-8)
            assert_close(found["dye"], x[:, 1] + t, atol=1e-8)


def test_the_index_is_whole_whenever_a_run_is_killed(folder, monkeypatch):
    path, seen = folder / "run.pvd", []
    run(shear(), path, 1, 2)

    def watched(action):
        def look_and_act(*arguments, **options):
            index = list(ElementTree.parse(path).iter("DataSet"))
            assert all(arrays(piece) for entry in index for piece in pieces(path, entry))
            seen.append(tuple(float(entry.get("timestep")) for entry in index))
            return action(*arguments, **options)

        return look_and_act

    series = (flow := shear()).time_series(path)
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "fsync") if COMM.rank == 0 else ():
            patch.setattr(os, name, watched(getattr(os, name)))
        write_at(flow, series, 3, 4)
    assert COMM.bcast(set(seen)) == {(1, 2), (3,), (3, 4)}


@pytest.mark.parametrize("unit", [1e-12, 1 / 3, 1e9])
@pytest.mark.parametrize("times", [(3, 4), (2, 3, 4)], ids=["next", "own time first"])
def test_a_resumed_run_replaces_only_what_follows_its_checkpoint(folder, unit, times):
    path = folder / "run.pvd"
    save_at(run(shear(), path, *unit * np.array([1, 2, 2.5, 5])), folder, 2 * unit)
    first = {file: data for file, data in contents(folder).items() if "000000" in file.name}
    run(resumed(folder), path, *unit * np.array(times))
    assert labels(path) == [unit * n for n in (1, 2, 3, 4)]
    assert first.items() <= contents(folder).items()
    assert_tidy(folder)


def test_load_takes_effect_in_an_open_series(folder):
    path = folder / "run.pvd"
    save_at(run(shear(), path, 1, 2, 3), folder, 2)
    flow = shear()
    with flow.time_series(path) as series:
        for time in (4, 5):
            flow.load(folder / "checkpoint")
            write_at(flow, series, time)
            assert labels(path) == [1, 2, time]
    assert_tidy(folder)


def test_a_series_of_the_first_release_goes_on_with_other_ranks(folder):
    path = folder / "nu0.1.pvd"
    with in_step() as is_first:
        if is_first:
            flow = shear(comm=MPI.COMM_SELF)
            with io.VTKFile(flow.mesh.comm, folder / "nu0p1.pvd", "w") as file:
                for time in (0.1, 0.1 + 0.2, 0.5):
                    file.write_function(flow._state.plottable()[0], time)
            (folder / "nu0p1.pvd").rename(path)
            save_at(flow, folder, 0.3)
    run(shear(), folder / "nu0p1.pvd", 7)
    run(resumed(folder), path, 0.6)
    assert labels(path) == [0.1, 0.1 + 0.2, 0.6]
    run(resumed(folder), path, 0.3, 0.4)
    assert labels(path) == [0.1, 0.3, 0.4]
    assert_tidy(folder)


def test_a_resumed_run_spares_snapshots_that_have_lost_their_index(folder):
    path = folder / "run.pvd"
    save_at(run(shear(), path, 1, 2), folder, 2)
    with in_step() as is_first:
        if is_first:
            path.unlink()
    before, flow = contents(folder), resumed(folder)
    flow.solve_steady()
    run(run(flow, path, 3), path, 4)
    assert before.items() <= contents(folder).items()


def test_a_run_adds_to_its_own_series_until_its_clock_is_set_back(folder):
    path = folder / "run.pvd"
    flow = run(run(shear(), path, 1, 2), path, 2, 3)
    assert labels(path) == [1, 2, 3]
    save_at(flow, folder, 2)
    flow = run(run(resumed(folder), path, 4), path, 5)
    assert labels(path) == [1, 2, 4, 5]
    run(flow, path, 0.5)
    assert labels(path) == [0.5]


def test_a_fresh_run_replaces_a_series_at_its_first_write(folder):
    path = folder / "run.pvd"
    run(shear(), path)
    assert labels(path) == []
    run(shear(), path, 1, 2, 3)
    before = contents(folder)
    flow = run(shear(n=1), path)
    assert contents(folder) == before
    run(flow, path, 4)
    assert labels(path) == [4]
    assert pieces(path, entries(path)[0])[0] == folder / "run_p0_000000.vtu"
    assert_tidy(folder)


def test_one_call_writes_one_snapshot(folder):
    save_at(run(shear(), folder / "run.pvd", 1, 2), folder, 2)
    flow = resumed(folder)
    for name in ("run.pvd", "run.bp", "run.bp"):
        flow.write(folder / name)
    assert labels(folder / "run.pvd") == [2]
    assert [path.name for path in folder.glob("*.bp*")] == ["run.bp"]
    assert b"vorticity" in (folder / "run.bp/md.0").read_bytes()


def test_similar_names_share_no_pieces(folder):
    names = ["a.pvd", "a0.pvd", "a_p0.pvd", "nu0.01.pvd", "nu0p01.pvd", "nu0.02.pvd", "[é]&.pvd"]
    for times in ((1, 2, 3), (1, 2)):
        flow = shear()
        for name in names:
            run(flow, folder / name, *times)
        names.reverse()
    assert all(labels(folder / name) == [1, 2] for name in names)
    assert_tidy(folder)


@pytest.mark.parametrize("count", [1, 3])
def test_a_sweep_gets_distinct_labels_also_when_it_is_resumed(folder, count):
    path = folder / "run.pvd"
    save_at(run(shear(), path, *[0] * count), folder, 0)
    flow = resumed(folder)
    flow.solve_steady()
    run(flow, path, 0, 0)
    assert labels(path) == list(range(count + 2))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_repeated_times_stay_in_order_and_move_no_other_label(folder, unit):
    run(shear(), folder / "run.pvd", *unit * np.array([0, 0, 0, 1, 1, 2]))
    found = np.array(labels(folder / "run.pvd"))
    assert (np.diff(found) > 0).all()
    assert list(found[[0, 3, 5]]) == [0, unit, 2 * unit]


def test_given_labels_are_kept_and_the_clock_decides_what_a_restart_replaces(folder):
    path, flow = folder / "run.pvd", shear()
    with flow.time_series(path) as series:
        for flow.time.value, label in ((1, 100 / 3), (1, 50), (1, 50), (2, -1)):
            series.write(time=label)
    assert labels(path) == [100 / 3, 50, -1]
    save_at(flow, folder, 1)
    run(resumed(folder), path, 3)
    assert labels(path) == [100 / 3, 50, 3]
    assert_tidy(folder)


@FORMATS
def test_a_bad_label_is_refused_on_all_ranks(folder, name):
    with shear().time_series(folder / name) as series:
        series.write()
        before = contents(folder)
        for label in (np.nan, np.inf, np.nan if COMM.rank == COMM.size - 1 else 1):
            with pytest.raises(ValueError, match="must be finite"):
                series.write(label)
        assert contents(folder) == before


@pytest.mark.parametrize(
    ("file", "damage"),
    [
        ("run.pvd", lambda text: text[:-30]),
        ("run.pvd", lambda text: ""),
        ("run.pvd", lambda text: "<VTKFile/>"),
        ("run.pvd", lambda text: text.replace('timestep="1.0"', 'timestep="nan"')),
        ("run_p0_000001.vtu", lambda text: text[:-30]),
    ],
)
def test_a_damaged_series_is_refused(folder, file, damage):
    save_at(run(shear(), folder / "run.pvd", 1, 2), folder, 2)
    with in_step() as is_first:
        if is_first:
            (folder / file).write_text(damage((folder / file).read_text()))
    before = contents(folder)
    with pytest.raises(ValueError, match=r"run\.pvd is damaged"):
        run(resumed(folder), folder / "run.pvd", 3)
    assert contents(folder) == before


@pytest.mark.parametrize("other", [{"n": 1}, {"distortion": 0.1501}, {"size": 2}])
@pytest.mark.parametrize("time", [0, 2])
def test_a_series_of_another_mesh_is_refused(folder, other, time):
    run(shear(**other), folder / "run.pvd", 1, 2)
    save_at(shear(), folder, time)
    before = contents(folder)
    with pytest.raises(ValueError, match="another mesh"):
        run(resumed(folder), folder / "run.pvd", 3)
    assert contents(folder) == before


@FORMATS
@pytest.mark.parametrize("ranks", [range(COMM.size), [COMM.size - 1]], ids=["all", "one"])
def test_a_full_disk_is_reported_and_harms_nothing(folder, name, ranks):
    path, flow = folder / name, shear(n=4)
    with flow.time_series(path) as series:
        series.write()
        before = contents(folder)
        fresh = shear(n=4).time_series(path)
        for write in (series.write, fresh.write, lambda: flow.write(path)):
            with pytest.raises(OSError, match="disk full"), full_disk(1500, ranks):
                write()
            assert contents(folder) == before
        series.write(0.123)
    assert holds(path, 0.123) if name == "run.bp" else labels(path) == [0, 0.123]


def test_a_disk_too_full_for_the_index_alone_harms_nothing(folder, monkeypatch):
    def replace(path, root, replace=pvtu.replace):
        with full_disk(10, [0] if path.suffix == ".pvd" else []):
            replace(path, root)

    run(shear(), folder / "run.pvd", 1)
    before = contents(folder)
    monkeypatch.setattr(pvtu, "replace", replace)
    with pytest.raises(OSError, match="disk full"):
        run(shear(), folder / "run.pvd", 2)
    assert contents(folder) == before


def test_a_full_disk_leaves_the_earlier_checkpoint_and_nothing_else(folder):
    save_at(flow := shear(n=4), folder, 1)
    before = contents(folder)
    for size in (10, 1500):
        with pytest.raises(OSError, match="disk full"), full_disk(size, range(COMM.size)):
            save_at(flow, folder, 2)
        assert contents(folder) == before


def test_a_bp_series_goes_on_in_parts_until_a_fresh_run_replaces_it(folder):
    path = folder / "run.bp"
    save_at(run(shear(), path, 0.11, 0.22, 0.33), folder, 0.22)
    before, flow = contents(path), resumed(folder)
    for number, time in ((2, 0.33), (3, 0.44)):
        with pytest.warns(UserWarning, match=f"goes on in run.part{number}.bp"):
            run(flow, path, time)
        assert holds(folder / f"run.part{number}.bp", time)
    run(shear(), path)
    assert contents(path) == before
    run(shear(), path, 0.55)
    assert holds(path, 0.55) and not holds(path, 0.11)
    assert list(folder.glob("*.bp*")) == [path]


def test_a_bp_sweep_gets_distinct_labels_also_when_it_is_resumed(folder):
    save_at(run(shear(), folder / "run.bp", 0, 0, 0, 0), folder, 0)
    with pytest.warns(UserWarning, match="cannot add"):
        run(resumed(folder), folder / "run.bp", 0)
    assert holds(folder / "run.bp", 3) and holds(folder / "run.part2.bp", 4)


def dyed(*names):
    flow = shear()
    for value, name in enumerate(names, start=1):
        flow.add_scalar(name, diffusivity=1, bcs=[hho.Neumann(everywhere, 0)], initial=value)
    return flow


@pytest.mark.parametrize("name", ["centres", "vtkDye", "types"])
def test_a_resumed_series_compares_a_scalar_of_any_name(folder, name):
    path, flow = folder / "run.pvd", dyed()
    dye = flow.add_scalar(name, diffusivity=1, bcs=[hho.Neumann(everywhere, 0)], initial=1)
    save_at(run(flow, path, 1), folder, 1)
    for value, count in ((1, 1), (2, 2)):  # only a repeat of the last state replaces it
        flow.load(folder / "checkpoint")
        dye.set_state(value)
        run(flow, path, 1)
        assert len(labels(path)) == count


def test_a_scalar_gives_way_to_the_arrays_of_a_pvd_series(folder):
    path, flow = folder / "run.pvd", dyed("vtkGhostType", "vtkGhostType_")
    with pytest.warns(UserWarning, match="called 'vtkGhostType__'"):
        run(flow, path, 1)
    for found in map(arrays, pieces(path, entries(path)[0])):
        assert_close(found["vtkGhostType__"], 1, atol=1e-12)
        assert_close(found["vtkGhostType_"], 2, atol=1e-12)


def test_scalars_give_way_to_every_variable_of_a_bp_series(folder):
    def variables(path):
        files = contents(path)
        found = re.findall(rb"BP[a-zA-Z]_(?:\d+_\d+_)?(\w+)", files[path / "mmd.0"])
        return {name.decode() for name in found}

    fields = {"velocity", "pressure", "reconstructed_velocity", "vorticity"}
    run(shear(), folder / "plain.bp", 1)
    own = variables(folder / "plain.bp") - fields
    assert {"step", "geometry", "types"} <= own <= bp.RESERVED
    with pytest.warns(UserWarning, match="uses the name"):
        run(dyed("step", "geometry", "types"), folder / "run.bp", 1)
    assert variables(folder / "run.bp") == own | fields | {"step_", "geometry_", "types_"}
