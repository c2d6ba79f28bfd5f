"""The direct solver: condense the cells, factorise the facet matrix."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...assembly.assembler import Jacobian
from ...assembly.condensation import Condensation, create_matrix
from ...common.errors import Singular
from ...common.events import timed
from ...common.memory import MemoryBudget
from ...common.options import Options
from ...la.border import Elimination
from ...la.null_space import NullSpace
from ..lu import SparseSolver
from ..protocols import LinearSystem

REGULARISATION = 1e-9
"""The part of their diagonal that is added to redundant equations, far above round-off."""

CONDENSATION_COST = 10
"""About how many solves take as long as condensing the cells."""

FLOPS_PER_ENTRY = 30
"""A factorisation does about so many operations while a solve reads one entry of the factors."""


class Condensed(ABC):
    """A ``LinearSolver`` that factorises the facet matrix. Subclasses say how."""

    cost: float = CONDENSATION_COST
    iterations = 0

    def __init__(self, system: LinearSystem, precision: DTypeLike) -> None:
        """Allocate the cells' factors. Collective."""
        self._system, self._first_facet = system, system.dofmap.num_inner
        self._cells = Condensation(system.dofmap, system.compiler, precision)

    @abstractmethod
    def _assemble(self, jacobian: Jacobian) -> NDArray | None:
        """Condense. Gives the diagonal of the own facets, unless a cell is singular."""

    @abstractmethod
    def _factorise_facets(self, added: NDArray) -> None:
        """Add to that diagonal, and factorise."""

    @abstractmethod
    def _solve_facets(self, vector: NDArray) -> None:
        """Turn a right side on the own facets into the solution."""

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        system, null_space = self._system, self._system.null_space
        with system.jacobian(x, rate, shift) as jacobian:
            if (diagonal := self._assemble(jacobian)) is None:
                raise Singular
        self._added = added = np.zeros_like(diagonal)
        redundant = system.redundant - self._first_facet
        added[redundant] = REGULARISATION * diagonal[redundant]
        if null_space is not None:
            penalties = diagonal[null_space.pins - self._first_facet]
            penalties[penalties == 0] = 1
            added[null_space.pins - self._first_facet] = penalties
        self._factorise_facets(added)
        if null_space is not None:
            self._border = self._mean_value_constraint(null_space, penalties)

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply the inverse. Collective."""
        result = self._solve_pinned(right_side)
        if self._system.null_space is not None:
            self._border.complete(result)
        return result

    def _solve_pinned(self, right_side: NDArray) -> NDArray:
        result = self._cells.reduce(right_side)
        self._solve_facets(result[self._first_facet :])
        self._cells.recover(result)
        return result

    def _mean_value_constraint(self, null_space: NullSpace, penalties: NDArray) -> Elimination:
        """The mean and its multiplier would be a dense row and column of the matrix.

        So a penalty pins one unknown instead, which makes the matrix regular. Two global unknowns
        then turn that into the mean-value constraint: its Lagrange multiplier, which is a uniform
        source, and the pinned value, whose load undoes the penalty.
        """
        count = null_space.num_fields
        loads = np.zeros((2, count, self._system.dofmap.num_owned))
        loads[0, null_space.cell_levels % count, null_space.cells] = null_space.shares
        loads[1, null_space.pin_levels % count, null_space.pins] = -penalties

        responses = [self._solve_pinned(load) for part in loads for load in part]
        corner = np.tile(np.diag(np.repeat([0, -1], count)), (null_space.count // count, 1, 1))
        return Elimination(responses, null_space.means_and_pins, corner, null_space.unknown_pieces)


class DirectSolver(Condensed):
    """PETSc factorises the assembled matrix, by MUMPS unless the options say otherwise.

    Attributes:
        facets: The solver of that matrix.
    """

    def __init__(self, system: LinearSystem, options: Options, budget: MemoryBudget) -> None:
        """Allocate the facet matrix. Collective."""
        super().__init__(system, float)
        self.matrix = create_matrix(system.dofmap)
        self.facets = SparseSolver(self.matrix, system.dofmap.shapes.cells.dim, options, budget)
        self._solution, self._right_side = self.matrix.createVecs()

    def _assemble(self, jacobian: Jacobian) -> NDArray | None:
        if not self._cells.condense_into(self.matrix, jacobian):
            return None
        return self.matrix.getDiagonal(self._solution).array_r.copy()

    @timed("HHOFactorise")
    def _factorise_facets(self, added: NDArray) -> None:
        self._solution.array[:] += added
        self.matrix.setDiagonal(self._solution)
        self.facets.factorise()
        if (mumps := self.facets.mumps) is not None:
            entries = mumps.getMumpsInfog(29)
            entries = max(entries, -1e6 * entries, 1)  # a negative count is in millions
            self.cost = CONDENSATION_COST + mumps.getMumpsRinfog(3) / entries / FLOPS_PER_ENTRY

    @timed("HHOSolveFacets")
    def _solve_facets(self, vector: NDArray) -> None:
        self._right_side.array[:] = vector
        self.facets.solve(self._right_side, self._solution)
        vector[:], self.iterations = self._solution.array_r, self.facets.iterations
