"""A global numbering of the facets in which periodic partners are one."""

from functools import cached_property

import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from ..collective import refuse_any
from .cells import Cells, diameter


def components(count: int, first: NDArray, second: NDArray) -> NDArray:
    """For each node of a graph with some edges, the lowest node that it is connected to."""
    roots = np.arange(count)
    while len(first):
        np.minimum.at(roots, np.maximum(first, second), np.minimum(first, second))
        while ((higher := roots[roots]) != roots).any():
            roots = higher
        is_open = roots[first] != roots[second]
        first, second = roots[first[is_open]], roots[second[is_open]]
    return roots


class FacetNumbering:
    """The facets of the owned cells: first those that this rank owns, then the ghosts.

    Attributes:
        num_owned: The number of facets that this rank owns.
        ghosts: The global numbers of the others.
        local: The local number of each side's facet.
        of_side: The global number of each side's facet.
        owners: The rank that owns each side's facet.
        ghost_owners: The rank that owns each ghost.
    """

    def __init__(self, cells: Cells, periodic: list[tuple[NDArray, NDArray]]) -> None:
        """Number the facets, gluing each pair of sets of sides. Collective."""
        self._cells, self.comm = cells, cells.comm
        index_map = cells.mesh.topology.index_map(cells.dim - 1)
        numbers = la.vector(index_map, dtype=np.int64)
        kept = np.arange(len(numbers.array)) < index_map.size_local
        for _, copies in periodic:
            kept[cells.facets[copies]] = False
        self.num_owned = int(kept.sum())
        ends = np.cumsum(cells.comm.allgather(self.num_owned))
        self.first = int(ends[cells.comm.rank]) - self.num_owned
        numbers.array[kept] = self.first + np.arange(self.num_owned)
        numbers.scatter_forward()

        self.of_side = numbers.array[cells.facets]
        self._glued = [(*pair, _find_partners(cells, *pair)) for pair in periodic]
        for originals, copies, partners in self._glued:
            self.of_side[copies] = self._gathered(self.of_side[originals])[partners]
        self.owners = np.searchsorted(ends, self.of_side, side="right")
        remote = self.owners != cells.comm.rank
        self.ghosts, positions = np.unique(self.of_side[remote], return_inverse=True)
        self.local = self.of_side - self.first
        self.local[remote] = self.num_owned + positions
        self.ghost_owners = np.searchsorted(ends, self.ghosts, side="right")

    @cached_property
    def vertices(self) -> tuple[NDArray, int]:
        """Global numbers for ``side_vertices``, and how many this rank owns. Collective.

        Periodic partners are one.
        """
        cells, topology = self._cells, self._cells.mesh.topology
        of_cell = topology.connectivity(cells.dim, 0).array.reshape(-1, cells.vertices.shape[1])
        local = of_cell[np.arange(cells.count)[:, None, None], cells.side_vertices]
        numbers = topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
        first, last = topology.index_map(0).local_range
        if self._glued:
            links = [
                np.stack([self._gathered(numbers[originals])[partners], numbers[copies]], axis=2)
                for originals, copies, partners in self._glued
            ]
            ends, edges = np.unique(self._gathered(np.vstack(links)), return_inverse=True)
            roots = ends[components(len(ends), *edges.reshape(-1, 2).T)]
            is_glued = np.isin(numbers, ends)
            numbers[is_glued] = roots[np.searchsorted(ends, numbers[is_glued])]
            gone = ends[roots != ends]
            numbers -= np.searchsorted(gone, numbers)
            first, last = (first, last) - np.searchsorted(gone, (first, last))
        return numbers, int(last - first)

    def _gathered(self, own: NDArray) -> NDArray:
        return np.concatenate(self.comm.allgather(own))


def _find_partners(cells: Cells, originals: NDArray, copies: NDArray) -> NDArray:
    """For each of this rank's ``copies``, its partner's place among all ranks' ``originals``."""
    from scipy.spatial import KDTree  # slow to import, and only periodic meshes need it

    comm = cells.comm
    here, there = (
        np.concatenate(comm.allgather(cells.side_corners[sides])) for sides in (originals, copies)
    )
    # The middle of the bounding box gives the translation even if some facets do not match.
    middles = [(part.min(axis=(0, 1)) + part.max(axis=(0, 1))) / 2 for part in (here, there)]
    shift = middles[1] - middles[0]
    # Thin facets, and those far from the origin, match only to the digits of their coordinates.
    rounding = 1e-11 * abs(shift).max() + 8 * np.spacing(max(abs(here).max(), abs(there).max()))

    def nearest(sides: NDArray, candidates: NDArray) -> tuple[NDArray, NDArray]:
        corners = cells.side_corners[sides]
        found = KDTree(candidates.mean(axis=1)).query(corners.mean(axis=1))[1]
        gap = abs(candidates[found] - corners).max(axis=(1, 2))
        return found, gap > 1e-7 * diameter(corners) + rounding

    partners, lonely_copies = nearest(copies, here + shift)
    lonely_originals = nearest(originals, there - shift)[1]
    lonely = [cells.side_centres[copies][lonely_copies]]
    lonely.append(cells.side_centres[originals][lonely_originals])
    refuse_any(
        comm,
        np.vstack(lonely),
        "The periodic sides do not match: {count} facets have no partner, such as the one at "
        "{point}. One side must be a translate of the other, facet for facet.",
    )
    return partners
