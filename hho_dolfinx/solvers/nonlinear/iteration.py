"""One iteration of Newton's method, which gets the most out of its factors.

A factorisation costs as much as many solves with it. So the Newton step is followed by
*corrections* with the same factors, for as long as they converge well. The size of a correction
also estimates the error, whatever the units and the conditioning. All sizes here are relative to
those of the fields. A *contraction* is the size of a correction over that of the one before.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...common.collective import total
from ...la.anderson import Anderson
from ..protocols import ROUND_OFF, System
from .lagged_jacobian import LaggedJacobian

_NOISE = 1e-7
"""A true Newton step this small fails to contract only through the conditioning of the problem."""

_CONDITIONING_LIMIT = 1e-5
"""The largest error that is put down to round-off, if the residual is at round-off too."""

_SCATTER = 3
"""Two samples of round-off differ in size by less than this factor."""

_NEARLY_THERE = 1e-4
"""A failure at a smaller step is a matter of conditioning, and not of a poor first guess."""

_FAR = 1e-2
"""While corrections are larger, new factors would soon be out of date too."""

_NEARLY_LINEAR = 0.25
"""A step whose nonlinearity alone would give this contraction should have passed with ease."""

_NUDGE = 1e-4
"""Over this part of a step, the residual is linear and still changes by more than round-off."""

_SLOWEST_CONTRACTION = 0.8
"""Slower corrections gain too little, and would underestimate the error more than fivefold."""

_RATE_WINDOW = 3
"""Mixed corrections fall unevenly, so their rate is a mean over so many."""

_SOLVES_AFTER_RENEWAL = 5
"""New factors need about so many solves of their own to finish."""

_LONGEST_RUN = 3
"""Corrections that have cost so many factorisations are stopped, whatever they promise."""

_CAUTION, _BEST_OUTLOOK = 4, 0.1
"""The next contraction is taken to be so many times worse than the last, and no better than this.

A fast one may only have removed the easy part of the error.
"""

_UNBORN = 1e-12
"""A field this much smaller than its correction was zero so far, but for round-off."""

_STALLS = (
    "Newton's method stalls at a relative error of {:.0e}, as it may on extremely thin cells or "
    "with hdiv on quadrilaterals, where scheme='hll' is better conditioned"
)


@dataclass(frozen=True)
class Settings:
    """What is asked of a nonlinear solve.

    Attributes:
        tolerance: The size of a correction at which to stop.
        reduction: Also stop at this fraction of the first step's size.
        max_iterations: The limit for each solve.
        least_damping: How far a step that does not contract is shortened before giving up.
        first_contraction: Take the first step if its contraction is below this, even above 1.
        least_shift: A floor for the Jacobian's shift, which leaves the solution unchanged.
        leaves_rest: Take the first Jacobian with the walls at rest too, which makes it that of
            Stokes flow. With inflow into fluid at rest, the true one may be nearly singular.
        is_time_step: Whether the guess is close, so that a failure may be the linear solver's.
        is_last_resort: Whether nothing follows a failure, so that another linear solver is tried.
        foretells: Apply the tolerance to the next correction, as the contraction foretells it.
        is_thrifty: Evaluate no residual at the solution.
    """

    tolerance: float
    reduction: float = 0.0
    max_iterations: int = 25
    least_damping: float = 1 / 32
    first_contraction: float = 0.0
    least_shift: float = 0.0
    leaves_rest: bool = False
    is_time_step: bool = False
    is_last_resort: bool = False
    foretells: bool = False
    is_thrifty: bool = False


@dataclass
class Run:
    """The record of one steady attempt, or of all solves of one time step.

    Attributes:
        first_step: The size of the first Newton step.
        contraction: That of the first correction.
        keeps_factors: Whether the last iteration blamed the linear solver, and not their age.
        failure: Why the last solve failed, in words.
        has_stalled: Whether that was because a Krylov method did.
    """

    settings: Settings
    residuals: list[float] = field(default_factory=list)
    iterations: int = 0
    first_step: float = math.nan
    contraction: float = math.nan
    converged: bool = False
    keeps_factors: bool = False
    failure: str = ""
    has_stalled: bool = False


@dataclass
class Iteration:
    """Finds the next iterate, and notes in ``run`` whether it is the last.

    Attributes:
        residual: The function whose zero is sought.
        shift: The derivative of dx/dt by x in that function.
        corrects: If false, this is the textbook method with damping.
    """

    system: System
    factors: LaggedJacobian
    run: Run
    residual: Callable[[NDArray], NDArray]
    shift: float
    corrects: bool

    def advance(self, x: NDArray, step: NDArray) -> NDArray:
        """``x`` less the Newton step, which is shortened if it overshoots or else corrected."""
        run, settings, system = self.run, self.run.settings, self.system
        is_first, run.keeps_factors = math.isnan(run.first_step), False
        sizes = np.maximum(system.sizes(x), system.sizes(x - step))
        size = self._norm(step * system.weights(sizes, self.shift))
        if is_first:
            run.first_step = size
        if size <= settings.tolerance:
            run.converged = True
            return x - step

        damping = 1.0
        while True:
            trial = x - damping * step
            correction = self._correction(trial)
            changes = system.sizes(correction)
            weights = system.weights(
                np.where(sizes > _UNBORN * changes, sizes, changes), self.shift
            )
            history = [self._norm(step * weights), self._norm(correction * weights)]
            contraction = history[1] / history[0]
            if is_first and damping == 1:
                run.contraction = contraction
            if contraction < 1 - damping / 4:  # Deuflhard's restricted monotonicity test
                break
            if is_first and contraction < settings.first_contraction:
                return trial
            if damping == 1 and self._is_misled(x, step, weights):
                run.keeps_factors = True
                return x
            damping /= 2
            if not self._may_shorten(x, step, weights, size, damping):
                return x
        if damping < 1 or not self.corrects:
            return trial
        mixer = Anderson(system.dofmap.comm, weights * step, x - step)
        return self._correct(mixer, weights, trial, correction, history)

    def _is_misled(self, x: NDArray, step: NDArray, weights: NDArray) -> bool:
        """Tighten an iterative solver if it, and not the nonlinearity, has spoilt a step.

        On long or badly shaped meshes a small residual hides large errors. The second difference
        of the residual along the step is the nonlinearity alone.
        """
        linear = self.factors.linear
        if not (linear.iterations and self.factors.are_fresh) or self.run.settings.is_time_step:
            return False
        start, middle, end = (self.residual(x - part * step) for part in (0, 0.5, 1))
        neglected = self.factors.solve(2 * (start - 2 * middle + end))
        is_linear = self._norm(neglected * weights) < _NEARLY_LINEAR * self._norm(step * weights)
        return is_linear and linear.sharpen(gently=True)

    def _is_accurate(self, x: NDArray, step: NDArray, weights: NDArray) -> bool:
        """Whether a step solves the linearised equations, so that a better solver is no use."""
        behind, start, ahead = (self.residual(x + part * step) for part in (-_NUDGE, 0, _NUDGE))
        error = self.factors.solve(start - (ahead - behind) / (2 * _NUDGE))
        return self._norm(error * weights) < _NEARLY_LINEAR * self._norm(step * weights)

    def _may_shorten(
        self, x: NDArray, step: NDArray, weights: NDArray, size: float, damping: float
    ) -> bool:
        """Decide what follows a step that does not contract."""
        run, is_near = self.run, size < _NEARLY_THERE
        run.converged = self._is_at_round_off(x, size)
        is_hopeless = run.settings.is_time_step and damping < run.settings.least_damping
        if not run.converged and self._is_noise(x, weights, size):
            run.keeps_factors = self.factors.linear.sharpen(gently=True)  # noise may hide an error
            run.converged = not run.keeps_factors
            return False
        if run.converged or not self.factors.are_fresh or self._tighten(size):
            return False  # the next iteration, if there is one, has better factors
        is_to_blame = is_near or (is_hopeless and not self._is_accurate(x, step, weights))
        is_gentle = not (is_near or run.settings.is_last_resort)
        if is_to_blame and self.factors.linear.sharpen(is_gentle):
            return False
        if size < _NOISE:
            run.converged = True
        elif damping < run.settings.least_damping:
            run.failure = _STALLS.format(size) if is_near else "Newton's method diverges"
        return not (run.converged or run.failure)

    def _correct(
        self, mixer: Anderson, weights: NDArray, x: NDArray, correction: NDArray, sizes: list[float]
    ) -> NDArray:
        """Go on with the present factors until converged, or until new ones pay.

        This is Anderson acceleration: the next iterate is the one predicted to need no correction.
        """

        def following(x: NDArray, correction: NDArray) -> NDArray:
            mixer.add(weights * correction, x - correction)
            return mixer.predict(0)

        run = self.run
        goal = max(run.settings.tolerance, run.settings.reduction * run.first_step)
        best = x
        while sizes[-1] * self._outlook(sizes) > goal:
            if not self._is_worth_going_on(sizes, goal):
                run.converged = not self._tighten(sizes[-1]) and self._is_at_round_off(
                    best, min(sizes)
                )
                return best
            x = following(x, correction)
            correction = self._correction(x)
            sizes.append(self._norm(correction * weights))
            if not math.isfinite(sizes[-1]):
                return best
            if sizes[-1] == min(sizes):
                best = x
        run.converged = True
        return following(x, correction)

    def _tighten(self, size: float) -> bool:
        """A time step is nearly linear this close, so fresh factors fail only by their errors."""
        is_linear = self.run.settings.is_time_step and self.factors.are_fresh and size < _FAR
        self.run.keeps_factors = is_linear and self.factors.linear.sharpen(gently=True)
        return self.run.keeps_factors

    def _outlook(self, sizes: list[float]) -> float:
        if not self.run.settings.foretells:
            return 1
        return min(1, max(_CAUTION * sizes[-1] / sizes[-2], _BEST_OUTLOOK))

    def _is_worth_going_on(self, sizes: list[float], goal: float) -> bool:
        span = min(_RATE_WINDOW, len(sizes) - 1)
        rate, cost = (sizes[-1] / sizes[-1 - span]) ** (1 / span), self.factors.linear.cost
        if rate > _SLOWEST_CONTRACTION or len(sizes) > _LONGEST_RUN * cost:
            return False
        remaining = math.log(goal / sizes[-1]) / math.log(rate)
        return sizes[-1] > _FAR or remaining < cost + _SOLVES_AFTER_RENEWAL

    def _is_at_round_off(self, x: NDArray, size: float) -> bool:
        """Ill-conditioning can hold corrections above the tolerance with nothing left to gain."""
        return (
            size < _CONDITIONING_LIMIT
            and self.system.backward_error(x, self.residual, self.shift) <= ROUND_OFF
        )

    def _is_noise(self, x: NDArray, weights: NDArray, size: float) -> bool:
        """Whether the residual's round-off alone gives steps of this size.

        The backward error misses that where the pressure is an impulse, or the solves are inexact.
        """
        is_apt = self.run.settings.is_time_step or self.factors.linear.iterations
        if not (is_apt and size < _CONDITIONING_LIMIT):
            return False
        shaken = x * (1 + ROUND_OFF * np.random.default_rng(0).uniform(-1, 1, len(x)))
        noise = self.factors.solve(self.residual(shaken) - self.residual(x))
        return size < _SCATTER * self._norm(noise * weights)

    def _correction(self, x: NDArray) -> NDArray:
        return self.factors.solve(self.residual(x))

    def _norm(self, x: NDArray) -> float:
        return math.sqrt(total(self.system.dofmap.comm, x @ x))
