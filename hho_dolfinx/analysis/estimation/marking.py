"""Which cells to divide, and how."""

import numpy as np
from numpy.typing import NDArray

from ...mesh.cells import Cells
from ...mesh.refining.refine import Marks
from .estimate import CellErrors
from .roughness import at_vertices

_GROWTH = 0.6
"""Each mesh has at least this part more cells, so that all before it cost under twice as much."""

_LEAST_BULK, _MOST_BULK = 0.5, 0.8
"""The marked cells hold such a part of the error (Dörfler, 1996)."""

_MINOR_AXIS = 0.3
"""An axis with a smaller part of the error than this, over the largest, is left undivided."""

_SINGULAR = 0.5
"""From this ``unseen`` part, dividing a cell only halves its error, which sits at one vertex."""

_DEEPEST = 6
"""So many further divisions about a vertex gain about two digits."""

_TIE = 1e-6
"""Cells whose errors differ by less are treated alike, whatever the partition."""


def marks(cells: Cells, found: CellErrors, reduction: float, most_cells: float) -> Marks:
    """Those that should multiply the error by ``reduction``, with at most so many new cells.

    Collective.
    """
    sizes, is_simplex = abs(found.errors), cells.side_counts == cells.dim + 1
    axes = (found.axes >= _MINOR_AXIS * found.axes.max(axis=1, keepdims=True)) | is_simplex[:, None]
    every, added = (np.concatenate(cells.comm.allgather(a)) for a in (sizes, 2 ** axes.sum(1) - 1))
    order = np.argsort(-every)
    held, added = np.cumsum(every[order]), np.cumsum(added[order])
    bulk = np.clip(1 - reduction, _LEAST_BULK, _MOST_BULK)
    count = max(held.searchsorted(bulk * held[-1]), added.searchsorted(_GROWTH * len(every)))
    matter = np.count_nonzero(every > _TIE * every.max())  # the others' axes may be round-off
    count = min(count, added.searchsorted(most_cells), matter - 1)
    least = (1 - _TIE) * every[order[count]]
    axes &= (sizes >= least)[:, None]
    return Marks(
        axes[cells.of_tile], _depths(cells, found, np.where(axes.all(axis=1), sizes / least, 1))
    )


def _depths(cells: Cells, found: CellErrors, excess: NDArray) -> NDArray:
    """Grade the mesh about corners, until their cells are as good as those that are left alone.

    A corner is a vertex of the boundary with more error around it than the next ones have.
    In 3D the error lies along edges, where each division doubles the cells.
    """
    tiles, is_outer = cells.tiles, np.zeros(cells.tiles.vertex_numbers.shape)
    is_outer[np.nonzero(tiles.exterior)[0][:, None], tiles.side_vertices[tiles.exterior]] = 1
    sums = at_vertices(cells, abs(found.errors)[:, None]) * (
        tiles.sum_over_vertices(is_outer[..., None]) > 0
    )
    highest = np.zeros(cells.count)
    np.maximum.at(highest, cells.of_tile, sums.max(axis=(1, 2)))
    is_lower = sums <= (1 - _TIE) * highest[cells.of_tile, None, None]
    is_focus = tiles.sum_over_vertices(is_lower)[..., 0] == 0
    is_singular = (found.unseen > _SINGULAR) & (cells.dim == 2)
    depths = np.log2(np.where(is_singular, excess, 1)).clip(max=_DEEPEST).astype(int)
    return is_focus * depths[cells.of_tile, None]
