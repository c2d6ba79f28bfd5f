"""Locators for the sides of boxes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..common.collective import rounding

_CLOSE = 1e-10
"""A point lies in a plane if it is off by no more than this part of the points' extent."""


def at(axis: int, *positions: float) -> list[Callable[[NDArray], NDArray]]:
    """A locator for each plane where a coordinate has one of some values.

    The list is itself a ``where``: ``Wall(at(1, 0, 1))`` holds on y = 0 and y = 1.
    """
    if axis not in (0, 1, 2) or not positions:
        raise ValueError("at takes an axis, which is 0, 1 or 2, and then one or more positions.")

    def plane(position: float) -> Callable[[NDArray], NDArray]:
        def locator(x: NDArray) -> NDArray:
            extent = np.ptp(x, axis=1).max() if x.size else 0
            return abs(x[axis] - position) <= _CLOSE * extent + rounding(x)

        locator.__name__ = f"{'xyz'[axis]} = {position:g}"
        return locator

    return [plane(float(position)) for position in positions]
