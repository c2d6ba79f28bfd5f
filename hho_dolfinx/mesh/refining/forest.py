"""The cells of a gathered mesh as leaves, with the groups that they hand on to their children."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.collective import rounding
from ..build.checks import NEGLIGIBLE, size_of
from ..build.keys import keys_of
from ..build.nodes import lagrange, weights_at
from ..build.tiling import Tiling
from ..motions import Motion
from ..straight_cells import SHAPES, lattice
from .leaves import Leaves, fresh_keys
from .patterns import corners, entities, holding_facet

_MOST_FACETS = 6


class Pedigree(NamedTuple):
    """What a mesh with hanging nodes keeps for its next refinement. Its cells follow the parts."""

    parts: list[Leaves]
    periods: list[Motion]


@dataclass
class Forest:
    """Leaves, and the groups of the mesh that they came from.

    Attributes:
        cell_groups: For each tag, a mask of that mesh's cells.
        facet_groups: For each tag, a mask of their facets.
        others: For each (dimension, tag) of vertices or edges in 3D, their vertices' keys.
    """

    parts: list[Leaves]
    cell_groups: dict[int, NDArray]
    facet_groups: dict[int, NDArray]
    others: dict[tuple[int, int], NDArray]
    names: dict[str, tuple[int, int]]


class Roots:
    """The standard cells that some tiles make up.

    Attributes:
        of_tile: The cell of each tile.
        keys: That of each node of the tiling, if it is a vertex of a cell.
        has_moved: Whether the geometry is no longer that of the pedigree.
    """

    def __init__(
        self, tiling: Tiling, counts: NDArray, places: NDArray, pedigree: Pedigree | None
    ) -> None:
        """``counts`` and ``places`` say how tiles lie in their cells, as ``Cells`` has them."""
        self._tiling, self._places, dim = tiling, places, tiling.x.shape[1]
        self._vertices = tiling.tiles[:, : places.shape[1]]
        self.of_tile = np.arange(len(places)) if tiling.grouping is None else tiling.grouping.cells
        self._members = {SHAPES[dim][n]: np.flatnonzero(counts == n) for n in np.unique(counts)}
        self._holders = np.zeros((len(places), len(entities(tiling.shape, -2))), int)
        for shape, members in self._members.items():
            points = lattice(shape)[places[members]][:, entities(tiling.shape, -2)]
            self._holders[members] = holding_facet(shape, points)

        self.keys, self.has_moved = fresh_keys(np.arange(len(tiling.x))), False
        self.parts = [] if pedigree is None else self._inherited(pedigree.parts)
        if not self.parts:
            for order in range(1, tiling.order + 1):  # tiles may have a higher one than their cells
                self.parts = [self._sampled(shape, order) for shape in sorted(self._members)]
                if all(map(self._fits, self.parts)):
                    break

    def forest(self) -> Forest:
        """These cells and their groups."""
        tiling, dim = self._tiling, self._tiling.x.shape[1]
        forest = Forest(self.parts, {}, {}, {}, tiling.names)
        facets = keys_of(self._vertices[:, entities(tiling.shape, -2)])
        for (own, tag), rows in tiling.groups.items():
            if own == dim:
                forest.cell_groups[tag] = self.cells(
                    np.isin(keys_of(self._vertices), keys_of(rows))
                )
            elif own == dim - 1:
                forest.facet_groups[tag] = self.facets(np.isin(facets, keys_of(rows)))
            else:
                forest.others[own, tag] = self.keys[rows]
        return forest

    def cells(self, by_tile: NDArray) -> NDArray:
        """For each cell, the largest value of its tiles."""
        result = np.zeros((self.of_tile.max() + 1, *by_tile.shape[1:]), by_tile.dtype)
        np.maximum.at(result, self.of_tile, by_tile)
        return result

    def facets(self, mask: NDArray) -> NDArray:
        """From a mask of the tiles' facets to one of the cells'."""
        result = np.zeros((self.of_tile.max() + 1, _MOST_FACETS), bool)
        tiles, facets = np.nonzero(mask & (self._holders >= 0))
        result[self.of_tile[tiles], self._holders[tiles, facets]] = True
        return result

    def _inherited(self, parts: list[Leaves]) -> list[Leaves]:
        """The cells as the last refinement left them, unless the user has moved the mesh since."""
        found, start, tiling = [], 0, self._tiling
        for part in parts:
            origins = np.arange(start, start := start + len(part))
            members, count = self._members[part.shape], part.lattice_keys.shape[1]
            tiles, own = np.nonzero(self._places[members] < count)
            at = self.of_tile[members[tiles]] - origins[0], self._places[members[tiles], own]
            vertices, is_corner = self._vertices[members[tiles], own], at[1] < part.keys.shape[1]
            self.keys[vertices] = part.lattice_keys[(*at, 0)]
            before = part.nodes[at[0][is_corner], at[1][is_corner]]
            gap = abs(before - tiling.x[vertices[is_corner]]).max()
            self.has_moved |= gap > NEGLIGIBLE * np.ptp(tiling.x, axis=0).max()
            facets = np.tile(np.arange(part.facets.shape[1]), (len(part), 1))
            found.append(replace(part, keys=part.keys[..., :1], origins=origins, facets=facets))
        return [] if self.has_moved else found

    def _sampled(self, shape: str, order: int) -> Leaves:
        """Take each node from the tile that it lies in."""
        tiling, points, count = self._tiling, lagrange(shape, order).points, len(corners(shape))
        cells = np.unique(self.of_tile[self._members[shape]])
        nodes = np.zeros((len(cells), *points.shape))
        vertices = np.zeros((len(cells), count), int)
        for members, places in self._alike(shape):
            rows, own = (
                np.searchsorted(cells, self.of_tile[members])[:, None],
                lattice(shape)[places],
            )
            inner = points
            if tiling.grouping is not None:
                inner = (points - own[0]) @ np.linalg.inv(own[1:] - own[0])
            held = np.flatnonzero((weights_at(tiling.shape, 1, inner) >= 0).all(axis=1))
            weights = weights_at(tiling.shape, tiling.order, inner[held])
            nodes[rows, held] = weights @ tiling.x[tiling.tiles[members]]
            vertices[rows, places[places < count]] = self._vertices[members][:, places < count]
        nodes[:, :count] = tiling.x[vertices]
        facets = np.tile(np.arange(len(entities(shape, -2))), (len(cells), 1))
        return Leaves(shape, order, nodes, self.keys[vertices, None], cells, facets)

    def _fits(self, part: Leaves) -> bool:
        tiling = self._tiling
        mixes = weights_at(tiling.shape, 1, lagrange(tiling.shape, tiling.order).points)
        for members, places in self._alike(part.shape):
            own = part[np.searchsorted(part.origins, self.of_tile[members])]
            gaps = own.at(mixes @ lattice(part.shape)[places]) - tiling.x[tiling.tiles[members]]
            if (
                abs(gaps).max(axis=(1, 2)) > rounding(own.nodes) + NEGLIGIBLE * size_of(own.nodes)
            ).any():
                return False
        return True

    def _alike(self, shape: str) -> list[tuple[NDArray, NDArray]]:
        """The tiles that lie alike in cells of a shape, and where."""
        members = self._members[shape]
        patterns, kinds = np.unique(self._places[members], axis=0, return_inverse=True)
        return [(members[kinds == kind], places) for kind, places in enumerate(patterns)]
