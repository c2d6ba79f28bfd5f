"""Viscosities that depend on the shear rate, against the exact flow in a pipe."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq

import hho_dolfinx as hho
from support import assert_close, box, cavity, sample

pytestmark = pytest.mark.three_ranks

INLET, OUTLET, AXIS, WALL = *hho.at(0, 0, 1), *hho.at(1, 0, 1)
RADII = np.linspace(0, 1, 201)
BLOOD = hho.CarreauYasuda(5, 0.2, 8.2, 0.2128, a=0.64)


def pipe(law, scheme="hll", outlet=hho.Pressure, cells=(2, 8), kind=hho.NavierStokes, **options):
    """The pressure falls by 4 over the density, so the exact shear stress is 2 r."""
    rho = options.get("density", 1)
    bcs = [hho.Pressure(INLET, 4 * rho), outlet(OUTLET, 0), hho.Axis(AXIS), hho.Wall(WALL)]
    mesh = box("triangle", cells)
    return kind(mesh, 2, law, scheme, bcs, axisymmetric=True, verbose=False, **options)


def error(flow, rates, x=0.3):
    exact = cumulative_simpson(rates, x=RADII, initial=0)
    found = flow.probe(np.column_stack([0 * RADII + x, RADII]))[0][:, 0]
    return abs(found - exact[-1] + exact).max() / exact[-1]


def ideal_rates(yield_stress, consistency, index):
    return (np.maximum(2 * RADII - yield_stress, 0) / consistency) ** (1 / index)


@pytest.mark.parametrize(
    ("index", "scheme", "solver", "kind"),
    [
        (0.5, "hll", "iterative", hho.NavierStokes),
        (0.3, "hdiv", "direct", hho.NavierStokes),
        (1.5, "hll", "direct", hho.Stokes),
    ],
)
def test_a_power_law_fluid_meets_its_exact_profile(index, scheme, solver, kind):
    flow = pipe(hho.PowerLaw(1.2, index), scheme, kind=kind, solver=solver, density=900)
    flow.solve_steady()
    assert error(flow, ideal_rates(0, 1.2, index)) < 1e-3
    assert_close(flow.force_on(WALL)[0] / (4 * 900 * np.pi), 1, atol=1e-4)
    wall = flow.surface(WALL)
    assert_close(wall.shear[:, 0] / 900, 2, atol=1e-2)
    assert np.isfinite(wall.y_plus).all()


@pytest.mark.parametrize(("scheme", "solver"), [("hll", "direct"), ("divfree", "iterative")])
def test_a_bingham_fluid_meets_its_exact_profile(scheme, solver):
    flow = pipe(hho.HerschelBulkley(0.5, 1), scheme, solver=solver)
    flow.solve_steady()
    assert error(flow, ideal_rates(0.5, 1, 1)) < 1e-3


def test_developed_flow_of_blood_leaves_through_a_neumann_outlet_unchanged():
    flow = pipe(BLOOD, outlet=hho.Neumann)
    flow.solve_steady()

    def viscosity(rate):
        return 0.2 + 4.8 * (1 + (8.2 * rate) ** 0.64) ** (-0.7872 / 0.64)

    rates = [brentq(lambda rate, r=r: viscosity(rate) * rate - 2 * r, 0, 99) for r in RADII]
    assert error(flow, rates, x=0.99) < 1e-3
    assert_close(BLOOD([0, 3]), [5, viscosity(3)], atol=1e-12)
    at_wall = flow.integrate(flow.viscosity * flow.ds(WALL)) / (2 * np.pi)
    assert_close(at_wall / viscosity(rates[-1]), 1, atol=1e-2)
    assert 0.2 < flow.viscosity.x.array.min(initial=1) < flow.viscosity.x.array.max(initial=2) < 5.5


def test_a_law_that_is_constant_gives_the_newtonian_flow():
    mesh = box("quadrilateral", 3)
    flows = [cavity(mesh, nu=nu) for nu in (0.05, hho.CarreauYasuda(0.05, 0.01, 1, 1))]
    for flow in flows:
        flow.solve_steady()
    assert_close(*map(sample, flows), atol=1e-9)


def test_a_yield_stress_in_a_cavity_is_reached_by_smoothing():
    law = hho.HerschelBulkley(2, 1)
    flow, marched = (cavity(box("triangle", 5), nu=law) for _ in range(2))
    assert flow.solve_steady().pseudo_steps == 0
    assert abs(flow.probe([(0.05, 0.05)])[0]).max() < 1e-4  # the corners are solid
    list(marched.march(0.01, 0.02))
    assert 0.5 < marched.kinetic_energy() / flow.kinetic_energy() < 1.1


def test_derivatives_by_the_parameters_match_differences_of_new_flows():
    mesh, values = box("triangle", 2), np.array([2, 0.3, 1.5, 0.4])

    def solved(parameters):
        flow = pipe(hho.CarreauYasuda(*parameters), cells=2)
        flow.solve_steady()
        return flow

    controls = [fem.Constant(mesh, value) for value in values]
    flow = solved(controls)
    slopes = flow.derivative(flow.velocity[0] * flow.dx, controls)
    direction = np.array([1, 0.5, -1, 0.3])
    ends = [solved(values + step * direction) for step in (-1e-5, 1e-5)]
    low, high = (end.integrate(end.velocity[0] * end.dx) for end in ends)
    assert_close(slopes @ direction / ((high - low) / 2e-5), 1, atol=1e-7)

    controls[1].value = -1
    before = sample(flow)
    with pytest.raises(ValueError, match="'infinite' of CarreauYasuda must be finite and >= 0"):
        flow.solve_steady()
    assert_close(sample(flow), before, atol=0)
    with pytest.raises(TypeError, match="nu is a law"):
        flow.nu = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hho.PowerLaw(0, 0.5), "'consistency' of PowerLaw"),
        (lambda: hho.PowerLaw(1, np.nan), "'index' of PowerLaw"),
        (lambda: hho.HerschelBulkley(-1, 1), "'yield_stress'"),
        (lambda: hho.HerschelBulkley(1, 1, least_rate=0), "'least_rate'"),
        (lambda: hho.CarreauYasuda("thick", 1, 1, 1), "'zero'"),
        (lambda: cavity(box("triangle", 2), 0, BLOOD), "degree of 1"),
        (lambda: cavity(box("triangle", 2), 1, BLOOD, turbulence=hho.SpalartAllmaras()), "laminar"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
