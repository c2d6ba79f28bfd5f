"""Scalars that stay between two numbers."""

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
from conjugate import ABOVE, BELOW, CHANNEL, channel, layered
from polytopes import voronoi
from support import assert_close, at, box, everywhere, norm, orders, periodic

pytestmark = pytest.mark.three_ranks

POINTS = np.random.default_rng(0).random((900, 2))


def drifting(mesh, degree, **options):
    flow = hho.NavierStokes(mesh, degree, 0.01, bcs=periodic(0, 1), verbose=False, **options)
    flow.set_state((1, 0.5))
    return flow


def disc(x):
    return 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3)


@pytest.mark.parametrize(
    ("cell", "degree", "solver", "method"),
    [
        ("triangle", 2, "auto", "bdf"),
        ("quadrilateral", 1, "direct", "dirk"),
        ("quadrilateral", 3, "iterative", "bdf"),
    ],
)
def test_a_sharp_front_stays_within_bounds_and_is_conserved(cell, degree, solver, method):
    flow = drifting(box(cell, 6), degree, solver=solver, petsc_options={"ts_type": method})
    dye = flow.add_scalar("dye", diffusivity=1e-6, bounds=(0, 1), initial=disc)
    free = flow.add_scalar("free", diffusivity=1e-6, initial=disc)
    amount = flow.integrate(free.function * flow.dx)
    for _ in flow.march(0.02, 0.2):
        assert abs(dye.probe(POINTS) - 0.5).max() < 0.51
        assert_close(flow.integrate(dye.function * flow.dx), amount, 1e-10 * amount)
    assert abs(free.probe(POINTS) - 0.5).max() > 0.55
    assert dye.probe([(0.7, 0.6)])[0] > 0.8


def test_a_smooth_dye_that_touches_its_bounds_keeps_its_order():
    def error(n):
        mesh = box("triangle", n)
        flow, x = drifting(mesh, 2), ufl.SpatialCoordinate(mesh)
        exact = ufl.sin(2 * np.pi * (x[0] - flow.time))
        dye = flow.add_scalar("dye", diffusivity=0, bounds=(-1, 1), initial=exact)
        list(flow.march(0.2 / n**1.5, 0.05))
        return norm(flow, dye.function - exact)

    assert orders(error, 6, 12) > 2.8


def test_a_residence_time_stays_below_the_elapsed_time_also_after_a_restart(folder):
    def build():
        bcs = [hho.Dirichlet(at(0, 0), (1, 0)), hho.Neumann(at(0, 1)), hho.Slip(at(1, 0, 1))]
        flow = hho.NavierStokes(hho.polytopal_mesh(*voronoi(4)), 2, 0.01, bcs=bcs, verbose=False)
        flow.set_state((1, 0))
        bcs = [hho.Dirichlet(at(0, 0), 0), hho.Neumann(at(0, 1) + at(1, 0, 1))]
        return flow, flow.add_scalar("age", diffusivity=0, source=1, bcs=bcs, bounds=(0, flow.time))

    (flow, age), (resumed, again) = build(), build()
    for t in flow.march(0.05, 0.2):
        assert abs(age.probe(POINTS) / t - 0.5).max() < 0.51
    flow.save(folder / "state")
    resumed.load(folder / "state")
    list(flow.march(0.05, 0.4)), list(resumed.march(0.05, 0.4))
    assert_close(again.probe(POINTS), age.probe(POINTS), 1e-8)
    assert_close(age.probe(POINTS), np.minimum(POINTS[:, 0], 0.4), 0.06)


def test_a_steady_layer_in_a_solid_is_bounded_and_its_fluxes_balance():
    def solved(bounds):
        flow = channel(layered("triangle", 4))
        bcs = [hho.Dirichlet(at(0, 0), 0), hho.Dirichlet(at(1, 0), 1)]
        heat = flow.add_scalar(
            "T",
            diffusivity={CHANNEL: 0.01, (BELOW, ABOVE): 1},
            capacity={CHANNEL: 100, (BELOW, ABOVE): 1},
            bcs=[*bcs, hho.Neumann(at(0, 1) + at(1, 1))],
            bounds=bounds,
        )
        flow.solve_steady()
        stored = [flow.integrate(heat.function * flow.dx(w)) for w in (CHANNEL, [BELOW, ABOVE])]
        return heat.probe(POINTS).min(), np.dot(stored, (100, 1)), heat.flux_through(at(0, 1))

    (least, *totals), (undershoot, *expected) = solved((0, None)), solved(None)
    assert undershoot < -0.02 < -0.005 < least
    assert_close(totals, expected, 1e-9)


def test_an_excess_stays_near_its_front():
    flow = drifting(box("quadrilateral", (24, 2), 0), 1)
    knots, levels = np.array([3, 3, 6, 6, 8, 9, 23, 24]) / 24, (0, 1, 1, 0, 0, 0.5, 0.5, 0)
    options = {"diffusivity": 0, "initial": lambda x: np.interp(x[0], knots, levels)}
    dye = flow.add_scalar("dye", bounds=(0, 1), **options)
    free = flow.add_scalar("free", **options)
    list(flow.march(0.01, 0.03))
    assert_close(dye.probe([(0.7, 0.3)]), free.probe([(0.7, 0.3)]), 1e-6)


def test_data_outside_the_bounds_are_refused():
    flow = hho.Stokes(box("triangle", 2), 1, 1, bcs=[hho.Wall(everywhere)], verbose=False)
    sizes, sound = (
        flow.sizes,
        {"diffusivity": 1, "bounds": (0, 1), "bcs": [hho.Neumann(everywhere)]},
    )
    for message, wrong in [
        ("initial state of 'c' lies outside", {"initial": lambda x: 1.1 * x[0]}),
        ("Dirichlet value of 'c' lies outside", {"bcs": [hho.Dirichlet(everywhere, -1)]}),
        ("lower comes first", {"bounds": (1, 0)}),
        ("must be finite", {"bounds": (np.nan, 1)}),
        ("must be a pair", {"bounds": 1}),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            flow.add_scalar("c", **sound | wrong)
    assert flow.sizes == sizes
    dye = flow.add_scalar("c", initial=0.5, source=1, **sound)
    with pytest.raises(ValueError, match="lies outside"):
        dye.set_state(2)
    assert_close(dye.function.x.array, 0.5, 1e-12)
    with pytest.warns(UserWarning, match="cannot hold its total"):
        list(flow.march(0.5, 1))
    flow.ts.setType("cn")
    with pytest.raises(ValueError, match="Crank-Nicolson"):
        list(flow.march(0.5, 2))
