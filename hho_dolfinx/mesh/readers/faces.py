"""Meshes that list each face once, with the cells on its sides, as finite-volume codes do."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..build.checks import BadCellError, refuse
from ..build.loops import Loops
from ..build.raw import Block, Polyhedra, RawMesh
from ..build.standard import Standard
from .gathering import Part, gathered, grouped, name_groups
from .ordering import ordered

NO_CELL = -1
# The numbers of triangles and of quadrilaterals, and the size of the base.
_SOLIDS = {
    "tetrahedron": (4, 0, 3),
    "pyramid": (4, 1, 4),
    "prism": (2, 3, 3),
    "hexahedron": (0, 6, 4),
}


@dataclass
class FaceMesh:
    """The faces of a 3D mesh, or the edges of a 2D one.

    Attributes:
        faces: Each with the cell that owns it.
        neighbours: The cell on the other side of each face, or ``NO_CELL``.
        patches: The faces that have each name.
        zones: The cells that have each name.
    """

    x: NDArray
    faces: Loops
    neighbours: NDArray
    patches: dict[str, NDArray]
    zones: dict[str, NDArray]

    def __post_init__(self) -> None:
        """Refuse what cannot be indexed."""
        nodes = self.faces.nodes
        if not len(self.faces):
            raise ValueError("it has no cells.")
        if ((nodes < 0) | (nodes >= len(self.x))).any():
            raise ValueError("its faces refer to points that it does not have.")
        if not np.isfinite(self.x).all():
            raise ValueError("some of its coordinates are not finite.")
        if self.faces.cells.min() < 0 or self.neighbours.min() < NO_CELL:
            raise ValueError("its faces refer to cells that it does not have.")

    def sides(self) -> Loops:
        """The faces as their owners have them, and then as their neighbours do."""
        shared = self.faces[self.neighbours != NO_CELL]
        others = Loops(shared.nodes, shared.sizes, self.neighbours[self.neighbours != NO_CELL])
        return Loops.joined([self.faces, others])


def with_cells(mesh: FaceMesh, first_label: int = 0) -> RawMesh:
    """The same mesh by its cells, which are standard ones where their faces make them so."""
    sides = mesh.sides()
    sides = sides[np.argsort(sides.cells, kind="stable")]
    labels, starts, counts = np.unique(sides.cells, return_index=True, return_counts=True)
    find_cells = _polygons if (sides.sizes == 2).all() else _solids
    try:
        parts = [Part(block, labels[at]) for block, at, _ in find_cells(sides, starts, counts)]
    except BadCellError as error:
        raise ValueError(f"its cell {error.cells.min() + first_label} {error}") from None
    raw = gathered(mesh.x, parts)
    assert raw.labels is not None
    facets = {n: [rows for _, rows in mesh.faces[at].by_size()] for n, at in mesh.patches.items()}
    cells = {name: np.flatnonzero(np.isin(raw.labels, at)) for name, at in mesh.zones.items()}
    raw.labels, raw.is_faceted = raw.labels + first_label, True
    return name_groups(raw, facets, cells)


def _polygons(sides: Loops, starts: NDArray, counts: NDArray) -> Iterator[Part]:
    for size, cells in grouped(counts).items():
        edges = sides.nodes.reshape(-1, 2)[starts[cells, None] + np.arange(size)]
        ends, rows = edges.reshape(len(cells), -1), np.arange(len(cells))
        path, is_closed = [ends[:, 0], ends[:, 1]], np.full(len(cells), size > 2)
        is_left = np.ones(ends.shape, bool)
        is_left[:, :2] = False
        for _ in range(size - 1):
            matches = is_left & (ends == path[-1][:, None])
            at = matches.argmax(axis=1)
            is_closed &= matches.any(axis=1)
            is_left[rows, at] = is_left[rows, at ^ 1] = False
            path.append(ends[rows, at ^ 1])
        is_closed &= path.pop() == path[0]
        refuse(sides.cells[starts[cells[~is_closed]]], "is not closed by its edges.")
        shape = {3: "triangle", 4: "quadrilateral"}.get(size, "polygon")
        yield Part(ordered(shape, np.column_stack(path)), cells)


def _solids(sides: Loops, starts: NDArray, counts: NDArray) -> Iterator[Part]:
    triangles, quadrilaterals = (np.add.reduceat(sides.sizes == n, starts) for n in (3, 4))
    is_free = np.ones(len(starts), bool)
    for shape, (threes, fours, base) in _SOLIDS.items():
        count = threes + fours
        alike = (triangles == threes) & (quadrilaterals == fours) & (counts == count)
        if not len(cells := np.flatnonzero(alike)):
            continue
        own = starts[cells, None] + np.arange(count)
        first = own[np.arange(len(cells)), (sides.sizes[own] == base).argmax(axis=1)]
        bottom = sides[first].nodes.reshape(-1, base)
        top = _above(bottom, sides[own.ravel()].edges().reshape(len(cells), -1, 2))
        block = ordered(shape, np.c_[bottom, top[:, :1] if threes == 4 else top])
        # Other polyhedra have the same numbers of faces.
        keys = Standard(shape, 1, block.nodes, cells).loops().keys.reshape(count, -1).T
        fits = (np.sort(keys) == np.sort(sides.keys[own])).all(axis=1)
        is_free[cells[fits]] = False
        yield Part(Block(shape, block.nodes[fits]), cells[fits])
    faces = sides[is_free.repeat(counts)]
    yield Part(Polyhedra(faces.nodes, faces.sizes, counts[is_free]), np.flatnonzero(is_free))


def _above(bottom: NDArray, edges: NDArray) -> NDArray:
    """For each vertex of each cell's base, the other end of the edge that leaves the base."""
    is_low = (edges[..., None] == bottom[:, None, None]).any(axis=3)
    rises = is_low[..., 0] != is_low[..., 1]
    low = np.where(is_low[..., 0], edges[..., 0], edges[..., 1])
    found = ((low[:, None] == bottom[..., None]) & rises[:, None]).argmax(axis=2)
    return np.take_along_axis(edges.sum(axis=2) - low, found, axis=1)
