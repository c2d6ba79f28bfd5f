"""Cut stacked hexahedra along the same diagonals.

A wall that is curved triangle by triangle has a slight kink along each diagonal. A very thin layer
can follow it only if its own tiles have that diagonal too.
"""

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ..build.checks import NEGLIGIBLE
from ..build.keys import find, keys_of
from ..build.raw import Block, RawMesh
from ..build.tiling import Tiling, tile
from ..cells import Cells
from ..straight_cells import SHAPES, straightening
from .elements import Elements, twins


def needs_new_cuts(cells: Cells, wall: NDArray) -> bool:
    """Whether the wall has cut quadrilaterals, and the vertices define all cells. Collective."""
    is_cut = cells.facets_of.sizes[cells.sides_in(wall).ravel()] > 1
    if not anywhere(cells.comm, is_cut) or anywhere(cells.comm, cells.corners < 0):
        return False
    bulges = abs(straightening(cells)[0]).max(axis=(1, 2))
    return not anywhere(cells.comm, bulges > NEGLIGIBLE * cells.tiles.diameter)


def cut_in_columns(tiling: Tiling, wall: NDArray) -> Tiling:
    """The same cells and groups. Diagonals start at the lowest vertex, so number by columns."""
    from scipy.spatial import KDTree  # slow to import

    tiles, grouping = Elements(tiling.shape, tiling.order, tiling.tiles).straight(), tiling.grouping
    assert grouping is not None
    x = tiling.x[: tiles.nodes.max() + 1]
    order = np.lexsort(KDTree(x[np.unique(tiles.borders.nodes[wall.ravel()])]).query(x))
    numbers = np.argsort(order)

    vertices = np.full((grouping.cells.max() + 1, 8), -1)
    vertices[grouping.cells[:, None], grouping.corners] = numbers[tiles.nodes]
    counts = (vertices >= 0).sum(axis=1)
    blocks = (Block(shape, vertices[counts == n, :n]) for n, shape in SHAPES[3].items())
    labels = np.argsort(counts, kind="stable")
    raw = RawMesh(x[order], [*filter(len, blocks)], names=tiling.names, labels=labels)

    owners, facets = np.nonzero(grouping.sides >= 0)
    triangles = tiles.borders.nodes[4 * owners + facets]
    sides = grouping.cells[owners] * (grouping.sides.max() + 1) + grouping.sides[owners, facets]
    halves = triangles[twins(sides)]
    quadrilaterals = np.sort(halves.reshape(-1, 6), axis=1)
    quadrilaterals = quadrilaterals[np.diff(quadrilaterals, prepend=-1) > 0].reshape(-1, 4)
    for (dim, tag), rows in tiling.groups.items():
        if dim == 3:
            cells = grouping.cells[find(keys_of(rows), keys_of(tiles.nodes))]
            raw.cell_groups[tag] = np.flatnonzero(np.isin(labels, cells))
        elif dim == 2:
            found = find(keys_of(rows), keys_of(halves).ravel())
            whole = quadrilaterals[np.unique(found[found >= 0] // 2)]
            raw.facet_groups[tag] = [numbers[rows[found < 0]], numbers[whole]]
    result = tile(raw, split=False)
    result.groups |= {key: numbers[rows] for key, rows in tiling.groups.items() if key[0] < 2}
    return result
