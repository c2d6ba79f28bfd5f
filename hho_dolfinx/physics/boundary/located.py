"""Boundary conditions, located on the mesh and checked."""

from collections.abc import Iterable
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere, refuse_any
from ...mesh.selection import Parts, describe
from .conditions import Axis, Condition, Dirichlet, Periodic, Robin, Wall

KINDS = get_args(Condition.__value__)


class Boundary:
    """Some conditions and the sides that each holds on.

    Attributes:
        periodic: The pairs of glued sides.
    """

    def __init__(self, parts: Parts, conditions: Iterable[Any]) -> None:
        """Locate the conditions. Collective."""
        self._parts = parts
        self._nowhere = np.zeros(parts.tiles.exterior.shape, dtype=bool)
        self._off_axis = ~parts.tiles.axis
        self._located: list[tuple[Any, NDArray]] = []
        self.periodic: list[tuple[NDArray, NDArray]] = []
        for condition in conditions if isinstance(conditions, Iterable) else [conditions]:
            if not isinstance(condition, KINDS):
                names = ", ".join(kind.__name__ for kind in KINDS)
                raise TypeError(f"bcs holds {condition!r:.60}. The conditions are {names}.")
            self._located.append((condition, parts.boundary(condition.where)))
            if isinstance(condition, Axis):
                _check_axis(parts, self._located[-1][1])
            if isinstance(condition, Periodic):
                self._located.append((condition, parts.boundary(condition.other)))
                self.periodic.append((self._located[-2][1], self._located[-1][1]))

    def of(self, *kinds: type) -> list[tuple[Any, NDArray]]:
        """The conditions of some kinds, each with its sides. On an axis they have no area."""
        return [
            (bc, sides & self._off_axis) for bc, sides in self._located if isinstance(bc, kinds)
        ]

    def sides(self, *kinds: type) -> NDArray:
        """The sides that have a condition of some kinds."""
        return np.any([self._nowhere, *(sides for _, sides in self.of(*kinds))], axis=0)

    def enclose_fluid(self) -> None:
        """Make a wall of the interface with solids, and check the flow's cover. Collective."""
        tiles, masks = self._parts.tiles, [sides for _, sides in self._located]
        if self.of(Robin):
            raise ValueError("Robin is a condition for scalars. Give it to add_scalar.")
        if tiles.has_solid:
            for condition, sides in self._located:
                _check_beside_solid(self._parts, condition, sides)
            covered = np.any([self._nowhere, *masks], axis=0)
            if anywhere(tiles.comm, walls := tiles.wetted & tiles.interface & ~covered):
                self._located.append((Wall("the solid"), walls))
            masks.append(tiles.exterior & ~tiles.wetted & ~covered)
        self._parts.check_cover(masks, "the flow")


def _check_beside_solid(parts: Parts, condition: Any, sides: NDArray) -> None:
    tiles = parts.tiles
    subject = f"{type(condition).__name__} on {describe(condition.where)}"
    if not isinstance(condition, Axis | Periodic):
        refuse_any(
            tiles.comm,
            tiles.side_centres[sides & ~tiles.wetted],
            f"{subject} has {{count}} facets on the outer boundary of the solid, such as the one "
            "at {point}. There is no flow there: give conditions only where the fluid is.",
        )
    is_wall = isinstance(condition, Dirichlet) and condition.is_at_rest
    if not is_wall or getattr(condition, "wall_function", False):
        refuse_any(
            tiles.comm,
            tiles.side_centres[sides & tiles.interface],
            f"{subject} lies on the interface with the solid, as at {{point}}. That is a wall at "
            "rest without a wall function, and needs no condition.",
        )


def _check_axis(parts: Parts, sides: NDArray) -> None:
    tiles = parts.tiles
    if tiles.revolution is None:
        raise ValueError("Axis needs axisymmetric=True. For a plane of symmetry, use Slip.")
    refuse_any(
        tiles.comm,
        tiles.side_centres[sides & ~tiles.axis],
        "Axis must lie on y = 0, but {count} of its facets do not, such as the one at {point}.",
    )
