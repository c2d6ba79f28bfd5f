"""Boundary conditions, located on the mesh and checked."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..conditions import Dirichlet, Given, Neumann, Periodic, Slip
from .parts import Parts

_KINDS = (Dirichlet, Neumann, Given, Slip, Periodic)


class Boundary:
    """Some conditions and the sides that each holds on.

    Attributes:
        periodic: The pairs of glued sides.
    """

    def __init__(self, parts: Parts, conditions: Iterable[Any]) -> None:
        """Locate the conditions. Collective."""
        self._nowhere = np.zeros(parts.tiles.exterior.shape, dtype=bool)
        self._located: list[tuple[Any, NDArray]] = []
        self.periodic: list[tuple[NDArray, NDArray]] = []
        for condition in conditions if isinstance(conditions, Iterable) else [conditions]:
            if not isinstance(condition, _KINDS):
                names = ", ".join(kind.__name__ for kind in _KINDS)
                raise TypeError(f"bcs holds {condition!r:.60}. The conditions are {names}.")
            self._located.append((condition, parts.boundary(condition.where)))
            if isinstance(condition, Periodic):
                self._located.append((condition, parts.boundary(condition.other)))
                self.periodic.append((self._located[-2][1], self._located[-1][1]))

    def of(self, *kinds: type) -> list[tuple[Any, NDArray]]:
        """The conditions of some kinds, each with its sides."""
        return [(bc, sides) for bc, sides in self._located if isinstance(bc, kinds)]

    def sides(self, *kinds: type) -> NDArray:
        """The sides that have a condition of some kinds."""
        return np.any([self._nowhere, *(sides for _, sides in self.of(*kinds))], axis=0)

    def masks(self) -> list[NDArray]:
        """The sides of each condition."""
        return [sides for _, sides in self._located]
