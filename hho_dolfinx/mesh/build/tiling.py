"""Turn a mesh of any cells into arrays of one cell type, on one rank."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..tiled import Grouping
from .checks import BadCellError, refuse
from .ears import triangulate
from .nodes import Placed, lagrange, numbered, weights_at
from .polyhedra import tetrahedra
from .raw import RawMesh
from .sharing import with_shared_nodes, with_shared_vertices
from .sides import Sides
from .standard import SIMPLEX, Standard
from .validation import Validation

_FOLDED = "has zero volume, is inverted in part or crosses itself. Repair the mesh."


@dataclass
class Tiling:
    """A mesh as DOLFINx takes it.

    Attributes:
        groups: For each (dimension, tag) of tiles or their facets, the vertices of its entities.
        names: The (dimension, tag) of each named group.
        grouping: How the tiles make up cells, unless each is a cell of its own.
        neighbours: With a grouping, the pairs of cells that share a side.
    """

    shape: str
    order: int
    x: NDArray
    tiles: NDArray
    groups: dict[tuple[int, int], NDArray]
    names: dict[str, tuple[int, int]]
    grouping: Grouping | None = None
    neighbours: NDArray | None = None


def tile(raw: RawMesh, split: bool) -> Tiling:
    """Check and cut a mesh. With ``split``, the simplices are cells of their own."""
    try:
        validation = Validation(raw := with_shared_vertices(raw))
        if _is_plain(validation, split):
            return _with_small_tags(_without_unused_nodes(_uncut(raw, validation)))
        while True:
            try:
                return _with_small_tags(_without_unused_nodes(_cut(raw, validation, split)))
            except BadCellError as error:
                if not validation.recut(error.cells):
                    raise
    except BadCellError as error:
        cell = error.cells.min()
        raise ValueError(
            f"cell {cell if raw.labels is None else raw.labels[cell]} {error}"
        ) from None


def _is_plain(validation: Validation, split: bool) -> bool:
    """Whether DOLFINx can take the cells as they are."""
    if len(validation.standard) != 1 or validation.is_free.any():
        return False
    (part,) = validation.standard
    if part.shape in ("quadrilateral", *(() if split else ("hexahedron",))):
        return part.order > 1 or not part.are_concave(validation.x).any()
    return part.shape in SIMPLEX.values()


def _uncut(raw: RawMesh, validation: Validation) -> Tiling:
    (part,) = validation.standard
    groups = _cell_groups(raw, validation, part.vertices, part.cells)
    size = 2 if validation.dim == 2 else len(part.faces[0])
    for tag, facets in validation.facet_groups.items():
        groups[validation.dim - 1, tag] = facets[facets.sizes == size].nodes.reshape(-1, size)
    x, nodes = with_shared_nodes(validation.x, validation.error, part)
    return Tiling(part.shape, part.order, x, nodes, groups, raw.names)


def _cut(raw: RawMesh, validation: Validation, split: bool) -> Tiling:
    dim, simplex = validation.dim, SIMPLEX[validation.dim]
    order, parts, cells, turns, corners = _cut_standard_cells(validation)
    sides = Sides(validation)
    x = sides.x
    if validation.is_free.any():
        x, vertices, parents = _cut_free_cells(validation, sides)
        is_negative = np.linalg.det(x[vertices[:, 1:]] - x[vertices[:, :1]]) < 0
        vertices[is_negative, :2] = vertices[is_negative, 1::-1]
        straight = weights_at(simplex, 1, lagrange(simplex, order).points) @ x[vertices]
        # These come first, so that the faces they share with standard cells are flat.
        parts.insert(0, Placed(simplex, vertices, straight))
        cells.insert(0, parents)
        turns.insert(0, np.zeros_like(parents))
        corners.insert(0, np.full(vertices.shape, -1, np.int8))
    x, nodes = numbered(x, parts, order)
    parents = np.concatenate(cells)
    sequence = np.lexsort((parents, np.concatenate(turns), validation.blocks[parents]))
    tiles, parents = np.vstack(nodes)[sequence], parents[sequence]
    if dim == 3 and validation.is_free.any():  # a face that is cut flat may fold a tile
        whole = np.broadcast_to(np.arange(4), (len(tiles), 1, 4))
        signs = Standard(simplex, order, tiles, parents).orientations(
            x[tiles][:, None], whole, order
        )
        refuse(parents[signs == 0], _FOLDED)

    groups = _cell_groups(raw, validation, tiles[:, : dim + 1], parents)
    for tag, facets in validation.facet_groups.items():
        groups[dim - 1, tag] = sides.pieces[sides.pieces_of(facets.keys)[0]]
    tiling = Tiling(simplex, order, x, tiles, groups, raw.names)
    if not split:
        kept = np.flatnonzero(validation.originals == np.arange(len(validation.originals)))
        numbers = np.zeros_like(validation.originals)
        if raw.labels is not None:  # they may repeat, and NumPy breaks ties by processor
            kept = kept[raw.labels[kept].argsort(kind="stable")]
        numbers[kept] = range(len(kept))
        tiling.grouping = Grouping(
            numbers[parents], *sides.on(tiles, parents), np.vstack(corners)[sequence]
        )
        tiling.neighbours = numbers[sides.neighbours]
    return tiling


def _cut_standard_cells(
    validation: Validation,
) -> tuple[int, list[Placed], list[NDArray], list[NDArray], list[NDArray]]:
    """At the lowest order that serves: the tiles, and their cells, turns in a block and corners."""
    x, error, dim = validation.x, validation.error, validation.dim
    order = max((part.order for part in validation.standard), default=1)
    if dim == 3:
        if not any(
            part.are_curved(x, error).any() for part in validation.standard if part.order > 1
        ):
            validation.standard = [part.straightened() for part in validation.standard]
            if validation.is_faceted and validation.is_free.any():
                for part in validation.standard:
                    validation.release(part.cells[part.are_warped(x, error)])
        order = max((part.order_of_faces(x, error) for part in validation.standard), default=1)
    highest = max((part.full_order for part in validation.standard), default=1) if order > 1 else 1
    placed: list[Placed] = []
    cells: list[NDArray] = []
    turns: list[NDArray] = []
    corners: list[NDArray] = []
    while len(placed) < len(validation.standard):
        part = validation.standard[len(placed)]
        tiles = part.cut(x)
        positions = part.positions(x, tiles, order)
        signs = part.orientations(positions, tiles, order)
        if not signs.all():
            if order < highest:
                order = highest if dim == 2 else order + 1
            else:  # a straight cell that is not convex may still be a sound polytope
                bad = part[signs == 0]
                refuse(bad.cells[bad.are_curved(x, error) | (len(bad.corners) == dim + 1)], _FOLDED)
                validation.release(bad.cells)
                return _cut_standard_cells(validation)
            placed, cells, turns, corners = [], [], [], []
            continue
        if dim == 3 and (signs < 0).any():
            tiles[signs < 0] = tiles[signs < 0][..., [1, 0, 2, 3]]
            positions = part.positions(x, tiles, order)
        vertices = np.take_along_axis(part.nodes[:, None], tiles, axis=2).reshape(-1, dim + 1)
        placed.append(Placed(SIMPLEX[dim], vertices, positions.reshape(len(vertices), -1, dim)))
        cells.append(np.repeat(part.cells, tiles.shape[1]))
        is_halved = part.shape == "quadrilateral"
        halves = 2 * part.diagonals(x)[:, None] + [0, 1] if is_halved else 0 * cells[-1]
        turns.append(halves.ravel())
        corners.append(tiles.reshape(-1, dim + 1).astype(np.int8))
    return order, placed, cells, turns, corners


def _cut_free_cells(validation: Validation, sides: Sides) -> tuple[NDArray, NDArray, NDArray]:
    faces = validation.faces[validation.is_free[validation.faces.cells]]
    if validation.dim == 2:
        triangles, owners = triangulate(validation.x, faces)
        return validation.x, triangles, faces.cells[owners]
    faces = faces[np.argsort(faces.cells, kind="stable")]
    pieces, counts = sides.pieces_of(faces.keys)
    return tetrahedra(sides.x, sides.pieces[pieces], np.repeat(faces.cells, counts))


def _cell_groups(
    raw: RawMesh, validation: Validation, vertices: NDArray, cells: NDArray
) -> dict[tuple[int, int], NDArray]:
    return {
        (validation.dim, tag): vertices[np.isin(cells, validation.originals[members])]
        for tag, members in raw.cell_groups.items()
    }


def _with_small_tags(tiling: Tiling) -> Tiling:
    """DOLFINx's tags have 32 bits. A larger one becomes the name of a group with a free tag."""
    taken = {tag for _, tag in tiling.groups}
    large = [key for key in tiling.groups if not -(2**31) <= key[1] < 2**31]
    free = (tag for tag in count(1) if tag not in taken)
    for old, tag in zip(large, free, strict=False):
        tiling.groups[old[0], tag] = tiling.groups.pop(old)
        names = [name for name, key in tiling.names.items() if key == old]
        tiling.names |= dict.fromkeys(names or [str(old[1])], (old[0], tag))
    if large:
        warn(
            f"{len(large)} tags of the mesh do not fit in 32 bits, and are renumbered. Refer to "
            f"those without a name by their digits as a string, such as '{large[0][1]}'."
        )
    return tiling


def _without_unused_nodes(tiling: Tiling) -> Tiling:
    """DOLFINx aborts on them."""
    is_used = np.zeros(len(tiling.x), bool)
    is_used[tiling.tiles] = True
    numbers = np.cumsum(is_used) - 1
    tiling.x, tiling.tiles = tiling.x[is_used], numbers[tiling.tiles]
    for key, rows in tiling.groups.items():
        tiling.groups[key] = numbers[rows[is_used[rows].all(axis=1)]]
    return tiling
