"""The same flow in other units, with default settings."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import demo_cylinder
import demo_kovasznay
import hho_dolfinx as hho
from common import at
from support import assert_close, box, cavity, everywhere, sample

POINTS = np.random.default_rng(0).random((9, 2))
UNITS = [(1e-4, 1e-3), (1e-4, 1e2), (1e2, 1e-3), (1e2, 1e2)]


def scaled(drive, scheme, L, U, reynolds=100, **options):
    """A flow of size L and speed about U, as seen in those units."""
    left, right, bottom, top = (
        lambda x, axis=axis, end=end: np.isclose(x[axis] / L, end)
        for axis in (0, 1)
        for end in (0, 1)
    )
    walls = hho.Dirichlet([bottom, top], 0)
    inflow = lambda x, t: (U * (t * U / L) ** 2 * np.sin(np.pi * x[1] / L), 0)  # noqa: E731
    stirring = lambda x: U**2 / L * np.array([np.sin(5 * x[1] / L), x[0] / L - 3])  # noqa: E731
    bcs, force = {
        "lid": ([hho.Dirichlet(top, (U, 0)), hho.Dirichlet([left, right], 0), hho.Slip(bottom)], 0),
        "force": ([hho.Periodic(left, right), walls], lambda x: stirring(x[[1, 1]]) / 4),
        "stirred": ([hho.Dirichlet(everywhere, 0)], stirring),
        "pressure": (
            [hho.Neumann(left, lambda x: (U**2 * x[1] / L / 9, 0)), hho.Neumann(right), walls],
            0,
        ),
        "ramp": ([hho.Dirichlet(left, inflow), hho.Neumann(right), walls], 0),
        "heat": ([hho.Dirichlet(everywhere, 0)], 0),
    }[drive]
    nu = U * L / (20 if drive == "pressure" else reynolds)
    flow = hho.NavierStokes(
        box("triangle", 4, size=L), 2, nu, scheme, bcs, body_force=force, verbose=False, **options
    )
    if drive == "heat":
        hot = 1e-20 * U  # the unit of a scalar is free too
        bcs = [hho.Dirichlet(left, hot), hho.Dirichlet(right, 0), hho.Neumann([bottom, top])]
        heat = flow.add_scalar("heat", diffusivity=U * L / 100, bcs=bcs)
        buoyancy = fem.Constant(flow.mesh, U**2 / L / hot)
        flow.add_residual(-buoyancy * heat.unknowns[0] * flow.tests[0][1] * flow.dx)
    return flow


def outcome(drive, scheme, L, U, is_steady, **options):
    flow = scaled(drive, scheme, L, U, **options)
    flow.solve_steady() if is_steady else list(flow.march(0.1 * L / U, 0.8 * L / U))
    u, p = flow.probe(L * POINTS)
    assert abs(u).max() > 1e-3 * U
    return np.column_stack([u / U, p / U**2])


@pytest.mark.parametrize("scheme", ["hll", "hdiv", "hdiv-upwind", "divfree"])
@pytest.mark.parametrize(
    ("drive", "is_steady"),
    [
        *((drive, steady) for drive in ("lid", "force", "pressure", "heat") for steady in (1, 0)),
        ("ramp", False),
    ],
)
def test_units_do_not_matter(drive, is_steady, scheme):
    plain = outcome(drive, scheme, 1.0, 1.0, is_steady)
    for units in UNITS:
        assert_close(outcome(drive, scheme, *units, is_steady), plain, atol=1e-7)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("drive", "options"),
    [
        ("stirred", {"reynolds": np.inf}),
        ("ramp", {"petsc_options": {"ts_type": "dirk"}}),
        ("force", {"petsc_options": {"ts_adapt_type": "basic"}}),
        ("heat", {}),
    ],
)
def test_units_do_not_matter_to_other_ways_of_marching(drive, options):
    found, plain = (outcome(drive, "hll", *units, False, **options) for units in (UNITS[1], (1, 1)))
    assert_close(found, plain, atol=1e-7)


@pytest.mark.three_ranks
def test_a_cavity_of_water_in_metres_has_the_published_profile():
    bcs = [hho.Dirichlet(at(1, 0.1), (1e-3, 0)), hho.Dirichlet(at(0, 0, 0.1) + at(1, 0), 0)]
    flow = hho.NavierStokes(box("quadrilateral", 8, size=0.1), 3, 1e-6, bcs=bcs, verbose=False)
    flow.solve_steady()
    assert flow.probe([(0.05, 0.04581)])[0][0, 0] / 1e-3 == pytest.approx(-0.214, abs=5e-3)


@pytest.mark.parametrize(("cell", "k"), [("triangle", 1), ("quadrilateral", 3)])
def test_the_default_is_within_twice_the_error_of_the_best_wave_speed(cell, k):
    mesh = demo_kovasznay.rectangle(8, cell)

    def error(speed):
        flow = demo_kovasznay.kovasznay(mesh, k, "hll", wave_speed=speed)
        flow.solve_steady()
        found = demo_kovasznay.errors(flow, "hll", *demo_kovasznay.exact(mesh))
        return np.array([found["u"], found["p"]])

    assert (error(None) < 2 * np.min([error(a) for a in (0.1, 0.2, 0.5, 1, 3)], axis=0)).all()


@pytest.mark.three_ranks
def test_the_wave_speed_follows_a_ramp_and_survives_a_restart(folder):
    flow, resumed = (scaled("ramp", "hll", 1.0, 1.0) for _ in range(2))
    for t in flow.march(0.05, 0.6):
        assert 1 / 20 < flow.wave_speed.value / t**2 < 1 / 4
    flow.save(folder / "run")
    resumed.load(folder / "run")
    assert resumed.wave_speed.value == flow.wave_speed.value
    for each in (flow, resumed):
        list(each.march(0.05, 1))
    assert_close(sample(resumed), sample(flow), atol=1e-9)


def test_the_wave_speed_follows_a_lid_that_slows_down():
    mesh = box("triangle", 3)
    lid = fem.Constant(mesh, (1.0, 0.0))
    bcs = [hho.Dirichlet(at(1, 1), lid), hho.Dirichlet(at(0, 0, 1) + at(1, 0), 0)]
    flow = hho.NavierStokes(mesh, 1, 1.0, bcs=bcs, verbose=False)
    list(flow.march(0.1, 0.2))
    lid.value[0] = 1e-4
    list(flow.march(0.1, 3))
    assert flow.wave_speed.value <= 1e-4


def test_a_steady_state_does_not_depend_on_the_way_to_it():
    direct, roundabout = (scaled("stirred", "hll", 1.0, 1.0) for _ in range(2))
    roundabout.set_state(lambda x: (9 * np.sin(3 * x[1]), 0))
    list(roundabout.march(0.01, 0.03))
    for flow in (direct, roundabout):
        flow.solve_steady()
    assert_close(sample(roundabout), sample(direct), atol=1e-9)


def test_a_given_wave_speed_stays_and_none_gives_the_choice_back():
    flows = [cavity(box("triangle", 2), wave_speed=speed) for speed in (3, None, None, None)]
    given, assigned, poked, automatic = flows
    assigned.wave_speed, poked.wave_speed.value = 3, 3
    for flow in flows:
        flow.solve_steady()
    assert [float(flow.wave_speed.value) for flow in flows] == [3, 3, 3, 1 / 8]
    assert_close(sample(assigned), sample(given), atol=1e-11)
    assigned.wave_speed = None
    assigned.solve_steady()
    assert_close(sample(assigned), sample(automatic), atol=1e-10)
    assert cavity(box("triangle", 2), scheme="hll-paper").wave_speed.value == 1


def test_a_scalar_that_fades_away_has_a_steady_state():
    flow = cavity(box("triangle", 3))
    dye = flow.add_scalar("dye", diffusivity=0.1, bcs=[hho.Dirichlet(everywhere, 0)], initial=1e-20)
    assert flow.solve_steady().pseudo_steps == 0
    assert abs(dye.probe(POINTS)).max() < 1e-32


@pytest.mark.three_ranks
@pytest.mark.parametrize(("size", "shift"), [(1e-9, 0), (1e-3, 1e6)])
def test_periodic_sides_pair_in_any_units_and_far_from_the_origin(size, shift):
    mesh = box("triangle", 3, size=size)
    mesh.geometry.x[:, 0] += shift + mesh.geometry.x[:, 1] / 3
    slanted = [lambda x, s=s: abs((x[0] - shift - x[1] / 3) / size - s) < 1e-3 for s in (0, 1)]
    level = [lambda x, s=s: abs(x[1] / size - s) < 1e-3 for s in (0, 1)]
    bcs = [hho.Periodic(*slanted), hho.Dirichlet(level, 0)]
    flow = hho.NavierStokes(mesh, 2, size, bcs=bcs, body_force=(12 / size, 0), verbose=False)
    flow.solve_steady()
    volume = flow.integrate(ufl.as_ufl(1.0) * flow.dx)
    assert flow.integrate(flow.velocity[0] * flow.dx) / volume == pytest.approx(1, rel=1e-5)


def test_a_state_that_flows_through_a_body_is_accepted(folder):
    mesh = demo_cylinder.channel(folder, 2, 16, 0.1, 3)
    flow = demo_cylinder.cylinder(mesh, "shedding", 4, "hll", verbose=False)
    flow.set_state(lambda x: (35.7 * x[1] * (0.41 - x[1]), 0), time=4)
    list(flow.march(0.004, 4.008))
    assert flow.flux_through("outlet") == pytest.approx(0.41, rel=1e-4)
