"""With a density, and data that are scaled to match, all results are those without, scaled."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
from support import COMM, box, cavity, sample

pytestmark = pytest.mark.three_ranks

RHO = 1000
LEFT, RIGHT, BOTTOM, TOP = *hho.at(0, 0, 1), *hho.at(1, 0, 1)


def ends(kind, rho, mesh):
    x = ufl.SpatialCoordinate(mesh)
    return {
        "pressures": [
            hho.Pressure(LEFT, lambda x, t: rho * (2 + t + x[1])),
            hho.Pressure(RIGHT, rho / 2),
        ],
        "tractions": [
            hho.Neumann(LEFT, fem.Constant(mesh, (2.0 * rho, 0.0))),
            hho.Neumann(RIGHT, rho * x / 9),
        ],
        "far field": [hho.Given(LEFT, (1, 0), 2 * rho), hho.Given(RIGHT, (1, 0), rho)],
        "windkessel": [
            hho.FlowRate(LEFT, lambda t: 1 + t),
            hho.Windkessel(
                RIGHT, rho, capacitance=0.1 / rho, distal_resistance=2 * rho, distal_pressure=rho
            ),
        ],
    }[kind]


def channel(mesh, openings, rho, **options):
    bcs = [*openings, hho.Wall(BOTTOM), hho.Wall(TOP, (0.3, 0))]
    options |= {"density": rho, "body_force": (0, -1), "verbose": False}
    return hho.NavierStokes(mesh, 1, 0.3, bcs=bcs, **options)


def agree(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-7 * np.abs(b).max())


def measured(flow, rho):
    wall, (_, p, _, p_facet) = flow.surface([TOP, RIGHT]), flow.unknowns
    forms = p * flow.dx, p_facet * flow.ds, flow.rate(p) * flow.dx, p.dx(1) * flow.dx
    functions = p, p_facet, flow.statistics().mean_pressure
    stresses = [
        *(flow.force_on(BOTTOM), flow.torque_on(TOP), sample(flow)[:, 2]),
        *(wall.pressure, wall.shear, wall.traction),
        *map(flow.integrate, forms),
        *(COMM.allreduce(abs(f.x.array).sum()) for f in functions),
    ]
    return [sample(flow)[:, :2], wall.y_plus, *(each / rho for each in stresses)]


@pytest.mark.parametrize(
    ("kind", "scheme", "solver"),
    [
        ("windkessel", "hll", "iterative"),
        ("pressures", "hll", "direct"),
        ("tractions", "hdiv", "direct"),
        ("far field", "hll", "direct"),
    ],
)
def test_results_scale_with_the_density_also_across_a_restart(kind, scheme, solver, folder):
    mesh = box("triangle", 3)

    def results(rho):
        flow, resumed = (
            channel(mesh, ends(kind, rho, mesh), rho, scheme=scheme, solver=solver) for _ in "12"
        )
        flow.solve_steady()
        found = measured(flow, rho)
        flow.set_state(flow.velocity, flow.pressure + rho)
        found.append(sample(flow)[:, 2] / rho)
        list(flow.march(0.1, 0.1))
        flow.save(folder / "run")
        resumed.load(folder / "run")
        list(resumed.march(0.1, 0.2))
        return found + measured(resumed, rho)

    agree(results(RHO), results(1))


def test_derivatives_and_modes_scale_with_the_density():
    mesh = box("triangle", 3)

    def results(rho):
        push, resistance = fem.Constant(mesh, 3.0 * rho), fem.Constant(mesh, 0.5 * rho)
        flow = channel(mesh, [hho.Pressure(LEFT, push), hho.Windkessel(RIGHT, resistance)], rho)
        flow.solve_steady()
        slopes = [
            np.array(flow.derivative(objective, [push, resistance, flow.nu])) * (1, 1, 1 / rho)
            for objective in (hho.Force(TOP, (1, 1)), flow.pressure * flow.dx)
        ]
        (mode,) = flow.eigenmodes(1)
        return *slopes, mode.value, flow.integrate(mode.pressure[0] ** 2 * flow.dx) / rho**2

    agree(results(RHO), results(1))


@pytest.mark.parametrize("density", [0, -1, np.nan, np.inf, "water", None, lambda x: 1])
def test_a_bad_density_is_refused(density):
    with pytest.raises((ValueError, TypeError), match="density must be"):
        cavity(box("triangle", 2), density=density)
