"""How much memory a problem will need, from its counts alone."""

import math
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from ...mesh.numbering import FacetNumbering
from ...spaces.dofmap import Field
from ..multigrid.coarse_solver import LARGEST_FACTORISED

_STATE_VECTORS = 45
"""Those of SNES and TS, the history, and Anderson's mixing as far as it is usually filled."""

_KRYLOV_VECTORS = 40
"""Those of FGMRES, its cycle and its scaling, with the weights of the prolongation."""

_FILL = {2: (1.4, 0.13), 3: (0.5, 0.36)}
"""MUMPS needs a n^b times the entries of a matrix of n block rows. Fitted to cavities."""


class MemoryEstimate:
    """The bytes that this rank will need, and whether its indices suffice.

    Attributes:
        unknowns: The coupled unknowns of all ranks.
        facets: The facets of all ranks.
    """

    def __init__(self, fields: Sequence[Field], numbering: FacetNumbering) -> None:
        """Count. Collective."""
        self._cells = cells = fields[0].space.shapes.cells
        self._components = sum(len(field.dofs) for field in fields)
        block = sum(len(field.dofs) * field.space.shared_size for field in fields)
        inner, sides = fields[-1].end - cells.num_sides * block, cells.side_counts.astype(float)
        self.facets = cells.comm.allreduce(numbering.num_owned)
        self.unknowns = block * self.facets
        rows = numbering.num_owned + len(numbering.ghosts)
        self._pivots = block**2 * rows
        self._matrix = self._pivots + block**2 * (sides @ (sides - 1))
        self._halo = self._matrix * min(1, 4 * len(numbering.ghosts) / max(rows, 1))
        self._cell_factors = (inner + 3) * (inner + 2 * block * sides).sum()
        self._facet_vector, self._state = rows * block, rows * block + cells.count * inner

    @property
    def common(self) -> float:
        """What either solver needs: the vectors, and where each cell's unknowns are."""
        return 8 * (_STATE_VECTORS + 1) * self._state

    def direct(self, with_factors: bool = True) -> float:
        """The cells' factors, the facet matrix with its indices for MUMPS, and its factors."""
        entries = self._matrix * (2 + with_factors * self._fill(self.facets))
        return 8 * (self._cell_factors + entries)

    def iterative(self, entry_size: int) -> float:
        """The cells' factors, the facet matrix and its incomplete factors, and the coarse level."""
        cells = self._cells
        vertices = cells.tiles.mesh.topology.index_map(0)
        neighbours = 3**cells.dim * (2 if cells.is_grouped else 1)
        coarse = vertices.size_local * neighbours * self._components**2
        is_factorised = vertices.size_global * self._components <= LARGEST_FACTORISED[cells.dim]
        coarse *= 2 + is_factorised * self._fill(vertices.size_global)
        matrix = self._matrix + self._halo
        factors = (matrix + self._pivots) / 2 if entry_size == 4 else 5 * matrix  # 16 bits, or fill
        stored = self._cell_factors + matrix + factors
        return entry_size * stored + 8 * (coarse + _KRYLOV_VECTORS * self._facet_vector)

    def overflow(self, is_direct: bool) -> str:
        """What is too large for the indices, in words, or nothing. Collective."""
        comm, limit = self._cells.comm, np.iinfo(PETSc.IntType).max
        entries = is_direct * comm.allreduce(self._matrix, max)
        counts = [
            (comm.allreduce(self._state), limit, "unknowns", "a PETSc with 64-bit indices"),
            (comm.allreduce(self._state, max), 2**31, "unknowns on a rank", "more ranks"),
            (entries, limit, "matrix entries on a rank", "more ranks"),
        ]
        for count, most, name, remedy in counts:
            if count > most:
                return f"{count:.3g} {name} are too many for 32-bit indices. Use {remedy}."
        return ""

    def _fill(self, rows: int) -> float:
        factor, power = _FILL[self._cells.dim]
        return max(1.0, factor * math.pow(rows, power))
