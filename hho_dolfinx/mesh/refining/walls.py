"""The facets that lie on a true wall, and the projection of their nodes on it."""

from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere, shared_errors
from ..build.checks import NEGLIGIBLE
from ..build.keys import find, scrambled
from ..build.nodes import lagrange, weights_at
from ..curving.elements import Elements
from ..curving.walls import Projection, projected
from ..selection import Parts
from .leaves import Leaves

_OFF = 0.1
"""A wall's vertices are nearer to the true one than this part of their facet's shortest edge."""


def facets_on(onto: Projection, parts: Parts) -> NDArray:
    """The facets of tiles, on the boundary or between groups of cells, that follow a wall.

    Their vertices are on it, and the way from their centres to it is along their normals. That
    leaves out a facet of an inlet whose vertices all lie on the rim. Collective.
    """
    tiles = parts.tiles
    if not callable(onto):
        raise TypeError(f"onto must be a function of x, not {type(onto).__name__}.")
    mask = tiles.exterior | parts.interfaces()
    corners = tiles.side_corners[mask]
    points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
    with shared_errors(tiles.comm), np.errstate(all="ignore"):
        if len(points):
            moves = (
                projected(onto, points.reshape(-1, tiles.dim), may_fail=True).reshape(points.shape)
                - points
            )
            nodes = np.arange(corners[..., 0].size).reshape(len(corners), -1)
            planes = Elements(tiles.facet_type.name, 1, nodes).planes(np.vstack(corners))
            along = np.linalg.norm(planes @ moves[:, -1, :, None], axis=(1, 2))
            gaps, ends = (
                np.linalg.norm(moves, axis=2),
                corners[:, basix.topology(tiles.facet_type)[1]],
            )
            edges = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).min(axis=1)
            off = gaps[:, :-1].max(axis=1)
            mask[mask] = (off < _OFF * edges) & (along < gaps[:, -1] / 2 + off + NEGLIGIBLE * edges)
    if not anywhere(tiles.comm, mask := parts.cells.whole(mask)):
        raise ValueError(
            "onto finds no wall: it must leave the vertices of some boundary facets about where "
            "they are."
        )
    return mask


def on_wall(parts: list[Leaves], wall: NDArray, onto: Projection) -> list[Leaves]:
    """The cells with the nodes of some facets on the true wall. The others follow the vertices."""
    names, is_on = [], []
    for part in parts:
        element = lagrange(part.shape, part.order)
        mixes = weights_at(part.shape, 1, element.points) * 1000 * part.order**3
        names.append(scrambled(part.keys[..., 0]) @ mixes.T.round().astype(np.uint64))
        is_on.append(_nodes_on(part, part.order, wall))
    moved = np.concatenate([own[mask] for own, mask in zip(names, is_on, strict=True)])
    targets = projected(onto, np.vstack([p.nodes[m] for p, m in zip(parts, is_on, strict=True)]))
    result = []
    for part, own in zip(parts, names, strict=True):
        places = find(own, moved)
        is_moved = (places >= 0)[..., None]
        shifts = (is_moved * (targets[places] - part.nodes))[:, : part.keys.shape[1]]
        hats = weights_at(part.shape, 1, lagrange(part.shape, part.order).points)
        result.append(
            replace(part, nodes=np.where(is_moved, targets[places], part.nodes + hats @ shifts))
        )
    return result


def wall_points(parts: list[Leaves], wall: NDArray, onto: Projection) -> tuple[NDArray, NDArray]:
    """The keys and true positions of lattice points. A periodic partner may make one a vertex."""
    keys, points = [], []
    for part in parts:
        is_on = _nodes_on(part, 2, wall)
        keys.append(part.lattice_keys[is_on, 0])
        points.append(part.at(lagrange(part.shape, 2).points)[is_on])
    return np.concatenate(keys), projected(onto, np.vstack(points))


def _nodes_on(part: Leaves, order: int, wall: NDArray) -> NDArray:
    element = lagrange(part.shape, order)
    in_facets = [np.isin(range(element.dim), own) for own in element.entity_closure_dofs[-2]]
    return part.on(wall) @ np.array(in_facets)
