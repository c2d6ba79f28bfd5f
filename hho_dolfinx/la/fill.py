"""An order of elimination for a graph of facets, and the blocks that it fills in."""

from array import array
from itertools import pairwise

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..common.ragged import distinct

_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "qmd"
"""Nested dissection, or else minimum degree."""


def _compressed(count: int, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
    """Where each node's neighbours start, and those neighbours."""
    keys = distinct(rows.astype(np.int64) * count + columns)
    starts = np.searchsorted(keys, count * np.arange(count + 1))
    return starts.astype(PETSc.IntType), (keys % count).astype(PETSc.IntType)


def _order(count: int, rows: NDArray, columns: NDArray) -> NDArray:
    """The nodes, in an order that fills in little."""
    starts, neighbours = _compressed(count, rows, columns)
    pattern = starts, neighbours, np.ones(len(neighbours))
    graph = PETSc.Mat().createAIJ((count, count), csr=pattern, comm=PETSc.COMM_SELF)
    return graph.getOrdering(_ORDERING)[0].array.copy()


def _eliminate(count: int, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
    """The rows and columns of the lower factor, without its diagonal.

    A node hands its later neighbours on to the first of them, its parent in the elimination tree.
    """
    starts, neighbours = _compressed(count, rows[rows < columns], columns[rows < columns])
    inherited: dict[int, set[int]] = {}
    filled, lengths = array("i"), []
    for node, (start, end) in enumerate(pairwise(starts.tolist())):
        later = inherited.pop(node, set())
        later.update(neighbours[start:end].tolist())
        filled.extend(later)
        lengths.append(len(later))
        if later:
            later.remove(parent := min(later))
            later.update(inherited.get(parent, ()))
            inherited[parent] = later
    return np.array(filled, dtype=np.int64), np.arange(count).repeat(lengths)


class Fill:
    """The ``Graph`` of the complete factors, in an order that keeps them sparse.

    Attributes:
        places: The new number of each node.
        num_pivots: The number of nodes that are eliminated. The others come last, in their order.
        products: The number of products of blocks in a factorisation.
    """

    def __init__(self, rows: NDArray, columns: NDArray, is_kept: NDArray) -> None:
        """Take the edges of a symmetric graph, and the nodes that are not to be eliminated."""
        self._count = count = len(is_kept)
        kept = np.flatnonzero(is_kept)
        self.num_pivots = count - len(kept)
        self.places = lower = upper = np.zeros(0, dtype=np.int64)
        if count:
            order = _order(count, rows, columns)
            self.places = np.append(order[~is_kept[order]], kept).argsort()
            lower, upper = _eliminate(count, self.places[rows], self.places[columns])
        nodes = np.arange(count + 1)
        parts = lower * count + upper, upper * count + lower, nodes[:-1] * (count + 1)
        self._keys = np.sort(np.concatenate(parts))
        self.starts = np.searchsorted(self._keys, nodes * count).astype(np.int32)
        self.columns = (self._keys % max(count, 1)).astype(np.int32)
        firsts = nodes * count + np.minimum(nodes, self.num_pivots)
        self.diagonal = np.searchsorted(self._keys, firsts[:-1]).astype(np.int32)
        heights = 1.0 + np.bincount(upper, minlength=count)[: self.num_pivots]
        self.products = float(heights @ heights)

    def slots(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Those of some pairs of nodes, by their old numbers."""
        keys = self.places[rows] * self._count + self.places[columns]
        return np.searchsorted(self._keys, keys).astype(np.int32)
