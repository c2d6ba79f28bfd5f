"""What a change of each field is compared with."""

import math

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total
from ..physics.equations import Equations
from ..spaces.dofmap import DofMap
from .wave_speed import WaveSpeed

_UNIFORM = 1e-5
"""A field that varies by a smaller part of its level has too few digits left for the tolerance."""

_HELD = 1e-3
"""Where pressure alone balances the force, the velocity is round-off beside this part of it."""

_NOTHING = 1e-50
"""Keeps scales positive. It is far below any value in any units, and its square is a number."""


class FieldScales:
    """The velocity's is its size. A pressure or a scalar has its variation, whatever its level.

    All methods are collective.
    """

    def __init__(self, equations: Equations, wave_speed: WaveSpeed) -> None:
        """Follow the fields as they are added."""
        self._equations, self._wave_speed = equations, wave_speed
        self._nu = equations.parameters.nu.value  # a view, which DOLFINx would make for each look
        self._means: tuple[DofMap, list[NDArray]] | None = None

    def typical(self, x: NDArray, sizes: NDArray) -> NDArray:
        """The variations in a state of known sizes, with a speed even if the flow is at rest."""
        found = self._variations(x, sizes)
        if self._wave_speed.is_automatic or found[0] == 0:
            found[0] = max(found[0], self._wave_speed.speed)
        return found

    def near(self, states: list[tuple[NDArray, NDArray]], shift: float) -> NDArray:
        """The scales for some states, each with its sizes."""
        scales = np.max([self._variations(*state) for state in states], axis=0)
        viscous = self._nu / self._equations.discrete.cells.mean_size
        driven = scales[1] and scales[1] / (math.sqrt(scales[1]) + viscous)
        scales[0] = max(scales[0], _HELD * driven, _NOTHING)
        scales[1] = max(scales[1], self.pressure(scales[0], shift))
        largest = np.max([sizes for _, sizes in states], axis=0)
        return np.maximum(scales, _UNIFORM * largest + _NOTHING)

    def pressure(self, speed: float, shift: float) -> float:
        """That which a velocity takes to stop, to shear over a cell, or to reach in a step."""
        h = self._equations.discrete.cells.mean_size
        return speed * (speed + self._nu / h + shift * h)

    def _variations(self, x: NDArray, sizes: NDArray) -> NDArray:
        dofmap = self._equations.dofmap
        if self._means is None or self._means[0] is not dofmap:
            self._means = dofmap, [np.flatnonzero(dofmap.means(f)) for f in dofmap.fields[1:]]
        levels = total(dofmap.comm, [0, *(x[at].sum() for at in self._means[1])])
        squares = sizes**2 - (levels / dofmap.num_entities) ** 2
        return np.sqrt(np.where(squares > (_UNIFORM * sizes) ** 2, squares, 0))
