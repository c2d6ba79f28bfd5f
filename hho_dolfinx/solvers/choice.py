"""Which linear solver a problem gets, and what follows if that one stalls."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..common.collective import anywhere, require_same
from ..common.errors import LinearFailure, Stalled
from ..common.memory import MemoryBudget
from ..common.notices import warn
from ..common.options import Options
from .linear.direct import DirectSolver
from .linear.global_elimination import GlobalElimination
from .linear.memory_estimate import MemoryEstimate
from .linear.substructures import SubstructuredSolver
from .multigrid.krylov import IterativeSolver
from .nonlinear.lagged_jacobian import LinearSolver, LinearSystem

SOLVERS = ("auto", "direct", "iterative")

_LARGEST_DIRECT = {2: 1_000_000, 3: 12_000}
"""Coupled unknowns from which iterations are faster, steady or in time. See docs/performance.md."""

_FEWEST_FACETS = 250
"""On fewer facets the factors are hardly fuller than the matrix, whatever the degree."""

_SMALLEST_BLOCK = 5
"""Smaller blocks, those of degree 0, leave the processor's vectors half empty. MUMPS is faster."""

_TINY = 5e7
"""Factors of so many bytes on a rank cost less than one solve that stalls."""

_DIRECT_OPTIONS = ("ksp_type", "pc_type", "pc_factor_", "pc_precision", "mat_mumps_")
"""A user who sets one of these has a solver of the assembled matrix in mind."""


def choose(
    wanted: Any,
    estimate: MemoryEstimate,
    others: float,
    dim: int,
    options: Options,
    budget: MemoryBudget,
) -> str:
    """``"direct"`` or ``"iterative"``, or an error if it cannot fit beside ``others`` bytes."""
    if not isinstance(wanted, str) or wanted not in SOLVERS:
        raise ValueError(f"Unknown solver {wanted!r}. Use one of {', '.join(map(repr, SOLVERS))}.")
    require_same(budget.comm, wanted, "solver")
    others += estimate.common
    if options.get("pc_type", "mg") != "mg" or (
        wanted == "auto" and options.chosen(*_DIRECT_OPTIONS)
    ):
        wanted = "iterative" if options.get("pc_type") == "mg" else "direct"
    elif wanted == "auto":
        is_large = estimate.unknowns > _LARGEST_DIRECT[dim] and estimate.facets > _FEWEST_FACETS
        is_tight = budget.shortfall(others + estimate.direct()) or estimate.overflow(is_direct=True)
        wanted = "iterative" if is_large or is_tight else "direct"
    own = estimate.direct(with_factors=False) if wanted == "direct" else estimate.iterative(4)
    if overflow := estimate.overflow(wanted == "direct"):
        raise MemoryError(overflow)
    subject = "Even before MUMPS, the problem" if wanted == "direct" else "The problem"
    budget.require(others + own, f"{subject} needs about")
    return wanted


class Rung(NamedTuple):
    """A solver to be made, its bytes, and what the user is told if it takes over."""

    create: Callable[[], LinearSolver]
    needed: float
    notice: str = ""


def create(
    choice: str,
    wanted: str,
    system: LinearSystem,
    options: Options,
    budget: MemoryBudget,
    precision: DTypeLike = np.float32,
) -> LinearSolver:
    """The solver that ``choose`` has named, where the user ``wanted`` one. Collective.

    ``precision`` is that of a direct solver's factors, where the choice is ours.
    """
    parts, estimate = (
        (system, options, budget),
        MemoryEstimate(system.dofmap.fields, system.dofmap.numbering),
    )
    mumps = Rung(partial(DirectSolver, *parts), estimate.direct())
    if choice == "iterative":
        # Iterations that a user asks for give way only where the factors are tiny.
        is_tiny = not (
            options.chosen("ksp_", "mg_") or anywhere(budget.comm, estimate.direct() > _TINY)
        )
        rungs = [
            Rung(
                partial(IterativeSolver, *parts, kind, not is_tiny),
                estimate.iterative(kind().nbytes),
            )
            for kind in (np.float32, np.float64)
        ]
        if is_tiny or (wanted == "auto" and not estimate.overflow(is_direct=True)):
            notice = "The iterative solver has stalled, so the direct solver takes over"
            rungs.append(mumps._replace(notice=notice))
    elif (
        wanted == "direct"
        or system.dofmap.block_size < _SMALLEST_BLOCK
        or options.chosen("ksp_", "pc_", "mat_")
        or anywhere(budget.comm, len(system.redundant))
    ):
        rungs = [mumps]
    else:
        rungs = [
            Rung(partial(SubstructuredSolver, *parts, precision), estimate.direct() / 3),
            mumps,
        ]
    solver = Fallbacks(rungs, budget) if len(rungs) > 1 else rungs[0].create()
    return GlobalElimination(system, solver) if system.dofmap.num_globals else solver


class Fallbacks:
    """A ``LinearSolver`` that climbs to a sturdier one when it fails.

    Each rung is taken only if it fits into memory.

    Attributes:
        solver: The present rung.
    """

    def __init__(self, rungs: list[Rung], budget: MemoryBudget) -> None:
        """Start on the lowest rung. Collective."""
        self._budget, self._rungs, self._height = budget, rungs, 0
        self.solver: Any = rungs[0].create()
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

    def sharpen(self, gently: bool = False) -> bool:
        """Tighten the tolerance, or else climb. Collective."""
        if (is_sharper := self.solver.sharpen(gently)) or gently:
            return is_sharper
        return self._climb("its errors hold up Newton's method")

    def relax(self) -> bool:
        """Go back to the lowest rung, unless the user has been told of this one. Collective."""
        if self._height and not self._rungs[self._height].notice:
            self._move_to(0)
            return True
        return self.solver.relax()

    def hurry(self, is_on: bool) -> None:
        """Hurry the present rung."""
        self.solver.hurry(is_on)

    def _climb(self, cause: str) -> bool:
        for height, rung in list(enumerate(self._rungs))[self._height + 1 :]:
            if not self._budget.shortfall(rung.needed, self._rungs[self._height].needed):
                if rung.notice:
                    warn(f"{rung.notice}: {cause.partition('. ')[0]}.")
                self._move_to(height)
                return True
        return False

    def _move_to(self, height: int) -> None:
        self._earlier_iterations, self._height = self.iterations, height
        vars(self.solver).clear()  # a traceback may keep the object, but not its arrays
        self.solver = self._rungs[height].create()
