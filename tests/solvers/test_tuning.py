"""What the solvers' thresholds and depths are for."""

from types import SimpleNamespace

import numpy as np
import pytest

import hho_dolfinx as hho
from common import at
from hho_dolfinx.common.errors import Stalled
from hho_dolfinx.common.options import Options
from hho_dolfinx.la.anderson import Anderson
from hho_dolfinx.solvers import choice
from hho_dolfinx.solvers.linear.direct import DirectSolver
from hho_dolfinx.solvers.nonlinear.lagged_jacobian import LaggedJacobian
from hho_dolfinx.solvers.time import stepper
from support import COMM, assert_close, box, cavity, sample

pytestmark = pytest.mark.one_rank

SYSTEM = SimpleNamespace(dofmap=SimpleNamespace(comm=COMM, num_globals=0))
PLENTY = SimpleNamespace(comm=COMM, shortfall=lambda *_: 0, require=lambda *_: None)
ZERO = np.zeros(1)


class Named:
    """A linear solver that answers with its name, and stalls at one shift."""

    cost, iterations = 10, 0

    def __init__(self, name="", hard=None):
        self.name, self.hard = name, hard

    def factorise(self, x, rate, shift):
        self.shift = shift

    def solve(self, right_side, rtol):
        if self.shift == self.hard:
            raise Stalled
        return self.name


@pytest.mark.parametrize(
    ("dim", "unknowns", "facets", "expected"),
    [
        (2, 50_000, 5000, "direct"),
        (2, 200_000, 20_000, "iterative"),
        (3, 8000, 700, "direct"),
        (3, 20_000, 1700, "iterative"),
        (3, 20_000, 120, "direct"),
    ],
)
def test_auto_iterates_on_many_unknowns_of_many_facets(dim, unknowns, facets, expected):
    sizes = dict.fromkeys(["direct", "iterative", "overflow"], lambda *_, **__: 0)
    estimate = SimpleNamespace(unknowns=unknowns, facets=facets, common=0, **sizes)
    assert choice.choose("auto", estimate, 0, dim, Options("", None), PLENTY) == expected


@pytest.mark.parametrize("degree", [0, 1])
def test_mumps_gets_the_small_blocks_of_degree_zero(degree):
    flow = hho.Stokes(box("triangle", 2), degree, 1.0, bcs=[hho.Dirichlet(lambda x: x[0] > -1, 0)])
    assert isinstance(flow._solver.jacobian.linear.solver, DirectSolver) == (degree == 0)


def test_a_fallback_stays_for_steps_like_the_one_that_needed_it():
    solvers = [lambda: Named("first", hard=1), lambda: Named("second")]
    linear = choice.Fallbacks(SYSTEM, [choice.Fallback(each, 0) for each in solvers], PLENTY)
    for shift, expected in [(3, "first"), (1, "second"), (3, "second"), (100, "first")]:
        linear.factorise(ZERO, ZERO, shift)
        assert linear.solve(ZERO, 0.1) == expected


def test_steps_that_differ_by_round_off_share_their_factors():
    jacobian = LaggedJacobian(SYSTEM, Named())
    for step in np.diff(1000 + 0.1 * np.arange(20)):
        jacobian.update(ZERO, ZERO, 1 / step)
    assert jacobian.factorisations == 1


@pytest.mark.parametrize(("hard_steps", "factorisations"), [(1, 1), (4, 2)])
def test_only_lasting_slowness_renews_the_jacobian(hard_steps, factorisations):
    jacobian = LaggedJacobian(SYSTEM, Named())
    for solves in [500, *[2] * 20, *[9] * hard_steps, 2]:
        jacobian.update(ZERO, ZERO, 1.0)
        for _ in range(solves):
            jacobian.solve(ZERO)
        jacobian.note_time_step()
    assert jacobian.factorisations == factorisations


def test_tightening_ends_before_krylov_methods_stagnate():
    jacobian = LaggedJacobian(SYSTEM, Named())
    assert 3 < sum(jacobian.tighten() for _ in range(20)) < 10


def test_anderson_learns_an_affine_map_from_inputs_that_repeat():
    rng = np.random.default_rng(0)
    matrix, inputs = rng.normal(size=(12, 12)), rng.normal(size=(14, 12))
    mixer = Anderson(COMM, inputs[0], matrix @ inputs[0] + 1)
    for x in [*inputs[1:13], inputs[12], inputs[11]]:
        mixer.add(x, matrix @ x + 1)
    assert_close(mixer.predict(inputs[13]), matrix @ inputs[13] + 1, atol=1e-6)


def test_a_users_krylov_method_need_only_be_useful():
    options = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_max_it": 12, "ksp_rtol": 1e-14}
    flows = cavity(box("triangle", 4), petsc_options=options), cavity(box("triangle", 4))
    for flow in flows:
        flow.solve_steady()
    assert_close(*map(sample, flows), atol=1e-9)


def test_a_hopeless_step_is_given_up_soon(monkeypatch):
    targets = []
    monkeypatch.setattr(stepper.Stepper, "_attempt", lambda _, __, t, ___: targets.append(t))
    with pytest.raises(hho.ConvergenceError):
        list(cavity(box("triangle", 2)).march(1, 1))
    assert min(targets) == 1 / 32


def test_a_late_start_has_the_pressure_of_an_early_one():
    def pressure(start):
        inlet = hho.Dirichlet(at(0, 0), lambda x, t: (t - start, 0))
        bcs = [inlet, hho.Neumann(at(0, 1)), hho.Slip(at(1, 0, 1))]
        flow = hho.NavierStokes(box("triangle", 2), 2, 1.0, bcs=bcs)
        flow.set_state(0, time=start)
        return sample(flow)[:, 2]

    assert_close(pressure(1e7), pressure(0), atol=1e-2)


def test_a_step_of_a_few_ticks_of_the_clock_leaves_no_trace():
    plain, landed = (cavity(box("triangle", 3)) for _ in range(2))
    list(plain.march(0.1, 0.5))
    for end in (0.3, 0.3 + 1e-13, 0.5):
        list(landed.march(0.1, end))
    assert_close(sample(landed), sample(plain), atol=1e-8)


def test_large_resistances_do_not_amplify_the_errors_of_iterations():
    bcs = [hho.FlowRate(at(0, 0), 1), hho.Dirichlet(at(1, 0), 0)]
    bcs += [hho.Windkessel(at(0, 1), 1e3), hho.Windkessel(at(1, 1), 3e3)]
    flow = hho.NavierStokes(box("triangle", 8), 2, 0.1, bcs=bcs, solver="iterative")
    assert flow.solve_steady().linear_solves < 18


def test_factors_without_digits_are_not_used():
    mesh = box("triangle", 6)
    mesh.geometry.x[:, 0] *= 1e4
    bcs = [hho.Dirichlet(at(0, 0), (1, 0)), hho.Neumann(at(0, 1e4)), hho.Dirichlet(at(1, 0, 1), 0)]
    assert hho.NavierStokes(mesh, 2, 1.0, bcs=bcs).solve_steady().linear_solves < 20


def test_redundant_equations_leave_the_factors_regular():
    flow = cavity(box("quadrilateral", 2, distortion=0), 1, scheme="hdiv")
    assert flow.solve_steady().iterations < 3
