"""Static condensation: the cells' unknowns are eliminated from the Jacobian, cell by cell."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..common import native
from ..common.collective import anywhere
from ..common.compiler import Compiler
from ..common.events import timed
from ..common.native import ffi, pointer
from ..common.ragged import chunks
from ..spaces.dofmap import DofMap
from .assembler import CellLoop, Jacobian
from .library import cell_loop_library


def create_matrix(dofmap: DofMap) -> PETSc.Mat:
    """A matrix with room for one dense block for each pair of facets of a cell. Collective."""
    numbering, cells = dofmap.numbering, dofmap.shapes.cells
    is_same = numbering.owners[:, :, None] == numbering.owners[:, None, :]
    same_rank = (is_same & cells.present[:, None]).sum(axis=2)
    rows, columns = numbering.num_owned, dofmap.comm.allreduce(numbering.num_owned)
    counts = []
    for per_side in (same_rank - 1, cells.side_counts[:, None] - same_rank):
        work = np.zeros(dofmap.num_ghosted)
        np.add.at(work, dofmap.of_cell[:, dofmap.blocks[:, 0]], per_side * cells.present)
        counts.append(dofmap.accumulated(work)[dofmap.num_inner :: dofmap.block_size] + 0)
    near, far = np.minimum(counts[0] + 1, rows), np.minimum(counts[1], columns - rows)
    size = (rows * dofmap.block_size, None)
    blocks = (near.astype(PETSc.IntType), far.astype(PETSc.IntType)) if rows else (0, 0)
    return PETSc.Mat().createBAIJ((size, size), dofmap.block_size, blocks, comm=dofmap.comm)


class Condensation:
    """Holds the cells' factors, and sweeps over them."""

    def __init__(
        self,
        dofmap: DofMap,
        compiler: Compiler,
        precision: DTypeLike = float,
        example_of: NDArray | None = None,
    ) -> None:
        """Allocate the factors in some precision. A cell may share an example's. Collective."""
        self._dofmap, self._library = dofmap, cell_loop_library(compiler)
        cells, inner = dofmap.shapes.cells, dofmap.inner_size
        sizes = inner + dofmap.block_size * np.arange(cells.num_sides + 1)
        size_of = self._library.factor_size
        sizes = np.array([(size_of(n, inner, 0), size_of(n, inner, 1), inner) for n in sizes])
        every = np.arange(cells.count)
        example_of = every if example_of is None else example_of
        sizes = sizes[cells.side_counts] * (example_of == every)[:, None]
        starts = np.cumsum(np.vstack([(0, 0, 0), sizes]), axis=0)
        self._storage = {
            "forward": pointer(np.zeros(starts[-1, 0], precision)),
            "backward": pointer(np.zeros(starts[-1, 1], precision)),
            "starts": pointer(starts[example_of]),
            "pivots": pointer(np.zeros(starts[-1, 2], dtype=np.int32)),
            "is_single": np.dtype(precision) == np.float32,
        }
        self._factors = ffi.new("cell_factors *", self._storage)
        self._facets = np.ascontiguousarray(dofmap.numbering.of_side, dtype=PETSc.IntType)
        self._loop = CellLoop(dofmap, compiler, [])
        self._work = np.zeros(dofmap.num_ghosted)

    def condense_into(self, matrix: PETSc.Mat, jacobian: Jacobian) -> bool:
        """``condense``, with a matrix of ``create_matrix`` as the target. Collective."""
        matrix.zeroEntries()
        insert = native.petsc_library().MatSetValuesBlocked
        is_regular = self.condense(insert, native.handle(matrix), jacobian)
        matrix.assemble()
        return is_regular

    @timed("HHOCondense")
    def condense(self, insert: Any, target: Any, jacobian: Jacobian) -> bool:
        """Hand ``insert`` each cell's Schur complement on its facets.

        Returns whether the inner block of every cell was regular. Collective.
        """
        members = jacobian.members()
        singular = self._library.condense(
            ffi.new("linearisation *", members),
            self._loop.struct,
            self._factors,
            pointer(self._facets),
            insert,
            target,
            PETSc.InsertMode.ADD,
        )
        worst = self._dofmap.comm.allreduce(2 if singular < 0 else min(singular, 1), MPI.MAX)
        if worst == 2:
            raise MemoryError("PETSc could not store the facet matrix.")
        return worst == 0

    @timed("HHOCondense")
    def condense_apart(
        self, jacobian: Jacobian, cells: NDArray, store: Callable[[slice, NDArray], None]
    ) -> bool:
        """``condense`` for some cells. ``store`` gets slices of them, and their complements."""
        members, singular = jacobian.members(), 0
        size = self._dofmap.blocks.size
        for part in chunks(len(cells), size**2):
            some = cells[part].astype(np.int32)
            complements = np.zeros((len(some), size, size))
            singular += self._library.condense_apart(
                ffi.new("linearisation *", members),
                self._factors,
                len(some),
                pointer(some),
                pointer(complements),
            )
            store(part, complements)
        return not anywhere(self._dofmap.comm, singular)

    @timed("HHOSubstitute")
    def reduce(self, right_side: NDArray) -> NDArray:
        """Eliminate the inner unknowns. The facet part is the Schur system's right side."""
        self._work[: len(right_side)] = right_side
        self._work[len(right_side) :] = 0
        self._library.reduce(self._loop.struct, self._factors, pointer(self._work))
        return self._dofmap.accumulated(self._work).copy()

    @timed("HHOSubstitute")
    def recover(self, reduced: NDArray) -> None:
        """Complete the solution, once the facet part of ``reduced`` holds its facet unknowns."""
        ghosted = self._dofmap.ghosted(reduced)
        self._library.recover(self._loop.struct, self._factors, pointer(ghosted))
        reduced[:] = ghosted[: len(reduced)]
