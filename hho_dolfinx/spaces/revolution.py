"""A 2D mesh as the half plane of a solid of revolution: x is the axis, and y the radius."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..collective import refuse_any

if TYPE_CHECKING:
    from .tiles import Tiles

_ON_AXIS = 1e-10
"""A radius below this part of a cell's diameter is round-off."""

_AXIS_RADIUS = 1e-20
"""The axis counts as a wire of this part of the domain's size, so that its facets have an area."""


class Revolution:
    """Weighs points by the circle that they sweep.

    Attributes:
        axis: The facets of tiles that lie on the axis.
        axis_radius: The radius that stands for zero.
    """

    def __init__(self, tiles: "Tiles") -> None:
        """Check that the mesh is such a half plane. Collective."""
        if tiles.dim != 2:
            raise ValueError("axisymmetric=True needs a 2D mesh, with y as the radius.")
        self._noise = noise = _ON_AXIS * tiles.diameter
        lowest = tiles.origin[:, 1] + tiles.nodes[..., 1].min(axis=1)
        refuse_any(
            tiles.comm,
            tiles.vertices.mean(axis=1)[lowest < -noise],
            "In axisymmetric flow y is the radius, but {count} cells reach to y < 0, such as the "
            "one at {point}. Mesh only the half plane y >= 0.",
        )
        self.axis = (tiles.side_corners[..., 1] <= noise[:, None, None]).all(axis=2)
        self.axis_radius = _AXIS_RADIUS * tiles.length

    def circumferences(self, tiles: NDArray, y: NDArray) -> NDArray:
        """2πy, for a row of points in each of some tiles."""
        return 2 * np.pi * np.where(y > self._noise[tiles, None], y, self.axis_radius)
