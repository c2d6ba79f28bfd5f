"""Turn leaves into a mesh: as they are if DOLFINx can take them, and otherwise cut into tiles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.collective import format_point, rounding
from ..build.keys import find, keys_of
from ..build.nodes import Placed, lagrange, numbered, weights_at
from ..build.standard import SIMPLEX, Standard
from ..build.tiling import Tiling
from ..curving.elements import twins
from ..straight_cells import lattice
from ..tiled import Grouping, Placement
from ..tiles import GENERIC_DIRECTION
from .dividing import Contacts
from .forest import Forest
from .leaves import Leaves, mean_keys
from .patterns import entities, holding_facet, pieces


class _Skin(NamedTuple):
    """Simplices that cover the sides of cells, with their vertices in each cell's lattice."""

    cells: NDArray
    pieces: NDArray
    places: NDArray


def cut(
    forest: Forest, exterior: NDArray, fixed: tuple[NDArray, NDArray] | None
) -> tuple[Tiling, Placement | None]:
    """The mesh, and how its tiles lie in their cells if they are not the cells themselves.

    ``fixed`` has the keys and positions of some points.
    """
    parts, contacts = forest.parts, Contacts(forest.parts, exterior)
    keys, x, numbers = _vertices(parts, contacts.vertices)
    if fixed is not None:
        places = find(keys, fixed[0])
        x[places >= 0] = fixed[1][places[places >= 0]]
    is_conforming = all(
        (own >= 0).sum() == p.keys[..., 0].size for p, own in zip(parts, numbers, strict=True)
    )
    if is_conforming and len(parts) == 1 and parts[0].shape not in ("prism", "pyramid"):
        tiling, placement = _plain(forest, x, numbers[0]), None
    else:
        tiling, placement = _tiled(forest, x, numbers, contacts.sides)
    for (dim, tag), rows in forest.others.items():
        tiling.groups[dim, tag] = find(_halved(rows, keys) if dim else rows, keys)
    return tiling, placement


def _vertices(parts: list[Leaves], known: NDArray) -> tuple[NDArray, NDArray, list[NDArray]]:
    """Their keys and positions, and their numbers in each cell's lattice, or else -1.

    They are numbered along a direction, so that congruent cells are cut alike.
    """
    # A vertex is where the cells that end there have it.
    keys = [p.keys[..., 0] for p in parts] + [p.lattice_keys[..., 0] for p in parts]
    points = [p.vertices for p in parts] + [p.at(lagrange(p.shape, 2).points) for p in parts]
    every = np.vstack([own.reshape(-1, own.shape[2]) for own in points])
    x = every[find(known, np.concatenate(keys, axis=None))]
    order = np.argsort(x @ GENERIC_DIRECTION[: x.shape[1]], kind="stable")
    return known[order], x[order], [find(own, known[order]) for own in keys[len(parts) :]]


def _halved(edges: NDArray, vertices: NDArray) -> NDArray:
    middles = mean_keys(edges[..., None], np.full((1, 2), 0.5))[:, 0, 0]
    if not (is_cut := np.isin(middles, vertices)).any():
        return edges
    halves = np.column_stack([edges[is_cut].ravel(), middles[is_cut].repeat(2)])
    return np.vstack([edges[~is_cut], _halved(halves, vertices)])


def _plain(forest: Forest, x: NDArray, numbers: NDArray) -> Tiling:
    (part,), dim = forest.parts, x.shape[1]
    vertices = numbers[:, : part.keys.shape[1]]
    groups = {(dim, tag): vertices[mask[part.origins]] for tag, mask in forest.cell_groups.items()}
    for tag, mask in forest.facet_groups.items():
        groups[dim - 1, tag] = vertices[:, entities(part.shape, -2)][part.on(mask)]
    x, (nodes,) = numbered(x, [Placed(part.shape, vertices, part.nodes)], part.order)
    return Tiling(part.shape, part.order, x, nodes, groups, forest.names)


def _tiled(
    forest: Forest, x: NDArray, numbers: list[NDArray], sides: list[NDArray]
) -> tuple[Tiling, Placement]:
    dim, parts, first = x.shape[1], forest.parts, 0
    rows, cones = [], []
    groups: dict[tuple[int, int], list[NDArray]] = {}
    for part, own, is_side in zip(parts, numbers, sides, strict=True):
        skin, apexes = _skin(part.shape, own, is_side), _apexes(part, own)
        inner = np.flatnonzero(apexes == own.shape[1])
        own = np.column_stack([own, np.full(len(own), -1)])
        own[inner, -1] = len(x) + np.arange(len(inner))
        x = np.vstack([x, part[inner].at(lattice(part.shape)[-1:])[:, 0]])
        cells, places = _cones(part, skin, apexes)
        vertices, covers = own[cells[:, None], places], own[skin.cells[:, None], skin.places]
        cones.append((part, cells, places, vertices))
        counts = np.full(len(cells), part.keys.shape[1])
        rows.append((first + cells, *_sides(skin, covers, cells, vertices), counts, places))
        first += len(part)
        for tag, mask in forest.cell_groups.items():
            groups.setdefault((dim, tag), []).append(vertices[mask[part.origins[cells]]])
        facets = np.array([piece.facet for piece in pieces(part.shape)])[skin.pieces]
        for tag, mask in forest.facet_groups.items():
            groups.setdefault((dim - 1, tag), []).append(covers[part.on(mask)[skin.cells, facets]])

    cells, side_of, leads, counts, places = map(np.concatenate, zip(*rows, strict=True))
    order, x, nodes = _curved(x, cones)
    joined = {key: np.vstack(found) for key, found in groups.items()}
    tiling = Tiling(SIMPLEX[dim], order, x, nodes, joined, forest.names)
    has_hanging = np.isin(cells, cells[(places >= counts[:, None]).any(axis=1)])
    corners = np.where(has_hanging[:, None], -1, places).astype(np.int8)
    tiling.grouping = Grouping(cells, side_of, leads, corners)
    shared = keys_of(nodes[:, entities(SIMPLEX[dim], -2)])[leads]
    tiling.neighbours = cells[np.nonzero(leads)[0][twins(shared)]]
    return tiling, Placement(counts, places)


def _skin(shape: str, numbers: NDArray, sides: NDArray) -> _Skin:
    """Faces are fans about their lowest hanging node, or else about their lowest vertex."""
    found = []
    for index, (piece, is_side) in enumerate(zip(pieces(shape), sides.T, strict=True)):
        cells = np.flatnonzero(is_side)
        if len(piece.loop) == 2:
            found.append((cells, index, piece.loop))
            continue
        ring = np.column_stack([piece.loop, piece.middles]).ravel()
        own = np.where(ring < 0, -1, numbers[cells][:, ring])
        is_late = np.arange(len(ring)) % 2 == 0
        starts = np.where(own < 0, np.inf, own + is_late * (numbers.max() + 1)).argmin(axis=1)
        codes = np.column_stack([starts, own >= 0])
        patterns, kinds = np.unique(codes, axis=0, return_inverse=True)
        for kind, (start, *is_there) in enumerate(patterns):
            loop = np.roll(ring, -start)[np.roll(is_there, -start) > 0]
            fan = (loop[[0, step, step + 1]] for step in range(1, len(loop) - 1))
            found += [(cells[kinds == kind], index, triangle) for triangle in fan]
    sizes = [len(cells) for cells, _, _ in found]
    cells, indices, places = zip(*found, strict=True)
    return _Skin(np.concatenate(cells), np.repeat(indices, sizes), np.repeat(places, sizes, axis=0))


def _apexes(part: Leaves, numbers: NDArray) -> NDArray:
    """The lattice point that each cell's tiles share. The last one is its centre."""
    count = part.keys.shape[1]
    is_hanging = numbers[:, count:] >= 0
    if part.nodes.shape[2] == 3:
        return np.where(is_hanging.any(axis=1), numbers.shape[1], numbers[:, :count].argmin(axis=1))
    usual = 1 - _standard(part)[0].diagonals(_standard(part)[1]) if count == 4 else 0
    return np.where(is_hanging.any(axis=1), count + is_hanging.argmax(axis=1), usual)


def _cones(part: Leaves, skin: _Skin, apexes: NDArray) -> tuple[NDArray, NDArray]:
    """The cell of each tile and its vertices in the lattice, in a right-handed order."""
    points, places = lattice(part.shape), np.column_stack([apexes[skin.cells], skin.places])
    is_solid = holding_facet(part.shape, points[places]) < 0
    order = np.argsort(skin.cells[is_solid], kind="stable")
    cells, places = skin.cells[is_solid][order], places[is_solid][order]
    # In a thin curved cell, only the map tells: its vertices may well enclose a negative volume.
    slopes = lagrange(part.shape, part.order).tabulate(1, points[-1:])[1:, 0, :, 0]
    is_mirrored = np.linalg.det(slopes @ (part.nodes - part.nodes[:, :1])) < 0
    is_left = (np.linalg.det(points[places[:, 1:]] - points[places[:, :1]]) < 0) != is_mirrored[
        cells
    ]
    places[is_left, :2] = places[is_left, 1::-1]
    return cells, places


def _sides(skin: _Skin, covers: NDArray, cells: NDArray, tiles: NDArray) -> tuple[NDArray, NDArray]:
    """The ``sides`` and ``leads`` of a grouping."""
    wholes = skin.cells * (skin.pieces.max() + 1) + skin.pieces
    order = np.lexsort((*np.sort(covers).T, wholes))
    _, first, inverse = np.unique(wholes[order], return_index=True, return_inverse=True)
    owners = skin.cells[order]
    numbers = inverse - np.searchsorted(owners[first], owners)
    facets = keys_of(tiles[:, entities(SIMPLEX[tiles.shape[1] - 1], -2)])
    found = find(
        facets + cells[:, None].astype(np.uint64), keys_of(covers[order]) + owners.astype(np.uint64)
    )
    return np.where(found < 0, -1, numbers[found]).astype(np.int32), np.isin(found, first)


def _curved(x: NDArray, cones: list[tuple]) -> tuple[int, NDArray, NDArray]:
    """The tiles with their nodes, at the lowest order at which none folds."""
    dim, simplex = x.shape[1], SIMPLEX[x.shape[1]]
    cells, error = [_standard(cone[0]) for cone in cones], rounding(x)
    lowest = cells[0][0].order
    if dim == 3:
        if not any(part.are_curved(own, error).any() for part, own in cells):
            cells = [(part.straightened(), own) for part, own in cells]
        # The very faces of curved boxes would need twice their order, at ten times the cost.
        exact = max(part.order_of_faces(own, error) for part, own in cells)
        lowest = min(exact, max(lowest, 2))
    highest = max(part.full_order for part, _ in cells) if lowest > 1 else 1
    for order in range(lowest, max(lowest, highest) + 1):
        placed = [Placed(simplex, cone[3], _positions(x, order, *cone)) for cone in cones]
        every, parts = numbered(x, placed, order)
        nodes = np.vstack(parts)
        whole = np.broadcast_to(np.arange(dim + 1), (len(nodes), 1, dim + 1))
        signs = Standard(simplex, order, nodes, nodes[:, 0]).orientations(
            every[nodes][:, None], whole, order
        )
        if (signs > 0).all():
            return order, every, nodes
    point = x[nodes[signs.argmin(), : dim + 1]].mean(axis=0)
    raise ValueError(f"the cell at {format_point(point, np.ptp(x, axis=0).max())} would fold.")


def _positions(
    x: NDArray, order: int, part: Leaves, cells: NDArray, places: NDArray, vertices: NDArray
) -> NDArray:
    simplex = SIMPLEX[x.shape[1]]
    mixes = weights_at(simplex, 1, lagrange(simplex, order).points)
    result = np.empty((len(cells), len(mixes), x.shape[1]))
    patterns, kinds = np.unique(places, axis=0, return_inverse=True)
    for kind, points in enumerate(lattice(part.shape)[patterns]):
        result[kinds == kind] = part[cells[kinds == kind]].at(mixes @ points)
    # A hanging node on a wall may lie off the coarser cell's own idea of that wall.
    return result + mixes @ (x[vertices] - result[:, : vertices.shape[1]])


def _standard(part: Leaves) -> tuple[Standard, NDArray]:
    nodes = np.arange(part.nodes[..., 0].size).reshape(len(part), -1)
    return Standard(part.shape, part.order, nodes, part.origins), part.nodes.reshape(nodes.size, -1)
