"""The smoother: block ILU(0) on overlapping subdomains, kept stable by a raised diagonal."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...common.events import timed
from ...la.block_factors import BlockFactors
from ...la.block_matrix import BlockMatrix
from ...spaces.dofmap import DofMap

_STIFFENINGS = (0.05, 0.1, 0.2, 0.4)
"""ILU is taken of the matrix with its diagonal raised by such a part (Manteuffel's shift).

Short time steps need the first, since they penalise pressure jumps heavily. Badly shaped
tetrahedra need more. A larger one than is needed costs cycles.
"""

_SWEEPS = 5
"""The smoother's gain is the factor by which the last of so many sweeps changes the residual."""

_UNSTABLE = 1.5
"""A gain that GMRES cannot make up for."""

_CONSTRAINTS_SHARE, _FLAT = 0.4, 10
"""In steady solves the constraints get this part of the first stiffening. If a cell has about this
aspect ratio they get none, for it would drown their weak coupling along the cell."""


def flat_part(dofmap: DofMap) -> float:
    """The part of all cells whose weak couplings more stiffening would drown. Collective."""
    cells = dofmap.shapes.cells
    is_flat = cells.diameter**cells.dim > _FLAT ** (cells.dim - 1) * cells.volumes
    return dofmap.comm.allreduce(int(is_flat.sum())) / cells.global_count


def steady_shares(dofmap: DofMap) -> NDArray:
    """The ``shares`` for a steady solve. Collective."""
    share = 0 if flat_part(dofmap) else _CONSTRAINTS_SHARE
    by_field = np.array([1 if field.evolves else share for field in dofmap.fields])
    return by_field[dofmap.field_of[dofmap.blocks[0]]]


class Smoother:
    """The incomplete factors of a matrix. All methods are collective."""

    def __init__(self, matrix: BlockMatrix) -> None:
        """Allocate the factors."""
        self._matrix, self._factors = matrix, BlockFactors.beside(matrix)
        self.diagonal_shift = _STIFFENINGS[0]

    @timed("HHOIncomplete")
    def factorise(self, shares: NDArray) -> bool:
        """Follow the matrix, and say whether the factors exist.

        ``shares`` holds the part of the first stiffening that each row of a block gets.
        """
        self._shares = shares
        is_first = self.diagonal_shift == _STIFFENINGS[0]
        exist = self._factors.factorise(self.diagonal_shift * np.where(is_first, shares, 1))
        return not anywhere(self._matrix.subdomain.comm, not exist)

    @timed("HHOSmooth")
    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve with the factors of each subdomain, and keep its own part."""
        matrix = self._matrix
        matrix.run(matrix.library.substitute, self._factors.struct, residual, correction)

    def stabilise(self, residual: PETSc.Vec, limit: float = _UNSTABLE) -> bool:
        """If its gain is over a limit and a larger diagonal ends that, keep that and say so."""
        if self._gain(residual) < limit:
            return False
        present = self.diagonal_shift
        for larger in _STIFFENINGS[_STIFFENINGS.index(present) + 1 :]:
            self.diagonal_shift = larger
            if self.factorise(self._shares) and self._gain(residual) < limit:
                return True
        self.diagonal_shift = present
        self.factorise(self._shares)
        return False

    def _gain(self, start: PETSc.Vec) -> float:
        residual, correction, change = start.copy(), start.duplicate(), start.duplicate()
        for _ in range(_SWEEPS):
            residual.normalize()
            self.apply(residual, correction)
            self._matrix.multiply(correction, change)
            residual.axpy(-1, change)
        return float(residual.norm())
