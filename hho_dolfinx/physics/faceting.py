"""Whether a wall looks like a smooth one that was meshed with flat facets."""

import numpy as np
from numpy.typing import NDArray

from ..assembly.regions import Region
from ..mesh.curving.elements import Elements, Joints
from ..mesh.numbering import components
from .equations import Equations

_FLAT, _SHARP = np.radians([0.01, 46])
"""Facets of a smooth wall meet at angles between these. An octagon is among them."""

_LEAST_DIRECTIONS = 5
"""A ramp or a nozzle has fewer."""


def faceted_place(equations: Equations) -> NDArray | None:
    """A point on such a wall, if there is one. Collective."""
    discrete, tiles = equations.discrete, equations.discrete.tiles
    walls = sum((each.sides for each in equations.imposed if not each.is_open), discrete.no_sides)
    region = Region(discrete.shapes, walls, 2)
    normals = region.rule.normals[region.rows]
    is_flat = (np.linalg.norm(normals - normals[:, :1], axis=2) < _FLAT / 100).all(axis=1)
    owners, facets = region.tiles[is_flat], region.facets[is_flat]
    local = tiles.vertex_numbers[owners[:, None], tiles.side_vertices[owners, facets]]
    numbers = tiles.mesh.topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
    numbers, corners, normals = (
        np.concatenate(tiles.comm.allgather(own))
        for own in (numbers, tiles.side_corners[owners, facets], normals[is_flat, 0])
    )
    if not len(numbers):
        return None
    _, first, nodes = np.unique(numbers, return_index=True, return_inverse=True)
    x = corners.reshape(-1, tiles.dim)[first]
    joints = Joints(Elements(tiles.facet_type.name, 1, nodes.reshape(numbers.shape)), x)
    labels = components(len(normals), *joints.owners[joints.angles < _SHARP].T)
    bent = np.unique(joints.owners[(joints.angles > _FLAT) & (joints.angles < _SHARP)])
    kinds = np.unique(np.column_stack([labels[bent], np.rint(normals[bent] / _FLAT)]), axis=0)
    parts, counts = np.unique(kinds[:, 0], return_counts=True)
    points = corners[bent[np.isin(labels[bent], parts[counts >= _LEAST_DIRECTIONS])]].mean(axis=1)
    return points[np.lexsort(points.T)[0]] if len(points) else None
