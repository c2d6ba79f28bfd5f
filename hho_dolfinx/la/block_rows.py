"""A PETSc matrix of blocks, as arrays."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..common.ragged import ranges


class BlockRows:
    """A copy of the own rows of a matrix of symmetric pattern. Arrays have a value for each block.

    Attributes:
        width: The size of a block.
        first, count: The range of the own rows of blocks.
        starts, rows, columns: Where each row's blocks start, their own row and their global column.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        """Read the matrix."""
        self._matrix, self.width = matrix, matrix.block_size
        starts, columns, self._values = matrix.getValuesCSR()
        self.starts = starts[:: self.width] // self.width**2
        counts = np.diff(self.starts)
        self.count, self.first = len(counts), matrix.owner_range[0] // self.width
        self.rows = np.repeat(np.arange(self.count), counts)
        within = ranges(0 * counts, counts)
        self._corners = starts[self.width * self.rows] + self.width * within
        self._row_lengths = self.width * counts[self.rows]
        self.columns = columns[self._corners] // self.width

    def entries(self, row: int, column: int) -> NDArray:
        """One entry of each block."""
        return self._values[self._corners + row * self._row_lengths + column]

    def whole(self) -> NDArray:
        """All entries of each block."""
        within = range(self.width)
        return np.array([[self.entries(i, j) for j in within] for i in within]).transpose(2, 0, 1)

    def row_sums(self, values: NDArray) -> NDArray:
        """The sum over each row of blocks."""
        return np.bincount(self.rows, values, self.count)

    def transposed(self, values: NDArray) -> NDArray:
        """For each block, the value of its mirror image. Collective."""
        sizes, rows = ((self.count, None),) * 2, (self.starts, self.columns, values)
        scalar = PETSc.Mat().createAIJ(sizes, csr=rows, comm=self._matrix.comm)
        return scalar.transpose(PETSc.Mat()).getValuesCSR()[2]

    def add(self, component: int, values: NDArray) -> None:
        """Add to one diagonal entry of each block of the matrix itself. Collective."""
        own = self.first + np.arange(self.count, dtype=PETSc.IntType)
        rows, columns = (
            np.asarray(self.width * at + component, PETSc.IntType) for at in (own, self.columns)
        )
        self._matrix.setValuesIJV(self.starts, columns, values, PETSc.InsertMode.ADD, rows)
        self._matrix.assemble()
