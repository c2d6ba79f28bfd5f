"""VTK's numbered cell types, which SU2 uses too."""

from collections.abc import Iterator

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from ..build.raw import Block
from .gathering import grouped, rows_by_size
from .ordering import VERTICES, ordered

POLYHEDRON = 42
LAGRANGE_HEXAHEDRON = 72

# The shape and the number of nodes.
FIXED = {
    1: ("point", 1),
    3: ("interval", 2),
    5: ("triangle", 3),
    8: ("quadrilateral", 4),
    9: ("quadrilateral", 4),
    10: ("tetrahedron", 4),
    11: ("hexahedron", 8),
    12: ("hexahedron", 8),
    13: ("prism", 6),
    14: ("pyramid", 5),
    21: ("interval", 3),
    22: ("triangle", 6),
    23: ("quadrilateral", 8),
    24: ("tetrahedron", 10),
    25: ("hexahedron", 20),
    26: ("prism", 15),
    27: ("pyramid", 13),
    28: ("quadrilateral", 9),
    29: ("hexahedron", 27),
    32: ("prism", 18),
    34: ("triangle", 7),
}
_PIXEL_AND_VOXEL = (8, 11)
_ANY_SIZE = {
    2: "point",
    4: "interval",
    7: "polygon",
    68: "interval",
    69: "triangle",
    70: "quadrilateral",
    71: "tetrahedron",
    72: "hexahedron",
    73: "prism",
}
# The degree of a Lagrange cell, by its number of nodes.
_DEGREES = {
    "triangle": {(k + 1) * (k + 2) // 2: k for k in range(3, 11)},
    "quadrilateral": {(k + 1) ** 2: k for k in range(3, 11)},
    "tetrahedron": {(k + 1) * (k + 2) * (k + 3) // 6: k for k in range(3, 11)},
    "hexahedron": {(k + 1) ** 3: k for k in range(3, 11)},
}


def vtk_blocks(
    types: NDArray, nodes: NDArray, starts: NDArray, sizes: NDArray, before_vtk_9: bool = False
) -> Iterator[tuple[Block, NDArray]]:
    """The blocks of all cells but polyhedra, each with the places of its cells."""
    for kind, cells in grouped(types).items():
        if kind != POLYHEDRON:
            for which, rows in rows_by_size(nodes, starts[cells], sizes[cells]):
                if kind == LAGRANGE_HEXAHEDRON and before_vtk_9:
                    _swap_last_edges(rows)
                yield _block(kind, rows), cells[which]


def _block(kind: int, rows: NDArray) -> Block:
    width = rows.shape[1]
    shape, size = FIXED.get(kind, (_ANY_SIZE.get(kind, ""), width))
    if not shape or size != width:
        raise ValueError(f"it has unsupported cells (VTK type {kind} with {width} nodes).")
    if kind in _PIXEL_AND_VOXEL:
        return ordered(shape, rows[:, VERTICES[shape]])
    if kind == 4 and width != 2:
        raise ValueError("it has unsupported cells (lines of several segments).")
    return lagrange_block(shape, rows) if kind in _ANY_SIZE else ordered(shape, rows)


def lagrange_block(shape: str, rows: NDArray) -> Block:
    """Cells of any degree, from rows in VTK's order."""
    if shape == "interval":  # a curve can only be a facet, so its ends are enough
        return ordered(shape, rows[:, :2])
    width = rows.shape[1]
    if degree := _DEGREES.get(shape, {}).get(width):
        return Block(shape, rows[:, cell_perm_vtk(CellType[shape], width)], degree)
    return ordered(shape, rows)


def _swap_last_edges(rows: NDArray) -> None:
    """VTK 9 exchanged the last two edges of its Lagrange hexahedron."""
    inner = round(rows.shape[1] ** (1 / 3)) - 2
    edges = 8 + 10 * inner + np.arange(2 * inner)
    rows[:, edges] = rows[:, np.roll(edges, inner)]
