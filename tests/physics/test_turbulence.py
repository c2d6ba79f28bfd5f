"""Turbulence models, against finite volumes, NASA's plate and the laws of pipe flow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import trapezoid
from scipy.optimize import brentq

import demo_airfoil
import hho_dolfinx as hho
from common import norm
from ducts import across, duct, plane, plate, profile
from hho_dolfinx.turbulence import Model
from layers import mapped, on_wall, ring
from support import assert_close, box, everywhere, mean

DISTANCES = np.array([0.002, 0.02, 0.2, 0.9])
IGNORING = pytest.mark.filterwarnings("ignore:At degree 0")


def assert_developed(flow, rtol, size=1.0, speed=1.0, is_pipe=False):
    d, u, _ = profile(1000, is_pipe)
    found = flow.probe(across(flow, DISTANCES, size))[0][:, 0] / speed
    assert_close(found / np.interp(DISTANCES, d, u), 1, rtol)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("quadrilateral", {}),
        ("quadrilateral and triangle", {"solver": "iterative"}),
        ("triangle", {"size": 2e-3, "speed": 40.0}),
        ("quadrilateral", {"scheme": "hdiv-upwind"}),
        ("quadrilateral", {"axisymmetric": True}),
        ("prism", {"along": 2}),
    ],
)
def test_developed_flow_meets_finite_volumes(kind, options):
    flow = duct(kind, **options)
    assert flow.solve_steady().iterations < 30
    size, speed, is_pipe = (
        options.get("size", 1),
        options.get("speed", 1),
        "axisymmetric" in options,
    )
    assert_developed(flow, 2e-3, size, speed, is_pipe)

    wall, (d, _, eddy) = flow.surface(plane(1, size)), profile(1000, is_pipe)
    assert_close(flow.force_on(plane(1, size))[0] / wall.weights.sum() / speed**2, 1, 1e-7)
    assert_close(np.average(wall.y_plus, weights=wall.weights), 5, 0.02)
    expected = trapezoid(eddy * (2 - 2 * d) ** is_pipe, d) * size * speed
    assert_close(mean(flow, flow.eddy_viscosity) / expected, 1, 5e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("size", "speed"), [(1.0, 1.0), (3e-2, 70.0)])
def test_drag_of_the_flat_plate(size, speed):
    flow, wall = plate(size=size, speed=speed, degree=3)
    assert flow.solve_steady().iterations < 30
    assert_close(flow.force_on(wall)[0] / (size * speed**2) / 0.00288, 1, 5e-3)


@pytest.mark.parametrize("y_plus", [30, 300])
def test_drag_of_the_flat_plate_with_a_wall_function(y_plus):
    flow, wall = plate(first=y_plus / 1.85e5, wall_function=True)
    flow.solve_steady()
    assert_close(flow.force_on(wall)[0] / 0.00288, 1, 0.03)


@pytest.mark.three_ranks
@pytest.mark.parametrize("reynolds", [1e4, 1e5, 1e6])
def test_a_pipe_with_a_wall_function_follows_prandtls_law(reynolds):
    friction = brentq(lambda f: 2 * np.log10(reynolds * f**0.5) - 0.8 - f**-0.5, 1e-3, 1)
    in_wall_units = reynolds / 2 * (friction / 8) ** 0.5
    options = {"first": 40 / in_wall_units, "reynolds": in_wall_units}
    flow = duct(axisymmetric=True, wall_function=True, layers=6, **options)
    flow.solve_steady()
    assert_close(8 / mean(flow, flow.velocity[0]) ** 2 / friction, 1, 0.05)


def test_a_closed_duct_starts_from_its_wall_layers():
    flow = duct(first=2e-4, reynolds=15000, degree=1, layers=16, along=2)
    assert flow.solve_steady().iterations < 20
    laminar = duct(turbulence=hho.SpalartAllmaras(0), reynolds=10)
    laminar.solve_steady()
    assert_close(mean(laminar, laminar.velocity[0]), 10 / 3, 1e-8)


@pytest.mark.three_ranks
def test_a_march_resumes_exactly_and_ends_in_the_steady_state(folder):
    flow, resumed = duct(), duct()
    flow.solve_steady()
    flow.nu = 2e-3
    flow.solve_steady()
    flow.nu = 1e-3
    list(flow.march(0.5, 1))
    flow.save(folder / "state")
    resumed.load(folder / "state")
    for each in (flow, resumed):
        list(each.march(0.5, 2))
    assert_close(mean(flow, flow.eddy_viscosity) / mean(resumed, resumed.eddy_viscosity), 1, 1e-8)
    assert_close(flow.kinetic_energy() / resumed.kinetic_energy(), 1, 1e-8)
    list(resumed.march(5, 120))
    assert_developed(resumed, 2e-3)


@pytest.mark.three_ranks
def test_another_mesh_starts_from_the_model_too():
    coarse, fine = duct(degree=2), duct("triangle", layers=9)
    coarse.solve_steady()
    fine.set_state(coarse)
    assert_close(mean(fine, fine.eddy_viscosity) / mean(coarse, coarse.eddy_viscosity), 1, 0.01)
    assert fine.solve_steady().pseudo_steps == 0
    assert_developed(fine, 2e-3)


def test_derivatives_by_the_viscosity_and_the_inflow_meet_differences():
    inflow = fem.Constant(box("triangle", 1), 3.0)
    flow, wall = plate(degree=1, turbulence=hho.SpalartAllmaras(inflow))
    flow.solve_steady()
    controls = [flow.nu, inflow]
    found = flow.derivative(hho.Force(wall, (1, 0)), controls)
    for control, derivative in zip(controls, found, strict=True):
        centre, drags = float(control.value), []
        for factor in (1.001, 0.999):
            control.value = factor * centre
            flow.solve_steady()
            drags.append(flow.force_on(wall)[0])
        control.value = centre
        assert_close((drags[0] - drags[1]) / (0.002 * centre) / derivative, 1, 1e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("prandtl", [0.9, 0.5])
def test_a_scalar_gets_an_eddy_diffusivity(prandtl):
    flow, (d, _, eddy) = duct(), profile()
    bcs = [hho.Dirichlet(plane(1, 1), 0), hho.Neumann(plane(1, 0), 0)]
    heat = flow.add_scalar("T", diffusivity=1.4e-3, source=1, bcs=bcs, turbulent_prandtl=prandtl)
    flow.solve_steady()
    expected = trapezoid((1 - d) / (1.4e-3 + eddy / prandtl), d)
    assert_close(heat.probe(across(flow, [1.0])) / expected, 1, 2e-3)
    assert_close(heat.flux_through(plane(1, 1)), 1, 1e-7)


class MixingLength(Model):
    def eddy_viscosity(self, s):
        return (0.41 * s.d * (1 - ufl.exp(-s.d / s.nu / 26))) ** 2 * s.strain


def test_a_users_algebraic_model():
    flow, d = duct(turbulence=MixingLength()), profile()[0]
    flow.solve_steady()
    length = 0.41 * d * (1 - np.exp(-1000 * d / 26))
    shear = 2 * (1 - d) / (1e-3 + np.sqrt(1e-6 + 4 * length**2 * (1 - d)))
    assert_close(flow.probe(across(flow, [1.0]))[0][0, 0] / trapezoid(shear, d), 1, 2e-3)


def distance_flow(mesh, wall, *others):
    model = hho.SpalartAllmaras()
    return hho.NavierStokes(mesh, 1, 1.0, bcs=[hho.Wall(wall), *others], turbulence=model)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["quadrilateral and triangle", "hexahedron"])
def test_the_distance_is_that_from_the_curved_wall(kind):
    mesh = ring(kind, 1e-5, around=3, layers=4)
    dim = mesh.mesh.topology.dim
    others = [
        on_wall(2),
        plane(0, 0),
        lambda x: abs(np.arctan2(x[0], x[1]) - 3 * np.pi / 16) < 1e-9,
    ]
    others += [plane(2, 0), plane(2, np.pi / 16)] * (dim - 2)
    distance = distance_flow(mesh, on_wall(), hho.Slip(others)).wall_distance
    x = distance.function_space.tabulate_dof_coordinates()
    exact = np.hypot(x[:, 0], x[:, 1]) - 1
    assert_close(distance.x.array[exact < 0.1], exact[exact < 0.1], 1e-8)
    assert_close(distance.x.array, exact, 1e-3)


@pytest.mark.three_ranks
def test_the_distance_sees_across_periodic_sides():
    def wall(x):
        return (x[1] == 0) & (x[0] > 0.1) & (x[0] < 0.3)

    def rest(x):
        return (x[1] == 1) | (x[1] == 0)

    mesh = mapped(lambda *_: "triangle", (8, 2), lambda i, j: (i / 8, j / 2), 1)
    slips = [lambda x: rest(x) & (x[0] <= 0.125), lambda x: rest(x) & (x[0] >= 0.25), plane(1, 1)]
    flow = distance_flow(mesh, wall, hho.Slip(slips), hho.Periodic(plane(0, 0), plane(0, 1)))
    x, y, _ = flow.wall_distance.function_space.tabulate_dof_coordinates().T
    along = np.maximum(abs((x - 0.1875 + 0.5) % 1 - 0.5) - 0.0625, 0)
    assert_close(flow.wall_distance.x.array, np.hypot(along, y), 1e-12)


@pytest.mark.three_ranks
def test_thick_cells_on_a_resolved_wall_are_named():
    flow = duct(first=0.06, layers=4, degree=2)
    with pytest.warns(UserWarning, match=r"y\+ is 60, and degree 2 .*wall_function=True"):
        flow.solve_steady()
    with pytest.warns(UserWarning, match=r"y\+ is 60"):
        list(flow.march(1, 1))


@pytest.mark.three_ranks
def test_a_failure_names_the_field_and_the_place():
    flow, _ = plate(degree=1, petsc_options={"snes_max_it": 4})
    with pytest.raises(hho.ConvergenceError, match=r"(velocity|pressure|chi).* \(-?\d"):
        flow.solve_steady()
    assert norm(flow, flow.velocity) == 0


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"bcs": [hho.Slip(everywhere)]}, ValueError, "needs a wall"),
        ({"nu": 0}, ValueError, "nu is 0"),
        ({"turbulence": hho.SpalartAllmaras(-1)}, ValueError, ">= 0, not -1"),
        ({"turbulence": hho.SpalartAllmaras}, TypeError, "must be a model"),
        ({"scheme": "hdiv"}, ValueError, "cannot take a turbulence model"),
        pytest.param({"degree": 0}, ValueError, "degree of 1", marks=IGNORING),
        (
            {"turbulence": None, "bcs": [hho.Wall(everywhere, wall_function=True)]},
            ValueError,
            "needs a model",
        ),
    ],
)
def test_bad_input(changes, error, words):
    sound = {"degree": 1, "nu": 1, "bcs": [hho.Wall(everywhere)]}
    with pytest.raises(error, match=words):
        hho.NavierStokes(
            box("triangle", 2), **sound | {"turbulence": hho.SpalartAllmaras()} | changes
        )


@pytest.mark.one_rank
def test_a_wing_starts_from_the_free_stream_from_rest_in_time_and_from_another_degree():
    def wing(degree):
        mesh = demo_airfoil.quadrilaterals(demo_airfoil.c_grid(8))
        return demo_airfoil.airfoil(mesh, degree, demo_airfoil.direction(10))

    assert list(wing(2).march(0.01, 0.01)) == [0.01]
    coarse, fine = wing(2), wing(3)
    assert coarse.solve_steady().iterations <= 60
    fine.set_state(coarse)
    assert fine.solve_steady().iterations <= 20
    assert demo_airfoil.lift_and_drag(fine, 10)[0] == pytest.approx(1.077, rel=0.03)
