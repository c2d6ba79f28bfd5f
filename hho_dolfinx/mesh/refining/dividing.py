"""Divide marked cells, and as many others as a sound mesh needs.

A mesh of simplices stays conforming, by bisection (Plaza and Carey, 2000). In any other, cells meet
at hanging nodes, and neighbours differ by at most one division in each direction.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..build.keys import keys_of, multiplicity
from ..build.standard import SIMPLEX
from ..tiles import GENERIC_DIRECTION
from .leaves import Leaves, by_shape, mean_keys, with_images
from .patterns import DIAGONALS, bisection, division, entities, pieces, short_edges

_TILT = 1e-2
"""Lengths are measured in a slightly tilted metric, so that round-off breaks no ties."""

_HALVES = np.full((1, 2), 0.5)


class Contacts:
    """Where cells touch each other, or their periodic partners.

    Attributes:
        sides: For each part, which of the ``pieces`` of each cell are whole contacts.
        vertices: The keys of the vertices of all those.
    """

    def __init__(self, parts: list[Leaves], exterior: NDArray) -> None:
        """``exterior`` marks the facets of the given mesh's cells that lie on the boundary."""
        keys = [_piece_keys(part) for part in parts]
        is_outer = [p.on(exterior)[:, [piece.facet for piece in pieces(p.shape)]] for p in parts]
        is_shared = multiplicity(np.concatenate([own[..., 0] for own in keys], axis=None)) > 1
        outer = np.vstack([own[mask] for own, mask in zip(keys, is_outer, strict=True)])
        self.sides, found, start = [], [], 0
        for part, own, mask in zip(parts, keys, is_outer, strict=True):
            is_met = is_shared[start : (start := start + mask.size)].reshape(mask.shape)
            is_met[mask] = np.isin(own[mask, 0], outer[:, 1:])
            is_met[mask] |= np.isin(own[mask, 1:], outer[:, 0]).any(axis=1)
            self.sides.append(sides := _largest(part.shape, is_met))
            for piece, is_side in zip(pieces(part.shape), sides.T, strict=True):
                found.append(part.lattice_keys[is_side][:, piece.loop, 0])
        on_boundary = [part.lattice_keys[part.on(exterior).any(axis=1)] for part in parts]
        rows = np.vstack([own.reshape(-1, own.shape[2]) for own in on_boundary])
        self.vertices = with_images(np.unique(np.concatenate(found, axis=None)), rows)
        self._images = rows[np.isin(rows[:, 0], self.vertices), 1:]

    def too_coarse(self, part: Leaves) -> NDArray:
        """The axes along which each cell has a vertex of a neighbour off its lattice."""
        edges, axes = short_edges(part.shape)
        middles = mean_keys(part.lattice_keys[:, edges], _HALVES)[..., 0, :]
        is_vertex = np.isin(middles, self.vertices).any(axis=2)
        return (is_vertex | np.isin(middles[..., 0], self._images)) @ axes


def _piece_keys(part: Leaves) -> NDArray:
    by_column = part.lattice_keys.swapaxes(1, 2)
    return np.stack([keys_of(by_column[..., piece.loop]) for piece in pieces(part.shape)], axis=1)


def _largest(shape: str, is_met: NDArray) -> NDArray:
    """The pieces that meet another and lie in no such piece, or else the whole facet."""
    own, count = pieces(shape), len(entities(shape, -2))
    sides = is_met & ~np.stack([is_met[:, piece.within].any(axis=1) for piece in own], axis=1)
    facets = [piece.facet for piece in own]
    covered = sides * [piece.share for piece in own] @ np.eye(count)[facets]
    return np.where(covered[:, facets] == 1, sides, np.arange(len(own)) < count)


def divide(parts: list[Leaves], axes: list[NDArray], exterior: NDArray) -> list[Leaves]:
    """Divide each cell along the axes of its reference cell that are marked."""
    if len(parts) == 1 and parts[0].shape in SIMPLEX.values():
        return [_bisected(parts[0], axes[0].any(axis=1))]
    while any(own.any() for own in axes):
        parts = by_shape(
            child
            for part, own in zip(parts, axes, strict=True)
            for child in part.divided(_variants(part, own), division)
        )
        axes = list(map(Contacts(parts, exterior).too_coarse, parts))
    return parts


def _variants(part: Leaves, axes: NDArray) -> NDArray:
    variants = axes @ 2 ** np.arange(axes.shape[1])
    if part.shape == "tetrahedron":
        a, b, c, d = (part.vertices[:, ends] for ends in DIAGONALS.T)
        variants = _lengths(a + b - c - d).argmin(axis=1)
    return np.where(axes.any(axis=1), variants, -1)


def _bisected(part: Leaves, is_marked: NDArray) -> Leaves:
    """Halve the edges of the marked cells, and the longest of each triangle that has such a one."""
    edges, keys = entities(part.shape, 1), _middles(part)
    triangles = [
        [edges.index(list(pair)) for pair in combinations(face, 2)]
        for face in entities(part.shape, 2)
    ]
    distinct, first, numbers = np.unique(keys[..., 0], return_index=True, return_inverse=True)
    rows, numbers = keys.reshape(-1, keys.shape[2])[first], numbers.reshape(keys.shape[:2])
    rows = rows[np.isin(rows[:, 1:], distinct).any(axis=1) | np.isin(distinct, rows[:, 1:])]
    around = numbers[:, triangles].reshape(-1, 3)
    longest = around[range(len(around)), _lengths(part.edges)[:, triangles].argmax(axis=2).ravel()]
    is_halved, count = np.isin(range(len(distinct)), numbers[is_marked]), 0
    while count < (count := int(is_halved.sum())):
        is_halved[longest[is_halved[around].any(axis=1)]] = True
        is_halved[np.searchsorted(distinct, with_images(distinct[is_halved], rows))] = True
    while (is_due := np.isin(_middles(part)[..., 0], distinct[is_halved])).any():
        chosen = np.where(is_due.any(axis=1), (is_due * _lengths(part.edges)).argmax(axis=1), -1)
        (part,) = by_shape(part.divided(chosen, bisection))
    return part


def _middles(part: Leaves) -> NDArray:
    return part.lattice_keys[:, part.keys.shape[1] :]


def _lengths(vectors: NDArray) -> NDArray:
    along = vectors @ GENERIC_DIRECTION[: vectors.shape[-1]]
    return (vectors**2).sum(axis=-1) + _TILT * along**2
