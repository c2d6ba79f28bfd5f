"""Curve the walls of a mesh, and let the rest of it follow."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...common.collective import format_point, refuse_any, require_same, shared_errors
from ...common.ragged import chunks
from .. import reference
from ..build.checks import NEAR, NEGLIGIBLE
from ..build.distribution import distribute
from ..build.nodes import lagrange
from ..build.tiling import Tiling
from ..selection import Parts, Where, describe
from ..tiled import Grouping
from ..tiles import determinants
from .columns import cut_in_columns, needs_new_cuts
from .elements import Elements, Joints, twins
from .extension import extend, fanning
from .gathering import gather
from .walls import Projection, project, smooth

_HIGHEST_ORDER = 8
"""Interpolation at evenly spaced nodes gets worse beyond it."""


def curve(
    mesh: Mesh | MeshData,
    where: Where,
    *,
    order: int = 3,
    onto: Projection | None = None,
    feature_angle: float = 30,
) -> MeshData:
    """A mesh with the same cells and groups, and smooth walls of high order. Collective.

    Args:
        mesh: The mesh, which stays as it is.
        where: The part of the boundary to curve.
        order: The degree of the geometry. A mesh of a higher one keeps that.
        onto: Takes points ``x`` of shape ``(3, n)`` to the nearest ones on the true wall. Without
            it, the wall follows a smooth surface through its vertices.
        feature_angle: Edges at which the wall turns by more degrees stay sharp.

    Raises:
        ValueError: On all ranks, if a cell would fold, or the wall has polygons or polyhedra.
    """
    parts = Parts(mesh, None, None, is_axisymmetric=False)
    tiles, comm = parts.tiles, parts.tiles.comm
    require_same(comm, (repr(order), repr(feature_angle), callable(onto)), "The options of curve")
    if not isinstance(order, Integral) or not 2 <= order <= _HIGHEST_ORDER:
        raise ValueError(f"order must be a whole number from 2 to {_HIGHEST_ORDER}, not {order!r}.")
    if not isinstance(feature_angle, Real) or not 0 <= feature_angle < 90:
        raise ValueError(f"feature_angle must be from 0 to below 90°, not {feature_angle!r}.")
    if onto is not None and not callable(onto):
        raise TypeError(f"onto must be a function of x, not {type(onto).__name__}.")
    sides, failure = parts.boundary(where), f"Cannot curve {describe(where)}"
    refuse_any(
        comm,
        tiles.side_centres[sides & (parts.cells.corners[:, :1] < 0)],
        f"{failure}: it bounds polygons, polyhedra or cells with hanging nodes, such as at "
        "{point}. Leave these facets out, or read the mesh with split=True.",
    )
    order, angle = max(int(order), tiles.element.degree), np.radians(feature_angle)
    try:
        if needs_new_cuts(parts.cells, sides):
            mesh = _rebuilt(mesh, parts, tiles.element.degree, sides, cut_in_columns)
            parts = Parts(mesh, None, None, is_axisymmetric=False)
            sides = parts.boundary(where)
        masks = np.stack([sides, parts.tiles.exterior & ~sides], axis=2)
        # A regular 12-gon is smooth at 30°, whatever its rounding.
        return _rebuilt(mesh, parts, order, masks, partial(_curved, angle=angle + NEAR, onto=onto))
    except ValueError as error:
        raise ValueError(f"{failure}: {error}") from error


def _rebuilt(
    mesh: Mesh | MeshData,
    parts: Parts,
    order: int,
    masks: NDArray,
    change: Callable[[Tiling, NDArray], Tiling],
) -> MeshData:
    """Rank 0 changes the whole mesh, so that no partition changes the result. Collective."""
    whole, comm = gather(mesh, parts.cells, order, masks), parts.tiles.comm
    with shared_errors(comm):
        tiling = None if whole is None else change(*whole)
    return distribute(comm, tiling)


def _curved(tiling: Tiling, masks: NDArray, angle: float, onto: Projection | None) -> Tiling:
    tiles, x = Elements(tiling.shape, tiling.order, tiling.tiles), tiling.x
    wall, others = (tiles.borders[mask] for mask in masks.reshape(-1, 2).T)
    on_wall = np.zeros_like(x)
    smooth(wall, x, on_wall, angle)
    if onto is not None:
        project(wall, others, x, on_wall, angle, onto)

    is_held = np.zeros(len(x), bool)
    is_held[wall.nodes] = True
    both_cuts = others
    if tiling.grouping is not None:
        is_held[tiles.nodes[tiling.grouping.corners[:, 0] < 0]] = True
        both_cuts = _with_both_diagonals(others, x, tiling.grouping, masks[..., 1])
    # Locators and sections count on the vertices, so those move only if they must.
    for kept in (tiles.vertices, tiles.vertices[:0]):
        shifts, is_fixed = on_wall.copy(), is_held.copy()
        is_fixed[kept] = True
        _follow_creases(others, x, shifts, is_fixed, angle)
        extend(both_cuts, x, shifts, is_fixed)
        is_fixed[others.nodes] = True
        extend(tiles, x, shifts, is_fixed)
        if len(kept):
            shifts[~is_fixed] *= fanning(tiles, wall, x, on_wall, others.vertices)[~is_fixed, None]
        moved = tiles[shifts.any(axis=1)[tiles.nodes].any(axis=1)]
        if not len(folded := _folded(moved, x, shifts)):
            return replace(tiling, x=x + shifts)
    point = format_point(x[folded.vertices[0]].mean(axis=0), np.ptp(x, axis=0).max())
    raise ValueError(
        f"the cell at {point} would fold. Refine the wall there, give that cell only one facet on "
        "it, or lower feature_angle" + (", and check onto." if onto else ".")
    )


def _follow_creases(
    sides: Elements, x: NDArray, shifts: NDArray, is_fixed: NDArray, angle: float
) -> None:
    """Let the sharp edges of some sides follow along themselves. Fix them, and what is not flat."""
    if not len(sides):
        return
    joints = Joints(sides, x)
    is_smooth = joints.angles <= angle
    is_fixed[sides.borders.vertices[joints.pairs[is_smooth & (joints.angles > NEAR)]]] = True
    creases = sides.borders[joints.borders_but(is_smooth)].distinct()
    if creases.dim:
        _follow_creases(creases, x, shifts, is_fixed, angle)
        extend(creases, x, shifts, is_fixed)
    is_fixed[creases.nodes] = True


def _with_both_diagonals(
    sides: Elements, x: NDArray, grouping: Grouping, mask: NDArray
) -> Elements:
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


def _folded(tiles: Elements, x: NDArray, shifts: NDArray) -> Elements:
    """The tiles whose Jacobian changes its sign, on a fine lattice or at a quadrature point."""
    inside = reference.rule(basix.CellType[tiles.shape], tiles.dim * tiles.order)[0]
    points = np.vstack([lagrange(tiles.shape, 2 * tiles.order).points, inside])
    is_folded, moved = np.zeros(len(tiles), bool), x + shifts
    for chunk in chunks(len(tiles), points.size):
        signs = np.sign(determinants(tiles[chunk].tangents(x, inside[:1])))
        is_folded[chunk] = ~(signs * determinants(tiles[chunk].tangents(moved, points)) >= 0).all(1)
    return tiles[is_folded]
