"""Keeps the coarse level from overcorrecting pressures that oscillate from vertex to vertex.

Linear velocities barely feel such a pressure, whereas the facets' do. So the Galerkin matrix is too
soft, and the more so on stretched cells. The cure is that of Brezzi and Pitkäranta, a Laplacian
of the pressure. Its weights come from the matrix, so they fade where inertia or drag dominates.
"""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...la.block_rows import BlockRows

_STRENGTH = 1.5
"""Less lets the cycles grow with the mesh, and more leaves the pressure undercorrected."""

_CONVECTIVE = 1 / 3
"""A row whose skew part is this much of its diagonal gets half, for upwinding helps there."""


def stiffen_checkerboards(matrix: PETSc.Mat, evolves: NDArray) -> None:
    """Add that Laplacian for each component of a block that does not evolve. Collective."""
    blocks = BlockRows(matrix)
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
