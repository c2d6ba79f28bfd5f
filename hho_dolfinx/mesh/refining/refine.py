"""Divide the marked cells of a mesh."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from ...common.collective import anywhere, format_point, require_same, rounding, shared_errors
from ...common.notices import warn
from ..build.distribution import distribute
from ..build.nodes import lagrange
from ..build.tiling import Tiling
from ..curving.gathering import gather
from ..curving.walls import Projection
from ..motions import Motion
from ..periodic import Gluing
from ..selection import Parts
from ..straight_cells import placement
from ..tiled import Placement, TiledMesh
from .cutting import cut
from .dividing import divide
from .forest import Pedigree, Roots
from .leaves import Leaves
from .periods import find_periods, linked
from .walls import facets_on, on_wall, wall_points

_FINEST = 1e4
"""An edge must be so many times longer than the rounding of its coordinates."""

type Direction = ArrayLike | Callable[[NDArray], Any]


class Marks(NamedTuple):
    """What to divide, with a row for each owned tile.

    Attributes:
        axes: Those of the reference cell of its cell. A simplex or pyramid is divided if any is.
        depths: For each of its vertices, how often the cells that end there are divided again.
    """

    axes: NDArray
    depths: NDArray


def refine(
    mesh: Mesh | MeshData,
    marked: Any,
    *,
    onto: Projection | None = None,
    direction: Direction | None = None,
    periods: Iterable[Any] | None = None,
) -> MeshData:
    """A mesh with the marked cells divided, and with the same groups and geometry. Collective.

    Args:
        mesh: The mesh, which stays as it is.
        marked: A boolean for each of this rank's cells, their indices, a function with a value for
            each that is not zero on them, or a name, tag or locator.
        onto: Takes points ``x`` of shape ``(3, n)`` to the nearest ones on a curved wall, where the
            new nodes of that wall then lie.
        direction: A vector, or a function of ``x`` that gives one. Boxes and prisms are then halved
            only along the axis that is nearest to it.
        periods: The sides that must still match, each pair as a ``Periodic`` or a translation. By
            default, all translations that take a group or a side of the domain to an opposite one.

    Raises:
        ValueError: On all ranks, if a cell would fold, or be too small for its coordinates.
    """
    parts = Parts(mesh, None, None, is_axisymmetric=False)
    tiles, is_marked = parts.tiles, _marked_tiles(parts, marked)
    require_same(tiles.comm, (onto is None, periods is None), "The options of refine")
    motions = None if periods is None else _motions(parts, periods)
    axes = np.repeat(is_marked[:, None], tiles.dim, axis=1)
    marks = Marks(axes, np.zeros(tiles.vertex_numbers.shape, int))
    return refined(mesh, parts, marks, onto, motions, direction)


def refined(
    mesh: Mesh | MeshData,
    parts: Parts,
    marks: Marks,
    onto: Projection | None,
    periods: list[Motion] | None,
    direction: Direction | None = None,
) -> MeshData:
    """The same with checked arguments."""
    tiles, comm, own = parts.tiles, parts.tiles.comm, placement(parts.cells)
    if has_polytopes := anywhere(comm, own.counts == 0):
        warn("Polygons and polyhedra cannot be divided, so all tiles become cells of their own.")
        own = Placement(0 * own.counts + tiles.dim + 1, 0 * own.places + range(tiles.dim + 1))
    walls = 0 * tiles.exterior if onto is None else facets_on(onto, parts)
    columns = own.counts[:, None], own.places, tiles.exterior, walls, *marks
    whole = gather(mesh, parts.cells, tiles.element.degree, np.hstack(columns).astype(np.int8))
    tiling, layout, pedigree = None, None, getattr(tiles.mesh, "pedigree", None)
    try:
        with shared_errors(comm):
            if whole is not None:
                given = replace(whole[0], grouping=None) if has_polytopes else whole[0]
                rows = np.split(whole[1], np.cumsum([c.shape[1] for c in columns[:-1]]), axis=1)
                tiling, layout, pedigree = _refined(given, rows, pedigree, onto, periods, direction)
        result = distribute(comm, tiling)
    except ValueError as error:
        hint = " Under thin layers, call curve first." * (onto is not None and "fold" in str(error))
        raise ValueError(f"Cannot refine the mesh: {error}{hint}") from error
    if isinstance(result.mesh, TiledMesh):
        wanted = comm.gather(np.asarray(result.mesh.topology.original_cell_index)) or []
        shares = [Placement(*(array[rows] for array in layout or ())) for rows in wanted]
        result.mesh.placement, result.mesh.pedigree = comm.scatter(shares or None), pedigree
    return result


def _refined(
    given: Tiling,
    rows: list[NDArray],
    pedigree: Pedigree | None,
    onto: Projection | None,
    periods: list[Motion] | None,
    direction: Direction | None,
) -> tuple[Tiling, Placement | None, Pedigree]:
    counts, places, is_exterior, is_wall, axes, depths = rows
    roots = Roots(given, counts[:, 0], places, pedigree)
    forest, exterior = roots.forest(), roots.facets(is_exterior > 0)
    if periods is None:
        is_known = pedigree is not None and not roots.has_moved
        periods = (
            pedigree.periods if pedigree and is_known else find_periods(given, is_exterior > 0)
        )
    parts = linked(forest.parts, exterior, periods)
    wanted = [roots.cells(axes > 0)[part.origins] for part in parts]
    if direction is not None:
        wanted = [own & _nearest_axis(p, direction) for p, own in zip(parts, wanted, strict=True)]
    parts = divide(parts, wanted, exterior)
    for depth in range(depths.max()):
        foci = roots.keys[given.tiles[:, : depths.shape[1]][depths > depth]]
        is_at_focus = (np.isin(part.keys[..., 0], foci).any(axis=1) for part in parts)
        parts = divide(parts, [np.tile(own, (axes.shape[1], 1)).T for own in is_at_focus], exterior)
    for part in parts:
        _refuse_tiny(part)
    forest.parts, fixed = parts, None
    if onto is not None:
        forest.parts = on_wall(parts, wall := roots.facets(is_wall > 0), onto)
        fixed = wall_points(forest.parts, wall, onto)
    return *cut(forest, exterior, fixed), Pedigree(forest.parts, periods)


def _motions(parts: Parts, periods: Any) -> list[Motion]:
    given = list(periods) if isinstance(periods, Iterable) else [periods]
    pairs = [each for each in given if hasattr(each, "other")]
    shifts = [each for each in given if not hasattr(each, "other")]
    rule = "periods must have a Periodic, or a row for each translation"
    sides = ([parts.boundary(pair.where), parts.boundary(pair.other)] for pair in pairs)
    return [
        *map(Motion.translation, _vectors(shifts, parts.tiles.dim, rule)),
        *(Gluing(parts.cells, *each).motion for each in sides),
    ]


def _nearest_axis(part: Leaves, direction: Direction) -> NDArray:
    centres, dim = part.vertices.mean(axis=1), part.nodes.shape[2]
    if callable(direction):
        components = direction(np.pad(centres.T, ((0, 3 - dim), (0, 0))))
        direction = np.transpose(np.broadcast_arrays(*components))
    vectors = _vectors(direction, dim, "direction must be a vector, or a function that gives one")
    if len(vectors) not in (1, len(part)) or not vectors.any(axis=1).all():
        raise ValueError("direction must be one vector for each point, and not zero.")
    element = lagrange(part.shape, 1)
    axes = element.tabulate(1, element.points.mean(axis=0)[None])[1:, 0, :, 0] @ part.vertices
    cosines = abs(axes @ vectors[..., None])[..., 0] / np.linalg.norm(axes, axis=2)
    return np.arange(dim) == cosines.argmax(axis=1)[:, None]


def _vectors(given: Any, dim: int, rule: str) -> NDArray:
    try:
        rows = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        rows = np.full((1, 1), np.nan)
    if rows.size and not (rows.ndim == 2 and rows.shape[1] in (dim, 3) and np.isfinite(rows).all()):
        raise ValueError(f"{rule}, with {dim} finite numbers. Got {given!r:.60}.")
    return rows[:, :dim].reshape(-1, dim)


def _refuse_tiny(part: Leaves) -> None:
    shortest = np.linalg.norm(part.edges, axis=2).min(axis=1)
    limits = _FINEST * rounding(np.ones(1)) * abs(part.vertices).max(axis=(1, 2))
    if len(tiny := part.vertices[shortest < limits]):
        raise ValueError(f"the cell at {format_point(tiny[0, 0])} would be lost in round-off.")


def _marked_tiles(parts: Parts, marked: Any) -> NDArray:
    tiles = parts.tiles
    if isinstance(marked, fem.Function):
        space = marked.function_space
        if space.mesh.topology is not tiles.mesh.topology or space.element.space_dimension != 1:
            raise ValueError("A function that marks cells must be scalar, in DG 0 on this mesh.")
        return marked.x.array[space.dofmap.list[: tiles.count, 0]] != 0
    items = marked if isinstance(marked, list | tuple) else [marked]
    if isinstance(marked, int) or any(isinstance(item, str) or callable(item) for item in items):
        return parts.subdomain(marked)
    with shared_errors(tiles.comm):
        given = np.asarray(marked)
        count = tiles.count + tiles.mesh.topology.index_map(tiles.dim).num_ghosts
        if given.ndim != 1 or (given.size and given.dtype.kind not in "biu"):
            raise TypeError(
                "marked must be booleans, indices of cells, a function, or a name, tag or locator, "
                f"not {marked!r:.60}."
            )
        if given.dtype == bool and len(given) not in (tiles.count, count):
            raise ValueError(f"marked has {len(given)} booleans for {tiles.count} cells.")
        indices = np.flatnonzero(given) if given.dtype == bool else given
        if ((indices < 0) | (indices >= count)).any():
            raise ValueError(f"marked has an index that is not among the rank's {count} cells.")
    return np.isin(np.arange(tiles.count), indices)
