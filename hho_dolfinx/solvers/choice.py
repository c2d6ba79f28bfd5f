"""Which linear solver a problem gets, and what follows if that one stalls."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..collective import require_same
from ..notices import warn
from .bordered import BorderedSolver
from .direct import DirectSolver
from .errors import LinearFailure, Stalled
from .iterative import IterativeSolver
from .linear import LinearSolver, LinearSystem
from .memory import MemoryBudget
from .needs import Needs
from .options import Options

SOLVERS = ("auto", "direct", "iterative")

_LARGEST_DIRECT = {2: 1_000_000, 3: 20_000}
"""Coupled unknowns from which iterations are faster, steady or in time. See docs/performance.md."""

_FEWEST_FACETS = 500
"""On fewer facets the factors are hardly fuller than the matrix, whatever the degree."""

_DIRECT_OPTIONS = ("ksp_type", "pc_type", "pc_factor_", "pc_precision", "mat_mumps_")
"""A user who sets one of these has a solver of the assembled matrix in mind."""


def choose(
    wanted: Any, needs: Needs, others: float, dim: int, options: Options, budget: MemoryBudget
) -> str:
    """``"direct"`` or ``"iterative"``, or an error if it cannot fit beside ``others`` bytes."""
    if not isinstance(wanted, str) or wanted not in SOLVERS:
        raise ValueError(f"Unknown solver {wanted!r}. Use one of {', '.join(map(repr, SOLVERS))}.")
    require_same(budget.comm, wanted, "solver")
    others += needs.common
    if options.get("pc_type", "mg") != "mg" or (
        wanted == "auto" and options.chosen(*_DIRECT_OPTIONS)
    ):
        wanted = "iterative" if options.get("pc_type") == "mg" else "direct"
    elif wanted == "auto":
        is_large = needs.unknowns > _LARGEST_DIRECT[dim] and needs.facets > _FEWEST_FACETS
        is_tight = budget.shortfall(others + needs.direct()) or needs.overflow(is_direct=True)
        wanted = "iterative" if is_large or is_tight else "direct"
    own = needs.direct(with_factors=False) if wanted == "direct" else needs.iterative(4)
    if overflow := needs.overflow(wanted == "direct"):
        raise MemoryError(overflow)
    subject = "Even before MUMPS, the problem" if wanted == "direct" else "The problem"
    budget.require(others + own, f"{subject} needs about")
    return wanted


def create(
    choice: str, wanted: str, system: LinearSystem, options: Options, budget: MemoryBudget
) -> LinearSolver:
    """The solver that ``choose`` has named, where the user ``wanted`` one. Collective."""
    parts = system, options, budget
    solver = DirectSolver(*parts) if choice == "direct" else Ladder(*parts, wanted == "auto")
    return BorderedSolver(system, solver) if system.layout.num_extras else solver


class Ladder:
    """A ``LinearSolver`` that climbs to a sturdier one when iterations stall.

    The rungs are iterations in single and in double precision, and with ``"auto"`` the direct
    solver. Each is taken only if it fits into memory, and for good.

    Attributes:
        solver: The present rung.
    """

    def __init__(
        self, system: LinearSystem, options: Options, budget: MemoryBudget, may_go_direct: bool
    ) -> None:
        """Start on the lowest rung. Collective."""
        needs = Needs(system.layout.fields, system.layout.numbering)
        self._budget, self._held = budget, needs.iterative(4)

        def iterative(precision: type) -> Callable[[], LinearSolver]:
            return lambda: IterativeSolver(system, options, budget, precision)

        self._rungs = [(iterative(np.float64), needs.iterative(8), "")]
        if may_go_direct and not needs.overflow(is_direct=True):
            notice = "The iterative solver has stalled, so the direct solver takes over"
            self._rungs.append(
                (lambda: DirectSolver(system, options, budget), needs.direct(), notice)
            )
        self.solver: Any = iterative(np.float32)()
        self._earlier_iterations = 0

    @property
    def cost(self) -> float:
        """That of the present rung."""
        return self.solver.cost

    @property
    def iterations(self) -> int:
        """Those of all rungs."""
        return self._earlier_iterations + self.solver.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self._point = x, rate, shift
        try:
            self.solver.factorise(*self._point)
        except LinearFailure as failure:
            if not self._climb(str(failure)):
                raise
            self.factorise(*self._point)

    def solve(self, right_side: NDArray, is_kept: bool = False) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Collective."""
        while True:
            try:
                return self.solver.solve(right_side, is_kept)
            except Stalled as failure:
                if not self._climb(str(failure)):
                    raise
                self.factorise(*self._point)

    def sharpen(self) -> bool:
        """Tighten the tolerance, or else climb. Collective."""
        return self.solver.sharpen() or self._climb("its errors hold up Newton's method")

    def _climb(self, cause: str) -> bool:
        for index, (create, needed, notice) in enumerate(self._rungs):
            if not self._budget.shortfall(needed, self._held):
                if notice:
                    warn(f"{notice}: {cause.partition('. ')[0]}.")
                del self._rungs[: index + 1]
                self._earlier_iterations, self._held = self.iterations, needed
                vars(self.solver).clear()  # a traceback may keep the object, but not its arrays
                self.solver = create()
                return True
        return False
