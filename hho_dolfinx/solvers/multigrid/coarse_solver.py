"""Solves on the coarse level, in the way that suits its size and its difficulty."""

import weakref
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from ...common.callbacks import Guard, Shell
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

_MANY = 40
"""After a solve of more iterations, a third level pays, although it doubles the cost of each."""


class CoarseSolver:
    """MUMPS for a small coarse matrix. For a large one GMRES with ILU, for as long as that works.

    If that takes many iterations, it gets a third level.

    Attributes:
        sparse: The solver in use, which reads the user's ``mg_coarse_`` options.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, options: Options, budget: MemoryBudget) -> None:
        """Prepare, but do not factorise."""
        self._matrix = matrix
        self._create = partial(
            SparseSolver, dim=dim, options=options, budget=budget, level="mg_coarse_"
        )
        is_chosen = options.chosen("mg_coarse_pc_type", "mg_coarse_mat_mumps_")
        self._iterates = matrix.size[0] > LARGEST_FACTORISED[dim] and not is_chosen
        self.sparse = self._create(matrix, defaults=_ITERATIONS if self._iterates else {})
        self._scales, self._right_side = matrix.createVecs()
        self._aggregates: Aggregates | None = None
        self._guard = Guard()

    @timed("HHOFactorise")
    def factorise(self) -> None:
        """Scale the matrix to a unit diagonal, which frees its norms of units. Collective."""
        if self._aggregates is not None:
            self._aggregates.factorise()
        diagonal = abs(self._matrix.getDiagonal().array_r)
        self._scales.array[:] = np.where(diagonal > 0, diagonal, 1) ** -0.5
        self._matrix.diagonalScale(self._scales, self._scales)
        self.sparse.factorise()

    @timed("HHOCoarse")
    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve, or raise ``LinearFailure``. Collective."""
        self._right_side.pointwiseMult(self._scales, right_side)
        before = self.sparse.iterations
        try:
            self.sparse.solve(self._right_side, solution)
        except Stalled as stall:
            self._guard.release()
            self._strengthen(stall)
            self.solve(right_side, solution)
            return
        self._guard.release()
        solution.pointwiseMult(self._scales, solution)
        if self._iterates and self._aggregates is None and self.sparse.iterations > before + _MANY:
            self._add_level()

    def _strengthen(self, stall: Stalled) -> None:
        """Take the third level, or else factors if they fit."""
        if not self._iterates:
            raise stall
        if self._aggregates is None:
            self._add_level()
            return
        factorised = self._create(self._matrix)
        try:
            factorised.factorise()
        except MemoryError:
            raise stall from None
        self._iterates, self.sparse, self._aggregates = False, factorised, None

    def _add_level(self) -> None:
        """From now on, a correction on the aggregates comes before each ILU."""
        ksp, me = self.sparse.ksp, weakref.proxy(self)
        assert ksp is not None
        self._ilu, self._rest = ksp.pc, self._scales.duplicate()
        self._aggregates = Aggregates(self._matrix, partial(self._create, level="hho_aggregates_"))

        def view(_: Any, viewer: PETSc.Viewer) -> None:
            viewer.printfASCII("A direct solve on aggregates of vertices, and then\n")
            me._ilu.view(viewer)

        shell = Shell(
            setUp=lambda _: (me._ilu.setUp(), me._ilu.setUpOnBlocks()),
            apply=lambda _, x, y: me._guard(lambda: me._precondition(x, y)),
            view=view,
        )
        ksp.setPC(PETSc.PC().createPython(shell, ksp.comm))
        self._scales.reciprocal()
        self._matrix.diagonalScale(self._scales, self._scales)
        self.factorise()

    def _precondition(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        assert self._aggregates is not None
        scales = self._scales.array_r
        smooth = self._aggregates.correction(residual.array_r / scales) / scales
        correction.array[:] = smooth
        self._matrix.mult(correction, self._rest)
        self._rest.aypx(-1, residual)
        self._ilu.apply(self._rest, correction)
        correction.array[:] += smooth
