"""Join cells that meet at hanging nodes which only the fine cells list.

Such facets match no other, and would become walls. Those that are tagged, or that have their
own copies of nodes, are meant as walls and stay so.
"""

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.collective import format_point
from ...common.notices import warn
from ...common.ragged import ranges
from ..numbering import components
from .checks import NEAR, NEGLIGIBLE, refuse
from .ears import triangulate
from .keys import find, keys_of, multiplicity, scrambled
from .loops import Loops
from .polyhedra import open_edges

_MOST_LEVELS = 32  # of refinement along one edge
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

    def __init__(
        self, x: NDArray, error: float, faces: Loops, tagged: NDArray, is_free: NDArray
    ) -> None:
        """``tagged`` holds the keys of the facets that have a tag. ``is_free`` marks polytopes."""
        self._x, self._error, self._tagged = x, error, tagged
        self._cuts: list[tuple[NDArray, NDArray]] = []
        self.faces, self.changed = faces, np.zeros(0, int)
        if len(loose := self._loose()):
            self._join(loose)
        if x.shape[1] == 3 and is_free.any():
            self._close(is_free)

    def with_inner_vertices(self, loops: Loops) -> Loops:
        """Loops with the hanging nodes on their edges."""
        for cut in self._cuts:
            loops = _inserted(loops, *cut)
        return loops

    def _cut(self, edges: NDArray, inner: NDArray) -> None:
        if len(edges):
            self._cuts.append((edges, inner))
            before, self.faces = self.faces, _inserted(self.faces, edges, inner)
            self.changed = np.r_[self.changed, before.cells[self.faces.sizes > before.sizes]]

    def _join(self, loose: Loops) -> None:
        self._vertices = np.unique(loose.nodes)
        self._tree = _tree(self._x[self._vertices])
        twins = self._vertices[self._tree.query_pairs(self._error, output_type="ndarray")]
        self._has_twin = np.zeros(len(self._x), bool)
        self._has_twin[twins] = True
        if len(twins):
            _warn_of_seams(self._x, loose, twins)
        self._find_inner_vertices(loose)
        if self._cuts:
            loose = self._loose()
        if self._x.shape[1] == 3 and len(loose):
            self._replace_coarse_faces(loose)

    def _close(self, is_free: NDArray) -> None:
        """Where one face of a polyhedron lists a vertex on an edge, make the others list it."""
        for _ in range(_MOST_LEVELS):
            is_open = is_free.copy()
            is_open[self.changed] = True
            edges, cells = open_edges(self.faces[is_open[self.faces.cells]])
            if not len(edges):
                return
            # Each open edge against the ends of the other open edges of its cell
            order = np.argsort(cells, kind="stable")
            edges, cells = np.sort(edges[order], axis=1), cells[order]
            first, last = cells.searchsorted(cells), cells.searchsorted(cells, "right")
            vertex = edges[ranges(first, last - first)].ravel()
            edges = edges.repeat(2 * (last - first), axis=0)
            along, _, is_inside = self._position(edges, vertex)
            if not is_inside.any():
                return
            keys, vertex, along = keys_of(edges[is_inside]), vertex[is_inside], along[is_inside]
            order = np.lexsort((vertex, along, keys))
            keys, vertex = keys[order], vertex[order]
            is_new = np.r_[True, (keys[1:] != keys[:-1]) | (vertex[1:] != vertex[:-1])]
            self._cut(keys[is_new], vertex[is_new])

    def _position(self, edges: NDArray, vertices: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """How far along its edge each vertex is, if it is exactly on its line, and if inside it."""
        x = self._x
        chords, offsets = x[edges[:, 1]] - x[edges[:, 0]], x[vertices] - x[edges[:, 0]]
        length = np.linalg.norm(chords, axis=1)
        along = (offsets * chords).sum(axis=1) / np.where(length > 0, length**2, 1)
        across = np.linalg.norm(offsets - along[:, None] * chords, axis=1)
        room = np.minimum(along, 1 - along) * length
        is_inside = (room > self._error + across) & (across < self._error + NEAR * length)
        is_inside &= (edges != vertices[:, None]).all(axis=1)
        return along, across < self._error + NEGLIGIBLE * length, is_inside

    def _loose(self) -> Loops:
        facets = facets_of(self.faces, self._x.shape[1])
        counts = multiplicity(facets.keys)
        refuse(facets.cells[counts > 2], "has a facet that is shared by three cells or more.")
        return facets[(counts == 1) & ~np.isin(facets.keys, self._tagged)]

    def _find_inner_vertices(self, loose: Loops) -> None:
        x, edges = self._x, np.sort(loose.edges(), axis=1)
        keys, first = np.unique(keys_of(edges), return_index=True)
        edges, cells = edges[first], np.repeat(loose.cells, loose.sizes)[first]
        lengths = np.linalg.norm(x[edges[:, 1]] - x[edges[:, 0]], axis=1)
        edge, near = _pairs(self._tree, x[edges].mean(axis=1), lengths / 2)
        vertex = self._vertices[near]
        along, is_exact, is_inside = self._position(edges[edge], vertex)
        if not is_inside.any():
            return
        # The tip of a sliver is close to the sliver's own edge.
        own = np.repeat(loose.cells, loose.sizes) * len(x) + loose.nodes
        is_inside &= ~np.isin(cells[edge] * len(x) + vertex, own)
        order = np.flatnonzero(is_inside)[np.lexsort((along[is_inside], edge[is_inside]))]
        edge, vertex, is_exact = edge[order], vertex[order], is_exact[order]

        # An edge is cut if each of its pieces is also an edge, or a piece of one, of another cell.
        counts = np.bincount(edge, minlength=len(edges))
        ends = np.cumsum(counts)
        lower = np.insert(vertex, ends - counts, edges[:, 0])
        upper = np.insert(vertex, ends, edges[:, 1])
        is_matched = multiplicity(keys_of(np.c_[lower, upper])) > 1
        is_cut = np.logical_and.reduceat(is_matched, ends - counts + np.arange(len(edges)))[edge]
        self._cut(keys[edge[is_cut]], vertex[is_cut])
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
        is_inside &= gaps < NEAR + (warps / radii)[triangle]
        is_inside &= loose.cells[owners[triangle]] != loose.cells[fine]
        pairs = (owners[triangle] * len(loose) + fine)[is_inside]
        pairs, first = np.unique(pairs, return_index=True)
        return pairs // len(loose), pairs % len(loose), gaps[is_inside][first] < NEGLIGIBLE


def _inserted(loops: Loops, cut: NDArray, inner: NDArray) -> Loops:
    """Loops with a vertex in each cut edge. Its keys ascend, and each runs from its lower end."""
    edges = loops.edges()
    keys = keys_of(edges)
    first, last = cut.searchsorted(keys), cut.searchsorted(keys, "right")
    counts = last - first
    places = ranges(first, counts)
    is_back = np.repeat(edges[:, 0] > edges[:, 1], counts)
    places = np.where(is_back, np.repeat(first + last - 1, counts) - places, places)
    after = np.repeat(np.arange(len(edges)) + 1, counts)
    sizes = loops.sizes + np.add.reduceat(counts, loops.starts)
    return Loops(np.insert(loops.nodes, after, inner[places]), sizes, loops.cells)


def _warn_of_seams(x: NDArray, loose: Loops, twins: NDArray) -> None:
    merged = Loops(components(len(x), *twins.T)[loose.nodes], loose.sizes, loose.cells)
    if len(seams := loose[multiplicity(merged.keys) > 1]):
        warn(
            f"{len(seams)} facets of the mesh lie on others with which they share no nodes, such "
            f"as the one at {format_point(seams.means(x)[0])}. They are boundaries, and no flow "
            "crosses them. Merge the nodes, or tag these facets if they are thin walls."
        )


def _tree(points: NDArray) -> Any:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points)


def _pairs(tree: Any, centres: NDArray, radii: NDArray) -> tuple[NDArray, NDArray]:
    """Each ball with each of the tree's points in it."""
    found = tree.query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(found)), list(map(len, found)))
    return balls, np.fromiter(chain.from_iterable(found), int, len(balls))
