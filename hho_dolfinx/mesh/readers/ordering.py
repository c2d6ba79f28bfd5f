"""Put the nodes of cells in Basix's order.

All of these formats list the vertices first, going round the base and then round the top. They
differ in the other nodes of a quadratic cell, each of which is written here as the vertices that
it lies between: "01" is the middle of an edge, and "0123" the centre of a face.
"""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from ..build.nodes import Placed, blended_edges, lagrange, numbered
from ..build.raw import Block, Polyhedra

MISSING = -1  # a node that a serendipity cell lacks

# Where a file has each of Basix's vertices.
VERTICES = {
    "point": [0],
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}

VTK_NODES = {
    "interval": "01",
    "triangle": "01 12 20 012",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34 0123",
    "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
}


@cache
def _topology(shape: str) -> list[list[list[int]]]:
    return basix.topology(basix.CellType[shape])


@cache
def _quadratic_nodes(shape: str) -> list[set[int]]:
    """The vertices that each node of Basix's quadratic cell lies between."""
    sizes = (1, 2, 4, 8)  # triangles and all solids but the hexahedron have no node inside
    return [
        set(e)
        for size, es in zip(sizes, _topology(shape), strict=False)
        for e in es
        if len(e) == size
    ]


def dimension(block: Block | Polyhedra) -> int:
    """That of its cells."""
    if isinstance(block, Polyhedra):
        return 3
    return 2 if block.shape == "polygon" else len(_topology(block.shape)) - 1


def vertices(block: Block) -> NDArray:
    """A row for each cell."""
    return block.nodes if block.shape == "polygon" else block.nodes[:, : len(VERTICES[block.shape])]


def ordered(shape: str, nodes: NDArray, others: dict[str, str] = VTK_NODES) -> Block:
    """A block of linear or quadratic cells, from rows in the order of a file."""
    nodes, width = nodes.astype(np.int64, copy=False), nodes.shape[1]
    if nodes.min(initial=0) < 0:
        raise ValueError("its cells refer to nodes that it does not have.")
    if shape in ("polygon", "point"):
        return Block(shape, nodes)
    corners = VERTICES[shape]
    if width == len(corners):
        return Block(shape, nodes[:, corners])
    words = [*map(str, range(len(corners))), *others[shape].split()]
    if width not in (len(corners) + len(_topology(shape)[1]), len(words)):
        raise ValueError(f"it has unsupported cells ({shape} with {width} nodes).")
    given = [{corners.index(int(vertex)) for vertex in word} for word in words[:width]]
    columns = np.array([given.index(n) if n in given else MISSING for n in _quadratic_nodes(shape)])
    return Block(shape, np.where(columns == MISSING, MISSING, nodes[:, columns]), 2)


def row_numbers(rows: NDArray) -> NDArray:
    """The rank of each row among the distinct rows. This is much faster than ``np.unique``."""
    order = np.lexsort(rows.T[::-1])
    rows, ranks = rows[order], np.zeros(len(rows), dtype=np.int64)
    ranks[order[1:]] = (rows[1:] != rows[:-1]).any(axis=1).cumsum()
    return ranks


def complete(x: NDArray, blocks: list[Block]) -> NDArray:
    """Fill in the nodes that serendipity cells lack, and return all coordinates."""
    blocks = [block for block in blocks if block.order == 2]
    if not any((block.nodes == MISSING).any() for block in blocks):
        return x
    if max(block.nodes.max() for block in blocks) >= len(x):
        raise ValueError("its cells refer to nodes that it does not have.")
    parts = []
    for block in blocks:
        positions, points = x[block.nodes], lagrange(block.shape, 2).points
        if (lacks := block.nodes[0] == MISSING).any():
            weights = blended_edges(block.shape, points[~lacks], points[lacks])
            positions[:, lacks] = weights @ positions[:, ~lacks]
        parts.append(Placed(block.shape, vertices(block), positions))
    placed, nodes = numbered(x, parts, 2)
    number = np.full(len(placed), MISSING)
    number[: len(x)] = np.arange(len(x))
    for block, own in zip(blocks, nodes, strict=True):  # a node that a neighbour has is not new
        np.maximum.at(number, own, block.nodes)
    new = number == MISSING
    number[new] = len(x) + np.arange(new.sum())
    for block, own in zip(blocks, nodes, strict=True):
        np.copyto(block.nodes, number[own], where=block.nodes == MISSING)
    return np.vstack([x, placed[new]])
