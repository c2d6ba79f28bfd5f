"""Global numberings of the facets and the vertices, in which periodic partners are one."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from ..common.collective import refuse_any
from .cells import Cells
from .periodic import Gluing


def components(count: int, first: NDArray, second: NDArray) -> NDArray:
    """For each node of a graph with some edges, the lowest node that it is connected to."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]  # SciPy promises no order of labels


def _renumbered(comm: MPI.Comm, index_map: IndexMap, is_kept: NDArray) -> tuple[NDArray, int]:
    """Consecutive global numbers for some entities, -1 for the others, and how many are owned."""
    numbers = la.vector(index_map, dtype=np.int64)
    own = np.flatnonzero(is_kept[: index_map.size_local])
    numbers.array[:] = -1
    numbers.array[own] = sum(comm.allgather(len(own))[: comm.rank]) + np.arange(len(own))
    numbers.scatter_forward()
    return numbers.array.copy(), len(own)


def _check_materials(cells: Cells, gluing: Gluing) -> None:
    own = np.broadcast_to(cells.solid[:, None], cells.present.shape)
    gluing.copy(partners := own.copy())
    refuse_any(
        cells.comm,
        cells.tiles.side_centres.reshape(-1, cells.dim)[cells.leaders[own != partners]],
        "Periodic joins fluid to solid on {count} facets, such as the one at {point}. "
        "Cut the period where both sides are of the same kind.",
    )


class FacetNumbering:
    """The facets of the owned cells: first those that this rank owns, then the ghosts.

    A side that a cell does not have counts as its first.

    Attributes:
        first, num_owned: The range of the facets that this rank owns.
        ghosts, ghost_owners: The global numbers of the others, and their ranks.
        local: The local number of each side's facet.
        of_side: The global number of each side's facet.
        owners: The rank that owns each side's facet.
        gluings, motions: The periodic pairs, and what takes the first part of each to the second.
    """

    def __init__(self, cells: Cells, periodic: list[tuple[NDArray, NDArray]]) -> None:
        """Number the facets, gluing each pair of parts of the boundary. Collective."""
        self.cells, self.comm, tiles = cells, cells.comm, cells.tiles
        self.gluings = [Gluing(cells, *pair) for pair in periodic]
        for gluing in self.gluings if tiles.has_solid else ():
            _check_materials(cells, gluing)
        self.motions = [gluing.motion for gluing in self.gluings]
        index_map = tiles.mesh.topology.index_map(cells.dim - 1)
        leaders = tiles.facets.ravel()[cells.leaders]
        is_kept = np.full(index_map.size_local + index_map.num_ghosts, not cells.is_grouped)
        is_kept[leaders] = True
        for gluing in self.gluings:
            is_kept[leaders[gluing.copies]] = False
        numbers, self.num_owned = _renumbered(self.comm, index_map, is_kept)
        ends = np.cumsum(self.comm.allgather(self.num_owned))
        self.first = int(ends[self.comm.rank]) - self.num_owned

        of_side = numbers[leaders]
        for gluing in self.gluings:
            gluing.copy(of_side)
        self.of_side = np.where(cells.present, of_side, of_side[:, :1])
        self.owners = np.searchsorted(ends, self.of_side, side="right")
        remote = self.owners != self.comm.rank
        self.ghosts, positions = np.unique(self.of_side[remote], return_inverse=True)
        self.local = self.of_side - self.first
        self.local[remote] = self.num_owned + positions
        self.ghost_owners = np.searchsorted(ends, self.ghosts, side="right")

    def largest(self, by_side: NDArray) -> NDArray:
        """For each side, the larger of the values ≥ 0 on the sides of its facet. Collective."""
        cells, tiles = self.cells, self.cells.tiles
        leaders = cells.leaders[cells.present]
        values = np.zeros(tiles.facets.size)
        values[leaders] = by_side[cells.present]
        sums = tiles.sum_over_facets(values.reshape(*tiles.facets.shape, 1)).ravel()
        result = np.maximum(values, sums - values)[cells.leaders]
        for gluing in self.gluings:
            gluing.keep_larger(result)
        return result

    @cached_property
    def vertices(self) -> tuple[NDArray, int]:
        """Global numbers for the vertices of each tile, and how many this rank owns. Collective.

        Vertices inside a cell have none. Those that a rotation joins stay apart.
        """
        cells, tiles = self.cells, self.cells.tiles
        index_map = tiles.mesh.topology.index_map(0)
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        is_kept = np.full(len(local), not cells.is_grouped)
        owners, facets = np.nonzero(cells.side_of >= 0)
        is_kept[tiles.vertex_numbers[owners[:, None], tiles.side_vertices[owners, facets]]] = True

        shifted = (gluing.links for gluing in self.gluings if not gluing.motion.is_turn)
        links = np.vstack([np.zeros((0, 2), int), *shifted])
        ends, edges = np.unique(links, return_inverse=True)
        roots = components(len(ends), *edges.reshape(-1, 2).T)
        glued = np.flatnonzero(np.isin(given := index_map.local_to_global(local), ends))
        places = np.searchsorted(ends, given[glued])
        is_kept[glued] = roots[places] == places
        numbers, num_owned = _renumbered(self.comm, index_map, is_kept)
        of_ends = np.full(len(ends), -1)
        of_ends[places] = numbers[glued]
        self.comm.Allreduce(MPI.IN_PLACE, of_ends, MPI.MAX)
        numbers[glued] = of_ends[roots[places]]
        return numbers[tiles.vertex_numbers], num_owned
