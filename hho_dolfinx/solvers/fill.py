"""An order of elimination for a graph of facets, and the blocks that it fills in."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

_DOMINANCE = 1e-6
"""Makes a graph's Laplacian regular, and leaves the entries of its factors far from underflow."""

_FEWEST_DISSECTED = 1000
"""On fewer nodes, minimum degree fills in about as little as nested dissection, and is faster."""


def _laplacian(count: int, rows: NDArray, columns: NDArray) -> Any:
    from scipy.sparse import csc_array  # slow to import

    nodes, degrees = np.arange(count), np.bincount(rows, minlength=count)
    values = np.append(-np.ones(len(rows)), degrees + _DOMINANCE)
    places = (np.append(part, nodes).astype(np.int32) for part in (rows, columns))
    return csc_array((values, tuple(places)), (count, count))


def _factorised(matrix: Any, ordering: str) -> Any:
    """SuperLU's factors. Those of a graph's Laplacian have the pattern that is sought."""
    from scipy.sparse.linalg import splu

    return splu(matrix, ordering, 0, 1, 1, options={"SymmetricMode": True})


def _dissected(matrix: Any) -> NDArray:
    """The place of each node in METIS's nested dissection."""
    graph = PETSc.Mat().createAIJ(
        matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF
    )
    return graph.getOrdering("metisnd")[0].array.argsort()


def _eliminate(count: int, rows: NDArray, columns: NDArray, kept: NDArray) -> tuple[NDArray, Any]:
    """The place of each node, with the kept ones last, and the factors in that order."""
    if count >= _FEWEST_DISSECTED and PETSc.Sys.hasExternalPackage("metis"):
        places = _dissected(_laplacian(count, rows, columns))
    else:
        # As a clique, the kept nodes are left for late by themselves.
        edges = (
            np.append(rows, kept.repeat(len(kept))),
            np.append(columns, np.tile(kept, len(kept))),
        )
        factors = _factorised(_laplacian(count, *edges), "MMD_AT_PLUS_A")
        places = factors.perm_c.astype(np.int64)
        if not len(kept):
            return places, factors
    places[kept] = count + np.arange(len(kept))
    places = places.argsort().argsort()
    return places, _factorised(_laplacian(count, places[rows], places[columns]), "NATURAL")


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
            self.places, factors = _eliminate(count, rows, columns, kept)
            lower, upper = (part.astype(np.int64) for part in factors.L.tocoo().coords)
        is_below, nodes = lower > upper, np.arange(count + 1)
        self._keys = np.sort(np.append(lower * count + upper, (upper * count + lower)[is_below]))
        self.starts = np.searchsorted(self._keys, nodes * count).astype(np.int32)
        self.columns = (self._keys % max(count, 1)).astype(np.int32)
        firsts = nodes * count + np.minimum(nodes, self.num_pivots)
        self.diagonal = np.searchsorted(self._keys, firsts[:-1]).astype(np.int32)
        self.products = float((np.bincount(upper)[: self.num_pivots] ** 2.0).sum())

    def slots(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Those of some pairs of nodes, by their old numbers."""
        keys = self.places[rows] * self._count + self.places[columns]
        return np.searchsorted(self._keys, keys).astype(np.int32)
