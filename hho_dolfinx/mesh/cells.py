"""The cells of the method, which may have any shape.

Each is one tile of the DOLFINx mesh, or on a ``TiledMesh`` a group of them. A *side* is a facet as
one of its cells sees it. Arrays over sides have room for as many as any cell has. Parts of the
mesh are given as masks of tiles, or of the tiles' facets.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.ragged import Groups, batches
from .tiled import TiledMesh
from .tiles import Tiles, diameter


class Cells:
    """The cells that a rank owns.

    Attributes:
        is_grouped: Whether they are groups of tiles.
        numbers: Their places in the mesh as it was given, which no partition changes.
        of_tile: The cell of each tile.
        side_of: The side of its cell that each facet of each tile lies on, or -1.
        corners: The vertex of its cell's reference cell that each vertex of each tile is, or -1.
        side_counts, num_sides: The number of sides of each cell, and the most on any rank.
        present: The sides that each cell has.
        leaders: For each side, one tile's facet on it, as an index into the flattened facets.
            Both neighbours have the same facet. An absent side has that of the cell's first.
        origin: A point at or in each cell.
        mean_size: The side of a cube with the mean volume of a cell.
        typical_size: The same for the geometric mean, which a far field does not dominate.
    """

    def __init__(self, tiles: Tiles, may_group: bool) -> None:
        """Group the tiles, if the mesh has such groups. Collective."""
        self.tiles, self.comm, self.dim, mesh = tiles, tiles.comm, tiles.dim, tiles.mesh
        self.is_grouped = may_group and isinstance(mesh, TiledMesh)
        if self.is_grouped:
            given, self.side_of, leads, self.corners = mesh.grouping
            # Cells follow their tiles, which DOLFINx has ordered for locality.
            numbers, first, inverse = np.unique(given, return_index=True, return_inverse=True)
            order = np.argsort(first)
            self.numbers, self.of_tile = numbers[order], np.argsort(order)[inverse]
        else:
            self.numbers = _given_numbers(tiles)
            self.of_tile, leads = np.arange(tiles.count), np.ones(tiles.facets.shape, dtype=bool)
            self.side_of = np.broadcast_to(np.arange(tiles.num_sides), leads.shape)
            shape = tiles.vertex_numbers.shape
            self.corners = np.broadcast_to(np.arange(shape[1]), shape)
        self.count = len(self.numbers)
        self.global_count = self.comm.allreduce(self.count)
        self.mean_size = (tiles.volume / self.global_count) ** (1 / self.dim)

        logarithms = self.comm.allreduce(np.log(np.bincount(self.of_tile, tiles.volumes)).sum())
        self.typical_size = np.exp(logarithms / self.global_count / self.dim)

        cells, sides = self.of_tile[np.nonzero(leads)[0]], self.side_of[leads]
        self.side_counts = np.bincount(cells, minlength=self.count).astype(np.int32)
        self.num_sides = self.comm.allreduce(int(self.side_counts.max(initial=0)), MPI.MAX)
        self.present = np.arange(self.num_sides) < self.side_counts[:, None]
        leaders = np.zeros(self.present.shape, dtype=np.intp)
        leaders[cells, sides] = np.flatnonzero(leads)
        self.leaders = np.where(self.present, leaders, leaders[:, :1])
        self.measure()

    def measure(self) -> None:
        """Follow the present geometry of the tiles."""
        tiles = self.tiles
        for name in "diameter", "side_diameters":
            vars(self).pop(name, None)
        self.origin, self.volumes = (
            tiles.origin,
            np.bincount(self.of_tile, tiles.volumes, self.count),
        )
        if self.is_grouped:
            moments = tiles.volumes * tiles.vertices.mean(axis=1).T
            sums = [np.bincount(self.of_tile, moment, self.count) for moment in moments]
            self.origin = np.transpose(sums / self.volumes)

    def sides_in(self, mask: NDArray) -> NDArray:
        """The sides that a mask of the tiles' facets holds."""
        return mask.ravel()[self.leaders] & self.present

    @property
    def solid(self) -> NDArray:
        """Those without flow."""
        return np.bincount(self.of_tile, self.tiles.solid, self.count) > 0

    def whole(self, mask: NDArray) -> NDArray:
        """The part of a mask of tiles, or of their facets, that makes up whole cells or sides."""
        if not self.is_grouped:
            return mask
        groups = self.of_tile if mask.ndim == 1 else self._side_numbers
        return mask & ~np.isin(groups, groups[~mask])

    @cached_property
    def tiles_of(self) -> Groups:
        """The tiles of each cell."""
        return Groups(np.arange(self.tiles.count), self.of_tile, self.count)

    @cached_property
    def facets_of(self) -> Groups:
        """The flattened facets of tiles on each of the flattened sides."""
        members = np.flatnonzero(self.side_of >= 0)
        return Groups(members, self._side_numbers.ravel()[members], self.present.size)

    @cached_property
    def diameter(self) -> NDArray:
        """The largest distance between the vertices of each cell."""
        if not self.is_grouped:
            return self.tiles.diameter
        return _diameters(self.tiles_of, self.tiles.vertices)

    @cached_property
    def side_diameters(self) -> NDArray:
        """The same for each side: h_F."""
        corners = self.tiles.side_corners
        return _diameters(self.facets_of, corners.reshape(-1, *corners.shape[2:])).reshape(
            self.present.shape
        )

    @property
    def _side_numbers(self) -> NDArray:
        return np.where(self.side_of < 0, -1, self.of_tile[:, None] * self.num_sides + self.side_of)


def _given_numbers(tiles: Tiles) -> NDArray:
    try:
        return np.asarray(tiles.mesh.topology.original_cell_index[: tiles.count])
    except RuntimeError:  # a submesh has none, so its cells are numbered by where they lie
        centres = np.vstack(tiles.comm.allgather(tiles.vertices.mean(axis=1)))
        last = tiles.comm.scan(tiles.count)
        return np.lexsort(centres.T).argsort()[last - tiles.count : last]


def _diameters(groups: Groups, corners: NDArray) -> NDArray:
    result, each = np.zeros(len(groups.sizes)), corners.shape[1]
    filled = np.flatnonzero(groups.sizes)
    for batch in batches(groups.sizes[filled], lambda size: 3 * (size * each) ** 2):
        points = corners[groups.table(filled[batch])[0]]
        result[filled[batch]] = diameter(points.reshape(len(batch), -1, corners.shape[2]))
    return result
