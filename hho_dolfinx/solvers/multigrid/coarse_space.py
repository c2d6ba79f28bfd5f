"""The coarse level: continuous P1 or Q1 functions on the vertices, for every field.

Among polyhedra, groups of vertices share a value. See coarse_nodes.py.
"""

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray

from ...assembly.regions import Region
from ...common import native
from ...common.collective import Exchange
from ...common.events import timed
from ...common.native import pointer
from ...common.ragged import distinct, pairs
from ...la.block_matrix import BlockMatrix
from ...la.null_space import NullSpace
from ...la.overlap import Subdomain
from ...spaces.dofmap import DofMap
from ...spaces.hybrid import View
from .checkerboard import stiffen_checkerboards
from .coarse_nodes import coarse_nodes

_REGULARISATION = 1e-10
"""At low degrees, some functions on boxes vanish on all facets. This much diagonal holds them."""

_ZERO = 1e-12
"""Weights are about 1. Those of most modes of a straight facet are round-off."""


def _projected_hats(dofmap: DofMap, of_vertices: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The nodes of each own facet, and the unknowns of its block for the hat function of each.

    Facets with fewer nodes than others repeat one, with zeros. Collective.
    """
    numbering, cells, tiles = dofmap.numbering, dofmap.shapes.cells, dofmap.shapes.tiles
    first_sides = np.unique(numbering.local, return_index=True)[1][: numbering.num_owned]
    mask = np.zeros(tiles.facets.size, dtype=bool)
    mask[cells.facets_of.table(first_sides)[0]] = True
    spaces = [field.space for field in dofmap.fields for _ in field.dofs]
    degree = max(2, *(2 * space.side_degree for space in spaces))
    region = Region(dofmap.shapes, mask.reshape(tiles.facets.shape), degree)

    corners = tiles.side_vertices[region.tiles, region.facets]
    element = basix.create_element(basix.ElementFamily.P, tiles.type, 1)
    hats = element.tabulate(0, region.rule.points.reference.reshape(-1, tiles.dim))
    hats = hats.reshape(*region.rule.weights.shape, tiles.vertices.shape[1])
    hats = np.take_along_axis(hats, corners[region.examples, None], axis=2)
    shares = {space: region.projector(space, View.FACET) @ hats for space in dict.fromkeys(spaces)}
    by_row = np.hstack([shares[space][:, : space.shared_size] for space in spaces])

    vertices = of_vertices[region.tiles[:, None], corners]
    facets = np.broadcast_to(numbering.local[region.cells, region.sides, None], vertices.shape)
    keys, slots = np.unique(facets * count + vertices, return_inverse=True)
    owners = keys // count
    places = np.arange(len(keys)) - np.searchsorted(owners, owners)
    most = dofmap.comm.allreduce(int(places.max(initial=0)) + 1, MPI.MAX)
    nodes = np.zeros((numbering.num_owned, most), dtype=PETSc.IntType)
    nodes[owners] = keys[:, None] % count
    nodes[owners, places] = keys % count
    weights = np.zeros((numbering.num_owned, dofmap.block_size, most))
    np.add.at(weights.mT, (facets, places[slots].reshape(facets.shape)), by_row[region.rows].mT)
    weights[abs(weights) < _ZERO] = 0
    held = dofmap.held[dofmap.held >= dofmap.num_inner] - dofmap.num_inner
    weights.reshape(-1, most)[held] = 0
    return nodes, weights


class CoarseSpace:
    """Its functions, projected on the facets, and the facet matrix between them.

    Attributes:
        prolongation: From the values at the vertices to the scaled unknowns of the facets.
        matrix: The Galerkin matrix, with a block for each vertex and a stiffer pressure.
    """

    def __init__(self, dofmap: DofMap, subdomain: Subdomain) -> None:
        """Allocate both matrices. Collective."""
        self._dofmap, self._subdomain = dofmap, subdomain
        sizes = [field.space.shared_size for field in dofmap.fields for _ in field.dofs]
        self._width = len(sizes)
        self._of_vertices, self._num_owned = coarse_nodes(dofmap.numbering)
        self._components = np.repeat(np.arange(self._width, dtype=np.int32), sizes)
        self._evolves = np.array([field.evolves for field in dofmap.fields for _ in field.dofs])
        nodes, weights = _projected_hats(
            dofmap, self._of_vertices, dofmap.comm.allreduce(self._num_owned)
        )
        self._nodes, self._weights = subdomain.with_halo(nodes), subdomain.with_halo(weights)
        self._scales = np.ones(self._weights.shape[:2])
        self.prolongation = self._create_prolongation(nodes, weights)
        self.matrix = self._create_matrix()

    @timed("HHOGalerkin")
    def update(self, fine: BlockMatrix, scales: NDArray, null_space: NullSpace | None) -> None:
        """Follow a facet matrix whose unknowns are the true ones over ``scales``. Collective."""
        graph, change = self._subdomain, self._scales / scales
        self._scales = scales
        self._weights *= change[..., None]
        rows = self.prolongation.createVecLeft()
        rows.array[:] = change[graph.first : graph.last].ravel()
        self.prolongation.diagonalScale(rows)

        self.matrix.zeroEntries()
        # A vertex in the middle of a turned copy is on no facet that counts, but needs a diagonal.
        starts = np.arange(self._num_owned + 1, dtype=PETSc.IntType)
        own = starts[:-1] + self.matrix.getOwnershipRange()[0] // self._width
        zeros = np.zeros(len(own) * self._width**2)
        self.matrix.setValuesBlockedIJV(starts, own, zeros, PETSc.InsertMode.ADD)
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
        stiffen_checkerboards(self.matrix, self._evolves)

        raised = self.matrix.createVecLeft()
        raised.set(1 + _REGULARISATION)
        if null_space is not None:  # pinned, which a compatible right side does not feel
            facets, within = np.divmod(null_space.pins - self._dofmap.num_inner, fine.size)
            pins = self._nodes[graph.first + facets, 0] * self._width + self._components[within]
            raised.setValues(pins, np.ones(len(pins)), PETSc.InsertMode.ADD)
            raised.assemble()
        diagonal = self.matrix.getDiagonal() * raised
        diagonal.array[diagonal.array == 0] = 1  # as within a solid, for the flow's functions
        self.matrix.setDiagonal(diagonal)

    def _create_prolongation(self, nodes: NDArray, weights: NDArray) -> PETSc.Mat:
        is_kept = weights != 0
        columns = (nodes[:, None] * self._width + self._components[:, None])[is_kept]
        starts = np.append(0, np.cumsum(is_kept.sum(axis=2))).astype(PETSc.IntType)
        sizes = (len(starts) - 1, None), (self._num_owned * self._width, None)
        counts = np.diff(starts) if len(nodes) else 0
        near = np.minimum(counts, self._num_owned * self._width)  # a rank may own no vertex
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(near, counts), comm=self._dofmap.comm)
        matrix.setValuesCSR(starts, columns, weights[is_kept])
        matrix.assemble()
        return matrix

    def _create_matrix(self) -> PETSc.Mat:
        comm, cells = self._dofmap.comm, self._dofmap.shapes.cells
        ends = np.cumsum(comm.allgather(self._num_owned))
        count, begin = int(ends[-1]), ends[comm.rank] - self._num_owned
        vertices = self._of_vertices
        of_cells = distinct((cells.of_tile[:, None] * count + vertices)[vertices >= 0])
        keys = distinct(pairs(of_cells % count, np.bincount(of_cells // count), count))
        if len(cells.tiles.turns) > 1:
            keys = distinct(np.append(keys, self._pairs_across_turns(count)))
        keys = Exchange(comm, np.searchsorted(ends, keys // count, side="right")).send(keys)
        rows, columns = np.array(np.divmod(distinct(keys), count)) - begin
        is_near = (columns >= 0) & (columns < self._num_owned)
        blocks = tuple(
            np.bincount(rows[part], minlength=self._num_owned).astype(PETSc.IntType)
            for part in (is_near, ~is_near)
        )
        size = (self._num_owned * self._width, None)
        return PETSc.Mat().createBAIJ(
            (size, size), self._width, blocks if self._num_owned else (0, 0), comm=comm
        )

    def _pairs_across_turns(self, count: int) -> NDArray:
        """A turned copy has the nodes of its original, which so meet those of the copy's cell."""
        numbering, graph = self._dofmap.numbering, self._subdomain
        turned = [numbering.local[g.originals] for g in numbering.gluings if g.motion.is_turn]
        rows = np.arange(len(graph.starts) - 1).repeat(np.diff(graph.starts))
        is_wanted = np.isin(rows - graph.first, np.concatenate(turned))
        own, others = (self._nodes[at[is_wanted]].astype(np.int64) for at in (rows, graph.columns))
        own, others = own[:, :, None], others[:, None]
        return np.append(own * count + others, others * count + own)
