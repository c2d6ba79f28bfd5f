"""The straight cell that has the vertices of a curved one."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .build.nodes import lagrange, weights_at
from .cells import Cells

SHAPES = {
    2: {3: "triangle", 4: "quadrilateral"},
    3: {4: "tetrahedron", 5: "pyramid", 6: "prism", 8: "hexahedron"},
}


def straightening(cells: Cells) -> tuple[NDArray, NDArray]:
    """Two displacements of each node of each tile, which are zero in polygons and polyhedra.

    The first takes it to its place in the cell of order 1 with the same vertices. A hexahedron is
    then still twisted if its faces are warped, and the second makes its three middle surfaces flat.
    """
    tiles = cells.tiles
    unbend, untwist = np.zeros(tiles.nodes.shape), np.zeros(tiles.nodes.shape)
    to_nodes = tiles.element.interpolation_matrix  # the identity, but for serendipity cells
    for shape, members, at, vertices in standard_cells(cells, tiles.element.points):
        unbend[members] = to_nodes @ weights_at(shape, 1, at) @ vertices - tiles.nodes[members]
        if shape == "hexahedron":
            untwist[members] = -to_nodes @ _twist(vertices, at)
    return unbend, untwist


def standard_cells(
    cells: Cells, points: NDArray
) -> Iterator[tuple[str, NDArray, NDArray, NDArray]]:
    """Tiles that lie alike in cells of one shape, with some of their points in that reference cell.

    The last array has the vertices of each tile's cell, relative to the tile's origin.
    """
    tiles, corners = cells.tiles, cells.corners
    counts = np.zeros(cells.count, dtype=int)
    np.maximum.at(counts, cells.of_tile, corners.max(axis=1) + 1)
    vertices = np.zeros((cells.count, 2**cells.dim, cells.dim))
    vertices[cells.of_tile[:, None], corners] = tiles.vertices
    mixes = weights_at(tiles.type.name, 1, points)
    keys = np.column_stack([counts[cells.of_tile], corners])
    patterns, kinds = np.unique(keys, axis=0, return_inverse=True)
    for kind, (count, *own) in enumerate(patterns):
        if count:
            shape, members = SHAPES[cells.dim][count], np.flatnonzero(kinds == kind)
            relative = vertices[cells.of_tile[members], :count] - tiles.origin[members, None]
            yield shape, members, mixes @ lagrange(shape, 1).points[own], relative


def _twist(vertices: NDArray, at: NDArray) -> NDArray:
    """The part of each term ξᵢξⱼ of a trilinear map that is normal to the axes i and j."""
    signs, centred = 2 * lagrange("hexahedron", 1).points.T - 1, 2 * at.T - 1
    axes, twist = signs @ vertices, np.zeros((len(vertices), *at.shape))
    for i, j in combinations(range(3), 2):
        normals = np.cross(axes[:, i], axes[:, j])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        heights = ((signs[i] * signs[j] / 8) @ vertices * normals).sum(axis=1, keepdims=True)
        twist += (centred[i] * centred[j])[:, None] * (heights * normals)[:, None]
    return twist
