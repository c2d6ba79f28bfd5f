"""Adjoint derivatives against central differences and Taylor's formula."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
import polytopes
from common import at
from support import COMM, assert_close, box, cavity, periodic, sample

SCHEMES = ["hll", "hll-paper", "hdiv", "hdiv-upwind", "divfree"]


def field(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def value_of(flow, goal):
    if isinstance(goal, hho.Force):
        return flow.force_on(goal.where) @ goal.direction
    if isinstance(goal, hho.Torque):
        return np.dot(flow.torque_on(goal.where, goal.about), goal.axis or 1)
    if isinstance(goal, hho.Flux):
        return (goal.scalar or flow).flux_through(goal.where, goal.towards)
    return flow.integrate(goal)


def check(flow, objectives, controls, step=1e-4):
    """Move each control along a direction of its own."""

    def evaluate():
        flow.solve_steady()
        return np.array([value_of(flow, objective) for objective in objectives])

    base, before = evaluate(), sample(flow)
    derivatives = [flow.derivative(objective, controls) for objective in objectives]
    assert_close(sample(flow), before, atol=0)
    for index, control in enumerate(controls):
        if isinstance(control, fem.Constant):
            array = control.value
            direction = array * 0.7 + 0.2 * array.max()
            slopes = np.array([np.vdot(each[index], direction) for each in derivatives])
        else:
            array, shape = control.x.array, control.ufl_shape or (1,)
            wave = control.copy()
            wave.interpolate(lambda x, shape=shape: np.sin(3 * x[: shape[0]] + 2 * x[1] + 1))
            direction, owned = wave.x.array, control.x.index_map.size_local * control.x.block_size
            slopes = COMM.allreduce(
                np.array([each[index][:owned] @ direction[:owned] for each in derivatives])
            )
        kept, changes = array.copy(), []
        for factor in (step, -step, 2 * step):
            array[...] = kept + factor * direction
            changes.append(evaluate() - base)
        array[...] = kept
        assert_close((changes[0] - changes[1]) / (2 * step * slopes), 1, atol=1e-6)
        remainders = abs(changes[2] - 2 * step * slopes), abs(changes[0] - step * slopes)
        is_curved = remainders[1] > 1e-10 * abs(base)
        assert_close(np.log2(remainders[0][is_curved] / remainders[1][is_curved]), 2, atol=0.1)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("scheme", "solver"), [*((scheme, "direct") for scheme in SCHEMES), ("hll", "iterative")]
)
def test_each_kind_of_control_and_objective(scheme, solver):
    mesh = box("triangle", 3)
    nu, lid, drag, kappa = (fem.Constant(mesh, value) for value in (0.1, (1.0, 0.0), 2.0, 0.3))
    inflow = field(mesh, ("P", 2, (2,)), lambda x: np.array([x[1] * (2 - x[1]), 0.1 * x[1]]))
    force = field(mesh, ("DG", 1, (2,)), lambda x: x[:2])
    porosity = field(mesh, ("P", 1), lambda x: 1 + x[0])
    bcs = [
        hho.Dirichlet(at(0, 0), inflow),
        hho.Dirichlet(at(1, 1), lid),
        hho.Slip(at(1, 0)),
        hho.Neumann(at(0, 1), ufl.as_vector([nu, 0])),
    ]
    flow = hho.NavierStokes(
        mesh, 2, nu, scheme, bcs, body_force=force, solver=solver, verbose=False
    )
    heat = flow.add_scalar(
        "heat", diffusivity=kappa, bcs=[hho.Dirichlet(lambda x: x[0] > -1, porosity)]
    )
    (u, p, *_), v, c = flow.unknowns, flow.tests[0], heat.unknowns[0]
    flow.add_residual((drag * porosity**2 * ufl.dot(u, v) - c * v[1]) * flow.dx)
    form = (
        nu * ufl.grad(flow.reconstructed_velocity) ** 2 + c * ufl.grad(porosity) ** 2
    ) * flow.dx + p * flow.ds(at(0, 0))
    objectives = [form, hho.Force(at(0, 0) + at(1, 0), (1, 2))]
    check(flow, objectives, [nu, lid, drag, kappa, inflow, force, porosity])


@pytest.mark.three_ranks
@pytest.mark.parametrize("drive", ["lid", "force", "pressure", "rate", "bulk"])
def test_other_ways_to_drive_a_flow(drive):
    mesh = (
        hho.polytopal_mesh(*polytopes.chevrons(2)).mesh
        if drive == "lid"
        else box("quadrilateral", 3)
    )
    size, nu, resistance = (fem.Constant(mesh, value) for value in (1.0, 0.05, 0.5))
    shape, bulk = field(mesh, ("P", 1), lambda x: 1 + x[1] ** 2), fem.Constant(mesh, (1.0, 0.0))
    walls, (left, right) = hho.Dirichlet(at(1, 0, 1), 0), at(0, 0, 1)
    outlet = hho.Windkessel(right, resistance, distal_resistance=1, distal_pressure=size / 9)
    bcs, options, controls = {
        "lid": (
            [hho.Dirichlet(at(1, 1), (size, 0)), hho.Dirichlet(at(0, 0, 1) + at(1, 0), 0)],
            {},
            [size],
        ),
        "force": ([*periodic(0), walls], {"body_force": (size * shape, 0)}, [size, shape]),
        "pressure": (
            [
                hho.Pressure(left, size * shape),
                hho.Neumann(right),
                hho.Dirichlet(at(1, 1), 0),
                hho.Axis(at(1, 0)),
            ],
            {"axisymmetric": True},
            [size, shape],
        ),
        "rate": ([hho.FlowRate(left, size), outlet, walls], {}, [size, resistance]),
        "bulk": ([*periodic(0), walls], {"bulk_velocity": bulk}, []),
    }[drive]
    flow = hho.NavierStokes(mesh, 1, nu, bcs=bcs, verbose=False, **options)
    (u, p, *_), v, x = flow.unknowns, flow.tests[0], ufl.SpatialCoordinate(mesh)
    flow.add_residual(x[0] * x[1] * ufl.dot(u, v) * flow.dx)
    check(flow, [(u**2 + x[0] * p) * flow.dx, hho.Force(at(1, 1), (1, 1))], [nu, *controls])


@pytest.mark.three_ranks
def test_bad_requests():
    flow = cavity(box("triangle", 2), 1)
    energy, stranger = flow.velocity**2 * flow.dx, fem.Constant(flow.mesh, 1.0)
    with pytest.raises(ValueError, match="not at a steady state"):
        flow.derivative(energy, [flow.nu])
    flow.solve_steady()
    for objective, control, error, message in (
        (energy, stranger, ValueError, "depends on the control"),
        (energy, 0.1, TypeError, "must be a fem.Constant"),
        (energy, flow.velocity, ValueError, "result of the flow"),
        (flow.tests[1] * flow.dx, flow.nu, ValueError, "test function"),
        (flow.velocity**2, flow.nu, TypeError, "UFL form or hho.Force"),
        (hho.Force(at(1, 1), (0, 0)), flow.nu, ValueError, "must be a direction"),
    ):
        with pytest.raises(error, match=message):
            flow.derivative(objective, [control])
    flow.nu = 0.06
    with pytest.raises(ValueError, match="not at a steady state"):
        flow.derivative(energy, [flow.nu])


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("cell", "scheme"), [("triangle", "hdiv"), ("quadrilateral", "hll"), ("tetrahedron", "hll")]
)
def test_torques_and_fluxes(cell, scheme):
    """With a wall that moves, an open side, a section inside, and a scalar that has a level."""
    mesh = box(cell, 2, distortion=0)
    x, amplitude, heat = ufl.SpatialCoordinate(mesh), *(fem.Constant(mesh, c) for c in (0.7, 2.0))
    dim, outlet = len(x), at(0, 1)
    walls = at(0, 0) + [side for axis in range(1, dim) for side in at(axis, 0, 1)]
    inflow = amplitude * ufl.as_vector([1 + x[1] ** 2, x[0] * (1 - x[0]), x[1]][:dim])
    bcs = [hho.Dirichlet(walls, inflow), hho.Neumann(outlet)]
    flow = hho.NavierStokes(mesh, 4 - dim, 0.3, scheme, bcs, verbose=False)
    bcs = [hho.Dirichlet(walls, 300 + heat * x[1]), hho.Neumann(outlet)]
    scalar = flow.add_scalar("heat", diffusivity=0.2, source=1, bcs=bcs)
    about, axis, towards = (0.3, -0.2, 0.1)[:dim], (1, -2, 3) * (dim == 3) or None, (1, 0, 0)
    goals = [hho.Torque(where, about, axis) for where in (walls[:2], outlet)]
    goals += [hho.Flux(at(0, 0.5), each, towards=towards) for each in (None, scalar)]
    check(flow, goals, [amplitude])
    check(flow, goals[:2], [flow.nu])
    check(flow, [goals[3], hho.Flux(at(1, 1), scalar)], [heat, scalar.diffusivity], step=1e-3)
