"""Join cells that meet at hanging nodes which only the fine cells list.

Such facets match no other, and would become walls. Those that are tagged, or that have their
own copies of nodes, are meant as walls and stay so.
"""

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.ragged import ranges
from .checks import NEGLIGIBLE, refuse
from .ears import triangulate
from .keys import find, keys_of, multiplicity, scrambled
from .loops import Loops

_NEAR = 1e-5  # of a facet's size: text files may have only six digits
_MISMATCH = (
    "touches another cell, but their facets do not match and cannot be joined. "
    "Make the mesh conforming there, or tag these facets if they are walls."
)


def facets_of(faces: Loops, dim: int) -> Loops:
    """The facets of cells that are given by their faces. A 2D cell is its only face."""
    return faces if dim == 3 else Loops.of(faces.edges(), np.repeat(faces.cells, faces.sizes))


class Joints:
    """The vertices that lie inside edges, and the faces that lie inside faces.

    Attributes:
        faces: The faces of all cells, now conforming.
        changed: The cells that have new vertices or faces.
    """

    def __init__(self, x: NDArray, error: float, faces: Loops, tagged: NDArray) -> None:
        """``tagged`` holds the keys of the facets that have a tag."""
        self._x, self._error, self._tagged = x, error, tagged
        self._edges, self._inner = np.zeros(0, np.uint64), np.zeros(0, int)
        self.faces, self.changed = faces, np.zeros(0, int)
        loose = self._loose()
        if not len(loose):
            return
        self._vertices = np.unique(loose.nodes)
        self._tree = _tree(x[self._vertices])
        self._has_twin = np.zeros(len(x), bool)
        self._has_twin[self._vertices[self._tree.query_pairs(error, output_type="ndarray")]] = True
        self._find_inner_vertices(loose)
        if len(self._edges):
            self.faces = self.with_inner_vertices(faces)
            self.changed = faces.cells[self.faces.sizes > faces.sizes]
            loose = self._loose()
        if x.shape[1] == 3 and len(loose):
            self._replace_coarse_faces(loose)

    def with_inner_vertices(self, loops: Loops) -> Loops:
        """Loops with the hanging nodes on their edges."""
        edges = loops.edges()
        keys = keys_of(edges)
        first, last = self._edges.searchsorted(keys), self._edges.searchsorted(keys, "right")
        counts = last - first
        places = ranges(first, counts)
        is_back = np.repeat(edges[:, 0] > edges[:, 1], counts)
        places = np.where(is_back, np.repeat(first + last - 1, counts) - places, places)
        after = np.repeat(np.arange(len(edges)) + 1, counts)
        sizes = loops.sizes + np.add.reduceat(counts, loops.starts)
        return Loops(np.insert(loops.nodes, after, self._inner[places]), sizes, loops.cells)

    def _loose(self) -> Loops:
        facets = facets_of(self.faces, self._x.shape[1])
        counts = multiplicity(facets.keys)
        refuse(facets.cells[counts > 2], "has a facet that is shared by three cells or more.")
        return facets[(counts == 1) & ~np.isin(facets.keys, self._tagged)]

    def _find_inner_vertices(self, loose: Loops) -> None:
        x, edges = self._x, np.sort(loose.edges(), axis=1)
        keys, first = np.unique(keys_of(edges), return_index=True)
        edges, cells = edges[first], np.repeat(loose.cells, loose.sizes)[first]
        chords = x[edges[:, 1]] - x[edges[:, 0]]
        lengths = np.linalg.norm(chords, axis=1)
        edge, near = _pairs(self._tree, x[edges].mean(axis=1), lengths / 2)
        vertex, length = self._vertices[near], lengths[edge]
        offsets = x[vertex] - x[edges[edge, 0]]
        along = (offsets * chords[edge]).sum(axis=1) / np.where(length > 0, length**2, 1)
        across = np.linalg.norm(offsets - along[:, None] * chords[edge], axis=1)
        room = np.minimum(along, 1 - along) * length
        is_inside = (room > self._error + across) & (across < self._error + _NEAR * length)
        if not is_inside.any():
            return
        # The tip of a sliver is close to the sliver's own edge.
        own = np.repeat(loose.cells, loose.sizes) * len(x) + loose.nodes
        is_inside &= ~np.isin(cells[edge] * len(x) + vertex, own)
        order = np.flatnonzero(is_inside)[np.lexsort((along[is_inside], edge[is_inside]))]
        is_exact = (across < self._error + NEGLIGIBLE * length)[order]
        edge, vertex = edge[order], vertex[order]

        # An edge is cut if each of its pieces is also an edge, or a piece of one, of another cell.
        counts = np.bincount(edge, minlength=len(edges))
        ends = np.cumsum(counts)
        lower = np.insert(vertex, ends - counts, edges[:, 0])
        upper = np.insert(vertex, ends, edges[:, 1])
        is_matched = multiplicity(keys_of(np.c_[lower, upper])) > 1
        is_cut = np.logical_and.reduceat(is_matched, ends - counts + np.arange(len(edges)))[edge]
        self._edges, self._inner = keys[edge[is_cut]], vertex[is_cut]
        if x.shape[1] == 2:
            is_slit = np.zeros(len(edges), bool)
            is_slit[edge[self._has_twin[np.c_[edges[edge], vertex]].any(axis=1)]] = True
            refuse(cells[edge[is_exact & ~is_cut & ~is_slit[edge]]], _MISMATCH)

    def _replace_coarse_faces(self, loose: Loops) -> None:
        coarse, fine, is_exact = self._overlaps(loose)
        # Fine faces make up a coarse one if their inner edges cancel, and leave its own.
        rims = np.bitwise_xor.reduceat(scrambled(keys_of(loose.edges())), loose.starts)
        left = rims.copy()
        is_smaller = self._areas[fine] < self._areas[coarse]
        np.bitwise_xor.at(left, coarse[is_smaller], rims[fine[is_smaller]])
        is_joined = is_smaller & (left[coarse] == 0)
        is_settled = np.logical_or.reduceat(self._has_twin[loose.nodes], loose.starts)
        is_settled[coarse[is_joined]] = is_settled[fine[is_joined]] = True
        refuse(loose.cells[coarse[is_exact & ~is_settled[coarse] & ~is_settled[fine]]], _MISMATCH)
        if is_joined.any():
            old, new = loose[coarse[is_joined]], loose[fine[is_joined]]
            kept = self.faces[~np.isin(self.faces.keys, old.keys)]
            self.faces = Loops.joined([kept, Loops(new.nodes, new.sizes, old.cells)])
            self.changed = np.r_[self.changed, old.cells]

    def _overlaps(self, loose: Loops) -> tuple[NDArray, NDArray, NDArray]:
        """Pairs of faces with a point of the second in the first, and whether it is exactly so."""
        triangles, owners = triangulate(self._x, loose)
        corners, starts = self._x[triangles], find(np.arange(len(loose)), owners)
        axes = corners[:, 1:] - corners[:, :1]
        normals = np.cross(axes[:, 0], axes[:, 1])
        areas = np.linalg.norm(normals, axis=1)
        self._areas = np.add.reduceat(areas, starts)
        normals /= areas[:, None]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        heights = ((corners - corners[starts[owners], :1]) * normals[starts[owners], None]).sum(2)
        warps = np.maximum.reduceat(abs(heights).max(axis=1), starts)[owners]

        largest = np.lexsort((-areas, owners))[starts]
        triangle, fine = _pairs(_tree(centres[largest]), centres, 1.01 * radii + warps)
        frames = np.linalg.inv(np.concatenate([axes, normals[:, None]], axis=1))
        offsets = centres[largest[fine]] - corners[triangle, 0]
        u, v, height = np.einsum("pi,pij->jp", offsets, frames[triangle])
        gaps = (abs(height) - self._error) / radii[triangle]
        is_inside = np.minimum.reduce([u, v, 1 - u - v]) > -NEGLIGIBLE
        is_inside &= gaps < _NEAR + (warps / radii)[triangle]
        is_inside &= loose.cells[owners[triangle]] != loose.cells[fine]
        pairs = (owners[triangle] * len(loose) + fine)[is_inside]
        pairs, first = np.unique(pairs, return_index=True)
        return pairs // len(loose), pairs % len(loose), gaps[is_inside][first] < NEGLIGIBLE


def _tree(points: NDArray) -> Any:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points)


def _pairs(tree: Any, centres: NDArray, radii: NDArray) -> tuple[NDArray, NDArray]:
    """Each ball with each of the tree's points in it."""
    found = tree.query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(found)), list(map(len, found)))
    return balls, np.fromiter(chain.from_iterable(found), int, len(balls))
