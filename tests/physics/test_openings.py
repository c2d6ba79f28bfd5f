"""Pressures, flow rates, Windkessels and bulk velocities, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
import polytopes
from common import at, norm
from support import assert_close, box, orders, periodic, sample

SCHEMES = ["hll", "hll-paper", "hdiv", "hdiv-upwind", "divfree"]
(INLET, OUTLET), WALLS = at(0, 0, 1), hho.Dirichlet(at(1, 0, 1), 0)


def drives(nu):
    """Each gives a mean speed of 1, and the pressure at the outlet if there is one."""
    drop = 12 * nu
    reservoir = {"capacitance": 0.5, "distal_resistance": 0.2, "distal_pressure": 0.1}
    return {
        "pressure": ([hho.Pressure(INLET, 1 + drop), hho.Pressure(OUTLET, 1)], 1),
        "rate": ([hho.FlowRate(INLET, 1), hho.Pressure(OUTLET, 0.5, backflow=True)], 0.5),
        "rates": ([hho.FlowRate(INLET, 1), hho.FlowRate(OUTLET, lambda t: -1)], -drop / 2),
        "windkessel": ([hho.FlowRate(INLET, 1), hho.Windkessel(OUTLET, 0.3, **reservoir)], 0.6),
        "bulk": (periodic(0), None),
    }


def channel(drive, scheme="hll", nu=1e-3, mesh=None, **options):
    bcs, level = drives(nu)[drive]
    options |= {"bulk_velocity": (1, 0)} if level is None else {}
    mesh = mesh or box("triangle", 3)
    flow = hho.NavierStokes(mesh, 2, nu, scheme, [*bcs, WALLS], verbose=False, **options)
    x, y = ufl.SpatialCoordinate(mesh)
    pressure = 0 * x if level is None else level + 12 * nu * (1 - x)
    return flow, ufl.as_vector([6 * y * (1 - y), 0]), pressure


def miss(flow, u, p):
    return max(norm(flow, flow.velocity - u), norm(flow, flow.pressure - p))


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("drive", drives(1))
@pytest.mark.parametrize("scheme", SCHEMES)
def test_poiseuille_flow_is_exact_and_stays_so_at_re_1000(scheme, drive, solver):
    flow, u, p = channel(drive, scheme, solver=solver)
    flow.solve_steady()
    assert miss(flow, u, p) < 1e-8
    assert_close(flow.driving_force, (0.012 * (drive == "bulk"), 0), atol=1e-10)
    list(flow.march(0.5, 2))
    assert miss(flow, u, p) < 1e-8


@pytest.mark.parametrize("drive", drives(1))
def test_a_flow_that_is_set_to_poiseuille_stays(drive):
    mesh = hho.polytopal_mesh(*polytopes.chevrons(2)).mesh
    flow, u, p = channel(drive, nu=0.1, mesh=mesh)
    flow.add_scalar(
        "dye", diffusivity=1, bcs=[hho.Neumann(WALLS.where + at(0, 0, 1) * (drive != "bulk"))]
    )
    flow.set_state(u)
    list(flow.march(0.1, 0.2))
    assert miss(flow, u, p) < 1e-8


NU, OMEGA, R, C, R_D = 0.2, 2 * np.pi, 0.3, 0.5, 0.4


def womersley(t):
    """The velocity at y = 0.3, and the pressures at both ends, for an inflow of cos ωt."""
    root, phase = np.sqrt(1j * OMEGA / NU), np.exp(1j * OMEGA * t)
    core = phase / (1 - 2 / root * np.tanh(root / 2))
    outlet = (R + R_D / (1 + 1j * OMEGA * R_D * C)) * phase
    return (
        lambda x: ((core * (1 - np.cosh(root * (x[1] - 0.5)) / np.cosh(root / 2))).real, 0),
        lambda x: (outlet + 1j * OMEGA * core * (1 - x[0])).real,
    )


def pulsing(scheme="hll", **options):
    outlet = hho.Windkessel(OUTLET, R, capacitance=C, distal_resistance=R_D)
    bcs = [hho.FlowRate(INLET, lambda t: np.cos(OMEGA * t)), outlet, WALLS]
    mesh = box("triangle", (1, 3), distortion=0)
    flow = hho.NavierStokes(mesh, 7, NU, scheme, bcs, verbose=False, **options)
    flow.set_state(*womersley(0))
    return flow


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("scheme", "options", "steps", "order"),
    [
        ("hll", {}, 48, 2),
        ("hdiv", {"solver": "iterative"}, 48, 2),
        ("hll", {"petsc_options": {"ts_type": "dirk", "ts_dirk_type": "s7511sal"}}, 2, 4),
    ],
)
def test_womersley_flow_and_a_windkessel_converge_in_time(scheme, options, steps, order):
    def errors(count):
        flow, x = pulsing(scheme, **options), np.array([(0, 0.3), (1, 0.3)])
        list(flow.march(0.6 / count, 0.6))
        assert flow.flux_through(OUTLET) == pytest.approx(np.cos(0.6 * OMEGA), abs=1e-9)
        (u, p), (exact_u, exact_p) = flow.probe(x), womersley(0.6)
        return abs(np.append(u[0, 0] - exact_u(x.T)[0][0], p - exact_p(x.T)))

    assert (orders(errors, steps, 2 * steps) > order - 0.3).all()


@pytest.mark.two_ranks
def test_a_windkessel_is_in_the_checkpoint_and_in_a_state_that_is_taken_over(folder):
    first, resumed, copied = pulsing(), pulsing(), pulsing("divfree")
    list(first.march(0.01, 0.1))
    first.save(folder / "run")
    resumed.load(folder / "run")
    copied.set_state(first)
    for flow in (first, resumed, copied):
        list(flow.march(0.01, 0.15))
    assert_close(sample(resumed), sample(first), atol=1e-8)
    assert_close(sample(copied), sample(first), atol=0.03)


@pytest.mark.two_ranks
def test_several_outlets_share_the_flow_by_their_resistances():
    mesh = box("hexahedron", 2, distortion=0)
    resistances = fem.Constant(mesh, 1e6), 2e6, 4e6
    outlets = [*at(0, 1), *at(1, 1), *at(2, 1)]
    bcs = [hho.FlowRate(INLET, 7), hho.Slip(at(1, 0) + at(2, 0))]
    bcs += map(hho.Windkessel, outlets, resistances)
    flow = hho.Stokes(mesh, 1, 1.0, bcs=bcs, verbose=False)
    for first, shares in ((1e6, (4, 2, 1)), (4e6, (1.75, 3.5, 1.75))):
        resistances[0].value = first
        flow.solve_steady()
        assert_close([flow.flux_through(outlet) for outlet in outlets], shares, atol=1e-3)


@pytest.mark.parametrize("drive", ["rate", "windkessel", "bulk"])
def test_the_result_does_not_depend_on_the_units(drive):
    def scaled(length, speed):
        mesh, flux = box("triangle", 3, size=length), speed * length
        ends = [lambda x, end=end: abs(x[0] / length - end) < 1e-9 for end in (0, 1)]
        walls = lambda x: abs(x[1] / length - 0.5) > 0.499  # noqa: E731
        bcs = [hho.Dirichlet(walls, lambda x: (speed * np.sin(np.pi * x[0] / length) ** 2, 0))]
        outlet = hho.Windkessel(
            ends[1],
            speed / length,
            capacitance=(length / speed) ** 2,
            distal_resistance=speed / length,
        )
        bcs += {
            "rate": [hho.FlowRate(ends[0], flux), hho.Pressure(ends[1], 0)],
            "windkessel": [hho.Pressure(ends[0], 3 * speed**2), outlet],
            "bulk": [hho.Periodic(*ends)],
        }[drive]
        bulk = (speed, 0) if drive == "bulk" else None
        flow = hho.NavierStokes(mesh, 2, flux / 30, bcs=bcs, bulk_velocity=bulk, verbose=False)
        list(flow.march(0.1 * length / speed, 0.3 * length / speed))
        u, p = flow.probe([(0.3 * length, 0.4 * length)])
        return *u[0] / speed, *p / speed**2

    assert_close(scaled(1e-4, 1e2), scaled(1, 1), atol=1e-6)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("bcs", "options", "message"),
    [
        ([hho.Neumann(INLET), hho.Windkessel(OUTLET, -1)], {}, "resistance of Windkessel"),
        ([hho.Neumann(INLET), hho.Windkessel(OUTLET, 1, capacitance=-1)], {}, "capacitance"),
        ([hho.FlowRate(INLET, 1), hho.FlowRate(OUTLET, 1)], {}, "flow rates have a net"),
        ([hho.FlowRate(INLET, 1), hho.Slip(OUTLET)], {}, "closed"),
        ([hho.FlowRate(INLET, lambda t: np.nan), hho.Neumann(OUTLET)], {}, "inflow.*finite"),
        (periodic(0), {"bulk_velocity": (1, 1)}, "not along a periodic direction"),
        ([hho.Neumann([INLET, OUTLET])], {"bulk_velocity": (1, 0)}, "not along a periodic"),
        (periodic(0), {"bulk_velocity": 1}, "must be a vector"),
    ],
)
def test_bad_input(bcs, options, message):
    with pytest.raises(ValueError, match=message):
        hho.NavierStokes(box("triangle", 2), 1, 1, bcs=[*bcs, WALLS], **options)


def test_rates_that_stop_balancing_leave_the_last_good_step():
    bcs = [hho.FlowRate(INLET, 1), hho.FlowRate(OUTLET, lambda t: -1 - (t > 0.15)), WALLS]
    flow = hho.NavierStokes(box("triangle", 2), 1, 1, bcs=bcs, verbose=False)
    with pytest.raises(ValueError, match=r"at t = 0\.2"):
        list(flow.march(0.1, 1))
    assert flow.time.value == 0.1
    assert flow.flux_through(OUTLET) == pytest.approx(1)
