"""Rules for whole cells, with one point for each polynomial however many tiles they have.

The points are some of those of the tiles' rules, chosen by Gaussian elimination (discrete Leja
points). The weights give every polynomial the same integral as those rules do. Some are negative,
so such a rule is for polynomials only.
"""

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lu

from ..common.ragged import batches, distinct
from ..mesh import reference
from .frames import box_frame
from .shapes import Points, Quadrature, Shapes

_BOXES = {2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}


def compressed_size(shapes: Shapes, cells: NDArray, degree: int, exactness: int) -> int:
    """The points of ``compressed_rule`` in all, given the cell of each tile that it replaces."""
    is_kept = np.isin(cells, shapes.straightened)
    each = len(shapes.reference_rule(False, degree)[1]) * int(is_kept.any())
    rows = int(is_kept.sum()) + len(distinct(cells[~is_kept]))
    return rows * max(reference.dimension(shapes.cells.dim, exactness), each)


def compressed_rule(shapes: Shapes, members: NDArray, degree: int, exactness: int) -> Quadrature:
    """For some tiles, a rule that equals that of ``degree`` on their cells up to ``exactness``.

    A tile of a straightened cell keeps its own rule. Rows are filled up with weights of zero.
    """
    cells, dim = shapes.cells.of_tile[members], shapes.cells.dim
    is_kept = np.isin(cells, shapes.straightened)
    kept = shapes.quadrature(members[is_kept], None, degree) if is_kept.any() else None
    size = max(reference.dimension(dim, exactness), kept.weights.shape[1] if kept else 0)
    weights, tiles = np.zeros((len(cells), size)), np.repeat(members[:, None], size, axis=1)
    at, offsets = np.zeros((2, len(cells), size, dim))
    if kept:
        own, count = kept.points, kept.weights.shape[1]
        weights[is_kept, :count], chosen = kept.weights, np.arange(size) % count
        at[is_kept], offsets[is_kept] = own.reference[:, chosen], own.offsets[:, chosen]

    degree = max(2, exactness if shapes.tiles.affine else degree)  # a frame needs second moments
    each, others = len(shapes.reference_rule(False, degree)[1]), np.flatnonzero(~is_kept)
    sizes = shapes.cells.tiles_of.sizes[cells[others]]
    for batch in (others[some] for some in batches(sizes, lambda count: count * each * size)):
        rule = shapes.whole_rule(shapes.of_cell[cells[batch]], None, degree)
        centres, to_frame = box_frame(rule.points.offsets, rule.weights)
        framed = 0.5 + (rule.points.offsets - centres) @ to_frame.mT
        values = reference.polynomials(_BOXES[dim], exactness, framed)[()]
        # The lower factor spans the same polynomials, and is well conditioned on any cell.
        pivots, lower, _ = lu(values, p_indices=True, check_finite=False)
        count, order = lower.shape[2], np.argsort(pivots, axis=1)
        moments = np.take_along_axis(rule.weights, order, axis=1)[:, None] @ lower
        weights[batch, :count] = np.linalg.solve(lower[:, :count].mT, moments.mT)[..., 0]
        rows, chosen = np.arange(len(batch))[:, None], order[:, np.arange(size) % count]
        tiles[batch] = rule.points.tiles[rows, chosen // each]
        at[batch] = rule.points.reference[rows, chosen]
        offsets[batch] = rule.points.offsets[rows, chosen]
    return Quadrature(Points(shapes.of_cell[cells], None, tiles, at, offsets), weights, np.zeros(0))
