"""Newton's method, after Deuflhard's "Newton Methods for Nonlinear Problems".

A factorisation costs as much as many solves with it. So each Newton step is followed by simplified
Newton iterations with the same Jacobian, for as long as they converge well. Their *corrections*
also estimate the error, whatever the units and the conditioning. A *contraction* is the size of a
correction over that of the one before, and all sizes are relative to the fields' scales.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...la.anderson import Anderson
from ..protocols import ROUGH, System
from .lagged_jacobian import LaggedJacobian

_SHAKE, _SCATTER = 2e-15, 4
"""A disturbance of this part acts like round-off, of which two samples differ by less than that."""

_NOISIEST = 1e-3
"""A solution whose first field has more round-off is worthless. A later field may be zero."""

_LINEAR = 1e-7
"""A true Newton step this small fails to contract only where the Jacobian is nearly singular."""

_ROUGHEST = 0.25
"""A linear solve with a larger error spoils the contraction."""

_SLOWEST = 0.8
"""Slower contractions gain too little, and would underestimate the error more than fivefold."""

_WINDOW = 3
"""Accelerated corrections fall unevenly, so their contraction is a mean over so many."""

_UNBORN = 1e-12
"""A field that starts at zero and stays this much smaller than its correction has no scale yet."""


@dataclass(frozen=True)
class Settings:
    """What is asked of a nonlinear solve.

    Attributes:
        tolerance: The size of a correction at which to stop.
        reduction: Also stop at this fraction of the first step's size. At 1, any step will do.
        max_iterations: The limit for each solve.
        least_damping: How far a step that does not contract is shortened before giving up.
        first_contraction: Take a first step that contracts no worse, for it meets the constraints.
        linear_tolerance: The loosest one.
        least_scales: A floor for those of the fields.
        least_shift: A floor for the Jacobian's shift, which leaves the solution unchanged.
    """

    tolerance: float
    reduction: float = 0.0
    max_iterations: int = 25
    least_damping: float = 1 / 32
    first_contraction: float = 0.0
    linear_tolerance: float = ROUGH
    least_scales: NDArray | float = 0.0
    least_shift: float = 0.0


@dataclass
class Record:
    """What has happened in one steady attempt, or in all solves of one time step.

    Attributes:
        first_step, contraction: The size of the last solve's first step, and how it contracted.
        damping: The part of its last step that was taken.
        noise: The round-off of each field, where it has been in the way.
        relative_noise: That of the first field, over its scale.
        worst: The last correction, and the number of the field in which it was the largest.
        failure: Why the last solve failed, in words.
        has_stalled: Whether that was because a Krylov method did.
    """

    settings: Settings
    residuals: list[float] = field(default_factory=list)
    iterations: int = 0
    first_step: float = math.nan
    contraction: float = math.nan
    damping: float = 1.0
    noise: NDArray | float = 0.0
    relative_noise: float = 0.0
    converged: bool = False
    worst: tuple[NDArray, int] | None = None
    failure: str = ""
    has_stalled: bool = False


class Iterate(NamedTuple):
    """A state, its residual, and the correction that is to be subtracted from it."""

    x: NDArray
    residual: NDArray
    correction: NDArray


@dataclass
class NewtonIteration:
    """Finds the next iterate, and notes in ``record`` whether it is the last. Collective.

    Attributes:
        residual: The function whose zero is sought.
        shift: The derivative of dx/dt by x in that function.
        simplifies: If false, this is the textbook method with damping.
    """

    system: System
    jacobian: LaggedJacobian
    record: Record
    residual: Callable[[NDArray], NDArray]
    shift: float
    simplifies: bool

    def advance(self, start: Iterate) -> NDArray:
        """Take the Newton step, which is the correction of ``start``."""
        record, settings, damping = self.record, self.record.settings, 1.0
        is_first, has_noise = math.isnan(record.first_step), False
        while True:
            scales = self.system.scales(self.shift, start.x, start.x - start.correction)
            self._scales = np.maximum(scales, settings.least_scales)
            if (size := self._size(start.correction)) <= settings.tolerance:
                record.converged = True
                return start.x - start.correction
            trial = self._at(start.x - damping * start.correction)
            is_new = _UNBORN * self.system.sizes(trial.correction) > self._floored_scales()
            if is_new.any():
                is_new &= self.system.sizes(start.x) == 0
                self._scales[is_new] = math.inf
            contraction = self._size(trial.correction) / size if not is_new.all() else math.inf
            if is_first and damping == 1:
                record.contraction = contraction
            if contraction < 1 - damping / 4:  # the restricted monotonicity test
                break

            # The step is poor. Is that round-off, an old Jacobian, a rough solve or nonlinearity?
            is_finite = math.isfinite(contraction)
            if is_finite and not has_noise and (has_noise := self._finds_noise(start, size)):
                continue
            if not self.jacobian.is_fresh:
                return start.x
            if damping == 1 and self._is_rough(start):
                start = start._replace(correction=self.jacobian.solve(start.residual))
            elif size < _LINEAR and is_finite:
                record.converged = True
                return start.x
            elif is_first and contraction < settings.first_contraction:
                break
            elif (damping := damping / 2) < settings.least_damping:
                self._size(trial.correction if is_finite else trial.residual)
                culprit = self.system.describe(record.worst)
                record.failure = f"Newton's method makes no progress on {culprit}"
                record.failure += f", whose relative error is about {size:.0e}" * (size < 1)
                return start.x

        if is_first:
            record.first_step = size
        record.damping, record.converged = damping, settings.reduction >= 1
        is_plain = damping < 1 or contraction >= 3 / 4 or is_new.any() or record.converged
        return trial.x if is_plain or not self.simplifies else self._simplified(start, trial, size)

    def _simplified(self, start: Iterate, latest: Iterate, first_size: float) -> NDArray:
        """Go on with the same Jacobian, mixing the iterates by Anderson acceleration."""
        record, settings = self.record, self.record.settings
        goal = max(settings.tolerance, settings.reduction * record.first_step)
        weights, comm = self.system.weights(self._floored_scales()), self.system.dofmap.comm
        mixer = Anderson(comm, weights * start.correction, start.x - start.correction)
        sizes, best = [first_size], latest
        while math.isfinite(size := self._size(latest.correction)):
            sizes.append(size)
            best = latest if size == min(sizes) else best
            if size > goal and not self._is_worth_going_on(sizes, goal):
                break
            mixer.add(weights * latest.correction, latest.x - latest.correction)
            if size <= goal:
                record.converged = True
                return mixer.predict(0)
            latest = self._at(mixer.predict(0))
        is_stuck = min(sizes) > _ROUGHEST * first_size
        if (is_stuck or min(sizes) < _NOISIEST) and self._finds_noise(best, min(sizes)):
            record.converged = self._size(best.correction) <= goal
        elif is_stuck and self.jacobian.is_fresh:
            self._is_rough(best)
        return best.x

    def _is_worth_going_on(self, sizes: list[float], goal: float) -> bool:
        """Whether these iterations will end before a new Jacobian and its own would."""
        span = min(_WINDOW, len(sizes) - 1)
        contraction = (sizes[-1] / sizes[-1 - span]) ** (1 / span)
        if contraction > _SLOWEST:
            return False
        # While the error is large, a new Jacobian would soon be out of date too.
        gain = min(sizes[-1] ** 2, contraction)
        remaining = math.log(max(gain, goal / sizes[-1])) / math.log(contraction)
        return remaining < self.jacobian.linear.cost + _WINDOW

    def _finds_noise(self, at: Iterate, size: float) -> bool:
        """Estimate the round-off of each field, and say whether it explains much of a size."""
        signs = np.random.default_rng(0).uniform(-1, 1, len(at.x))
        response = self.residual(at.x * (1 + _SHAKE * signs)) - at.residual
        noise = self.system.sizes(self.jacobian.solve(response))
        relative = noise[0] / max(self._scales[0], self.system.typical_sizes(at.x)[0])
        if not relative <= _NOISIEST:
            return False
        changes = self.system.sizes(at.correction)
        is_noise = changes < _SCATTER * noise
        if not is_noise[changes > _ROUGHEST * size * self._floored_scales()].any():
            return False
        self.record.noise = np.maximum(noise, changes * is_noise)
        self.record.relative_noise = relative
        return True

    def _is_rough(self, at: Iterate) -> bool:
        """Tighten the linear tolerance if a solve has a large error, and say so."""
        error = self.jacobian.error(at.residual, at.correction)
        return self._size(error) > _ROUGHEST * self._size(at.correction) and self.jacobian.tighten()

    def _at(self, x: NDArray) -> Iterate:
        residual = self.residual(x)
        if anywhere(self.system.dofmap.comm, not np.isfinite(residual).all()):
            return Iterate(x, residual, np.full_like(x, np.nan))
        return Iterate(x, residual, self.jacobian.solve(residual))

    def _floored_scales(self) -> NDArray:
        """A change within a field's round-off meets the tolerance."""
        spread = math.sqrt(len(self._scales)) / self.record.settings.tolerance
        return np.maximum(self._scales, spread * self.record.noise)

    def _size(self, change: NDArray) -> float:
        sizes = self.system.sizes(change) / self._floored_scales()
        self.record.worst = change, int(sizes.argmax())
        return math.hypot(*sizes)
