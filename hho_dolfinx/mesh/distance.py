"""The distance of points from some curved facets of the mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..common.collective import total
from ..common.ragged import chunks, distinct
from . import reference
from .motions import Motion
from .tiles import Tiles

_CANDIDATES = 6
"""The nearest facet is among those of so many nearest samples, even across a narrow gap."""

_PROJECTIONS = 4
"""Gauss-Newton steps. They are exact on flat facets, and gain digits fast near curved ones."""


_ON_IT = 1e-12
"""A point that is nearer than this part of a facet's coordinates lies on it."""


class Feet(NamedTuple):
    """The nearest places on the facets, with a row for each point.

    Attributes:
        facets, images: The number of the facet, and that of its periodic image.
        at: The place in the reference facet.
        directions: The unit vector from there to the point, or zero if it is on the facet.
    """

    distances: NDArray
    facets: NDArray
    images: NDArray
    at: NDArray
    directions: NDArray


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
        turns = np.eye(tiles.dim)[None]
        for motion in motions:
            nodes = np.vstack([nodes, motion.inverse(nodes), motion(nodes)])
            turns = np.vstack([turns, motion.turn.T @ turns, motion.turn @ turns])
        self._nodes, self._turns, self._tiles, self._own_sides = nodes, turns, tiles, facets
        self._lattice = basix.create_lattice(
            kind, 2 * tiles.order, basix.LatticeType.equispaced, True
        )
        samples = self._element.tabulate(0, self._lattice)[0, ..., 0] @ self._nodes
        self._tree = KDTree(samples.reshape(-1, tiles.dim))

    def __call__(self, x: NDArray) -> Feet:
        """Those of some rows of points."""
        gaps, at, nearest = np.zeros(x.shape), np.zeros_like(x[:, 1:]), np.zeros(len(x), dtype=int)
        for rows in chunks(len(x), _CANDIDATES * self._nodes[0].size):
            gaps[rows], at[rows], nearest[rows] = self._search(x[rows])
        distances, (images, facets) = np.linalg.norm(gaps, axis=1), np.divmod(nearest, self._count)
        is_off = distances > _ON_IT * abs(self._nodes).max(axis=(1, 2))[nearest]
        return Feet(
            distances, facets, images, at, -gaps / np.where(is_off, distances, np.inf)[:, None]
        )

    def pulled_back(self, feet: Feet, weights: NDArray) -> tuple[NDArray, NDArray]:
        """For each of this rank's facets, two sums over the points of all ranks. Collective.

        They are the derivative of Σ weights·distances by the nodes of its tile, and Σ weights.
        """
        tiles, (starts, axes) = self._tiles, reference.facet_maps(self._tiles.type)
        sides = np.concatenate(tiles.comm.allgather(self._own_sides))[feet.facets]
        at = starts[sides] + (feet.at[:, None] @ axes[sides])[:, 0]
        pulls = -weights[:, None, None] * feet.directions[:, None] @ self._turns[feet.images]
        sums = np.zeros((self._count, tiles.element.dim, tiles.dim))
        for rows in chunks(len(at), sums[0].size):
            np.add.at(sums, feet.facets[rows], tiles.element.tabulate(0, at[rows])[0] * pulls[rows])
        last = tiles.comm.scan(len(self._own_sides))
        own, counts = (
            slice(last - len(self._own_sides), last),
            np.bincount(feet.facets, weights, self._count),
        )
        return total(tiles.comm, sums)[own], total(tiles.comm, counts)[own]

    def _search(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        count = min(_CANDIDATES * (x.shape[1] - 1), self._tree.n)
        facets, samples = np.divmod(self._tree.query(x, count)[1], len(self._lattice))
        keys = (np.arange(len(x))[:, None] * len(self._nodes) + facets).ravel()
        pairs, firsts = np.unique(keys, return_index=True)
        points, facets = np.divmod(pairs, len(self._nodes))
        starts = self._lattice[samples.ravel()[firsts]]
        gaps, at = self._project(x[points], self._nodes[facets], starts)
        order = np.lexsort(((gaps**2).sum(axis=1), points))
        best = order[np.searchsorted(points, distinct(points))]
        return gaps[best], at[best], facets[best]

    def _project(self, x: NDArray, nodes: NDArray, at: NDArray) -> tuple[NDArray, NDArray]:
        """The shortest vector to the facet on the way from some reference points, and its end."""
        nodes, least, best = nodes - x[:, None], np.full(x.shape, np.inf), at.copy()
        for _ in range(_PROJECTIONS + 1):
            table = self._element.tabulate(1, at)[..., 0].swapaxes(0, 1)
            gap, tangents = np.split(table @ nodes, [1], axis=1)
            is_nearer = (gap[:, 0] ** 2).sum(axis=1) < (least**2).sum(axis=1)
            least[is_nearer], best[is_nearer] = gap[is_nearer, 0], at[is_nearer]
            at = np.clip(
                at - np.linalg.solve(tangents @ tangents.mT, tangents @ gap.mT)[..., 0], 0, 1
            )
            if not self._is_box:
                at /= np.maximum(at.sum(axis=1, keepdims=True), 1)
        return least, best
