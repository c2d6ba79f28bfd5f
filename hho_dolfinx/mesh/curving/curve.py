"""Curve the walls of a mesh, and let the rest of it follow."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral, Real

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...common.collective import format_point, refuse_any, require_same, shared_errors
from ..build.checks import NEAR
from ..build.distribution import distribute
from ..build.tiling import Tiling
from ..selection import Parts, Where, describe
from .columns import cut_in_columns, needs_new_cuts
from .elements import Elements
from .extension import fanning
from .following import folded, follow, with_both_diagonals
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
    try:
        return curved(mesh, parts, lambda own: own.boundary(where), int(order), onto, feature_angle)
    except ValueError as error:
        raise ValueError(f"{failure}: {error}") from error


def curved(
    mesh: Mesh | MeshData,
    parts: Parts,
    find_wall: Callable[[Parts], NDArray],
    order: int,
    onto: Projection | None,
    feature_angle: float = 30,
) -> MeshData:
    """The same with checked arguments. ``find_wall`` gives the facets to curve."""
    own_order, sides = parts.tiles.element.degree, find_wall(parts)
    if needs_new_cuts(parts.cells, sides):
        mesh = _rebuilt(mesh, parts, own_order, sides, cut_in_columns)
        parts = Parts(mesh, None, None, is_axisymmetric=False)
        sides = find_wall(parts)
    masks = np.stack([sides, parts.tiles.exterior & ~sides], axis=2)
    # A regular 12-gon is smooth at 30°, whatever its rounding.
    change = partial(_curved, angle=np.radians(feature_angle) + NEAR, onto=onto)
    return _rebuilt(mesh, parts, max(order, own_order), masks, change)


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
        both_cuts = with_both_diagonals(others, x, tiling.grouping, masks[..., 1])
    # Locators and sections count on the vertices, so those move only if they must.
    for kept in (tiles.vertices, tiles.vertices[:0]):
        shifts, is_fixed = on_wall.copy(), is_held.copy()
        is_fixed[kept] = True
        follow(tiles, others, both_cuts, x, shifts, is_fixed, angle, is_local=True)
        if len(kept):
            shifts[~is_fixed] *= fanning(tiles, wall, x, on_wall, others.vertices)[~is_fixed, None]
        moved = tiles[shifts.any(axis=1)[tiles.nodes].any(axis=1)]
        if not len(lost := folded(moved, x, shifts)):
            return replace(tiling, x=x + shifts)
    point = format_point(x[lost.vertices[0]].mean(axis=0), np.ptp(x, axis=0).max())
    raise ValueError(
        f"the cell at {point} would fold. Refine the wall there, give that cell only one facet on "
        "it, or lower feature_angle" + (", and check onto." if onto else ".")
    )
