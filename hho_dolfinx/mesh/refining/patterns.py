"""How reference cells and their facets divide, in terms of their *lattice*.

That is the nodes of order 2: the vertices, and the middles of edges, quadrilaterals and boxes.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from ..build.nodes import lagrange
from ..straight_cells import lattice

type Children = list[tuple[str, NDArray]]
"""The shape of each child, and its vertices in the parent's reference cell."""

_ROUND = [0, 1, 3, 2]  # Basix's vertices of a quadrilateral, going round it
DIAGONALS = np.array([(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)])
"""The three pairs of opposite edges of a tetrahedron."""


def corners(shape: str) -> NDArray:
    """The vertices of a reference cell."""
    return np.asarray(lagrange(shape, 1).points)


def entities(shape: str, dim: int) -> list[list[int]]:
    """The vertices of its edges, or of its faces. Its facets have the dimension −2."""
    return basix.topology(basix.CellType[shape])[dim]


def index_in_lattice(shape: str, points: NDArray) -> NDArray:
    """The place of each point in the lattice, or -1."""
    is_same = (abs(points[..., None, :] - lagrange(shape, 2).points) < 1e-9).all(axis=-1)
    return np.where(is_same.any(axis=-1), is_same.argmax(axis=-1), -1)


def holding_facet(shape: str, points: NDArray) -> NDArray:
    """For each set of reference points, the facet that holds them all, or -1."""
    normals = np.asarray(basix.cell.facet_outward_normals(basix.CellType[shape]))
    levels = (corners(shape) @ normals.T).max(axis=0)
    is_on = (abs(points @ normals.T - levels) < 1e-9).all(axis=-2)
    return np.where(is_on.any(axis=-1), is_on.argmax(axis=-1), -1)


def bisection(shape: str, edge: int) -> Children:
    """The two halves of a simplex that share the middle of an edge."""
    halves, ends = np.array([corners(shape)] * 2), entities(shape, 1)[edge]
    halves[[0, 1], ends] = corners(shape)[ends].mean(axis=0)
    return [(shape, half) for half in halves]


def division(shape: str, variant: int) -> Children:
    """The children that meet at the middles of edges.

    The variant has a bit for each axis of a box or prism that is divided. For a tetrahedron it is
    the row of ``DIAGONALS`` about which the inner children lie.
    """
    own = corners(shape)
    if shape in ("quadrilateral", "hexahedron"):
        counts = 1 + (variant >> np.arange(own.shape[1]) & 1)
        return [(shape, (own + start) / counts) for start in np.ndindex(*counts)]
    if shape == "prism":
        triangles = division("triangle", 0) if variant & 3 else [("", corners("triangle"))]
        layers = [(0, 0.5), (0.5, 1)] if variant & 4 else [(0, 1)]
        return [
            (shape, np.column_stack([np.vstack([base, base]), np.repeat(ends, 3)]))
            for (_, base), ends in product(triangles, layers)
        ]
    middles = (own[:, None] + own) / 2
    children = [(shape, child) for child in middles]
    if shape == "triangle":
        return [*children, (shape, middles[[1, 0, 0], [2, 2, 1]])]
    if shape == "tetrahedron":
        a, b, c, d = DIAGONALS[variant]
        ring = [middles[a, c], middles[a, d], middles[b, d], middles[b, c]]
        inner = [[middles[a, b], middles[c, d], ring[i - 1], ring[i]] for i in range(4)]
        return children + [(shape, _right_handed(np.array(child))) for child in inner]
    centre, sides = middles[0, 3], [(0, 1), (1, 3), (3, 2), (2, 0)]
    wedges = [[centre, middles[a, b], middles[a, 4], middles[b, 4]] for a, b in sides]
    children.append((shape, np.vstack([middles[[0, 2, 1, 3], 4], centre])))
    return children + [("tetrahedron", _right_handed(np.array(child))) for child in wedges]


def _right_handed(vertices: NDArray) -> NDArray:
    return vertices if np.linalg.det(vertices[1:] - vertices[0]) > 0 else vertices[[1, 0, 2, 3]]


class Piece(NamedTuple):
    """A facet, or a part of it that a finer neighbour may have as its own facet.

    Attributes:
        loop: Its vertices in the lattice, going round it.
        middles: The same for the middle of each of its edges, or -1 if that is no lattice point.
        within: The larger pieces that hold it.
        share: Its part of the facet's area.
    """

    facet: int
    loop: NDArray
    middles: NDArray
    within: list[int]
    share: float


@cache
def pieces(shape: str) -> list[Piece]:
    """Those of all facets. The whole facets come first."""
    facets, found = entities(shape, -2), []
    parts: list[tuple[int, NDArray, float]] = []
    for facet, vertices in enumerate(facets):
        parts += [
            (facet, mixes @ corners(shape)[vertices], share)
            for mixes, share in _parts(len(vertices))
        ]
    parts.sort(key=lambda part: -part[2])
    for facet, points, share in parts:
        within = [
            number
            for number, (other, larger, its_share) in enumerate(parts)
            if other == facet
            and its_share > share
            and (larger.min(axis=0) <= points.min(axis=0)).all()
            and (larger.max(axis=0) >= points.max(axis=0)).all()
        ]
        middles = index_in_lattice(shape, (points + np.roll(points, -1, axis=0)) / 2)
        found.append(Piece(facet, index_in_lattice(shape, points), middles, within, share))
    return found


def _parts(size: int) -> list[tuple[NDArray, float]]:
    """The weights of a facet's vertices in those of each piece, and its share."""
    if size == 2:
        return [(np.eye(2), 1), *(((np.eye(2) + end) / 2, 1 / 2) for end in np.eye(2))]
    shape, order = ("triangle", [0, 1, 2]) if size == 3 else ("quadrilateral", _ROUND)
    variants = [0] if size == 3 else [1, 2, 3]
    families = [[(shape, corners(shape))], *(division(shape, each) for each in variants)]
    element = lagrange(shape, 1)
    return [
        (element.tabulate(0, points[order])[0, :, :, 0].round(9), 1 / len(family))
        for family in families
        for _, points in family
    ]


@cache
def short_edges(shape: str) -> tuple[NDArray, NDArray]:
    """The edges of pieces whose middles are no lattice points, and the axes of each."""
    ends = [
        np.column_stack([piece.loop, np.roll(piece.loop, -1)])[piece.middles < 0]
        for piece in pieces(shape)
    ]
    edges = np.unique(np.sort(np.vstack(ends)), axis=0)
    points = lattice(shape)
    return edges, abs(points[edges[:, 0]] - points[edges[:, 1]]) > 1e-9
