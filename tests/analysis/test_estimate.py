"""Error estimates and adaptivity, on flows whose results are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
import known_goals as known
from common import at
from ducts import duct
from sectors import arc, sector
from support import COMM, assert_close, box, cavity, everywhere

pytestmark = pytest.mark.three_ranks


def adapted(case, degree, **options):
    def make(mesh):
        return case.flow(mesh, degree)

    return hho.adapt(make, case.mesh, case.goal, onto=case.onto, verbose=False, **options)


@pytest.mark.parametrize(
    ("case", "degree"),
    [
        (known.couette, 3),
        (lambda: known.dfg(2, 0), 3),
        (known.sphere, 3),
        (known.heated_cavity, 3),
        (lambda: known.kovasznay("quadrilateral", "divfree"), 3),
        (lambda: known.kovasznay("triangle", "hdiv"), 2),
        (lambda: known.beltrami("hexahedron"), 2),
        (known.corner, 2),
        (lambda: known.corner("triangle", "hdiv"), 4),
        (known.electrodes, 1),
        (known.suction_layer, 3),
        (known.duct, 1),
    ],
)
def test_an_estimate_is_near_the_true_error(case, degree):
    case = case()
    (flow := case.flow(case.mesh, degree)).solve_steady()
    before, estimate = flow._state.x.copy(), flow.estimate(case.goal(flow))
    ratio = estimate.error / (case.exact - estimate.value)
    assert 0.7 < ratio < 1.5 if case.is_smooth else 0.5 < ratio < 6
    owned = estimate.indicators.x.array[: estimate.indicators.x.index_map.size_local]
    assert_close(COMM.allreduce(owned.sum()) / estimate.error, 1, 1e-12)
    assert (flow._state.x == before).all()


@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        (known.corner, 1e-4),
        (known.couette, 1e-5),
        (known.sphere, 1e-5),
        (known.electrodes, 1e-3),
        (known.suction_layer, 1e-4),
    ],
)
def test_adapt_reaches_its_tolerance(case, rtol):
    result = adapted(case := case(), 3, rtol=rtol)
    assert abs(result.value / case.exact - 1) < 1.5 * rtol
    assert (np.diff(result.history.unknowns) > 0).all()
    assert result.history[-1].tolist() == (
        result.flow.sizes.cells,
        result.flow.sizes.unknowns,
        result.value,
        result.error,
    )


def test_at_a_corner_it_regains_the_order_of_a_smooth_flow():
    case = known.corner("triangle")
    history = adapted(case, 2, rtol=1e-5).history
    assert (
        np.polyfit(np.log(history.unknowns), np.log(abs(history.value - case.exact)), 1)[0] < -2.5
    )


def test_a_layer_is_divided_only_across():
    flow = adapted(known.suction_layer(), 2, rtol=0.02).flow
    assert flow.sizes.cells < 60  # squares that fit into the layer would be 200 along the wall


def test_it_adapts_to_heat_that_crosses_a_solid():
    """The solid conducts as the fluid at rest does, so the flux stays one."""

    def near(a, b):
        return lambda x: abs(x[0] - a) + abs(x[1] - b) < 0.5 + 1e-12

    def make(mesh):
        wetted, solid = lambda x: x[1] > 0.5 - 1e-12, lambda x: x[1] < 0.5 + 1e-12
        flow = hho.Stokes(mesh, 2, 1, bcs=[hho.Wall(wetted)], solid=solid, verbose=False)
        bcs = [hho.Dirichlet(near(0, 0), 1), hho.Dirichlet(near(1, 1), 0)]
        flow.add_scalar("heat", diffusivity=1, bcs=[*bcs, hho.Neumann([near(0, 1), near(1, 0)])])
        return flow

    mesh = known.grid("quadrilateral", (0, 0), (1, 1), (4, 4))
    assert_close(hho.adapt(make, mesh, hho.Flux(near(0, 0), "heat"), rtol=1e-3).value, -1, 1.5e-3)


def test_it_adapts_a_turbulent_channel():
    def make(mesh, degree=2):
        bcs = [hho.Periodic(*at(0, 0, 1)), hho.Wall(at(1, 1)), hho.Slip(at(1, 0))]
        options = {"body_force": (1, 0), "turbulence": hho.SpalartAllmaras(), "verbose": False}
        return hho.NavierStokes(mesh, degree, 1e-3, bcs=bcs, **options)

    (fine := make(duct(first=1e-3, layers=30).mesh, 7)).solve_steady()
    result = hho.adapt(make, duct(first=0.02, layers=4).mesh, hho.Flux(at(0, 1)), rtol=1e-4)
    assert_close(result.value / fine.flux_through(at(0, 1)), 1, 1.5e-4)


def test_a_limit_gives_the_best_flow_with_its_true_estimate():
    case = known.corner()
    with pytest.warns(UserWarning, match="max_unknowns = 1,500"):
        result = adapted(case, 2, rtol=1e-9, max_unknowns=1500)
    assert result.flow.sizes.unknowns <= 1500
    assert 0.5 < result.error / (case.exact - result.value) < 2


def test_a_goal_that_is_zero_stops_at_round_off():
    def make(mesh):
        return hho.Stokes(mesh, 1, 1, bcs=[hho.Dirichlet(everywhere, (1, 0))], verbose=False)

    with pytest.warns(UserWarning, match="needs atol"):
        hho.adapt(make, box("triangle", 2), hho.Flux(everywhere), rtol=1e-3)


def test_a_faceted_wall_is_named():
    bcs = [hho.Wall(arc(1), hho.Rotation(1)), hho.Wall(arc(2))]
    flow = hho.Stokes(sector("triangle", 2 * np.pi, (12, 1), order=1), 1, 1, bcs=bcs)
    flow.solve_steady()
    with pytest.warns(UserWarning, match="looks faceted"):
        flow.estimate(hho.Torque(arc(1)))


def test_bad_input():
    flow, goal = cavity(mesh := box("triangle", 2), 1), hho.Force(at(1, 0), (1, 0))
    with pytest.raises(ValueError, match="not at a steady state"):
        flow.estimate(goal)
    flow.solve_steady()
    with pytest.raises(ValueError, match="does not depend on the flow"):
        flow.estimate(fem.Constant(mesh, 1.0) * ufl.SpatialCoordinate(mesh)[0] * flow.dx)
    with pytest.raises(ValueError, match="extra_degrees"):
        flow.estimate(goal, extra_degrees=0)
    for rtol in 0, -1, np.nan:
        with pytest.raises(ValueError, match="rtol"):
            hho.adapt(cavity, mesh, goal, rtol=rtol)
    with pytest.raises(ValueError, match="on the mesh that it is given"):
        hho.adapt(lambda _: flow, box("triangle", 2), goal, rtol=0.1)
