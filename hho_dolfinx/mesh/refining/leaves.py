"""Cells that carry their own geometry, and know their vertices by keys.

The key of the middle of an edge is the mean of those of its ends, modulo a prime. So all cells
agree on the key of a new vertex without a look at each other, at the coordinates or at a tolerance.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..build.keys import scrambled
from ..build.nodes import lagrange, weights_at
from .patterns import Children, entities, holding_facet

_BITS = np.uint64(61)
_PRIME = np.uint64(2**61 - 1)


def fresh_keys(numbers: NDArray) -> NDArray:
    """Keys of vertices that are no means of others."""
    return scrambled(numbers) % _PRIME


def mean_keys(keys: NDArray, weights: NDArray) -> NDArray:
    """``weights @ keys``, for rows of eighths that sum to one. Halving rotates the bits."""
    sums = (np.rint(8 * weights).astype(np.uint64) @ keys) % _PRIME
    return (sums >> np.uint64(3)) | (sums & np.uint64(7)) << (_BITS - np.uint64(3))


@dataclass(frozen=True)
class Leaves:
    """Cells of one shape and order.

    Attributes:
        nodes: The positions of each one's nodes.
        keys: For each vertex its key, and then that of its image under each periodic shift.
        origins: The cell of the given mesh that each is a part of.
        facets: For each facet, the one of that cell that holds it, or -1.
    """

    shape: str
    order: int
    nodes: NDArray
    keys: NDArray
    origins: NDArray
    facets: NDArray

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.origins)

    def __getitem__(self, chosen: NDArray) -> "Leaves":
        """Some of the cells."""
        return Leaves(self.shape, self.order, *(array[chosen] for array in self._arrays))

    @property
    def vertices(self) -> NDArray:
        """The positions of the vertices."""
        return self.nodes[:, : self.keys.shape[1]]

    @cached_property
    def lattice_keys(self) -> NDArray:
        """Like ``keys``, for all points of the lattice."""
        return mean_keys(self.keys, weights_at(self.shape, 1, lagrange(self.shape, 2).points))

    @property
    def edges(self) -> NDArray:
        """A vector along each edge."""
        ends = self.vertices[:, entities(self.shape, 1)]
        return ends[:, :, 1] - ends[:, :, 0]

    def at(self, points: NDArray) -> NDArray:
        """The positions of some reference points in each cell."""
        first = self.nodes[:, :1]
        return first + weights_at(self.shape, self.order, points) @ (self.nodes - first)

    def on(self, given: NDArray) -> NDArray:
        """Marks the facets that lie in some of those of the given mesh's cells."""
        return given[self.origins[:, None], self.facets] & (self.facets >= 0)

    def divided(self, variants: NDArray, pattern: Callable[[str, int], Children]) -> list["Leaves"]:
        """The cells whose variant is negative, and the children of the others."""
        found = [self[variants < 0]]
        for variant in np.unique(variants[variants >= 0]):
            parents = self[variants == variant]
            found += [parents._child(*child) for child in pattern(self.shape, int(variant))]
        return found

    @property
    def _arrays(self) -> tuple[NDArray, ...]:
        return self.nodes, self.keys, self.origins, self.facets

    def _child(self, shape: str, vertices: NDArray) -> "Leaves":
        points = weights_at(shape, 1, lagrange(shape, self.order).points) @ vertices
        holders = np.array([holding_facet(self.shape, vertices[f]) for f in entities(shape, -2)])
        return replace(
            self,
            shape=shape,
            nodes=self.at(points),
            keys=mean_keys(self.keys, weights_at(self.shape, 1, vertices)),
            facets=np.where(holders < 0, -1, self.facets[:, holders]),
        )


def by_shape(parts: Iterable[Leaves]) -> list[Leaves]:
    """The same cells, with one part for each shape that occurs."""
    alike: dict[str, list[Leaves]] = {}
    for part in filter(len, parts):
        alike.setdefault(part.shape, []).append(part)
    return [
        Leaves(
            shape, own[0].order, *map(np.concatenate, zip(*(p._arrays for p in own), strict=True))
        )
        for shape, own in sorted(alike.items())
    ]


def with_images(known: NDArray, keys: NDArray) -> NDArray:
    """Some keys, and all their periodic partners among rows of a key and its images."""
    links = [keys[np.isin(keys[:, k], keys[:, 0])][:, [0, k]] for k in range(1, keys.shape[1])]
    for _ in links:  # a corner has partners under several shifts at once
        for pairs in links:
            known = np.union1d(known, pairs[np.isin(pairs, known).any(axis=1)])
    return known
