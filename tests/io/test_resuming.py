"""A loaded flow goes on exactly as the saved one."""

import numpy as np
import pytest

import hho_dolfinx as hho
from common import at
from support import DATA, assert_close, box, cavity, sample

pytestmark = pytest.mark.three_ranks

ADAPTIVE = {"ts_adapt_type": "basic", "ts_rtol": 1e-3}


@pytest.mark.parametrize("saved_at", [0, 1, 3])
@pytest.mark.parametrize(
    "options",
    [
        ADAPTIVE,
        ADAPTIVE | {"ts_type": "cn"},
        ADAPTIVE | {"ts_type": "dirk"},
        {"ts_bdf_order": 3},
        {"ts_type": "cn"},
    ],
    ids=["adaptive", "adaptive cn", "adaptive dirk", "bdf3", "cn"],
)
def test_every_method_resumes_from_any_step(options, saved_at, folder):
    flow, loaded = (cavity(box("triangle", 2), petsc_options=options) for _ in range(2))
    times = []
    for count, t in enumerate(flow.march(0.05, 2)):
        times.append(t)
        if count == saved_at:
            flow.save(folder / "run")
    loaded.load(folder / "run")
    assert list(loaded.march(0.05, 2)) == pytest.approx(times[saved_at + 1 :], abs=1e-7)
    assert_close(sample(loaded), sample(flow), atol=1e-8)


def test_a_loaded_steady_state_stays(folder):
    flow, loaded = (cavity(box("triangle", 4)) for _ in range(2))
    flow.solve_steady()
    flow.save(folder / "steady")
    loaded.load(folder / "steady")
    list(loaded.march(0.01, 0.03))
    assert_close(sample(loaded), sample(flow), atol=1e-9)


def forked(order, cells=4):
    outlets = [
        hho.Windkessel(at(0, 1), 0.5, capacitance=1, distal_resistance=2),
        hho.Windkessel(at(1, 1), 0.5, capacitance=1, distal_resistance=20, distal_pressure=5),
    ]
    bcs = [hho.FlowRate(at(0, 0), 1), hho.Dirichlet(at(1, 0), 0), *outlets]
    return hho.NavierStokes(box("triangle", cells), 2, 0.1, bcs=bcs[::order], verbose=False)


def test_windkessels_of_a_checkpoint_without_places_go_by_their_order():
    """The outflow is that of the run which wrote the file."""
    flow = forked(1, 2)
    flow.load(DATA / "windkessels_v1.checkpoint")
    flow.nu = 0.2
    list(flow.march(0.01, 0.1))
    assert_close(flow.flux_through(at(0, 1)), 0.9910562952, atol=1e-8)


def test_windkessels_follow_their_outlets(folder):
    first, loaded, finer = flows = forked(1), forked(-1), forked(-1, 6)
    first.solve_steady()
    list(first.march(0.01, 0.03))
    first.save(folder / "run")
    loaded.load(folder / "run")
    finer.set_state(first)
    for flow in flows:
        list(flow.march(0.01, 0.1))
    outflows = np.array([flow.flux_through(at(0, 1)) for flow in flows])
    assert_close(outflows[1], outflows[0], atol=1e-9)
    assert_close(outflows[2], outflows[0], atol=1e-2)
