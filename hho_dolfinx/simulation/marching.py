"""The loop over time steps."""

import math
import sys
import weakref
from collections.abc import Callable, Iterator

from tqdm import tqdm

from ..common.interrupts import deferred_interrupts
from ..common.notices import warn
from ..physics.parameters import shared_number
from ..solvers.nonlinear.lagged_jacobian import SAME_STEP
from .explicit import refuse_nonlinear_facets
from .pace import Pace, first_part
from .solver import Solver
from .state import State

_BAR = "t = {n:.5g} of {total:.5g} |{bar}| {percentage:3.0f}% [{elapsed}, {remaining} left]"


def march(
    state: State,
    solver: Callable[[], Solver],
    dt: float,
    t_end: float,
    pace: Pace,
    show_progress: bool,
    at_end: Callable[[], None],
) -> Iterator[float]:
    """Step to ``t_end``. Between steps the caller may change anything, the time included."""
    comm, now = state.comm, state.time
    dt, t_end = shared_number(comm, dt, "dt", 0, strict=True), shared_number(comm, t_end, "t_end")
    if t_end < now - 1e-9 * dt:
        raise ValueError(f"t_end = {t_end:g} is in the past: the flow is at t = {now:g}.")
    if t_end + dt / 8 == t_end:
        raise ValueError(f"dt = {dt:g} is lost in the round-off of t_end = {t_end:g}.")
    if pace.divides and solver().stepper.is_adaptive:
        raise ValueError(
            "cfl and explicit choose the steps themselves, so leave ts_adapt_type out."
        )
    if pace.is_explicit:
        _take_form(state, solver(), True)

    def steps() -> Iterator[float]:
        unused.detach()
        if _has_reached(state.time, t_end):
            warn(
                f"march takes no step: the flow is already at t_end = {t_end:g}. To start again, "
                "set the clock with set_state(..., time=0)."
            )
        else:
            yield from _steps(state, solver, dt, t_end, pace, show_progress)
            at_end()

    iterator = steps()
    unused = weakref.finalize(iterator, warn, "march takes no step unless you loop over it.")
    return iterator


def _has_reached(time: float, end: float) -> bool:
    return end - time <= 4 * math.ulp(end)


def _steps(
    state: State,
    solver: Callable[[], Solver],
    dt: float,
    t_end: float,
    pace: Pace,
    show_progress: bool,
) -> Iterator[float]:
    origin, count = state.time, 0
    with tqdm(
        total=t_end,
        initial=origin,
        bar_format=_BAR,
        file=sys.stderr,
        disable=not show_progress,
        mininterval=1,  # a batch job's log keeps every bar
    ) as bar:
        while not _has_reached(now := state.time, t_end):
            ts = solver().ts
            if ts.getStepNumber() >= ts.getMaxSteps() or _has_reached(now, ts.getMaxTime()):
                warn(f"march stops at t = {now:g}, for ts_max_steps or ts_max_time is reached.")
                return
            end = min(t_end, ts.getMaxTime())
            if is_adaptive := solver().stepper.is_adaptive:
                first, suggested = state.adaptive_steps or (dt, dt)
                target = now + (suggested if first == dt else dt)
            else:
                if now != origin + count * dt:
                    origin, count = now, 0
                count += 1
                target = origin + count * dt  # sums of steps would drift
            if target > end - SAME_STEP * (target - now):
                target = end
            reached = None
            while reached != target:
                with deferred_interrupts(state.comm):
                    reached = _step(state, solver(), target, pace)
                    state.adaptive_steps = (dt, ts.getTimeStep()) if is_adaptive else None
                    ts.monitor(ts.getStepNumber(), state.time)  # last, for a user's may raise
                    for monitor in state.monitors.values():
                        if monitor.is_open and reached == target:
                            monitor.write()
            bar.update(min(state.time - bar.n, t_end - bar.n))
            yield state.time


def _step(state: State, solver: Solver, target: float, pace: Pace) -> float:
    """One step to a time or towards it. Gives the time that it was asked to reach."""
    kind = "explicit" if pace.is_explicit else solver.ts.getType()
    if state.has_bounds and (kind == "cn" or (kind == "theta" and solver.ts.getThetaEndpoint())):
        raise ValueError(
            "Crank-Nicolson steps would not conserve a scalar with bounds. "
            "Take the ts_type bdf, beuler or dirk."
        )
    state.synchronise_time()
    _take_form(state, solver, pace.is_explicit)
    if not state.is_consistent or solver.stepper.data_have_jumped(state.history):
        state.restart(solver.consistent(state.x, state.time, target - state.time))
        state.is_consistent = True
    for observer in state.observers:
        observer._before_step()
    target = _paced_step(state, solver, target, pace)
    state.end_step()
    for observer in state.observers:
        observer._after_step(state.history)
    return target


def _paced_step(state: State, solver: Solver, target: float, pace: Pace) -> float:
    """Add one to the history that suits the speed at both its ends, for the first may be rest."""
    now, longest = state.time, pace.longest()
    while True:
        solver.step(state.history, end := first_part(state.history.times, target, longest))
        if end - now <= (longest := pace.longest()):
            return end
        state.drop_step()
        solver.ts.setStepNumber(solver.ts.getStepNumber() - 1)


def _take_form(state: State, solver: Solver, is_explicit: bool) -> None:
    """Explicit steps have equations of their own. A state must meet those that it goes on with."""
    equations, was_explicit = state.equations, state.equations.parameters.is_explicit
    equations.set_explicit(is_explicit)
    if is_explicit and solver.linear_facets is not equations.discrete.assembler:
        try:
            refuse_nonlinear_facets(solver.system, state.time)
        except ValueError:
            equations.set_explicit(False)
            raise
        solver.linear_facets = equations.discrete.assembler
    state.is_consistent &= was_explicit == is_explicit
