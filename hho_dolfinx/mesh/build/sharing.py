"""Make neighbours share the nodes of which a file gives each its own copy."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..numbering import components
from .checks import NEAR, coordinates, refuse, size_of
from .keys import keys_of
from .nodes import Placed, numbered
from .raw import Block, Polyhedra, RawMesh
from .standard import Standard

_SAME = 1e-12  # of the mesh's extent: each cell's own map has placed its copy


def first_copies(x: NDArray) -> NDArray:
    """For each point, the first one at the same place."""
    from scipy.spatial import KDTree  # slow to import

    x, error = coordinates(x, x.shape[1])
    pairs = KDTree(x).query_pairs(error + _SAME * np.ptp(x, axis=0).max(), output_type="ndarray")
    return components(len(x), *pairs.T)


def renumbered(raw: RawMesh, numbers: NDArray) -> RawMesh:
    """The mesh with each node replaced by another."""
    groups = {tag: [numbers[rows] for rows in own] for tag, own in raw.facet_groups.items()}
    blocks = [replace(block, nodes=numbers[block.nodes]) for block in raw.blocks]
    return replace(raw, blocks=blocks, facet_groups=groups)


def with_shared_vertices(raw: RawMesh) -> RawMesh:
    """Join the cells if no two share a node, as in files of discontinuous fields.

    Where only some have their own copies, or both sides have a tag, they may form a thin wall.
    """
    count, cells = len(raw.x), sum(map(len, raw.blocks))
    lists = [block.nodes for block in raw.blocks]
    tagged = [rows for own in raw.facet_groups.values() for rows in own]
    if cells < 2 or count < 3 * cells:
        return raw
    if any(((rows < 0) | (rows >= count)).any() for rows in lists + tagged):
        return raw  # the validation names the cell
    nodes = np.concatenate(lists, axis=None)
    owners = np.arange(cells).repeat(np.concatenate([_lengths(block) for block in raw.blocks]))
    owner = np.full(count, -1)
    owner[nodes] = owners
    if (owner[nodes] != owners).any():
        return raw
    numbers, used = np.arange(count), np.flatnonzero(owner >= 0)
    numbers[used] = used[first_copies(raw.x[used])]
    before = {key for rows in tagged for key in keys_of(rows).tolist()}
    after = {key for rows in tagged for key in keys_of(numbers[rows]).tolist()}
    return renumbered(raw, numbers) if len(after) == len(before) else raw


def _lengths(block: Block | Polyhedra) -> NDArray:
    """How many entries of ``nodes`` each cell has."""
    if isinstance(block, Block):
        return np.full(len(block), block.nodes.shape[1])
    ends = np.r_[0, block.face_sizes.cumsum()][block.cell_sizes.cumsum()]
    return np.diff(ends, prepend=0)


def with_shared_nodes(x: NDArray, error: float, part: Standard) -> tuple[NDArray, NDArray]:
    """The coordinates and the cells, with just one set of nodes on each edge and face.

    DOLFINx counts on that, and otherwise writes past the end of its arrays.
    """
    if part.order == 1:
        return x, part.nodes
    positions = x[part.nodes]
    placed, (nodes,) = numbered(x, [Placed(part.shape, part.vertices, positions)], part.order)
    given, ours = np.zeros(len(placed), int), np.zeros(len(x), int)
    given[nodes], ours[part.nodes] = part.nodes, nodes
    if np.array_equal(given[nodes], part.nodes) and np.array_equal(ours[part.nodes], nodes):
        return x, part.nodes
    gaps = abs(placed[nodes] - positions).max(axis=(1, 2))
    refuse(
        part.cells[gaps > error + NEAR * size_of(positions)],
        "and its neighbour give different shapes to an edge or a face that they share.",
    )
    return placed, nodes
