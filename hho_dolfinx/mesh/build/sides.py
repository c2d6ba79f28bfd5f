"""The sides of cells, and the facets of tiles that make them up."""

import basix
import numpy as np
from numpy.typing import NDArray

from ...common.ragged import ranges
from .checks import NEGLIGIBLE, refuse
from .ears import triangulate
from .hanging import facets_of
from .keys import find, keys_of
from .loops import Loops
from .standard import SIMPLEX
from .validation import Validation


class Sides:
    """The distinct facets of the cells, each cut once into *pieces*, which are facets of tiles.

    Attributes:
        x: The coordinates, with those of the centres that some faces are cut about.
    """

    def __init__(self, validation: Validation) -> None:
        """Match the facets, and cut them."""
        self._dim, facets = validation.dim, facets_of(validation.faces, validation.dim)
        # Where a standard cell has a say, its view of a face comes first.
        order = np.lexsort((validation.is_free[facets.cells], facets.keys))
        keys, cells = facets.keys[order], facets.cells[order]
        is_first = np.r_[True, keys[1:] != keys[:-1]]
        self.neighbours = np.c_[cells[:-1], cells[1:]][~is_first[1:]]
        refuse(self.neighbours[np.equal(*self.neighbours.T), 0], "has the same face twice.")
        self._keys, distinct = keys[is_first], facets[order[is_first]]
        if self._dim == 2:
            self.x = validation.x
            self.pieces, self._owners = distinct.nodes.reshape(-1, 2), np.arange(len(distinct))
        else:
            self.x, self.pieces, self._owners = _triangles(validation, distinct)
        self._counts = np.bincount(self._owners)
        self._starts = np.cumsum(self._counts) - self._counts

    def pieces_of(self, keys: NDArray) -> tuple[NDArray, NDArray]:
        """The pieces of those of some facets that exist, and how many each has."""
        found = find(keys, self._keys)
        found = found[found >= 0]
        return ranges(self._starts[found], self._counts[found]), self._counts[found]

    def on(self, tiles: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
        """The ``sides`` and ``leads`` of a grouping."""
        facets = basix.topology(basix.CellType[SIMPLEX[self._dim]])[-2]
        keys = np.column_stack([keys_of(tiles[:, facet]) for facet in facets])
        pieces = find(keys, keys_of(self.pieces))
        at = np.nonzero(pieces >= 0)
        owners, count = self._owners[pieces[at]], len(self._keys)
        pairs, places = np.unique(cells[at[0]] * count + owners, return_inverse=True)
        sides, leads = np.full(keys.shape, -1, np.int32), np.zeros(keys.shape, bool)
        sides[at] = places - np.searchsorted(pairs, cells[at[0]] * count)
        leads[at] = pieces[at] == self._starts[owners]
        is_whole = np.bincount(places) == self._counts[pairs % count]
        refuse(pairs[~is_whole] // count, "overlaps another cell.")
        return sides, leads


def _triangles(validation: Validation, faces: Loops) -> tuple[NDArray, NDArray, NDArray]:
    """``x`` with new centres, the triangles of faces, and the face of each, in ascending order."""
    x, is_free = validation.x, validation.is_free[faces.cells]
    by_ears, found = is_free.copy(), []
    if len(chosen := np.flatnonzero(np.isin(faces.keys, validation.centred))):
        centres, is_seen = _centres(x, faces[chosen])
        chosen = chosen[is_seen]
        owners = faces[chosen].owners()
        found.append((np.c_[len(x) + owners, faces[chosen].edges()], chosen[owners]))
        x, by_ears[chosen] = np.vstack([x, centres[is_seen]]), False
    triangles, owners = triangulate(x, faces[by_ears])
    found.append((triangles, np.flatnonzero(by_ears)[owners]))
    for chosen, rows in faces[~is_free].by_size():  # a fan, as standard cells cut their faces
        first, size = rows.argmin(axis=1)[:, None], rows.shape[1]
        for step in range(1, size - 1):
            fan = np.take_along_axis(rows, (first + np.array([0, step, step + 1])) % size, axis=1)
            found.append((fan, np.flatnonzero(~is_free)[chosen]))
    triangles, owners = map(np.concatenate, zip(*found, strict=True))
    # The largest triangle of a face comes first and leads it, for a needle has no sure normal.
    axes = x[triangles[:, 1:]] - x[triangles[:, :1]]
    order = np.lexsort((-np.linalg.norm(np.cross(axes[:, 0], axes[:, 1]), axis=1), owners))
    return x, triangles[order], owners[order]


def _centres(x: NDArray, faces: Loops) -> tuple[NDArray, NDArray]:
    """The centroid of each face, and whether it sees all edges from inside."""
    owners, ends = faces.owners(), x[faces.edges()]
    normals = faces.area_vectors(x)[owners]

    def areas(centres: NDArray) -> NDArray:
        spokes = ends - centres[owners, None]
        return (np.cross(spokes[:, 0], spokes[:, 1]) * normals).sum(axis=1)

    means = faces.means(x)
    weights = areas(means)
    totals = np.add.reduceat(weights, faces.starts)
    moments = np.add.reduceat(weights[:, None] * (ends - means[owners, None]).sum(1), faces.starts)
    centres = means + moments / np.where(totals > 0, 3 * totals, 1)[:, None]
    return centres, np.minimum.reduceat(areas(centres), faces.starts) > NEGLIGIBLE * totals
