import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, div, grad, sin

import hho_dolfinx as hho
from common import at, norm
from demo_gresho import gresho
from demo_shear_layer import layers
from hho_dolfinx.solvers.time.predictor import StageGuesses
from support import (
    assert_close,
    box,
    cavity,
    everywhere,
    force_for,
    orders,
    periodic,
    sample,
    smooth_flow,
)


def oscillating(scheme="hll", cell="triangle", **options):
    """Exact in space, with boundary values and a force that depend on time."""
    mesh = box(cell, 2)
    x, t, n = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0), ufl.FacetNormal(mesh)
    steady = ufl.as_vector([1 + x[1] ** 2, x[0] ** 2, x[0] * x[1]][: len(x)])
    u, p = (2 + sin(3 * t + 1)) * steady, cos(t) * x[0] * x[1]
    force = 3 * cos(3 * t + 1) * steady + force_for(u, p, 0.2)

    def wall(x, t):
        return (2 + np.sin(3 * t + 1)) * np.array([1 + x[1] ** 2, x[0] ** 2, x[0] * x[1]][: len(u)])

    others = at(0, 0) + at(1, 0, 1) + at(2, 0, 1) * (len(x) == 3)
    bcs = [hho.Dirichlet(others, wall), hho.Neumann(at(0, 1), 0.2 * grad(u) * n - p * n)]
    flow = hho.NavierStokes(
        mesh, 2, 0.2, scheme, bcs, body_force=force, time=t, verbose=False, **options
    )
    flow.set_state(u)
    return flow, u, p


def error_after(steps, t_end=0.5, **options):
    flow, u, p = oscillating(**options)
    assert list(flow.march(t_end / steps, t_end))[-1] == t_end
    return np.array([norm(flow, flow.velocity - u), norm(flow, flow.pressure - p)])


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        pytest.param("hll", "quadrilateral", marks=pytest.mark.two_ranks),
        ("hdiv", "triangle"),
        ("divfree", "triangle"),
        ("hll", "hexahedron"),
    ],
)
def test_second_order_in_time(scheme, cell):
    found = orders(lambda steps: error_after(steps, scheme=scheme, cell=cell), 20, 40)
    assert_close(found, 2, atol=0.15)


def test_second_order_from_the_first_step():
    """Backward Euler errs like dt in the pressure of its first step."""
    assert (orders(lambda n: error_after(1, t_end=1 / n), 1600, 3200) > 1.85).all()


def swaying(steps, options, scheme="hll"):
    """The error of the pressure or a force in u = (sin 3t, 0), p = −3 cos 3t (x − 1/2)."""
    bcs = [hho.Dirichlet(everywhere, lambda x, t: (np.sin(3 * t), 0))]
    mesh = box("triangle", 2)
    flow = hho.NavierStokes(mesh, 1, 0.01, scheme, bcs, petsc_options=options, verbose=False)
    list(flow.march(0.8 / steps, 0.8))
    assert flow.flux_through(at(0, 1)) == pytest.approx(np.sin(2.4), abs=1e-7)
    found = flow.probe([(0, 0.3)])[1][0], -flow.force_on(at(0, 0))[0]
    return abs(np.array(found) - 1.5 * np.cos(2.4)).max()


@pytest.mark.three_ranks
@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({"ts_type": "beuler"}, 1),
        ({"ts_type": "cn"}, 2),
        ({"ts_bdf_order": 3}, 3),
        ({"ts_type": "dirk"}, 5),
        ({"ts_type": "dirk", "ts_dirk_type": "7510sal"}, 5),
    ],
)
def test_pressure_and_forces_have_the_order_of_the_method(options, order, scheme):
    coarse = 5 if order == 5 else 16
    assert orders(lambda n: swaying(n, options, scheme), coarse, 2 * coarse) > order - 0.3


@pytest.mark.parametrize(
    "options",
    [{"ts_type": "theta"}, {"ts_type": "alpha"}, {"ts_type": "dirk", "ts_dirk_type": "657a"}],
)
def test_methods_that_do_not_end_on_a_stage_get_the_pressure_of_their_velocity(options):
    assert swaying(16, options) < 1e-4


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({"ts_type": "cn"}, 2),
        ({"ts_type": "theta"}, 2),
        ({"ts_type": "beuler"}, 1),
        ({"ts_bdf_order": 3}, 3),
    ],
)
def test_other_methods_have_their_orders(options, order):
    found = orders(lambda steps: error_after(steps, petsc_options=options), 20, 40)
    assert found == pytest.approx(order, abs=0.3)


@pytest.mark.two_ranks
def test_adaptive_steps_follow_their_tolerance():
    results = []
    for tolerance in (1e-4, 1e-6):
        options = {"ts_adapt_type": "basic", "ts_rtol": tolerance, "ts_atol": tolerance}
        flow, u, _ = oscillating(petsc_options=options)
        times = list(flow.march(1e-3, 0.5))
        assert times[-1] == 0.5 and np.ptp(np.diff(times)) > 1e-3
        results.append((len(times), norm(flow, flow.velocity - u)))
    (few, rough), (many, fine) = results
    assert few < many < 400 and fine < rough / 5


def test_ethier_steinman_decays_at_its_rate():
    mesh, nu = box("tetrahedron", 3), 0.5
    t = fem.Constant(mesh, 0.0)
    u = smooth_flow(mesh)[0] * ufl.exp(-nu * (np.pi / 2) ** 2 * t)
    flow = hho.NavierStokes(mesh, 3, nu, "hdiv", [hho.Dirichlet(everywhere, u)], time=t)
    flow.set_state(u)
    list(flow.march(0.005, 0.1))
    assert norm(flow, flow.velocity - u) < 1e-5 * norm(flow, u)


def test_march_lands_on_the_end_and_can_be_left_and_resumed():
    whole, broken = oscillating()[0], oscillating()[0]
    times = list(whole.march(0.03, 0.2))
    np.testing.assert_allclose(times, [0.03, 0.06, 0.09, 0.12, 0.15, 0.18, 0.2])
    assert times[-1] == whole.time.value == whole.ts.getTime() == 0.2
    for t in broken.march(0.03, 0.2):
        if t > 0.07:
            break
    assert len(list(broken.march(0.03, 0.2))) == 4
    assert_close(sample(broken), sample(whole), atol=1e-9)


def test_a_sliver_of_a_step_does_no_harm():
    flow, u, _ = oscillating()
    for t_end in (0.25 + 1e-7, 0.5):
        list(flow.march(0.025, t_end))
    assert norm(flow, flow.velocity - u) < 1.1 * error_after(20)[0]


def test_steady_solves_and_steps_can_alternate():
    flow = cavity(box("triangle", 3))
    list(flow.march(0.1, 0.3))
    flow.solve_steady()
    steady = sample(flow)
    list(flow.march(0.1, 0.6))
    assert_close(sample(flow), steady, atol=1e-9)


def euler(scheme, bcs, cell="triangle", **options):
    flow = hho.NavierStokes(box(cell, 6), 2, 0, scheme, bcs, verbose=False, **options)
    flow.set_state(lambda x: np.array(layers(x)) + np.array([[0.3], [0.1]]) * (len(bcs) == 2))
    return flow


@pytest.mark.two_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_periodic_euler_flow_keeps_its_momentum_and_gains_no_energy(cell):
    flow = euler("hll", periodic(0, 1), cell)
    momentum = [part * flow.dx for part in flow.velocity]
    start, energies = list(map(flow.integrate, momentum)), [flow.kinetic_energy()]
    energies += [flow.kinetic_energy() for _ in flow.march(0.01, 0.4)]
    assert_close(list(map(flow.integrate, momentum)), start, atol=1e-13)
    assert np.diff(energies).max() < 0


@pytest.mark.parametrize("scheme", ["hll", "hdiv-upwind"])
def test_euler_flow_in_a_box_gains_no_energy(scheme):
    flow = euler(scheme, [hho.Slip(everywhere)])
    energies = [flow.kinetic_energy()] + [flow.kinetic_energy() for _ in flow.march(0.01, 0.4)]
    assert np.diff(energies).max() < 0
    assert abs(flow.flux_through(at(0, 0))) < 1e-13


def test_hdiv_upwind_completes_the_shear_layer():
    flow = hho.NavierStokes(
        box("triangle", 8, distortion=0), 1, 0, "hdiv-upwind", periodic(0, 1), wave_speed=1
    )
    flow.set_state(layers)
    energies = [flow.kinetic_energy()] + [flow.kinetic_energy() for _ in flow.march(0.02, 2)]
    assert np.diff(energies).max() < 0
    assert 1 - energies[-1] / energies[0] == pytest.approx(0.086, abs=0.01)
    assert norm(flow, div(flow.velocity)) < 1e-12


def test_reusing_factors_saves_work_and_changes_nothing():
    samples, factorisations = [], []
    for reuse in (True, False):
        flow = euler("hll", periodic(0, 1), petsc_options={"hho_reuse_factors": reuse})
        before = flow._solver.jacobian.factorisations
        list(flow.march(2e-3, 0.08))
        samples.append(sample(flow))
        factorisations.append(flow._solver.jacobian.factorisations - before)
    assert_close(*samples, atol=1e-8)
    assert factorisations[0] < 8 < 40 <= factorisations[1]


@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_a_start_with_divergence_gives_no_pressure_spike(scheme):
    flow = hho.NavierStokes(box("triangle", 4), 2, 0.01, scheme, periodic(0, 1), verbose=False)
    flow.set_state(
        lambda x: (np.sin(2 * np.pi * x[1]) + np.sin(2 * np.pi * x[0]), np.cos(2 * np.pi * x[0]))
    )
    sizes = [norm(flow, flow.pressure)] + [
        norm(flow, flow.pressure) for _ in flow.march(1e-5, 4e-5)
    ]
    np.testing.assert_allclose(sizes, sizes[-1], rtol=0.01)
    assert sizes[-1] < 1


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["hll", "hdiv", "hdiv-upwind"])
def test_the_gresho_vortex_starts_with_its_energy_and_enstrophy(scheme):
    flow = gresho(16, 3, scheme)
    assert flow.kinetic_energy() == pytest.approx(0.194887, rel=1e-3)
    assert flow.enstrophy() == pytest.approx(8.710, rel=0.04)


def test_set_state_keeps_a_given_pressure():
    flow, u, p = oscillating()
    flow.set_state(u, p + 5)
    assert norm(flow, flow.velocity - u) < 1e-8
    assert norm(flow, flow.pressure - p - 5) < 1e-12


def test_backflow_keeps_an_outlet_stable():
    def largest_energy(backflow):
        bcs = [hho.Slip(at(0, 0) + at(1, 0, 1)), hho.Neumann(at(0, 1), backflow=backflow)]
        flow = hho.NavierStokes(box("triangle", 5), 2, 1e-3, "hll", bcs, verbose=False)
        flow.set_state(
            lambda x: (
                np.exp(-20 * ((x[0] - 0.9) ** 2 + (x[1] - 0.5) ** 2))
                * 10
                * np.array([0.5 - x[1], x[0] - 0.9])
            )
        )
        energies = [flow.kinetic_energy()]
        try:
            energies += (flow.kinetic_energy() for _ in flow.march(0.02, 2))
        except hho.ConvergenceError:
            return np.inf
        return max(energies) / energies[0]

    assert largest_energy(backflow=True) == 1
    assert largest_energy(backflow=False) > 1.1


@pytest.mark.two_ranks
def test_a_failed_step_leaves_the_last_good_one(folder):
    mesh = box("triangle", 3)
    kick = fem.Constant(mesh, 0.0)
    flows = [cavity(mesh), cavity(mesh)]
    flow, untroubled = flows
    u, v = flow.unknowns[0], flow.tests[0]
    flow.add_residual(kick * (1 + u**2) * v[0] * flow.dx + ufl.ln(1 - kick * u**2) * v[1] * flow.dx)
    list(flow.march(0.1, 0.3))
    before, kick.value = sample(flow), 1e6
    with pytest.raises(hho.ConvergenceError, match=r"still at t = 0\.3"):
        list(flow.march(0.1, 0.6))
    assert flow.time.value == 0.3 and (sample(flow) == before).all()
    flow.save(folder / "last")
    kick.value = 0
    for each in flows:
        list(each.march(0.1, 0.6))
    assert_close(sample(flow), sample(untroubled), atol=1e-9)


@pytest.mark.one_rank
def test_progress_is_shown_unless_silenced(capfd):
    for verbose in (True, False):
        flow = cavity(box("triangle", 2), verbose=verbose)
        flow.solve_steady()
        list(flow.march(0.1, 0.2))
        out, err = capfd.readouterr()
        assert (
            ("residual" in out and "wave speed is 0.125" in out and "left" in err)
            if verbose
            else out == err == ""
        )


@pytest.mark.parametrize(
    ("scheme", "nu"), [("hll", 0), ("hdiv", 1e-6), ("divfree", 1e-6), ("hdiv-upwind", 0)]
)
@pytest.mark.parametrize("walls", [hho.Dirichlet(everywhere, 0), hho.Slip(everywhere)])
def test_water_in_a_tank_stays_at_rest(scheme, nu, walls):
    flow = hho.NavierStokes(box("triangle", 6), 2, nu, scheme, [walls], body_force=(0, -9.81))
    list(flow.march(0.1, 0.3))
    assert norm(flow, flow.velocity) < 1e-12
    assert flow.probe([(0.3, 0.25)])[1] == pytest.approx(9.81 / 4)


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["bdf", "cn", "dirk"])
def test_a_constant_that_jumps_between_steps_does_not_ring(method):
    mesh = box("triangle", 2)
    inflow = fem.Constant(mesh, (1.0, 0.0))
    bcs = [hho.Dirichlet(at(0, 0), inflow), hho.Neumann(at(0, 1)), hho.Slip(at(1, 0, 1))]
    flow = hho.NavierStokes(mesh, 1, 0.1, bcs=bcs, petsc_options={"ts_type": method})
    list(flow.march(0.1, 0.2))
    inflow.value[0] = 2
    *_, last = (sample(flow) for _ in flow.march(0.1, 2))
    assert_close(last, np.broadcast_to([2, 0, 0], last.shape), atol=1e-2)


def test_the_present_state_can_be_disturbed():
    flow = oscillating()[0]
    before = sample(flow)
    flow.set_state(flow.velocity, flow.pressure + flow.velocity.sub(0))
    assert_close(sample(flow), before + np.outer(before[:, 0], [0, 0, 1]), atol=1e-7)


def test_hdiv_marches_on_tapered_quadrilaterals():
    mesh = box("quadrilateral", (4, 12), distortion=0)
    mesh.geometry.x[:, 1] *= 1 + mesh.geometry.x[:, 0]
    turning = ufl.perp(ufl.SpatialCoordinate(mesh))
    flow = hho.NavierStokes(mesh, 2, 0.5, "hdiv", [hho.Dirichlet(everywhere, turning)])
    list(flow.march(0.1, 3))
    assert norm(flow, flow.velocity - turning) < 1e-7


def dirk_on_the_shear_layer():
    mesh = box("quadrilateral", 4)
    options = {"ts_type": "dirk"}
    flow = hho.NavierStokes(mesh, 2, 0, bcs=periodic(0, 1), petsc_options=options, verbose=False)
    flow.set_state(layers)
    before = flow._solver.jacobian.solves
    list(flow.march(0.02, 0.2))
    return sample(flow), flow._solver.jacobian.solves - before


@pytest.mark.two_ranks
def test_predicted_stages_change_the_cost_and_not_the_answer(monkeypatch):
    predicted, solves = dirk_on_the_shear_layer()
    monkeypatch.setattr(StageGuesses, "guess", lambda self, offset, plain: plain)
    plain, plain_solves = dirk_on_the_shear_layer()
    assert_close(predicted, plain, atol=1e-7)
    assert solves < 0.85 * plain_solves


def test_a_step_survives_a_wild_prediction(monkeypatch):
    expected = dirk_on_the_shear_layer()[0]
    monkeypatch.setattr(StageGuesses, "guess", lambda self, offset, plain: np.nan * plain)
    assert_close(dirk_on_the_shear_layer()[0], expected, atol=1e-7)


def test_an_unresolved_start_without_upwinding_names_the_remedy():
    with pytest.raises(hho.ConvergenceError, match=r"(?s)initial state.*under-resolved.*'hll'"):
        gresho(6, 2, "hdiv")
