"""The smoother of the iterative solver where incomplete factors fail."""

from petsc4py import PETSc

import numpy as np

from ..assembly.jit import Compiler
from ..assembly.native import pointer
from ..collective import anywhere
from .blocks import BlockMatrix, Blocks
from .fill import Fill


class CompleteFactors:
    """Those of each subdomain. Without upwinding, ILU is unstable on cells that are too coarse."""

    def __init__(self, matrix: BlockMatrix, compiler: Compiler) -> None:
        """Order the facets, and allocate. Collective."""
        graph, self._matrix = matrix.subdomain, matrix
        rows = np.arange(len(graph.facets)).repeat(np.diff(graph.starts))
        fill = Fill(rows, graph.columns, np.zeros(len(graph.facets), dtype=bool))
        self._lu = Blocks(fill, matrix.size, float, compiler)
        self._places, self._slots = fill.places, fill.slots(rows, graph.columns)
        self._diagonal = self._lu.diagonal_of(fill.diagonal)

    def factorise(self, matrix: BlockMatrix, stiffening: float) -> bool:
        """As ``BlockMatrix.factorise``."""
        lu = self._lu
        lu.blocks[:], lu.blocks[self._slots] = 0, matrix.blocks
        lu.blocks[self._diagonal] *= 1 + stiffening
        return not anywhere(matrix.subdomain.comm, not lu.library.factorise(lu.struct))

    def substitute(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """As ``BlockMatrix.substitute``."""
        lu, graph = self._lu, self._matrix.subdomain
        lu.work[self._places] = self._matrix.extended(x).reshape(lu.work.shape)
        lu.library.forward(lu.struct, pointer(lu.work))
        lu.library.backward(lu.struct, 0, pointer(lu.work))
        y.array[:] = lu.work[self._places[graph.first : graph.last]].ravel()
