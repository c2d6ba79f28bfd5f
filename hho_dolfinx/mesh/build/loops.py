"""Lists of vertices that differ in length: polygons, and the facets of any cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...common.ragged import ranges
from .keys import scrambled


@dataclass(frozen=True)
class Loops:
    """Closed paths of vertices. An edge is a path of two.

    Attributes:
        nodes: The vertices of all loops in turn.
        sizes: The number of vertices of each loop.
        cells: The cell that each loop belongs to.
    """

    nodes: NDArray
    sizes: NDArray
    cells: NDArray

    @classmethod
    def of(cls, rows: NDArray, cells: NDArray) -> "Loops":
        """Loops of one size."""
        return cls(rows.ravel(), np.full(len(rows), rows.shape[1]), cells)

    @classmethod
    def joined(cls, parts: Sequence["Loops"]) -> "Loops":
        """The loops of all parts in turn."""
        columns = zip(*((part.nodes, part.sizes, part.cells) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        """The number of loops."""
        return len(self.sizes)

    def __getitem__(self, chosen: NDArray) -> "Loops":
        """Some of the loops."""
        sizes = self.sizes[chosen]
        return Loops(self.nodes[ranges(self.starts[chosen], sizes)], sizes, self.cells[chosen])

    @cached_property
    def starts(self) -> NDArray:
        """Where each loop starts in ``nodes``."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def keys(self) -> NDArray:
        """Equal for loops with the same vertices."""
        return np.add.reduceat(scrambled(self.nodes), self.starts)

    def owners(self) -> NDArray:
        """The loop of each entry of ``nodes``."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def edges(self) -> NDArray:
        """Each entry of ``nodes`` with the next one of its loop."""
        following = np.roll(self.nodes, -1)
        following[self.starts + self.sizes - 1] = self.nodes[self.starts]
        return np.column_stack([self.nodes, following])

    def area_vectors(self, x: NDArray) -> NDArray:
        """The normal of each loop in space, with the length of its area."""
        spokes = x[self.edges()] - x[self.nodes[self.starts]].repeat(self.sizes, axis=0)[:, None]
        return np.add.reduceat(np.cross(spokes[:, 0], spokes[:, 1]), self.starts) / 2

    def means(self, x: NDArray) -> NDArray:
        """The mean of the vertices of each loop."""
        return np.add.reduceat(x[self.nodes], self.starts) / self.sizes[:, None]

    def by_size(self, batch: int = 20_000) -> Iterator[tuple[NDArray, NDArray]]:
        """The numbers and the rows of vertices of loops of one size, in batches that fit caches."""
        for size in np.unique(self.sizes):
            alike = np.flatnonzero(self.sizes == size)
            for chosen in np.split(alike, range(batch, len(alike), batch)):
                yield chosen, self.nodes[self.starts[chosen, None] + np.arange(size)]
