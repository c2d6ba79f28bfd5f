"""Steps of third order in which only the linear part of the equations is implicit.

With BDF3 for the rate, the nonlinear part is taken at the extrapolated state x* (Karniadakis,
Israeli and Orszag, 1991). That is one Newton step from x* with the Jacobian at rest, which never
changes. Equations without a time derivative must be linear, or extrapolation would amplify them.
"""

import math
from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import NDArray

from ...common.errors import ConvergenceError, LinearFailure
from ..nonlinear.lagged_jacobian import SAME_STEP, LaggedJacobian
from ..protocols import CAREFUL, System
from .history import History

ORDER = 3

_BDF = {1: (1, -1), 2: (3 / 2, -2, 1 / 2), 3: (11 / 6, -3, 3 / 2, -1 / 3)}
_EXTRAPOLATION = {1: (1,), 2: (2, -1), 3: (3, -3, 1)}

_GROWTH = 2
"""The known states do not reach far enough back for a step that is longer by more."""

_EVEN = 1e-11
"""Times that differ by this part of a step differ by round-off."""

_ROUND_OFF = 1e-7
"""Corrections that stop falling below this part of a field's scale are noise."""


def _evenly(history: History, step: float, count: int) -> list[NDArray]:
    """States a step apart, the latest first, from the polynomial through the last ``count``."""
    times = history.times[-1] - step * np.arange(min(count, ORDER))
    if np.allclose(times, history.times[::-1][: len(times)], 0, _EVEN * step):
        return history.states[::-1][: len(times)]
    return [history.polynomial(time, count) for time in times]


class ExplicitStepper:
    """Advances a history by single steps. All methods are collective."""

    def __init__(
        self, system: System, jacobian: LaggedJacobian, coefficients: Callable[[], Hashable]
    ) -> None:
        """It borrows the linear solver. ``coefficients`` changes when the linear part does."""
        self._system, self._jacobian, self._coefficients = system, jacobian, coefficients
        self._shift, self._contraction = math.nan, 1.0
        self._factorised: tuple[int, Hashable] | None = None

    def step(self, history: History, target: float, tolerance: float) -> NDArray:
        """The state at ``target``, whose data are read."""
        now, self._tolerance = history.times[-1], tolerance
        step, gaps = target - now, np.diff(history.times[-ORDER - 1 :])
        count = 1 + int(np.cumprod(step < _GROWTH * gaps[::-1]).sum())
        try:
            if count > 1:
                return self._advance(_evenly(history, step, count), step)
            # Euler's step alone would spoil the order, so it is extrapolated from its halves.
            whole = self._advance([half := history.states[-1]], step)
            for time in now + step / 2, target:
                self._system.move_to(time)
                half = self._advance([half], step / 2)
            return 2 * half - whole
        except LinearFailure as failure:
            raise ConvergenceError(f"The step from t = {now:.9g} failed: {failure}.") from None

    def _advance(self, states: list[NDArray], step: float) -> NDArray:
        """From states that are a step apart, the latest first."""
        leading, *others = _BDF[len(states)]
        guess, past = np.array([_EXTRAPOLATION[len(states)], others]) @ np.array(states)
        self._system.prepare_guess(guess)
        rate = (leading * guess + past) / step
        self._factorise(leading / step)
        return guess - self._solved(self._system.residual(guess, rate), guess)

    def _factorise(self, shift: float) -> None:
        jacobian = self._jacobian
        wanted = jacobian.factorisations, self._coefficients()
        if wanted != self._factorised or not math.isclose(shift, self._shift, rel_tol=SAME_STEP):
            rest, self._factorised = np.zeros(self._system.dofmap.num_owned), None
            jacobian.expire()
            jacobian.update(rest, rest, shift)
            jacobian.expire()  # for Newton's method
            self._factorised, self._contraction = (jacobian.factorisations, wanted[1]), 1.0
        self._shift = shift
        jacobian.loosen(CAREFUL)

    def _solved(self, right_side: NDArray, guess: NDArray) -> NDArray:
        """Refined until the error that the last contraction predicts is within the tolerance."""
        system, jacobian, rest = self._system, self._jacobian, 0 * guess
        solution = jacobian.solve(right_side)
        scales = system.scales(self._shift, guess, guess - solution)
        size = math.hypot(*system.sizes(solution) / scales)
        while size * self._contraction > self._tolerance:
            left = right_side - system.product(rest, rest, self._shift, solution)
            solution += (more := jacobian.solve(left))
            before, size = size, math.hypot(*system.sizes(more) / scales)
            self._contraction = min(size / before, 1)
            if size > before / 2 and (size < _ROUND_OFF or not jacobian.tighten()):
                break
        if size * self._contraction > max(self._tolerance, _ROUND_OFF):
            raise LinearFailure("its linear equations could not be solved")
        return solution
