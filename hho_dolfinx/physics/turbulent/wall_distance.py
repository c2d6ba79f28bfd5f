"""The distance from the walls, as a function and as a value in forms."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...assembly.regions import Region
from ...mesh.distance import FacetSearch
from ..discretisation import Discretisation


class WallDistance:
    """Exact at the nodes of a space that holds the geometry, and interpolated between them."""

    shape: tuple[int, ...] = ()
    is_fixed = True

    def __init__(self, discrete: Discretisation, walls: NDArray, offsets: NDArray) -> None:
        """The true wall lies behind each facet of ``walls`` by its entry of ``offsets``."""
        self._discrete, self._walls, self._offsets = discrete, walls, offsets

    @cached_property
    def function(self) -> fem.Function:
        """Collective."""
        tiles, motions = self._discrete.tiles, self._discrete.numbering.motions
        function = _continuous(tiles.mesh, max(tiles.order, 2))
        x = function.function_space.tabulate_dof_coordinates()[:, : tiles.dim]
        distances, facets = FacetSearch(tiles, self._walls, motions)(x)
        offsets = np.concatenate(tiles.comm.allgather(self._offsets[self._walls]))
        function.x.array[:] = distances + offsets[facets]
        function.x.scatter_forward()
        return function

    def evaluate(self, region: Region) -> NDArray:
        """The values at the points of a region. They are positive even on a wall. Collective."""
        values = self._discrete.value(self.function, (), "The wall distance").evaluate(region)
        return np.maximum(abs(values), np.finfo(float).eps * self._discrete.tiles.length)


def _continuous(mesh: Mesh, degree: int) -> fem.Function:
    return fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="wall_distance")
