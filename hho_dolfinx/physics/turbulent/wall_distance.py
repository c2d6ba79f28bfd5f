"""The distance from the walls, as a function and as a value in forms."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.classes import Expr

from ...assembly.regions import Region
from ...mesh.distance import FacetSearch
from ..discretisation import Discretisation


class WallDistance:
    """Exact at the nodes of a space that holds the geometry, and interpolated between them."""

    shape: tuple[int, ...] = ()
    is_fixed = True

    def __init__(self, discrete: Discretisation, walls: NDArray, offsets: NDArray) -> None:
        """The true wall lies behind each of ``walls`` by ``offsets`` times its cell's height."""
        self._discrete, self._walls, self._offsets = discrete, walls, offsets

    @cached_property
    def function(self) -> fem.Function:
        """Collective."""
        discrete, tiles = self._discrete, self._discrete.tiles
        function = _continuous(tiles.mesh, max(tiles.order, 2))
        feet = self._search()(function.function_space.tabulate_dof_coordinates()[:, : tiles.dim])
        heights = discrete.side_heights()[self._sides]
        offsets = np.concatenate(tiles.comm.allgather(self._offsets[self._walls] * heights))
        function.x.array[:] = feet.distances + offsets[feet.facets]
        function.x.scatter_forward()
        return function

    @property
    def expression(self) -> Expr:
        """What it evaluates."""
        return abs(self.function)

    def pulled_back(self, by_dof: NDArray) -> tuple[NDArray, NDArray]:
        """From a derivative by ``function`` to those by the tiles' nodes and the sides' heights."""
        tiles, space, search = self._discrete.tiles, self.function.function_space, self._search()
        dofs, counts = space.dofmap.list[: tiles.count], la.vector(space.dofmap.index_map)
        np.add.at(counts.array, dofs, 1)
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        feet = search(space.tabulate_dof_coordinates()[:, : tiles.dim])
        hats = tiles.element.tabulate(0, space.element.interpolation_points)[0, ..., 0]
        by_nodes = hats.T @ (feet.directions * (by_dof / counts.array)[:, None])[dofs]

        owned = by_dof * (np.arange(len(by_dof)) < space.dofmap.index_map.size_local)
        on_walls, by_offsets = search.pulled_back(feet, owned)
        np.add.at(by_nodes, np.nonzero(self._walls)[0], on_walls)
        by_heights = np.zeros(self._discrete.cells.present.shape)
        np.add.at(by_heights, self._sides, by_offsets * self._offsets[self._walls])
        return by_nodes, by_heights

    @property
    def _sides(self) -> tuple[NDArray, NDArray]:
        cells = self._discrete.cells
        return cells.of_tile[np.nonzero(self._walls)[0]], cells.side_of[self._walls]

    def _search(self) -> FacetSearch:
        return FacetSearch(self._discrete.tiles, self._walls, self._discrete.numbering.motions)

    def evaluate(self, region: Region) -> NDArray:
        """The values at the points of a region. They are positive even on a wall. Collective."""
        values = self._discrete.value(self.function, (), "The wall distance").evaluate(region)
        return np.maximum(abs(values), np.finfo(float).eps * self._discrete.tiles.length)


def _continuous(mesh: Mesh, degree: int) -> fem.Function:
    return fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="wall_distance")
