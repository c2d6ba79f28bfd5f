"""Solves on the coarse level, in the way that suits its size."""

import weakref
from functools import partial

from petsc4py import PETSc

import numpy as np

from ...common.callbacks import Guard
from ...common.errors import Stalled
from ...common.events import timed
from ...common.memory import MemoryBudget
from ...common.options import Options
from ..lu import SparseSolver
from .aggregates import Aggregates

LARGEST_FACTORISED = {2: 200_000, 3: 2000}
"""Beyond so many coarse unknowns, a factorisation costs more than all iterations on them."""

_ITERATIONS = {"pc_type": "ilu", "ksp_rtol": 0.01, "ksp_atol": 0.0, "ksp_max_it": 200}
"""One of these costs a fiftieth of a cycle, and more accuracy saves no cycles."""


class CoarseSolver:
    """MUMPS for a small coarse matrix. For a large one GMRES, with a third level and then ILU.

    Attributes:
        sparse: The solver, which reads the user's ``mg_coarse_`` options.
    """

    def __init__(
        self, matrix: PETSc.Mat, dim: int, options: Options, budget: MemoryBudget, is_sturdy: bool
    ) -> None:
        """Prepare, but do not factorise. A sturdy solver takes MUMPS at any size."""
        self._matrix, self._guard = matrix, Guard()
        self._create = partial(SparseSolver, dim=dim, options=options, budget=budget)
        is_chosen = options.chosen("mg_coarse_pc_type", "mg_coarse_mat_mumps_")
        self._iterates = matrix.size[0] > LARGEST_FACTORISED[dim] and not (is_chosen or is_sturdy)
        defaults = _ITERATIONS if self._iterates else {}
        self.sparse = self._create(matrix, level="mg_coarse_", defaults=defaults)
        self._scales, self._right_side = matrix.createVecs()
        self._aggregates: Aggregates | None = None

    @timed("HHOFactorise")
    def factorise(self) -> None:
        """Scale the matrix to a unit diagonal, which frees its norms of units. Collective."""
        if self._iterates:
            create = partial(self._create, level="hho_aggregates_")
            self._aggregates = self._aggregates or Aggregates(self._matrix, create)
            self._aggregates.factorise()
        diagonal = abs(self._matrix.getDiagonal().array_r)
        self._scales.array[:] = np.where(diagonal > 0, diagonal, 1) ** -0.5
        self._matrix.diagonalScale(self._scales, self._scales)
        try:
            self.sparse.factorise()
        except MemoryError as error:
            raise Stalled(f"the coarse level has no room for its factors. {error}") from None
        if self._iterates and (ksp := self.sparse.ksp) and ksp.pc.getType() != "python":
            self._add_level(ksp)

    @timed("HHOCoarse")
    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve, or raise ``LinearFailure``. Collective."""
        self._right_side.pointwiseMult(self._scales, right_side)
        try:
            self.sparse.solve(self._right_side, solution)
        finally:
            self._guard.release()
        solution.pointwiseMult(self._scales, solution)

    def _add_level(self, ksp: PETSc.KSP) -> None:
        """Put a correction on the aggregates before the ILU."""
        me, self._ilu, self._rest = weakref.proxy(self), ksp.pc, self._scales.duplicate()
        shell = self._guard.shell(
            setUp=lambda _: (me._ilu.setUp(), me._ilu.setUpOnBlocks()),
            apply=lambda _, x, y: me._precondition(x, y),
            view=lambda _, viewer: me._ilu.view(viewer),
        )
        ksp.setPC(PETSc.PC().createPython(shell, ksp.comm))
        ksp.setOperators(self._matrix)

    def _precondition(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        assert self._aggregates is not None
        scales = self._scales.array_r
        smooth = self._aggregates.correction(residual.array_r / scales) / scales
        correction.array[:] = smooth
        self._matrix.mult(correction, self._rest)
        self._rest.aypx(-1, residual)
        self._ilu.apply(self._rest, correction)
        correction.array[:] += smooth
