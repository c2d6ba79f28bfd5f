"""The PETSc objects that solve one system, steady or in time."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from petsc4py import PETSc

from numpy.typing import NDArray

from ..common.errors import ConvergenceError
from ..common.options import Options
from ..solvers.nonlinear.lagged_jacobian import LaggedJacobian, LinearSolver
from ..solvers.nonlinear.newton import Newton
from ..solvers.protocols import System
from ..solvers.time.history import History
from ..solvers.time.stepper import Stepper
from .projection import consistent_state, is_sudden
from .steady import SteadyReport, SteadySolve

_STEADY_TOLERANCE = 1e-11
_STEP_TOLERANCE = 1e-10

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


class Solver:
    """A TS, its SNES, and the linear solver beneath them."""

    def __init__(self, system: System, options: Options, linear: LinearSolver) -> None:
        """Create the objects and let them read their options. Collective."""
        PETSc.garbage_cleanup(system.dofmap.comm)
        self.system, self._options = system, options
        self.ts = ts = PETSc.TS().create(system.dofmap.comm)
        ts.setOptionsPrefix(options.prefix)
        self.snes = ts.getSNES()
        self.snes.ksp.setOptionsPrefix(f"{options.prefix}outer_")
        self.factors = LaggedJacobian(system, linear)
        # Ours is PETSc's newtonls with a better step.
        own_type = {"snes_type": "python"} if options.get("snes_type") == "newtonls" else {}
        with options.active(_DEFAULTS, own_type) as database:
            is_adaptive = database.getString("ts_adapt_type") != "none"
            self.remembered_states = int(options.get("ts_bdf_order", "2")) + 1
            ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
            ts.setErrorIfStepFails(False)
            ts.setMaxSNESFailures(-1 if is_adaptive else 1)
            ts.setMaxTime(1e300)  # march decides when to stop
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            corrects = database.getBool("hho_reuse_factors", True)
            self.newton = Newton(self.snes, system, self.factors, corrects)
            try:
                ts.setFromOptions()
            except PETSc.Error as error:
                raise options.refusal(error) from error
        is_watched = bool(set(options.chosen("snes_")) - {"snes_rtol", "snes_max_it"})
        self.stepper = Stepper(ts, self.newton, is_adaptive, is_watched)
        weakref.finalize(self, _release, self.newton, self.stepper)
        for reason, names in _WITHOUT_EFFECT.items():
            options.dismiss(names, reason)
        if not is_adaptive:
            adaptive = set(options.chosen("ts_rtol", "ts_atol", "ts_adapt_")) - {"ts_adapt_type"}
            options.dismiss(sorted(adaptive), "steps are fixed unless ts_adapt_type is set")

    def steady(
        self, start: NDArray, time: float, say: Callable[[str], None]
    ) -> tuple[NDArray, SteadyReport]:
        """A steady state with the data of a time. Collective."""
        self.stepper.interrupt()
        with self._solving():
            return SteadySolve(self.newton, time, self._tolerance(_STEADY_TOLERANCE), say)(start)

    def consistent(
        self,
        x: NDArray,
        time: float,
        dt: float = math.inf,
        keeps_jumps: bool = False,
        needs_pressure: bool = True,
    ) -> NDArray:
        """The nearest state from which time steps, of size ``dt`` if known, start. Collective."""
        self.stepper.interrupt()
        with self._solving():
            self.system.move_to(time if dt == math.inf else time + dt)
            x = self.system.levelled(x)
            self.system.follow(x, dt)
            self.stepper.starts_suddenly = leaves_rest = is_sudden(self.system, x, time, dt)
            attempt = partial(
                consistent_state,
                self.newton,
                x,
                time,
                _STEP_TOLERANCE,
                dt,
                keeps_jumps=keeps_jumps,
                leaves_rest=leaves_rest,
                needs_pressure=needs_pressure,
            )
            try:
                return attempt()
            except ConvergenceError:
                if not self.system.retreat(x, dt):
                    raise
                return attempt()
            finally:  # its tiny steps are harder than the true ones
                self.factors.relax()

    def step(self, history: History, target: float) -> None:
        """Append one time step to a history. Collective."""
        with self._solving():
            self.stepper.step(history, target, self._tolerance(_STEP_TOLERANCE))

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """PETSc reads some options, such as ``snes_view``, only while it solves."""
        with self._options.active(), self.system.attempt():
            yield
        if self.factors.solves:
            self._options.report_unread()

    def _tolerance(self, default: float) -> float:
        return self.snes.getTolerances()[0] or default
