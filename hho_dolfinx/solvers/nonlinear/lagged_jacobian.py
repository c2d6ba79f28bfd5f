"""What Newton's method knows of a linear solver, and when it renews that solver's factors."""

import math
from typing import Protocol

from numpy.typing import NDArray

from ...assembly.assembler import Jacobian
from ...common.compiler import Compiler
from ...la.border import Border
from ...la.null_space import ConservedIntegral, NullSpace
from ...spaces.dofmap import DofMap
from ..protocols import System

_SAME_SHIFT = 1e-6
"""Steps of one size differ by round-off, which is far below this."""

_PATIENCE = 3
"""So many costly steps in a row show that the factors are old, and not the step just hard."""

_FEW_SOLVES = 4
"""Fresh factors would save little in a step that takes no more."""

_TRIAL_SHARE = 0.25
"""The part of the work since the last factorisation that may go into trying a new one."""

_PROBATION = 4
"""After so many time steps the remedies are undone, and after twice as many each further time."""


class LinearSystem(Protocol):
    """What a linear solver knows of the equations. ``System`` says what each member means."""

    @property
    def dofmap(self) -> DofMap: ...
    @property
    def compiler(self) -> Compiler: ...
    @property
    def null_space(self) -> NullSpace | None: ...
    @property
    def border(self) -> Border | None: ...
    @property
    def redundant(self) -> NDArray: ...
    @property
    def conserved(self) -> list[ConservedIntegral]: ...
    def units(self, x: NDArray) -> NDArray: ...
    def tolerates_rounding(self, x: NDArray, shift: float) -> bool: ...
    def jacobian(self, x: NDArray, rate: NDArray, shift: float) -> Jacobian: ...


class LinearSolver(Protocol):
    """An inverse of ∂F/∂x + shift ∂F/∂rate, which may be approximate. All calls are collective."""

    @property
    def cost(self) -> float:
        """About how many solves take as long as one ``factorise``.

        It comes from operation counts and not from a clock, so that runs repeat exactly.
        """

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``."""

    def solve(self, right_side: NDArray, is_kept: bool = False) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Under a gauge the mean is zero.

        A result that ``is_kept`` for many further solves is worth more accuracy.
        """

    def sharpen(self, gently: bool = False) -> bool:
        """Become more accurate, and say if that was possible.

        That needs a new ``factorise``, unless it is done ``gently``, by a tolerance alone.
        """

    def relax(self) -> bool:
        """Undo all remedies, and say if there were any. That needs a new ``factorise``."""

    def hurry(self, is_on: bool) -> None:
        """While on, raise ``TooHard`` where iterations drag on, and try no remedy that lasts."""


class LaggedJacobian:
    """Keeps a linear solver's factors for as long as they serve. It alone knows their age.

    Attributes:
        linear: The solver.
        are_fresh: Whether they belong to the state of the last ``update``.
        factorisations, solves: Counts of the work so far.
    """

    def __init__(self, system: System, linear: LinearSolver) -> None:
        """Start without factors."""
        self._system, self.linear = system, linear
        self.are_fresh = False
        self.factorisations = self.solves = 0
        self._made_for: tuple[object, float] | None = None
        self._solves_by_step: list[int] = []
        self._counts_at_last_step = 0, 0
        self._probation = self._steps_left = _PROBATION

    def expire(self) -> None:
        """Have the next ``update`` factorise."""
        self._made_for = None

    def update(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Factorise, unless the last factors are for the same terms and shift. Collective."""
        terms, old_shift = self._made_for or (None, shift)
        is_same = terms is self._system.assembler
        self.are_fresh = not (is_same and math.isclose(shift, old_shift, rel_tol=_SAME_SHIFT))
        if self.are_fresh:
            self.expire()
            self.factorisations += 1
            self.linear.factorise(x, rate, shift)
            self._made_for = self._system.assembler, shift

    def solve(self, right_side: NDArray) -> NDArray:
        """Apply the factors. Collective."""
        self.solves += 1
        return self.linear.solve(right_side)

    def sharpen_fully(self) -> None:
        """Take an iterative solver's tightest tolerance, and new factors. Collective."""
        while self.linear.sharpen(gently=True):
            pass
        self.expire()

    def relax(self) -> None:
        """Undo all remedies, and take new factors. Collective."""
        self.linear.relax()
        self.expire()

    def note_time_step(self) -> None:
        """New factors pay once a step costs more than the average since the last ones.

        After a violent start the steps get cheaper however old the factors are. So new ones are
        also tried whenever the work of the whole run has doubled.
        """
        self._review_remedies()
        factorisations, solves = self._counts_at_last_step
        self._counts_at_last_step = self.factorisations, self.solves
        if self.factorisations > factorisations:
            self._solves_by_step.clear()
            return
        steps = self._solves_by_step
        steps.append(self.solves - solves)
        recent, spent, cost = min(steps[-_PATIENCE:]), sum(steps), self.linear.cost
        is_worth_a_try = recent > _FEW_SOLVES and spent > max(cost / _TRIAL_SHARE, self.solves / 2)
        if is_worth_a_try or recent > (cost + spent) / len(steps):
            self.expire()

    def _review_remedies(self) -> None:
        """What a few hard steps needed of an iterative solver would slow down all later ones."""
        self._steps_left -= 1
        if self._steps_left == 0:
            if self.linear.iterations and self.linear.relax():
                self.expire()
                self._probation *= 2
            self._steps_left = self._probation
