"""Elements of the geometry, and higher-order nodes that neighbours share."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from .keys import scrambled


@cache
def lagrange(shape: str, order: int) -> Any:
    """The Basix element whose points are the nodes of a cell."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, variant)


def weights_at(shape: str, order: int, points: NDArray) -> NDArray:
    """The weight of each node of a cell at each reference point. Exact at the nodes."""
    weights = lagrange(shape, order).tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    return np.where(abs(weights - weights.round()) < 1e-11, weights.round(), weights)


def blended_edges(shape: str, nodes: NDArray, points: NDArray) -> NDArray:
    """Weights for an element with nodes on its edges only. Each edge's bulge fades inwards."""
    topology = basix.topology(basix.CellType[shape])
    at_nodes, at_points = weights_at(shape, 1, nodes), weights_at(shape, 1, points)
    vertices = np.eye(len(nodes))[at_nodes.argmax(axis=0)]
    bulges, weights = np.eye(len(nodes)) - at_nodes @ vertices, at_points @ vertices
    for a, b in topology[1]:
        is_inner = (at_nodes[:, [a, b]] > 1e-9).all(axis=1)
        t = at_nodes[is_inner, b]
        beside = {a, b}.union(*(f for f in topology[2] if len(f) == 3 and {a, b} < set(f)))
        reach = np.maximum(at_points[:, list(beside)].sum(axis=1), 1e-9)
        along = (1 + (at_points[:, b] - at_points[:, a]) / reach) / 2
        profile = np.vander(along, len(t)) @ np.linalg.inv(np.vander(t)) / (t * (1 - t))
        weights += (at_points[:, a] * at_points[:, b] / reach)[:, None] * profile @ bulges[is_inner]
    return weights


class Placed(NamedTuple):
    """Cells of one shape that know their vertices, and the positions of all their nodes."""

    shape: str
    vertices: NDArray
    positions: NDArray


def numbered(x: NDArray, parts: Sequence[Placed], order: int) -> tuple[NDArray, list[NDArray]]:
    """``x`` with new nodes, and the nodes of each part. The first to place a node decides."""
    keys, positions = [], []
    for shape, vertices, points in parts:
        # For all cells that share it, a node is the same mix of the same vertices.
        mixes = weights_at(shape, 1, lagrange(shape, order).points[vertices.shape[1] :])
        keys.append(scrambled(vertices) @ (mixes.T * 1000 * order**3).round().astype(np.uint64))
        positions.append(points[:, vertices.shape[1] :].reshape(-1, x.shape[1]))
    flat = np.concatenate([own.ravel() for own in keys])
    _, first, inverse = np.unique(flat, return_index=True, return_inverse=True)
    numbers = np.split(len(x) + inverse, np.cumsum([own.size for own in keys])[:-1])
    nodes = [
        np.hstack([part.vertices, new.reshape(own.shape)])
        for part, new, own in zip(parts, numbers, keys, strict=True)
    ]
    return np.vstack([x, np.vstack(positions)[first]]), nodes
