"""The PETSc objects that solve one flow, steady or in time."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from petsc4py import PETSc

from numpy.typing import NDArray

from ..common.errors import ConvergenceError
from ..common.notices import warn
from ..common.options import Options
from ..solvers.nonlinear.lagged_jacobian import LaggedJacobian
from ..solvers.nonlinear.snes import NonlinearSolver
from ..solvers.protocols import LinearSolver
from ..solvers.time.explicit import ORDER, ExplicitStepper
from ..solvers.time.history import History
from ..solvers.time.stepper import Stepper
from .explicit import Coefficients, refuse_blow_up
from .projection import consistent_state
from .steady import SteadyReport, SteadySolve
from .system import FlowSystem

_STEADY_TOLERANCE, _STEP_TOLERANCE = 1e-11, 1e-10
"""So far below any error that other ranks, another solver or a restart give the same digits."""

_NOISY = 1e-5
"""The user is told of more round-off in the velocity."""

_DEFAULTS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 0.0,  # stands for the tolerances above
    "snes_atol": 0.0,
    "snes_max_it": 500,
    "ts_type": "bdf",
    "ts_dirk_type": "s7511sal",
    "ts_adapt_type": "none",
    "ts_atol": 0.0,  # stands for ts_rtol times the size of each field
}

_WITHOUT_EFFECT = {
    "the size of the step is the dt of march": ("ts_dt", "ts_time_step"),
    "the clock is flow.time": ("ts_init_time",),
    "march always lands on its t_end": ("ts_exact_final_time",),
    "the stopping tests are snes_rtol, snes_atol and snes_max_it": (
        "snes_stol",
        "snes_max_funcs",
        "snes_divergence_tolerance",
    ),
}


def _release(*owners: object) -> None:
    """PETSc objects hold their callbacks, which hold them. Python cannot see that cycle."""
    for owner in owners:
        vars(owner).clear()


def _without_pressure(
    nonlinear: NonlinearSolver, system: FlowSystem, x: NDArray, time: float, dt: float
) -> NDArray:
    """Project the end of a step whose pressure, a mix of stages, would feed its errors back."""
    x = system.levelled(x * system.dofmap.in_evolving_fields)
    return consistent_state(nonlinear, system, x, time, dt)


class Solver:
    """A TS, its SNES, and the linear solver beneath them. All methods are collective.

    Attributes:
        linear_facets: The last assembler that was found fit for explicit steps.
    """

    linear_facets: object = None

    def __init__(self, system: FlowSystem, options: Options, linear: LinearSolver) -> None:
        """Create the objects and let them read their options."""
        PETSc.garbage_cleanup(system.dofmap.comm)
        self.system, self._options, self._terms = system, options, system.assembler
        self.ts = ts = PETSc.TS().create(system.dofmap.comm)
        ts.setOptionsPrefix(options.prefix)
        self.snes = ts.getSNES()
        self.snes.ksp.setOptionsPrefix(f"{options.prefix}outer_")
        self.jacobian, self._has_warned = LaggedJacobian(system, linear), False
        # Ours is PETSc's newtonls with a better step.
        own_type = {"snes_type": "python"} if options.get("snes_type") == "newtonls" else {}
        with options.active(_DEFAULTS, own_type) as database:
            is_adaptive = database.getString("ts_adapt_type") != "none"
            ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
            ts.setErrorIfStepFails(False)
            ts.setMaxSNESFailures(-1 if is_adaptive else 1)
            ts.setMaxTime(1e300)  # march decides when to stop
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            simplifies = database.getBool("hho_reuse_factors", True)
            self.nonlinear = NonlinearSolver(self.snes, system, self.jacobian, simplifies)
            try:
                ts.setFromOptions()
            except PETSc.Error as error:
                raise options.refusal(error) from error
        project = partial(_without_pressure, self.nonlinear, system)
        self.stepper = Stepper(ts, self.nonlinear, project, is_adaptive)
        self._explicit = ExplicitStepper(system, self.jacobian, Coefficients(system))
        weakref.finalize(self, _release, self.nonlinear, self.stepper)
        for reason, names in _WITHOUT_EFFECT.items():
            options.dismiss(names, reason)
        if not is_adaptive:
            adaptive = set(options.chosen("ts_rtol", "ts_atol", "ts_adapt_")) - {"ts_adapt_type"}
            options.dismiss(sorted(adaptive), "steps are fixed unless ts_adapt_type is set")

    def steady(
        self, start: NDArray, time: float, say: Callable[[str], None]
    ) -> tuple[NDArray, SteadyReport]:
        """A steady state with the data of a time."""
        self.stepper.lend_snes()
        with self._solving():
            self.system.move_to(time)
            self.system.review_conserved()
            tolerance = self._tolerance(_STEADY_TOLERANCE)
            return SteadySolve(self.nonlinear, self.system, tolerance, say)(start)

    def consistent(
        self, x: NDArray, time: float, dt: float = math.inf, is_near: bool = False
    ) -> NDArray:
        """The nearest state from which time steps, of size ``dt`` if known, can start."""
        self.stepper.lend_snes()
        with self._solving():
            self.system.move_to(time if dt == math.inf else time + dt)
            x = self.system.levelled(x)
            self.system.follow(x, dt)
            project = partial(consistent_state, self.nonlinear, self.system, x, time, dt, is_near)
            try:
                return project()
            except ConvergenceError:
                if not (rates := self.system.smoothings(is_steady=False)):
                    raise
            with self.system.smoothed(rates[0]):  # which changes only the first pressure
                return project()

    def step(self, history: History, target: float) -> None:
        """Append one time step to a history."""
        if self.system.equations.parameters.is_explicit:
            self._explicit_step(history, target)
            return
        with self._solving("Take a smaller dt."):
            self.system.move_to(target)
            self.system.follow(history.states[-1], target - history.times[-1])
            self.system.bear(history.states[-1])
            rates = self.system.smoothings(is_steady=False)
            easings = [partial(self.system.smoothed, rate) for rate in rates]
            self.stepper.step(history, target, self._tolerance(_STEP_TOLERANCE), easings)

    def _explicit_step(self, history: History, target: float) -> None:
        system, now, before = self.system, history.times[-1], history.states[-1]
        self.stepper.lend_snes()
        with self._solving():
            system.move_to(target)
            system.follow(before, target - now)
            x = self._explicit.step(history, target, self._tolerance(_STEP_TOLERANCE))
            refuse_blow_up(system, before, x, now)
        history.append(target, x)
        self.ts.setStepNumber(self.ts.getStepNumber() + 1)
        self.ts.setTime(target)

    @property
    def remembered_states(self) -> int:
        """How many the next steps need."""
        is_explicit = self.system.equations.parameters.is_explicit
        return 1 + (ORDER if is_explicit else max(int(self._options.get("ts_bdf_order", "2")), 2))

    @contextmanager
    def _solving(self, advice: str = "") -> Iterator[None]:
        """PETSc reads some options, such as ``snes_view``, only while it solves."""
        if self._terms is not self.system.assembler:
            self._terms = self.system.assembler
            self.jacobian.expire()
        with self._options.active(), self.system.attempt(advice):
            yield
        if self.jacobian.solves:
            self._options.report_unread()
        if (noise := self.nonlinear.record.relative_noise) > _NOISY and not self._has_warned:
            self._has_warned = True
            warn(
                f"Round-off leaves a relative error of about {noise:.0e} in the velocity. If the "
                "pressure has a level far above its differences, subtract that from the data."
            )

    def _tolerance(self, default: float) -> float:
        return self.snes.getTolerances()[0] or default
