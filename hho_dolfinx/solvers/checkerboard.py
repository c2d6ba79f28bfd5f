"""Keeps the coarse level from overcorrecting pressures that oscillate from vertex to vertex.

Linear velocities barely feel such a pressure, whereas the facets' do. So the Galerkin matrix is too
soft, and the more so on stretched cells. The cure is that of Brezzi and Pitkäranta, a Laplacian
of the pressure. Its weights come from the matrix, so they fade where inertia or drag dominates.
"""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..spaces.ragged import ranges

_STRENGTH = 1.5
"""Less lets the cycles grow with the mesh, and more leaves the pressure undercorrected."""

_CONVECTIVE = 1 / 3
"""A row whose skew part is this much of its diagonal gets half, for upwinding helps there."""


def stiffen_checkerboards(matrix: PETSc.Mat, evolves: NDArray) -> None:
    """Add that Laplacian for each component of a block that does not evolve. Collective."""
    blocks = _Blocks(matrix)
    diagonal = matrix.getDiagonal().array_r.reshape(-1, blocks.width)
    compliances = np.divide(1, abs(diagonal), np.zeros_like(diagonal), where=diagonal != 0)
    velocity = blocks.entries(0, 0)
    skew = blocks.row_sums(abs(velocity - blocks.transposed(velocity))) / 2 * compliances[:, 0]
    compliances *= (_STRENGTH / (1 + (skew / _CONVECTIVE) ** 2))[:, None]
    for p in np.flatnonzero(~evolves).tolist():
        weights = np.sign(diagonal[blocks.rows, p]) * sum(
            abs(blocks.entries(p, u) * blocks.entries(u, p)) * compliances[blocks.rows, u]
            for u in np.flatnonzero(evolves).tolist()
        )
        laplacian = -(weights + blocks.transposed(weights)) / 2
        laplacian[blocks.columns == blocks.first + blocks.rows] -= blocks.row_sums(laplacian)
        blocks.add(p, laplacian)


class _Blocks:
    """The own rows of a matrix of symmetric pattern. Arrays have a value for each block."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self.width = matrix, matrix.block_size
        starts, columns, self._values = matrix.getValuesCSR()
        self._starts = starts[:: self.width] // self.width**2
        counts = np.diff(self._starts)
        self.first = matrix.owner_range[0] // self.width
        self.rows = np.repeat(np.arange(len(counts)), counts)
        within = ranges(0 * counts, counts)
        self._corners = starts[self.width * self.rows] + self.width * within
        self._row_lengths = self.width * counts[self.rows]
        self.columns = columns[self._corners] // self.width

    def entries(self, row: int, column: int) -> NDArray:
        return self._values[self._corners + row * self._row_lengths + column]

    def row_sums(self, values: NDArray) -> NDArray:
        return np.bincount(self.rows, values, len(self._starts) - 1)

    def transposed(self, values: NDArray) -> NDArray:
        sizes, rows = ((len(self._starts) - 1, None),) * 2, (self._starts, self.columns, values)
        scalar = PETSc.Mat().createAIJ(sizes, csr=rows, comm=self._matrix.comm)
        return scalar.transpose(PETSc.Mat()).getValuesCSR()[2]

    def add(self, component: int, values: NDArray) -> None:
        own = self.first + np.arange(len(self._starts) - 1, dtype=PETSc.IntType)
        rows, columns = (
            np.asarray(self.width * at + component, PETSc.IntType) for at in (own, self.columns)
        )
        self._matrix.setValuesIJV(self._starts, columns, values, PETSc.InsertMode.ADD, rows)
        self._matrix.assemble()
