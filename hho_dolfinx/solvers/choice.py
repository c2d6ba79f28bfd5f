"""Which linear solver a problem gets, and what follows if that one stalls."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..common.collective import anywhere, require_same
from ..common.errors import LinearFailure, Stalled
from ..common.memory import MemoryBudget
from ..common.options import Options
from .linear.direct import DirectSolver
from .linear.global_elimination import GlobalElimination
from .linear.memory_estimate import MemoryEstimate
from .linear.substructures import SubstructuredSolver
from .multigrid.krylov import IterativeSolver
from .multigrid.short_steps import ShortStepSolver
from .protocols import CAREFUL, LinearSolver, LinearSystem

SOLVERS = ("auto", "direct", "iterative")

_LARGEST_DIRECT = {2: 100_000, 3: 12_000}
"""Coupled unknowns from which iterations are faster, steady or in time. See docs/performance.md."""

_FEWEST_FACETS = 250
"""On fewer facets the factors are hardly fuller than the matrix, whatever the degree."""

_SMALLEST_BLOCK = 5
"""Smaller blocks, those of degree 0, leave the processor's vectors half empty. MUMPS is faster."""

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


class Fallback(NamedTuple):
    """A solver to be made, its bytes, and the tightest tolerance that is worth asking of it.

    One that ``is_for_explicit`` steps is passed over at other times.
    """

    create: Callable[[], LinearSolver]
    needed: float
    finest: float = 0.0
    is_for_explicit: bool = False


def create(
    choice: str,
    wanted: str,
    system: LinearSystem,
    options: Options,
    budget: MemoryBudget,
    precision: DTypeLike = np.float32,
) -> "Fallbacks":
    """The solver that ``choose`` has named, where the user ``wanted`` one. Collective.

    ``precision`` is that of a direct solver's factors, where the choice is ours.
    """
    dofmap, parts = system.dofmap, (system, options, budget)
    estimate = MemoryEstimate(dofmap.fields, dofmap.numbering)
    mumps = [Fallback(partial(DirectSolver, *parts), estimate.direct())]
    if choice == "iterative":
        short = Fallback(partial(ShortStepSolver, *parts), estimate.iterative(4), 1e-5, True)
        solvers = [
            *[short] * (not options.chosen("ksp_", "pc_", "mg_")),
            Fallback(partial(IterativeSolver, *parts, False), estimate.iterative(4), 1e-5),
            Fallback(partial(IterativeSolver, *parts, True), estimate.iterative(8), 2e-8),
            *mumps * (wanted == "auto" and not estimate.overflow(is_direct=True)),
        ]
    elif (
        wanted == "direct"
        or dofmap.block_size < _SMALLEST_BLOCK
        or options.chosen("ksp_", "pc_", "mat_")
        or anywhere(budget.comm, len(system.redundant))
    ):
        solvers = mumps
    else:
        create = partial(SubstructuredSolver, *parts, precision)
        solvers = [Fallback(create, estimate.direct() / 3, CAREFUL), *mumps]
    return Fallbacks(system, solvers, budget)


class Fallbacks:
    """A ``LinearSolver`` that takes the first of some solvers that can do what is asked.

    A later one must fit into memory. After a failure it is kept until the size of the steps
    changes tenfold, and otherwise for as long as the tolerance needs it.

    Attributes:
        solver: The one in use, without the global unknowns.
    """

    def __init__(self, system: LinearSystem, solvers: list[Fallback], budget: MemoryBudget) -> None:
        """Create the first. Collective."""
        self._system, self._solvers, self._budget = system, solvers, budget
        self._earlier_iterations, self._hard_shift, self._rtol = 0, math.nan, 1.0
        self._create(self._first)

    @property
    def cost(self) -> float:
        """That of the solver in use."""
        return self._whole.cost

    @property
    def iterations(self) -> int:
        """Those of all solvers."""
        return self._earlier_iterations + self._whole.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self._point = x, rate, shift
        is_hard = abs(self._hard_shift) / 10 <= abs(shift) <= 10 * abs(self._hard_shift)
        first = self._first
        may_return = not is_hard and self._rtol >= self._solvers[first].finest
        if self._index < first or (self._index > first and may_return):
            self._replace(first)
        try:
            self._whole.factorise(x, rate, shift)
        except LinearFailure:
            self._hard_shift = shift
            if not self._fall_back():
                raise

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Collective."""
        self._rtol = rtol
        if rtol < self._solvers[self._index].finest:
            self._fall_back()
        while True:
            try:
                return self._whole.solve(right_side, rtol)
            except Stalled:
                self._hard_shift = self._point[2]
                if not self._fall_back():
                    self._hard_shift = math.nan  # the system is at fault, so start afresh
                    raise

    @property
    def _first(self) -> int:
        return int(self._solvers[0].is_for_explicit and not self._system.is_explicit)

    def _fall_back(self) -> bool:
        held = self._solvers[self._index].needed
        for index in range(self._index + 1, len(self._solvers)):
            if not self._budget.shortfall(self._solvers[index].needed, held):
                self._replace(index)
                self.factorise(*self._point)
                return True
        return False

    def _replace(self, index: int) -> None:
        self._earlier_iterations = self.iterations
        vars(self.solver).clear()  # a traceback may keep the object, but not its arrays
        self._create(index)

    def _create(self, index: int) -> None:
        system, self._index = self._system, index
        self.solver: Any = self._solvers[index].create()
        has_globals = system.dofmap.num_globals
        self._whole = GlobalElimination(system, self.solver) if has_globals else self.solver
