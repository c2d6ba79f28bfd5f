"""What solves do with hard data: the same answer, or a refusal with its cause."""

import signal
import sys

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from common import at
from hho_dolfinx.solvers.time import stepper
from support import COMM, assert_close, box, cavity, everywhere, periodic, sample

several = pytest.mark.three_ranks
WALLS = at(1, 0, 1)


def channel(inlet, outlet, nu, degree=2, mesh=None, **options):
    bcs = [inlet, outlet, hho.Dirichlet(WALLS, 0)]
    mesh = mesh or box("triangle", 6)
    return hho.NavierStokes(mesh, degree, nu, bcs=bcs, **{"verbose": False} | options)


@several
@pytest.mark.parametrize("ramp", [0.01, 1e-12], ids=["ramp", "sudden"])
def test_crank_nicolson_finds_the_pressure_after_a_start(ramp):
    def last_pressures(method):
        speed = lambda x, t: (np.sin(min(t / ramp, 1) * np.pi / 2) ** 2, 0)  # noqa: E731
        ends = hho.Dirichlet(at(0, 0), speed), hho.Neumann(at(0, 1))
        flow = channel(*ends, 1e-3, 3, petsc_options={"ts_type": method})
        pressures = [flow.probe([(0.5, 0.5)])[1][0] for _ in flow.march(1e-3, 0.03)]
        assert abs(flow.flux_through(everywhere)) < 1e-9
        return pressures[-2:]

    assert last_pressures("cn") == pytest.approx(last_pressures("bdf"), rel=0.03)


def test_crank_nicolson_averages_a_mass_equation_that_has_a_rate():
    """With a compressibility of 1, a sink of p in a closed box gives p = exp(−t)."""
    walls, options = [hho.Dirichlet(everywhere, 0)], {"ts_type": "cn"}
    flow = hho.NavierStokes(box("triangle", 2), 1, 1.0, bcs=walls, petsc_options=options)
    flow.set_state(0)
    p, q = flow.unknowns[1], flow.tests[1]
    flow.add_residual((flow.rate(p) + p - 1) * q * flow.dx)
    list(flow.march(0.02, 1))
    assert_close(sample(flow)[:, 2], 1 - np.exp(-1), atol=1e-4)


@several
def test_a_temperature_in_kelvin_costs_no_more_and_gives_the_same_flow():
    def heated(level):
        walls = [hho.Dirichlet(everywhere, 0)]
        flow = hho.NavierStokes(box("tetrahedron", 3), 1, 0.02, bcs=walls, solver="iterative")
        bcs = [hho.Dirichlet(at(0, 0), level + 0.5), hho.Dirichlet(at(0, 1), level - 0.5)]
        bcs.append(hho.Neumann(at(1, 0, 1) + at(2, 0, 1)))
        heat = flow.add_scalar("T", diffusivity=0.02, bcs=bcs, initial=level)
        excess = heat.unknowns[0] - fem.Constant(flow.mesh, level)
        flow.add_residual(-excess * flow.tests[0][1] * flow.dx)
        return flow.solve_steady().linear_iterations, sample(flow), heat.flux_through(at(0, 0))

    celsius, kelvin = heated(0.0), heated(300.0)
    assert kelvin[0] < 1.3 * celsius[0]
    assert_close(kelvin[1], celsius[1], atol=1e-9)
    assert_close(kelvin[2], celsius[2], atol=1e-9)


def test_the_flux_of_a_scalar_holds_its_level():
    flow = channel(hho.FlowRate(at(0, 0), 2), hho.Neumann(at(0, 1)), 1.0)
    bcs = [hho.Dirichlet(at(0, 0), 300), hho.Neumann(WALLS + at(0, 1))]
    heat = flow.add_scalar("T", diffusivity=1, bcs=bcs)
    flow.solve_steady()
    assert_close(heat.flux_through(at(0, 1)), 600, atol=1e-8)


@pytest.mark.parametrize(
    ("scheme", "cells"), [("hll", "mixed"), ("divfree", "mixed"), ("hdiv-upwind", "triangle")]
)
def test_a_viscosity_may_hold_the_hoop_strain_up_to_the_axis(scheme, cells):
    points = [(0, 0), (0.5, 0), (1, 0), (0, 1), (0.5, 1), (1, 1)]
    mixed = hho.polytopal_mesh(points, [[0, 1, 4, 3], [1, 2, 5], [1, 5, 4]])
    bcs = [hho.Dirichlet(at(0, 0), (1, 0)), hho.Pressure(at(0, 1), 0), hho.Axis(at(1, 0))]
    bcs.append(hho.Dirichlet(at(1, 1), 0))
    mesh = mixed if cells == "mixed" else box(cells, 4)
    flow = hho.NavierStokes(mesh, 2, 0.1, scheme, bcs, axisymmetric=True)
    strain = ufl.sym(flow.gradient(flow.unknowns[0]))
    viscosity = 0.1 * (1 + 2 * strain**2) ** -0.25
    flow.add_stress(2 * viscosity * strain, viscosity)
    flow.solve_steady()
    assert_close(flow.flux_through(at(0, 1)), np.pi, atol=1e-10)


def test_slow_convection_from_rest_is_the_same_with_every_solver():
    def mean_temperature(solver, nu=1.5e-5):
        walls = [hho.Dirichlet(everywhere, 0)]
        flow = hho.NavierStokes(box("quadrilateral", 6), 2, nu, bcs=walls, solver=solver)
        bcs = [hho.Dirichlet(at(0, 0), 1), hho.Dirichlet(at(0, 1), 0), hho.Neumann(WALLS)]
        heat = flow.add_scalar("T", diffusivity=nu / 7, bcs=bcs)
        flow.add_residual(-((0.0045 * nu) ** 2) * heat.unknowns[0] * flow.tests[0][1] * flow.dx)
        list(flow.march(0.011 / nu, 0.055 / nu))
        return flow.integrate(heat.function * flow.dx)

    found = [mean_temperature(solver) for solver in ("direct", "auto", "iterative")]
    assert_close(found, found[0], atol=1e-9)


@several
@pytest.mark.filterwarnings("error")
def test_a_pressure_level_that_costs_the_velocity_its_digits_is_told():
    def slow(level):
        inlet = hho.FlowRate(at(0, 0), lambda t: 1e-5 * np.sin(1e-4 * t) ** 2)
        flow = channel(inlet, hho.Pressure(at(0, 1), level), 1e-6)
        list(flow.march(1e3, 5e3))
        return 1e5 * sample(flow)[:, :2]

    assert_close(slow(1e-3), slow(0), atol=1e-6)
    with pytest.warns(UserWarning, match="Round-off.*velocity.*level"):
        slow(100)
    with pytest.raises(hho.ConvergenceError, match="no progress"):
        slow(1e5)


def test_a_hard_problem_for_iterations_has_the_answer_of_the_direct_solver():
    """Triangles with an aspect ratio of 1000 need the sturdy solver."""
    mesh = dmesh.create_rectangle(COMM, [[0, 0], [30, 1]], [8, 6])
    levels = np.append(0, np.cumsum(111 ** np.array([0, 0.5, 1, 1, 0.5, 0])))
    y = mesh.geometry.x[:, 1]
    y[:] = np.interp(y, np.linspace(0, 1, 7), levels / levels[-1])
    ends = (
        hho.FlowRate(at(0, 0), lambda t: 1 + 0.3 * np.sin(t / 0.0024)),
        hho.Pressure(at(0, 30), 0),
    )
    flows = [channel(*ends, 1 / 230, 3, mesh, solver=s) for s in ("direct", "iterative")]
    for flow in flows:
        list(flow.march(0.0012, 0.0024))
    assert flows[0].wave_speed.value == flows[1].wave_speed.value
    assert_close(*(sample(flow)[:, :2] for flow in flows), atol=1e-6)


@several
def test_a_scalar_that_is_zero_but_for_round_off_converges():
    bcs = [*periodic(0), hho.Dirichlet(WALLS, 0)]
    flow = hho.NavierStokes(box("quadrilateral", 4), 2, 0.1, bcs=bcs, body_force=(1, 0))
    scalar = flow.add_scalar("s", diffusivity=1e-2, bcs=[hho.Neumann(WALLS)])
    stretching = flow.gradient(flow.unknowns[0])[1, 1]
    flow.add_residual((scalar.unknowns[0] - stretching) * scalar.tests[0] * flow.dx)
    assert flow.solve_steady().pseudo_steps == 0
    assert_close(scalar.function.x.array, 0, atol=1e-11)


@pytest.mark.one_rank
def test_a_solve_that_converges_prints_no_alarm(capfd):
    flow = cavity(box("triangle", 6), nu=1e-3, verbose=True)
    assert flow.solve_steady().iterations > 5
    lines = capfd.readouterr().out.splitlines()
    assert all(line.startswith("The ") or line.split()[-2] == "residual" for line in lines)


def inlet_in_a_wall(**options):
    def top(low, high):
        return lambda x: np.isclose(x[1], 1) & (x[0] > low - 1e-9) & (x[0] < high + 1e-9)

    bcs = [hho.FlowRate(top(1.5, 2.5), 1, **options), hho.Windkessel(at(0, 0), 100)]
    bcs += [hho.Windkessel(at(0, 4), 300), hho.Dirichlet([*at(1, 0), top(0, 1.5), top(2.5, 4)], 0)]
    return hho.NavierStokes(
        dmesh.create_rectangle(COMM, [[0, 0], [4, 1]], [16, 4]), 2, 0.05, bcs=bcs
    )


@several
def test_an_inlet_that_is_unstable_is_refused_with_a_remedy_that_works():
    with pytest.raises(hho.ConvergenceError, match=r"FlowRate.*backflow=True") as caught:
        inlet_in_a_wall().solve_steady()
    assert len(caught.value.residuals) < 150
    flow = inlet_in_a_wall(backflow=True)
    flow.solve_steady()
    assert flow.kinetic_energy() == pytest.approx(0.85, rel=0.02)


@several
def test_a_steady_state_that_feeds_on_an_opening_is_refused():
    """A jet enters and leaves by the same opening. A stiff spring holds it for the test."""
    bcs = [hho.Pressure(at(1, 1), 0), hho.Dirichlet(at(0, 0, 1) + at(1, 0), 0)]
    flow = hho.NavierStokes(box("triangle", 6), 2, 1e-3, bcs=bcs)
    x, y = ufl.SpatialCoordinate(flow.mesh)
    stream = y**2 * x * (1 - x) ** 4
    jet = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    flow.add_residual(100 * ufl.dot(flow.unknowns[0] - jet, flow.tests[0]) * flow.dx)
    with pytest.raises(hho.ConvergenceError, match=r"false.*Pressure.*backflow=True"):
        flow.solve_steady()


@several
def test_a_heated_periodic_channel_has_no_steady_state_until_the_heat_is_taken_out():
    bcs = [*periodic(0), hho.Dirichlet(WALLS, 0)]
    flow = hho.NavierStokes(box("triangle", 3), 2, 0.1, bcs=bcs, bulk_velocity=(1, 0))
    heat = flow.add_scalar("temperature", diffusivity=0.1, bcs=[hho.Neumann(WALLS, 1)])
    with pytest.raises(hho.ConvergenceError, match=r"exists.* temperature changes by 2 in unit"):
        flow.solve_steady()
    flow.add_residual(2 * flow.unknowns[0][0] * heat.tests[0] * flow.dx)
    flow.solve_steady()
    assert_close(heat.flux_through(at(1, 0)), -1, atol=1e-8)


@several
def test_a_failure_names_its_field():
    flow = cavity(box("triangle", 3))
    dye = flow.add_scalar("dye", diffusivity=0.1, bcs=[hho.Dirichlet(everywhere, 0)])
    flow.add_residual(-50 * ufl.exp(dye.unknowns[0]) * dye.tests[0] * flow.dx)  # Bratu's problem
    for run in (flow.solve_steady, lambda: list(flow.march(0.1, 0.1))):
        with pytest.raises(hho.ConvergenceError, match="the dye") as caught:
            run()
        assert len(caught.value.residuals) < 100


@several
def test_a_step_that_fails_is_taken_in_parts_that_land_on_its_time(monkeypatch):
    attempt, lengths = stepper.Stepper._attempt, []

    def only_short(self, history, target, predicts):
        lengths.append(target - history.times[-1])
        is_refused = np.isclose(history.times[-1], 0.2) and lengths[-1] > 0.03
        return None if is_refused else attempt(self, history, target, predicts)

    flow, whole = (cavity(box("triangle", 3)) for _ in range(2))
    list(whole.march(0.1, 0.5))
    monkeypatch.setattr(stepper.Stepper, "_attempt", only_short)
    assert list(flow.march(0.1, 0.5)) == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5])
    assert min(lengths) == pytest.approx(0.025) and flow.ts.getStepNumber() == 5
    assert flow.wave_speed.value == whole.wave_speed.value
    fine = cavity(flow.mesh)
    list(fine.march(0.0125, 0.5))
    assert abs(sample(flow) - sample(fine)).max() < abs(sample(whole) - sample(fine)).max()


@pytest.mark.two_ranks
@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_ctrl_c_at_any_call_leaves_a_flow_that_goes_on(solver, folder):
    """Only the last rank is interrupted."""

    def marched(interrupted_call):
        flow, calls = cavity(box("triangle", 2), 1, solver=solver), 0
        statistics = flow.statistics()

        def count(frame, event, _):
            nonlocal calls
            is_inside = event == "call" and "hho_dolfinx" in frame.f_code.co_filename
            if is_inside and (COMM.size == 1 or signal.getsignal(signal.SIGINT) is not usual):
                calls += 1
                if calls == interrupted_call and COMM.rank == COMM.size - 1:
                    signal.raise_signal(signal.SIGINT)

        sys.setprofile(count)
        try:
            list(flow.march(0.05, 0.1))
            assert not interrupted_call
        except KeyboardInterrupt:
            assert interrupted_call
        finally:
            sys.setprofile(None)
        flow.save(folder / "interrupted")
        list(flow.march(0.05, 0.2))
        assert statistics.duration == pytest.approx(0.2)
        return sample(flow), statistics.mean_velocity.x.array.copy(), COMM.allreduce(calls, min)

    usual = signal.default_int_handler
    before = signal.signal(signal.SIGINT, usual)
    try:
        marched(0)  # which compiles
        *expected, calls = marched(0)
        for call in range(1, calls, calls // 12):
            for found, right in zip(marched(call), expected, strict=False):
                assert_close(found, right, atol=1e-8)
        assert signal.getsignal(signal.SIGINT) is usual
    finally:
        signal.signal(signal.SIGINT, before)


@several
def test_a_handler_that_saves_finds_a_whole_step(folder):
    """As that of a batch job does, when its time is up."""
    flow, loaded = (cavity(box("triangle", 2), 1) for _ in range(2))
    list(flow.march(0.05, 0.1))

    def signal_once(_, iteration, __):
        if iteration == 0 and COMM.rank == 0 and not (folder / "run").exists():
            signal.raise_signal(signal.SIGTERM)

    flow.snes.setMonitor(signal_once)
    before = signal.signal(signal.SIGTERM, lambda *_: flow.save(folder / "run"))
    try:
        list(flow.march(0.05, 0.25))
    finally:
        signal.signal(signal.SIGTERM, before)
    loaded.load(folder / "run")
    list(loaded.march(0.05, 0.25))
    unbroken = cavity(flow.mesh, 1)
    list(unbroken.march(0.05, 0.25))
    assert_close([sample(flow), sample(loaded)], [sample(unbroken)] * 2, atol=1e-8)


def test_a_monitor_that_raises_leaves_a_whole_step():
    flow, unbroken = (cavity(box("triangle", 2), 1) for _ in range(2))
    flow.ts.setMonitor(lambda _, step, *__: 1 / (step - 2))
    with pytest.raises(PETSc.Error):
        list(flow.march(0.05, 0.2))
    list(unbroken.march(0.05, 0.1))
    assert flow.time.value == unbroken.time.value
    assert_close(sample(flow), sample(unbroken), atol=1e-8)
