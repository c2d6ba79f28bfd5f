"""Keep opposite sides of a mesh alike, so that they can still be periodic."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..build.checks import NEAR
from ..build.keys import find, keys_of, scrambled
from ..build.nodes import lagrange
from ..build.tiling import Tiling
from ..curving.elements import Elements, Joints
from ..motions import Motion
from ..numbering import components
from .leaves import Leaves, fresh_keys

_CREASE = np.radians(30)
"""A side of the domain ends where the boundary turns by more."""

_MOST_SIDES = 24
"""Periodic sides are among the largest. A staircase has thousands of others."""

_CLOSE = 1e-2
"""Of a cell's shortest edge. No other point of a lattice is so near."""


def find_periods(tiling: Tiling, exterior: NDArray) -> list[Motion]:
    """The translations that take a group of facets, or a side of the domain, to an opposite one."""
    x, tiles = tiling.x, Elements(tiling.shape, tiling.order, tiling.tiles).straight()
    facets, dim = tiles.borders[exterior.ravel()], tiling.x.shape[1]
    outward = x[facets.nodes].mean(axis=1) - x[tiles.nodes[np.nonzero(exterior)[0]]].mean(axis=1)
    outward -= np.einsum("fij,fj->fi", facets.planes(x), outward)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)

    joints = Joints(facets, x)
    labels = components(len(facets), *joints.owners[joints.angles < _CREASE].T)
    sides, counts = np.unique(labels, return_counts=True)
    masks = [labels == side for side in sides[np.argsort(-counts, kind="stable")[:_MOST_SIDES]]]
    tagged = (rows for (own, _), rows in tiling.groups.items() if own == dim - 1)
    masks += [np.isin(keys_of(facets.nodes), keys_of(rows)) for rows in tagged]
    parts = [(x[np.unique(facets.nodes[m])], outward[m].mean(axis=0)) for m in masks if m.any()]

    periods: list[NDArray] = []
    for (here, normal), (there, other) in combinations(parts, 2):
        if len(here) == len(there) and normal @ other < -1 / 4:
            shift, tolerance = (
                there.mean(axis=0) - here.mean(axis=0),
                NEAR * np.ptp(here, axis=0).max(),
            )
            known = [
                abs(shift - sign * each).max() for each in (0 * shift, *periods) for sign in (1, -1)
            ]
            if min(known) > tolerance and KDTree(there).query(here + shift)[0].max() < tolerance:
                periods.append(shift)
    return list(map(Motion.translation, periods))


def linked(parts: list[Leaves], exterior: NDArray, periods: list[Motion]) -> list[Leaves]:
    """The cells with keys of their vertices' images. The others get keys that match none."""
    outer = [part[part.on(exterior).any(axis=1)] for part in parts]
    points = np.vstack(
        [p.at(lagrange(p.shape, 2).points).reshape(-1, p.nodes.shape[2]) for p in outer]
    )
    keys = np.concatenate([part.lattice_keys[..., 0] for part in outer], axis=None)
    reaches = np.concatenate(
        [np.linalg.norm(p.edges, axis=2).min(axis=1).repeat(p.lattice_keys.shape[1]) for p in outer]
    )
    columns, tree = [[part.keys[..., 0]] for part in parts], KDTree(points)
    for motion in periods:
        gaps, nearest = tree.query(motion.inverse(points))
        has_image = gaps < _CLOSE * np.minimum(reaches, reaches[nearest])
        images = np.append(keys[nearest[has_image]], keys[:1])
        for own in columns:
            places = find(own[0], keys[has_image])
            own.append(np.where(places < 0, fresh_keys(scrambled(own[0])), images[places]))
    return [replace(p, keys=np.stack(own, axis=2)) for p, own in zip(parts, columns, strict=True)]
