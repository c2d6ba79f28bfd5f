"""The coarse level: continuous P1 or Q1 functions on the vertices, for every field."""

from functools import partial

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray

from ..assembly import native
from ..assembly.native import pointer
from ..collective import Mail
from ..events import timed
from ..spaces.hybrid import HybridSpace, View
from ..spaces.layout import Layout
from ..spaces.shapes import collect
from .blocks import BlockMatrix
from .errors import Stalled
from .gauge import Gauge
from .lu import SparseSolver
from .memory import MemoryBudget
from .options import Options
from .subdomain import Subdomain, pairs

_REGULARISATION = 1e-10
"""At low degrees, some functions on boxes vanish on all facets. This much diagonal holds them."""

LARGEST_FACTORISED = {2: 200_000, 3: 2000}
"""Beyond so many coarse unknowns, a factorisation costs more than all iterations on them."""

_ITERATIONS = {"pc_type": "ilu", "ksp_rtol": 0.01, "ksp_atol": 0.0, "ksp_max_it": 200}
"""One of these costs a fiftieth of a cycle, and more accuracy saves no cycles."""

_ZERO = 1e-12
"""Weights are about 1. Those of most modes of a straight facet are round-off."""


def _projected_hats(space: HybridSpace, cells: NDArray, sides: NDArray) -> NDArray:
    """For some sides, the coefficients of the hat function of each of their ``side_vertices``."""
    shapes, geometry, size = space.shapes, space.shapes.cells, space.shared_size
    keys, rows = np.unique(shapes.of_cell[cells] * geometry.num_sides + sides, return_inverse=True)
    hat = basix.create_element(basix.ElementFamily.P, geometry.type, 1)

    def project(chunk: slice) -> NDArray:
        shape, side = np.divmod(keys[chunk], geometry.num_sides)
        rule = shapes.quadrature(shape, side, max(2 * space.facet_degree, 2))
        basis = space.table(View.FACET, rule.points)[..., :size]
        hats = hat.tabulate(0, rule.points.reference.reshape(-1, geometry.dim))
        corners = geometry.side_vertices[shapes.examples[shape], side, None]
        hats = np.take_along_axis(hats.reshape(*basis.shape[:2], -1), corners, axis=2)
        weighted = (basis * rule.weights[..., None]).mT
        return np.linalg.solve(weighted @ basis, weighted @ hats)

    return collect((len(keys), size, geometry.side_vertices.shape[2]), 16 * size**2, project)[rows]


class CoarseSpace:
    """Its functions, projected on the facets, and the facet matrix between them.

    Attributes:
        prolongation: From the values at the vertices to the scaled unknowns of the facets.
        matrix: The Galerkin matrix, with a block for each vertex.
    """

    def __init__(self, layout: Layout, subdomain: Subdomain) -> None:
        """Allocate both matrices. Collective."""
        self._layout, self._subdomain, numbering = layout, subdomain, layout.numbering
        first_sides = np.unique(numbering.local, return_index=True)[1][: numbering.num_owned]
        cells, sides = np.divmod(first_sides, numbering.local.shape[1])
        spaces = [field.space for field in layout.fields for _ in field.dofs]
        hats = {space: _projected_hats(space, cells, sides) for space in dict.fromkeys(spaces)}
        weights = np.concatenate([hats[space] for space in spaces], axis=1)
        weights[abs(weights) < _ZERO] = 0
        self._width = len(spaces)
        sizes = [space.shared_size for space in spaces]
        self._components = np.repeat(np.arange(self._width, dtype=np.int32), sizes)
        vertices, self._num_owned = numbering.vertices
        nodes = vertices[cells, sides].astype(PETSc.IntType)
        self._nodes, self._weights = subdomain.with_halo(nodes), subdomain.with_halo(weights)
        self._scales = np.ones(self._weights.shape[:2])
        self.prolongation = self._create_prolongation(nodes, weights)
        self.matrix = self._create_matrix(vertices)

    @timed("HHOGalerkin")
    def update(self, fine: BlockMatrix, scales: NDArray, gauge: Gauge | None) -> None:
        """Follow a facet matrix whose unknowns are the true ones over ``scales``. Collective."""
        graph, change = self._subdomain, self._scales / scales
        self._scales = scales
        self._weights *= change[..., None]
        rows = self.prolongation.createVecLeft()
        rows.array[:] = change[graph.first : graph.last].ravel()
        self.prolongation.diagonalScale(rows)

        self.matrix.zeroEntries()
        is_stored = fine.library.add_galerkin(
            *(fine.struct, graph.first, graph.last),
            *(self._nodes.shape[1], pointer(self._nodes), pointer(self._weights)),
            *(self._width, pointer(self._components)),
            native.petsc_library().MatSetValuesBlocked,
            native.handle(self.matrix),
            PETSc.InsertMode.ADD,
        )
        if graph.comm.allreduce(not is_stored):
            raise MemoryError("PETSc could not store the coarse matrix.")
        self.matrix.assemble()

        raised = self.matrix.createVecLeft()
        raised.set(1 + _REGULARISATION)
        if gauge is not None:  # a spring, which a compatible right side does not stretch
            facets, within = np.divmod(gauge.pins - self._layout.num_inner, fine.size)
            pins = self._nodes[graph.first + facets, 0] * self._width + self._components[within]
            raised.setValues(pins, np.ones(len(pins)), PETSc.InsertMode.ADD)
            raised.assemble()
        self.matrix.setDiagonal(self.matrix.getDiagonal() * raised)

    def _create_prolongation(self, nodes: NDArray, weights: NDArray) -> PETSc.Mat:
        is_kept = weights != 0
        columns = (nodes[:, None] * self._width + self._components[:, None])[is_kept]
        starts = np.append(0, np.cumsum(is_kept.sum(axis=2))).astype(PETSc.IntType)
        sizes = (len(starts) - 1, None), (self._num_owned * self._width, None)
        counts = np.diff(starts) if len(nodes) else 0
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(counts, counts), comm=self._layout.comm)
        # Across a periodic layer of one cell, two corners of a facet are the same vertex.
        matrix.setValuesCSR(starts, columns, weights[is_kept], PETSc.InsertMode.ADD)
        matrix.assemble()
        return matrix

    def _create_matrix(self, vertices: NDArray) -> PETSc.Mat:
        comm, cells = self._layout.comm, self._layout.shapes.cells
        ends = np.cumsum(comm.allgather(self._num_owned))
        count, begin = int(ends[-1]), ends[comm.rank] - self._num_owned
        of_cells = np.zeros(cells.heights.shape, dtype=np.int64)
        of_cells[np.arange(cells.count)[:, None, None], cells.side_vertices] = vertices
        keys = np.unique(pairs(of_cells, count))
        keys = Mail(comm, np.searchsorted(ends, keys // count, side="right")).send(keys)
        rows, columns = np.array(np.divmod(np.unique(keys), count)) - begin
        is_near = (columns >= 0) & (columns < self._num_owned)
        blocks = tuple(
            np.bincount(rows[part], minlength=self._num_owned).astype(PETSc.IntType)
            for part in (is_near, ~is_near)
        )
        size = (self._num_owned * self._width, None)
        return PETSc.Mat().createBAIJ(
            (size, size), self._width, blocks if self._num_owned else (0, 0), comm=comm
        )


class CoarseSolver:
    """MUMPS for a small coarse matrix. For a large one GMRES with ILU, for as long as that works.

    Attributes:
        sparse: The solver in use, which reads the user's ``mg_coarse_`` options.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, options: Options, budget: MemoryBudget) -> None:
        """Prepare, but do not factorise."""
        self._matrix, self._create = (
            matrix,
            partial(SparseSolver, matrix, dim, options, budget, "mg_coarse_"),
        )
        is_chosen = options.chosen("mg_coarse_pc_type", "mg_coarse_mat_mumps_")
        self._iterates = matrix.size[0] > LARGEST_FACTORISED[dim] and not is_chosen
        self.sparse = self._create(_ITERATIONS if self._iterates else {})
        self._scales, self._right_side = matrix.createVecs()

    @timed("HHOFactorise")
    def factorise(self) -> None:
        """Scale the matrix to a unit diagonal, which frees its norms of units. Collective."""
        diagonal = abs(self._matrix.getDiagonal().array_r)
        self._scales.array[:] = np.where(diagonal > 0, diagonal, 1) ** -0.5
        self._matrix.diagonalScale(self._scales, self._scales)
        self.sparse.factorise()

    @timed("HHOCoarse")
    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve, or raise ``LinearFailure``. Collective."""
        self._right_side.pointwiseMult(self._scales, right_side)
        try:
            self.sparse.solve(self._right_side, solution)
        except Stalled as stall:
            if not self._iterates:
                raise
            factorised = self._create({})
            try:
                factorised.factorise()
            except MemoryError:
                raise stall from None
            self._iterates, self.sparse = False, factorised
            self.sparse.solve(self._right_side, solution)
        solution.pointwiseMult(self._scales, solution)
