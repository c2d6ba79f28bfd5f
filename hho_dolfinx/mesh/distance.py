"""The distance of points from some curved facets of the mesh."""

from collections.abc import Sequence

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..common.ragged import chunks, distinct
from . import reference
from .motions import Motion
from .tiles import Tiles

_CANDIDATES = 6
"""The nearest facet is among those of so many nearest samples, even across a narrow gap."""

_PROJECTIONS = 4
"""Gauss-Newton steps. They are exact on flat facets, and gain digits fast near curved ones."""


class FacetSearch:
    """Holds some facets of all ranks, with their periodic images."""

    def __init__(self, tiles: Tiles, mask: NDArray, motions: Sequence[Motion]) -> None:
        """Gather the facets of a mask. They are numbered rank by rank, in its order. Collective."""
        kind, equispaced = tiles.facet_type, basix.LagrangeVariant.equispaced
        self._element = basix.create_element(basix.ElementFamily.P, kind, tiles.order, equispaced)
        owners, facets = np.nonzero(mask)
        starts, axes = reference.facet_maps(tiles.type)
        at = (starts[:, None] + self._element.points @ axes)[facets]
        own = tiles.origin[owners, None] + tiles.map(owners, at)[0] if len(at) else at
        nodes = np.concatenate(tiles.comm.allgather(own))
        self._count, self._is_box = len(nodes), reference.is_box(kind)
        for motion in motions:
            nodes = np.vstack([nodes, motion.inverse(nodes), motion(nodes)])
        self._nodes = nodes
        self._lattice = basix.create_lattice(
            kind, 2 * tiles.order, basix.LatticeType.equispaced, True
        )
        samples = self._element.tabulate(0, self._lattice)[0, ..., 0] @ self._nodes
        self._tree = KDTree(samples.reshape(-1, tiles.dim))

    def __call__(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """For each row of points, its distance and the number of its nearest facet."""
        distances, nearest = np.zeros(len(x)), np.zeros(len(x), dtype=int)
        for rows in chunks(len(x), _CANDIDATES * self._nodes[0].size):
            distances[rows], nearest[rows] = self._search(x[rows])
        return distances, nearest % self._count

    def _search(self, x: NDArray) -> tuple[NDArray, NDArray]:
        count = min(_CANDIDATES * (x.shape[1] - 1), self._tree.n)
        facets, samples = np.divmod(self._tree.query(x, count)[1], len(self._lattice))
        keys = (np.arange(len(x))[:, None] * len(self._nodes) + facets).ravel()
        pairs, firsts = np.unique(keys, return_index=True)
        points, facets = np.divmod(pairs, len(self._nodes))
        gaps = self._project(x[points], self._nodes[facets], self._lattice[samples.ravel()[firsts]])
        best = np.lexsort((gaps, points))[np.searchsorted(points, distinct(points))]
        return gaps[best], facets[best]

    def _project(self, x: NDArray, nodes: NDArray, at: NDArray) -> NDArray:
        """The least distance met on the way from some reference points."""
        nodes, least = nodes - x[:, None], np.full(len(x), np.inf)
        for _ in range(_PROJECTIONS + 1):
            table = self._element.tabulate(1, at)[..., 0].swapaxes(0, 1)
            gap, tangents = np.split(table @ nodes, [1], axis=1)
            least = np.minimum(least, np.linalg.norm(gap[:, 0], axis=1))
            at = np.clip(
                at - np.linalg.solve(tangents @ tangents.mT, tangents @ gap.mT)[..., 0], 0, 1
            )
            if not self._is_box:
                at /= np.maximum(at.sum(axis=1, keepdims=True), 1)
        return least
