"""A 2D mesh as the half plane of a solid of revolution: x is the axis, and y the radius."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import refuse_any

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

    def __init__(
        self, comm: MPI.Comm, nodes: NDArray, side_corners: NDArray, diameters: NDArray, size: float
    ) -> None:
        """Check that the tiles of a domain of some size are such a half plane. Collective."""
        if nodes.shape[-1] != 2:
            raise ValueError("axisymmetric=True needs a 2D mesh, with y as the radius.")
        self._noise = noise = _ON_AXIS * diameters
        refuse_any(
            comm,
            nodes.mean(axis=1)[nodes[..., 1].min(axis=1) < -noise],
            "In axisymmetric flow y is the radius, but {count} cells reach to y < 0, such as the "
            "one at {point}. Mesh only the half plane y >= 0.",
        )
        self.axis = (side_corners[..., 1] <= noise[:, None, None]).all(axis=2)
        self.axis_radius = _AXIS_RADIUS * size

    def is_off_axis(self, y: NDArray) -> NDArray:
        """For a row of radii in each tile, whether they are more than round-off."""
        return y > self._noise[:, None]

    def circumferences(self, tiles: NDArray, y: NDArray) -> NDArray:
        """2πy, for a row of points in each of some tiles."""
        return 2 * np.pi * np.where(y > self._noise[tiles, None], y, self.axis_radius)
