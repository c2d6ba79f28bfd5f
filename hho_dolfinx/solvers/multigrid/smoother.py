"""The smoother: block ILU(0) on overlapping subdomains, kept stable by a diagonal shift."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...common.errors import Stalled
from ...common.events import timed
from ...la.block_factors import BlockFactors
from ...la.block_matrix import BlockMatrix

_SHIFTS = (0.05, 0.1, 0.2, 0.4)
"""ILU is taken of the matrix with its diagonal raised by such a part (Manteuffel's shift).

Short time steps need the first, since they penalise pressure jumps heavily. Badly shaped
tetrahedra need more. A larger one than is needed costs cycles.
"""

_SWEEPS, _STABLE = 4, 1.5
"""The last of so many sweeps may amplify a residual by this factor, which GMRES makes up for."""


class Smoother:
    """The incomplete factors of a matrix. All methods are collective."""

    def __init__(self, matrix: BlockMatrix) -> None:
        """Allocate the factors."""
        self._matrix, self._factors = matrix, BlockFactors.beside(matrix)
        self.diagonal_shift = _SHIFTS[0]

    def set_up(self, is_shifted: NDArray) -> bool:
        """Follow the matrix with the least shift that is stable, and say whether one is.

        The first shift applies only to some rows of a block.
        """
        shifts: list[NDArray | float] = [_SHIFTS[0] * is_shifted, *_SHIFTS[1:]]
        if any(self._factorise(shift) and self._gain() < _STABLE for shift in shifts):
            return True
        if not self._factorise(shifts[0]):
            raise Stalled("the incomplete factors of the facet solver do not exist")
        return False

    @timed("HHOSmooth")
    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve with the factors of each subdomain, and keep its own part."""
        matrix = self._matrix
        matrix.run(matrix.library.substitute, self._factors.struct, residual, correction)

    @timed("HHOIncomplete")
    def _factorise(self, shift: NDArray | float) -> bool:
        self.diagonal_shift = float(np.max(shift))
        return not anywhere(self._matrix.subdomain.comm, not self._factors.factorise(shift))

    def _gain(self) -> float:
        """In the maximum norm, so that one bad cell shows on a mesh of any size."""
        residual, correction, change = (self._matrix.create_vector() for _ in range(3))
        residual.array[:] = np.random.default_rng(0).uniform(-1, 1, residual.local_size)
        gain = 1.0
        for _ in range(_SWEEPS):
            residual.scale(1 / (gain or 1))
            self.apply(residual, correction)
            self._matrix.multiply(correction, change)
            residual.axpy(-1, change)
            gain = residual.norm(PETSc.NormType.INFINITY)
        return gain
