"""A linear solver as Newton's method uses it: how old its Jacobian may get, and how rough."""

import math

from numpy.typing import NDArray

from ...common.interrupts import allow_interrupt
from ..protocols import ROUGH, LinearSolver, System

SAME_STEP = 1e-6
"""Steps of one size differ by round-off, which is far below this part of them."""

_TIGHTEST = 1e-8
"""Krylov methods stagnate below this tolerance."""

_PATIENCE = 3
"""So many costly steps in a row show that the Jacobian is old, and not one step hard."""


class LaggedJacobian:
    """Keeps a linear solver's factors for as long as they serve. All methods are collective.

    Attributes:
        linear: The solver.
        is_fresh: Whether the last ``update`` has factorised.
        factorisations, solves: Counts of the work so far.
    """

    def __init__(self, system: System, linear: LinearSolver) -> None:
        """Start without factors."""
        self._system, self.linear, self._rtol = system, linear, ROUGH
        self.is_fresh = False
        self.factorisations = self.solves = 0
        self._shift: float | None = None
        self._solves_by_step: list[int] = []
        self._counts_at_last_step = 0, 0

    def expire(self) -> None:
        """Have the next ``update`` factorise."""
        self._shift = None

    def update(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Factorise, unless the last factors are for the same shift."""
        old = self._shift
        self.is_fresh = old is None or not math.isclose(shift, old, rel_tol=SAME_STEP)
        if self.is_fresh:
            self.expire()
            self.factorisations += 1
            self.linear.factorise(x, rate, shift)
            self._shift, self._point = shift, (x, rate, shift)

    def solve(self, right_side: NDArray) -> NDArray:
        """Apply the inverse."""
        allow_interrupt(self._system.dofmap.comm)
        self.solves += 1
        return self.linear.solve(right_side, self._rtol)

    def error(self, right_side: NDArray, solution: NDArray) -> NDArray:
        """An estimate of that of a solve. A small residual can hide a large one."""
        return self.solve(right_side - self._system.product(*self._point, solution))

    def tighten(self) -> bool:
        """Solve more accurately from now on, if that is possible."""
        before, self._rtol = self._rtol, max(self._rtol * ROUGH, _TIGHTEST)
        return self._rtol < before

    def loosen(self, loosest: float) -> None:
        """Let the tolerance drift back, so that one hard solve does not slow down all others."""
        self._rtol = min(2 * self._rtol, loosest)

    def note_time_step(self) -> None:
        """New factors pay once a step costs more than the average since the last ones.

        After a violent start the steps get cheaper however old the factors are. So new ones are
        also taken whenever the work of the whole run has doubled.
        """
        (factorisations, solves), steps = self._counts_at_last_step, self._solves_by_step
        self._counts_at_last_step = self.factorisations, self.solves
        if self.factorisations > factorisations:
            steps.clear()
            return
        steps.append(self.solves - solves)
        recent, spent, cost = min(steps[-_PATIENCE:]), sum(steps), self.linear.cost
        if recent > (cost + spent) / len(steps) or spent > max(cost, self.solves / 2):
            self.expire()
