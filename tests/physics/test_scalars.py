"""Materials, walls and inflow of transported fields."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
from conjugate import ABOVE, BELOW, CHANNEL, layered
from heated_ducts import LAMINAR, gnielinski, laminar, turbulent
from support import assert_close, at, box, everywhere, norm

pytestmark = pytest.mark.three_ranks


def stream(mesh, velocity=(1, 0), degree=1):
    bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), velocity), hho.Pressure(at(0, 1), 0)]
    if velocity != (1, 0):
        bcs = [hho.Dirichlet(everywhere, velocity)]
    flow = hho.NavierStokes(mesh, degree, 0.02, bcs=bcs, verbose=False)
    flow.set_state(velocity)
    return flow


@pytest.mark.parametrize(("shape", "wall"), LAMINAR)
def test_developed_nusselt_numbers(shape, wall):
    solver = "iterative" if wall == "flux" else "direct"
    assert laminar(shape, wall, solver=solver) == pytest.approx(LAMINAR[shape, wall], rel=1e-3)


@pytest.mark.parametrize("wall_function", [False, True])
def test_a_turbulent_pipe_meets_gnielinski(wall_function):
    assert turbulent(2e4, 0.71, wall_function) == pytest.approx(gnielinski(2e4, 0.71), rel=0.1)


@pytest.mark.parametrize(
    ("velocity", "diffusivity"), [((1, 0), 1e-3), ((1, 0), 0), ((1, 0.1), 5e-3), ((1, 0.6), 1e-6)]
)
def test_a_dye_is_stable_where_fluid_enters_without_a_value(velocity, diffusivity):
    flow = stream(box("triangle", 4), velocity, degree=2)
    dye = flow.add_scalar(
        "dye",
        diffusivity=diffusivity,
        bcs=[hho.Neumann(everywhere)],
        initial=lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]),
    )
    list(flow.march(0.1, 6))
    assert norm(flow, dye.function) < 1


def test_inflow_through_a_neumann_part_keeps_a_linear_profile_at_moderate_speeds():
    mesh = box("triangle", 4)
    flow, x = stream(mesh), ufl.SpatialCoordinate(mesh)
    exact = 1 + 2 * x[1]
    bcs = [hho.Neumann(at(0, 0)), hho.Dirichlet(at(0, 1) + at(1, 0, 1), exact)]
    dye = flow.add_scalar("dye", diffusivity=0.004, bcs=bcs)
    flow.solve_steady()
    assert norm(flow, dye.function - exact) < 1e-9


def test_a_capacity_may_depend_on_the_unknown():
    """(1 + T) dT/dt = 1, from zero."""
    flow = stream(box("triangle", 2))
    options = {"capacity": lambda T: 1 + T, "source": 1, "bcs": [hho.Neumann(everywhere)]}
    heat = flow.add_scalar("T", diffusivity=0.1, **options)
    list(flow.march(0.05, 1.5))
    assert_close(heat.function.x.array, 1, 1e-3)
    assert_close(heat.flux_through(at(0, 1)), 2, 3e-3)


def test_a_robin_wall_may_be_switched_on(folder):
    mesh = layered("triangle", 4)
    flow = hho.Stokes(mesh, 1, 1, bcs=[hho.Wall(everywhere)], verbose=False)
    kappa, coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.0)
    kappa.interpolate(lambda x: np.where(x[1] < 0.25, 100, 1))
    bcs = [hho.Robin(at(1, 0, 1), coefficient, lambda x: x[1]), hho.Neumann(at(0, 0, 1))]
    heat = flow.add_scalar("T", diffusivity=kappa, bcs=bcs)
    flow.solve_steady()
    coefficient.value = 2
    flow.solve_steady()
    heat.surface(at(1, 0)).write(folder / "wall.csv")
    table = np.genfromtxt(folder / "wall.csv", delimiter=",", names=True)
    assert_close([table["flux"], 2 * table["value"]], 1 / 1.7525, 1e-9)
    with pytest.raises(ValueError, match="no net volume"):
        heat.bulk(at(1, 0))


def test_wrong_materials_are_refused_and_change_nothing():
    mesh = layered("triangle", 4)
    flow, y = stream(mesh), ufl.SpatialCoordinate(mesh)[1]
    sizes, sound = flow.sizes, {"diffusivity": 1, "bcs": [hho.Dirichlet(everywhere, 0)]}
    for name in ("diffusivity", "capacity"):
        for message, given in [
            ("must be finite", -1),
            ("must be finite", np.nan),
            ("must be finite", y - 0.1),
            ("must be finite", lambda T: T - 1),
            ("must be finite", {BELOW: 1, (CHANNEL, ABOVE): np.inf}),
            ("has no value in", {BELOW: 1, CHANNEL: 1}),
            ("has more than one value", {BELOW: 1, everywhere: 1}),
            ("must be a scalar", flow.velocity),
            ("is called with the scalar's unknown", lambda x: x[0]),
        ]:
            with pytest.raises((ValueError, TypeError), match=f"The {name} of 'T'.* {message}"):
                flow.add_scalar("T", **sound | {name: given})
    with pytest.raises(ValueError, match=r"coefficient of Robin .* negative"):
        flow.add_scalar("T", diffusivity=1, bcs=[hho.Robin(everywhere, y - 0.5, 0)])
    assert flow.sizes == sizes

    kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    flow.add_scalar("T", **sound | {"diffusivity": kappa})
    kappa.x.array[:] = -1
    with pytest.raises(ValueError, match="diffusivity of 'T' must be finite"):
        flow.solve_steady()


def test_a_step_that_makes_a_diffusivity_negative_is_taken_back():
    flow = stream(box("triangle", 2))
    options = {"source": 1, "bcs": [hho.Neumann(everywhere)]}
    heat = flow.add_scalar("T", diffusivity=lambda T: 1e-4 * (0.25 - T), **options)
    with pytest.raises(ValueError, match="diffusivity of 'T' must be finite"):
        list(flow.march(0.1, 1))
    assert_close([flow.time.value, heat.probe([(0.5, 0.5)])[0]], 0.2, 1e-9)


@pytest.mark.one_rank
def test_dolfinx_is_told_that_it_cannot_evaluate_derived_operators():
    flow = stream(box("triangle", 2))
    with pytest.raises(TypeError, match="derived operators"):
        fem.Expression(flow.gradient(flow.velocity) ** 2, np.array([[0.3, 0.3]]))
