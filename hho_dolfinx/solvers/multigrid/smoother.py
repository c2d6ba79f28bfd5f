"""The smoother: block ILU(0) on overlapping subdomains, kept stable by a diagonal shift."""

import math

from petsc4py import PETSc

import numpy as np

from ...common.collective import anywhere
from ...common.errors import Stalled
from ...common.events import timed
from ...la.block_factors import BlockFactors
from ...la.block_matrix import BlockMatrix

_SHIFTS = (0.0, 0.05, 0.15, 0.4)
"""ILU is taken of the matrix with its diagonal raised by such a part (Manteuffel's shift).

Any shift drowns the weak couplings along thin cells. Short time steps need a small one, since they
penalise pressure jumps heavily, and badly shaped tetrahedra need more.
"""

_SWEEPS = 4
"""The smoother's gain is the factor by which the last of so many sweeps changes a residual."""


class Smoother:
    """The incomplete factors of a matrix. All methods are collective."""

    def __init__(self, matrix: BlockMatrix) -> None:
        """Allocate the factors."""
        self._matrix, self._factors = matrix, BlockFactors.beside(matrix)
        self.diagonal_shift = _SHIFTS[0]

    def set_up(self) -> bool:
        """Follow the matrix with the least shift that is stable, and say whether one is."""
        gains = {}
        for shift in _SHIFTS:
            gain = self._gain() if self._factorise(shift) else math.inf
            if gain < 1:
                return True
            if gain < math.inf:
                gains[shift] = gain
        if not gains:
            raise Stalled("the incomplete factors of the facet solver do not exist")
        self._factorise(min(gains, key=gains.__getitem__))
        return False

    @timed("HHOSmooth")
    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve with the factors of each subdomain, and keep its own part."""
        matrix = self._matrix
        matrix.run(matrix.library.substitute, self._factors.struct, residual, correction)

    @timed("HHOIncomplete")
    def _factorise(self, shift: float) -> bool:
        self.diagonal_shift = shift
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
