"""Explicit convection, and steps that follow a Courant number."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
from common import at, norm
from polytopes import voronoi
from sectors import COUETTE_TORQUE, arc, couette, cut, sector
from support import assert_close, box, cavity, everywhere, mean, periodic, sample

pytestmark = pytest.mark.three_ranks

SCHEMES = ["hll", "hll-paper", "hdiv", "divfree", "hdiv-upwind"]


def run(flow, dt, end, **options):
    return list(flow.march(dt, end, **{"explicit": True} | options))


def swaying(mesh, scheme, solver):
    """A flow and a dye that degree 2 holds exactly, so all their error is that of the steps."""
    t, (x, y) = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)
    shape, p = ufl.as_vector([y**2 + x, x**2 - y]) / 4, ufl.cos(3 * t) * (x - y)
    u, c = ufl.cos(5 * t) * shape, ufl.sin(4 * t + 1) * x * y
    force = -5 * ufl.sin(5 * t) * shape + ufl.grad(u) * u - 0.1 * ufl.div(ufl.grad(u)) + ufl.grad(p)
    options = {"body_force": force, "time": t, "solver": solver, "wave_speed": 0.3}
    flow = hho.NavierStokes(mesh, 2, 0.1, scheme, [hho.Dirichlet(everywhere, u)], **options)
    source = 4 * ufl.cos(4 * t + 1) * x * y + ufl.dot(u, ufl.grad(c))
    dye = flow.add_scalar(
        "dye", diffusivity=0.1, bcs=[hho.Dirichlet(everywhere, c)], source=source, initial=c
    )
    flow.set_state(u)
    return flow, [flow.velocity - u, flow.pressure - p, dye.function - c]


@pytest.mark.parametrize(
    ("scheme", "solver"), [*((s, "direct") for s in SCHEMES), ("hll", "iterative")]
)
def test_explicit_steps_converge_at_third_order(scheme, solver):
    errors = []
    for count in 40, 80:
        flow, gaps = swaying(box("triangle", 2), scheme, solver)
        run(flow, 0.4 / count, 0.4)
        assert flow.ts.getStepNumber() == count
        errors.append([norm(flow, gap) for gap in gaps])
    assert_close(np.log2(np.divide(*errors)), 3, 0.25)


def vortices(mesh, nu=1e-3, **options):
    flow = hho.NavierStokes(mesh, 3, nu, bcs=periodic(0, 1), verbose=False, **options)
    x, y = 2 * np.pi * (ufl.SpatialCoordinate(mesh) - flow.time * ufl.as_vector([1, 0.5]))
    cells = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])
    exact = ufl.as_vector([1, 0.5]) + ufl.exp(-8 * np.pi**2 * nu * flow.time) * cells
    flow.set_state(exact)
    return flow, exact


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("nu", [0, 1e-3])
def test_a_long_dt_is_divided_into_stable_steps_that_conserve(cell, nu):
    flow, exact = vortices(box(cell, 6), nu)
    dye = flow.add_scalar("dye", diffusivity=0, initial=lambda x: 300 + np.sin(2 * np.pi * x[0]))
    assert run(flow, 0.5, 1) == [0.5, 1]
    assert norm(flow, flow.velocity - exact) < 0.02
    assert_close([mean(flow, f) for f in (*flow.velocity, dye.function)], [1, 0.5, 300], 1e-8)
    assert flow._solver.jacobian.factorisations < 10 < flow.ts.getStepNumber() / 10


def channel(mesh, outlet, inlet=None, **options):
    inlet = inlet or hho.Dirichlet(at(0, 0), lambda x, t: (6 * x[1] * (1 - x[1]) * (1 + t), 0))
    bcs = [inlet, outlet, hho.Wall(at(1, 0)), hho.Slip(at(1, 1))]
    return hho.NavierStokes(mesh, 2, 0.05, bcs=bcs, verbose=False, **options)


@pytest.mark.parametrize(
    ("outlet", "inlet"),
    [
        (hho.Neumann(at(0, 1), backflow=True), None),
        (hho.Pressure(at(0, 1), 3), hho.FlowRate(at(0, 0), lambda t: 1 + t)),
        (hho.Windkessel(at(0, 1), 1, capacitance=0.1, distal_resistance=2), None),
        (hho.Given(at(0, 1), lambda x, t: (1 + t, 0), 0), None),
    ],
)
@pytest.mark.parametrize("cells", ["boxes", "polygons"])
def test_with_each_opening_it_follows_implicit_steps_and_conserves_mass(outlet, inlet, cells):
    mesh = box("quadrilateral", 6) if cells == "boxes" else hho.polytopal_mesh(*voronoi(6))
    explicit, implicit = flows = [channel(mesh, outlet, inlet) for _ in range(2)]
    for flow in flows:
        bcs = [hho.Dirichlet(at(1, 0), 1), hho.Robin(at(1, 1), 1, 0), hho.Neumann(at(0, 0, 1))]
        flow.add_scalar(
            "heat", diffusivity=0.05, capacity=1 + ufl.SpatialCoordinate(flow.mesh)[0], bcs=bcs
        )
        flow.add_residual(
            ufl.sqrt(flow.velocity**2 + 0.01) * ufl.dot(flow.velocity, flow.tests[0]) * flow.dx
        )
        run(flow, 0.01, 0.3, explicit=flow is explicit)
    assert abs(explicit.flux_through(everywhere)) < 1e-9
    assert_close(explicit.kinetic_energy() / implicit.kinetic_energy(), 1, 1e-2)
    drags = [each.force_on(lambda x: (x[1] < 1e-9) & (x[0] < 0.7))[0] for each in flows]
    assert_close(drags[0] / drags[1], 1, 5e-2)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("pause", [0.002, 0.1])
def test_it_resumes_exactly_with_its_statistics(solver, pause, folder):
    mesh = box("triangle", 3)
    flow, other = (channel(mesh, hho.Neumann(at(0, 1)), solver=solver) for _ in range(2))
    means = flow.statistics()
    run(flow, pause, pause)
    flow.save(folder / "explicit")
    other.load(folder / "explicit")
    for each in flow, other:
        run(each, 0.05, 0.3)
    assert_close(sample(other), sample(flow), 1e-7)
    assert_close(
        *(mean(f, m.mean_velocity[0]) for f, m in ((flow, means), (other, other.statistics()))),
        1e-9,
    )
    assert_close([means.duration, mean(flow, means.mean_velocity[0])], [0.3, 1.15], 1e-3)


def test_coefficients_may_change_between_steps():
    flow, _ = vortices(mesh := box("quadrilateral", 4), nu=0.01)
    drag = fem.Constant(mesh, 0.0)
    flow.add_residual(drag * ufl.dot(flow.velocity, flow.tests[0]) * flow.dx)
    run(flow, 0.05, 0.05)
    flow.nu, drag.value = 10, 1e4  # both far too stiff to be extrapolated
    run(flow, 0.002, 0.15)
    assert flow.kinetic_energy() < 1e-20


def test_it_turns_in_a_sector_and_swirls():
    flow = couette(
        sector("quadrilateral", 1.0, (2, 2)), [cut(1.0)], 3, 1.0, rotation=hho.Rotation(1)
    )
    run(flow, 1, 1.5)
    assert_close(flow.torque_on(arc(1)) * 2 * np.pi / COUETTE_TORQUE, 1, 1e-3)
    bcs = [hho.Wall(at(0, 0, 1) + at(1, 1), hho.Rotation(2)), hho.Axis(at(1, 0))]
    flow = hho.NavierStokes(box("triangle", 2), 2, 1, bcs=bcs, axisymmetric=True, swirl=True)
    run(flow, 0.02, 1)
    assert_close(np.diff(flow.probe([(0.5, 0), (0.5, 1)])[1]), 2, 1e-6)


def test_implicit_solves_are_as_before_after_explicit_steps():
    flow, other = (cavity(box("triangle", 3)) for _ in range(2))
    run(flow, 0.1, 0.1)
    for each in flow, other:
        each.solve_steady()
    assert_close(sample(flow), sample(other), 1e-9)


def test_a_refused_call_leaves_an_explicit_run_as_it_was():
    flow, other = (cavity(box("triangle", 3), nu=1e-3) for _ in range(2))
    for each in flow, other:
        run(each, 0.1, 0.1)
    flow.snes.setTolerances(max_it=1)
    with pytest.raises(hho.ConvergenceError):
        flow.solve_steady()
    with pytest.raises(ValueError, match="steady"):
        flow.eigenmodes(1)
    for each in flow, other:
        run(each, 0.1, 0.2)
    assert_close(sample(flow), sample(other), 1e-8)


def test_the_pressure_has_no_spike_when_the_method_changes():
    flow, _ = vortices(box("quadrilateral", 3))
    sizes = []
    for explicit in True, False, True:
        run(flow, 1e-5, flow.time.value + 1e-5, explicit=explicit)
        sizes.append(norm(flow, flow.pressure))
    assert_close(np.divide(sizes, 1 / 4), 1, 0.1)


def test_implicit_steps_keep_to_a_courant_number():
    flow, exact = vortices(box("quadrilateral", 4))
    times, largest = [0.0], []

    def note(_, __, time, ___):
        largest.append(flow.cfl(time - times[-1]))
        times.append(time)

    flow.ts.setMonitor(note)
    assert list(flow.march(0.25, 0.5, cfl=0.1)) == [0.25, 0.5]
    assert 0.06 < min(largest) < max(largest) < 0.101
    assert norm(flow, flow.velocity - exact) < 0.05


@pytest.mark.parametrize("explicit", [False, True])
def test_a_flow_that_starts_from_rest_does_not_leap(explicit):
    inlet = hho.Dirichlet(at(0, 0), lambda x, t: (6 * t * x[1] * (1 - x[1]), 0))
    flow, fine = (channel(box("triangle", 3), hho.Neumann(at(0, 1)), inlet) for _ in range(2))
    times, numbers = [0.0], []

    def note(_, __, time, ___):
        numbers.append(flow.cfl(time - times[-1]))
        times.append(time)

    flow.ts.setMonitor(note)
    assert run(flow, 0.5, 0.5, cfl=0.05, explicit=explicit) == [0.5]
    assert max(numbers) <= 0.05 and len(numbers) == flow.ts.getStepNumber()
    run(fine, 0.005, 0.5, explicit=explicit)
    assert_close(sample(flow), sample(fine), 1e-3)


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron", "quadrilateral", "triangle"])
def test_an_inviscid_flow_that_is_not_resolved_only_loses_energy(cell):
    mesh = box(cell, 2 if "hedron" in cell else 4, distortion=0)
    dim = mesh.topology.dim
    flow = hho.NavierStokes(mesh, 3, 0, bcs=[hho.Slip(everywhere)], verbose=False)
    flow.set_state(lambda x: np.sin(7 * np.roll(x[:dim], 1, axis=0) + 3 * x[:dim]))
    energies = [flow.kinetic_energy() for _ in flow.march(0.2, 1.6, explicit=True)]
    assert (np.diff(energies) < 0).all() and energies[-1] > energies[0] / 10


@pytest.mark.parametrize("stream", [(1, 0, 0), (1, 1, 1)])
@pytest.mark.parametrize(
    ("cell", "degree"), [("hexahedron", 1), ("hexahedron", 3), ("tetrahedron", 2)]
)
def test_the_longest_steps_amplify_no_disturbance_of_a_stream(cell, degree, stream):
    flow = hho.NavierStokes(box(cell, 2, distortion=0), degree, 0, bcs=periodic(0, 1, 2))
    flow.set_state(lambda x: np.c_[list(stream)] + 1e-3 * np.sin(40 * x[[1, 2, 0]] + 23 * x))
    before = norm(flow, flow.velocity - ufl.as_vector(stream))
    run(flow, 2, 2)
    assert norm(flow, flow.velocity - ufl.as_vector(stream)) < before


def test_a_step_that_blows_up_leaves_the_last_good_state():
    flow, _ = vortices(box("quadrilateral", 3))
    flow.add_residual(1e6 * flow.velocity**2 * ufl.dot(flow.velocity, flow.tests[0]) * flow.dx)
    with pytest.raises(hho.ConvergenceError, match="blew up"):
        run(flow, 0.1, 1)
    assert flow.kinetic_energy() < 1


def test_what_it_cannot_take_is_refused():
    flow = cavity(mesh := box("triangle", 2))
    for cfl in 0, -1, np.nan:
        with pytest.raises(ValueError, match="cfl"):
            flow.march(0.1, 1, cfl=cfl)
    with pytest.raises(ValueError, match="ts_adapt_type"):
        cavity(mesh, petsc_options={"ts_adapt_type": "basic"}).march(0.1, 1, cfl=1)
    flow.add_scalar("heat", diffusivity=lambda c: 1 + c**2, bcs=[hho.Dirichlet(everywhere, 1)])
    others = cavity(mesh, nu=hho.PowerLaw(0.1, 0.5)), cavity(mesh, turbulence=hho.SpalartAllmaras())
    for each in flow, *others:
        with pytest.raises(ValueError, match="explicit=True cannot take"):
            each.march(0.1, 1, explicit=True)
    assert list(flow.march(0.1, 0.1)) == [0.1]
