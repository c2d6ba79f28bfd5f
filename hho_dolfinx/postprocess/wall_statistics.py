"""Means of the wall shear over time."""

from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from ..solvers.time.history import History
from .fluxes import Fluxes, Section
from .surface import Surface, places, surface

_NAMES = "mean_shear", "mean_shear_magnitude", "oscillatory_shear_index"


class WallStatistics:
    """The means on some walls, with the rows of ``flow.surface``. Every rank has them all.

    Before any step, they are those of the state at their start.

    Attributes:
        points, normals, weights: As for ``flow.surface``.
        duration: The time that the means are taken over.
    """

    def __init__(self, fluxes: Fluxes, sides: NDArray) -> None:
        """Start from the present. Collective."""
        self._fluxes, self._density = fluxes, fluxes.state.equations.parameters.density
        self._begin(sides)

    @property
    def mean_shear(self) -> NDArray:
        """The mean of the shear, a vector."""
        return self._density * self._means[:, :-1]

    @property
    def mean_shear_magnitude(self) -> NDArray:
        """The mean of its length, also known as TAWSS."""
        return self._density * self._means[:, -1]

    @property
    def oscillatory_shear_index(self) -> NDArray:
        """½ (1 − |mean shear| / mean |shear|): 0 where the shear keeps its direction, at most ½."""
        net, gross = np.linalg.norm(self._means[:, :-1], axis=1), self._means[:, -1]
        return np.maximum(gross - net, 0) / np.where(gross > 0, 2 * gross, 1)

    def write(self, path: str | PathLike, **arrays: ArrayLike) -> None:
        """Write the walls as ``surface.write`` does, with these means. Collective."""
        self._surface(self._fluxes.outward(self._sides)).write(path, **arrays)

    def _begin(self, sides: NDArray) -> None:
        self._sides, self.duration = sides, 0.0
        now = self._sample()
        self.points, self.normals, self.weights = now.points, now.normals, now.weights
        self._places, self._means = now._places, self._last[1]

    def _sample(self) -> Surface:
        now = surface(self._fluxes, self._fluxes.outward(self._sides))
        shear = now.shear / self._density
        self._last = self._fluxes.state.x, np.column_stack([shear, np.linalg.norm(shear, axis=1)])
        return now

    def _prepare(self) -> None:
        """Before a step, sample its start, unless that is the end of the last."""
        if self._last[0] is not self._fluxes.state.x:
            self._sample()

    def _observe(self, history: History) -> None:
        step, before = history.times[-1] - history.times[-2], self._last[1]
        self._sample()
        self.duration += step
        self._means = self._means + step / self.duration * (
            (before + self._last[1]) / 2 - self._means
        )

    def _surface(self, section: Section) -> Surface:
        """Any part of the boundary, with the means if it lies within these walls."""
        found = surface(self._fluxes, section)
        if self._fluxes.state.comm.allreduce(int((section.mask & ~self._sides).sum())):
            return found
        facets = KDTree(self._places).query(found._places)[1]
        rows = np.arange(len(self._means)).reshape(len(self._places), -1)[facets].ravel()
        found._means.update({name: getattr(self, name)[rows] for name in _NAMES})
        return found

    def _table(self) -> NDArray:
        """What a checkpoint needs beside the duration: a row for each facet, with its place."""
        return np.hstack([self._places, self._means.reshape(len(self._places), -1)])

    def _resume(self, sides: NDArray, duration: float, table: NDArray) -> None:
        self._begin(sides)
        dim = self._places.shape[1]
        rows = KDTree(table[:, :dim]).query(self._places)[1]
        self.duration, self._means = duration, table[rows, dim:].reshape(self._means.shape)


def sides_of(fluxes: Fluxes, table: NDArray) -> NDArray:
    """The facets that a checkpoint's table is of. Collective."""
    tiles = fluxes.state.equations.discrete.tiles
    sides = np.zeros_like(tiles.exterior)
    every = np.nonzero(fluxes.state.equations.discrete.all_sides)
    gaps = KDTree(table[:, : tiles.dim]).query(own := places(tiles, *every))[0]
    sides[every] = gaps < np.linalg.norm(own - tiles.side_centres[every], axis=1) / 10
    return sides
