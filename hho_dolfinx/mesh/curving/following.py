"""Let the other boundary and then the inside of a mesh follow some nodes, and find what folds."""

import basix
import numpy as np
from numpy.typing import NDArray

from ...common.ragged import chunks
from .. import reference
from ..build.checks import NEAR, NEGLIGIBLE
from ..build.nodes import lagrange
from ..tiled import Grouping
from ..tiles import determinants
from .elements import Elements, Joints, twins
from .extension import extend


def follow(
    tiles: Elements,
    others: Elements,
    both_cuts: Elements,
    x: NDArray,
    shifts: NDArray,
    is_fixed: NDArray,
    angle: float,
    is_local: bool,
) -> None:
    """Fill in ``shifts``. The nodes of the other boundary count as fixed afterwards."""
    _follow_creases(others, x, shifts, is_fixed, angle, is_local)
    extend(both_cuts, x, shifts, is_fixed, is_local)
    is_fixed[others.nodes] = True
    extend(tiles, x, shifts, is_fixed, is_local)


def _follow_creases(
    sides: Elements, x: NDArray, shifts: NDArray, is_fixed: NDArray, angle: float, is_local: bool
) -> None:
    """Let the sharp edges of some sides follow along themselves. Fix them, and what is not flat."""
    if not len(sides):
        return
    joints = Joints(sides, x)
    is_smooth = joints.angles <= angle
    is_fixed[sides.borders.vertices[joints.pairs[is_smooth & (joints.angles > NEAR)]]] = True
    creases = sides.borders[joints.borders_but(is_smooth)].distinct()
    if creases.dim:
        _follow_creases(creases, x, shifts, is_fixed, angle, is_local)
        extend(creases, x, shifts, is_fixed, is_local)
    is_fixed[creases.nodes] = True


def with_both_diagonals(sides: Elements, x: NDArray, grouping: Grouping, mask: NDArray) -> Elements:
    """Periodic quadrilaterals must move alike, though their tiles may cut them differently."""
    if sides.dim == 1:
        return sides
    owners = np.nonzero(mask)[0]
    own = np.flatnonzero(grouping.corners[owners, 0] >= 0)
    keys = (grouping.cells[owners] * (grouping.sides.max() + 1) + grouping.sides[mask])[own]
    flipped = sides.flipped(own[twins(keys)])
    edges = x[flipped.vertices[:, 1:]] - x[flipped.vertices[:, :1]]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return sides.joined(flipped[areas > NEGLIGIBLE * (edges**2).sum(axis=(1, 2))])


def folded(tiles: Elements, x: NDArray, shifts: NDArray) -> Elements:
    """The tiles whose Jacobian changes its sign, on a fine lattice or at a quadrature point."""
    inside = reference.rule(basix.CellType[tiles.shape], tiles.dim * tiles.order)[0]
    points = np.vstack([lagrange(tiles.shape, 2 * tiles.order).points, inside])
    is_folded, moved = np.zeros(len(tiles), bool), x + shifts
    for chunk in chunks(len(tiles), points.size):
        signs = np.sign(determinants(tiles[chunk].tangents(x, inside[:1])))
        is_folded[chunk] = ~(signs * determinants(tiles[chunk].tangents(moved, points)) >= 0).all(1)
    return tiles[is_folded]
