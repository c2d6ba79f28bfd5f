"""The iterative solver: condense the cells, and iterate on the facets."""

from collections.abc import Callable
from functools import partial

from numpy.typing import NDArray

from ...assembly.condensation import Condensation
from ...common.errors import Singular
from ...common.memory import MemoryBudget
from ...common.options import Options
from ..protocols import LinearSystem
from .two_level import TwoLevelSolver


class IterativeSolver:
    """A ``LinearSolver`` for any Jacobian.

    Attributes:
        facets: The solver of the condensed system.
    """

    cost = 5.0

    def __init__(
        self, system: LinearSystem, options: Options, budget: MemoryBudget, is_sturdy: bool
    ) -> None:
        """Allocate all but the coarse factors. Collective."""
        self._system, parts = system, (system.dofmap, system.compiler)
        self.facets = TwoLevelSolver(*parts, options, budget, is_sturdy)
        self._cells = Condensation(*parts, self.facets.matrix.blocks.dtype)

    @property
    def iterations(self) -> int:
        """The cycles so far."""
        return self.facets.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        system, matrix, self._shift = self._system, self.facets.matrix, shift
        with system.jacobian(x, rate, shift) as jacobian:
            if not self._cells.condense(*matrix.target(matrix.subdomain.slots), jacobian):
                raise Singular
        is_short = system.is_short(x, shift)
        self.facets.set_up(system.units(x), system.null_space, system.redundant, is_short)

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply an approximate inverse, or raise ``LinearFailure``. Collective."""
        on_facets = partial(self.facets.solve, rtol=rtol)
        return solve_condensed(self._system, self._shift, self._cells, on_facets, right_side)


def solve_condensed(
    system: LinearSystem,
    shift: float,
    cells: Condensation,
    on_facets: Callable[[NDArray], NDArray],
    right_side: NDArray,
) -> NDArray:
    """Sweep over the cells before and after an inexact solve for the facets. Collective."""
    null_space, first = system.null_space, system.dofmap.num_inner
    result = cells.reduce(right_side if null_space is None else null_space.balanced(right_side))
    result[first:] = on_facets(result[first:])
    cells.recover(result)
    if null_space is not None:
        null_space.centre(result)
    for total in system.conserved if shift else ():
        total.enforce(result, right_side, shift)
    return result
