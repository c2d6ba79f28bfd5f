"""The solution as DOLFINx functions."""

from collections.abc import Callable
from functools import cached_property

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh
from numpy.typing import NDArray

from ..common.ragged import collect, multiply
from ..mesh.tiles import Tiles
from ..spaces.dofmap import Field
from ..spaces.hybrid import HybridSpace, View
from ..spaces.shapes import Points, Shapes

type Fill = Callable[[NDArray], tuple[NDArray, NDArray]]
"""From each cell's unknowns to some dofs and their values, with the components second."""


class Sampler:
    """Keeps a broken Lagrange function equal to one view of a field.

    Attributes:
        function: The DOLFINx function.
    """

    def __init__(self, field: Field, function: fem.Function, prepare: Callable[[], Fill]) -> None:
        """``prepare`` tabulates the field's space. It runs again if the field gets another."""
        self._field, self.function, self._prepare = field, function, prepare
        self._space: HybridSpace | None = None

    def update(self, local: NDArray) -> None:
        """Fill the function from the local vectors of all cells. Collective."""
        self.fill(local[:, self._field.dofs])

    def fill(self, own: NDArray) -> None:
        """The same from the field's own unknowns. Collective."""
        if self._space is not self._field.space:
            self._space, self._fill = self._field.space, self._prepare()
        dofs, values = self._fill(own)
        array = self.function.x.array.reshape(-1, self.function.function_space.dofmap.bs)
        array[dofs] = values.swapaxes(1, 2)
        self.function.x.scatter_forward()


class Samplers:
    """Creates samplers. A mapped space of ``order`` times its degree holds a polynomial."""

    def __init__(self, tiles: Tiles, units: dict[Field, float]) -> None:
        """The functions of some fields are their unknowns times ``units``."""
        self._tiles, self._units = tiles, units

    def cell(self, field: Field, view: View, name: str, plot_degree: int | None = None) -> Sampler:
        """For the cell unknown or the reconstruction. Exact, unless ``plot_degree`` is given."""
        function = self.on_tiles(name, field.shape, field.space.degree(view), plot_degree)

        def prepare() -> Fill:
            dofs, points, apply = self._nodes(field.space.shapes, function)
            table = _tabulate(field, view, points, ())
            table *= self._units.get(field, 1)
            return lambda own: (dofs, apply(table, own[..., : table.shape[2]]))

        return Sampler(field, function, prepare)

    def curl(self, field: Field, name: str, plot_degree: int | None = None) -> Sampler:
        """For the curl of the reconstruction of a vector field."""
        dim = self._tiles.dim
        function = self.on_tiles(name, (3,) * (dim == 3), field.space.facet_degree, plot_degree)
        planes = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]

        def prepare() -> Fill:
            dofs, points, apply = self._nodes(field.space.shapes, function)
            tables = [_tabulate(field, View.RECONSTRUCTION, points, (i,)) for i in range(dim)]

            def fill(own: NDArray) -> tuple[NDArray, NDArray]:
                slopes = [apply(table, own) for table in tables]
                return dofs, np.stack([slopes[i][:, j] - slopes[j][:, i] for i, j in planes], 1)

            return fill

        return Sampler(field, function, prepare)

    def covariance(self, field: Field, name: str, plot_degree: int | None = None) -> Sampler:
        """For a tensor that is given by the covariances of a vector field's cell unknowns."""
        degree, (dim, size) = 2 * field.space.cell_degree, field.cell_dofs.shape
        function = _function(self._tiles.mesh, name, (dim, dim), degree)
        if plot_degree is not None:
            function = self.on_tiles(name, (3, 3), degree, plot_degree)
        padding = [(0, 0), *[(0, function.ufl_shape[0] - dim)] * 2, (0, 0)]

        def prepare() -> Fill:
            shapes = field.space.shapes
            dofs, points, _ = self._nodes(shapes, function)
            table = _tabulate(field, View.CELL, points, ())
            rows, owners = np.unique(shapes.twins, return_inverse=True)[1], shapes.cells.of_tile

            def fill(own: NDArray) -> tuple[NDArray, NDArray]:
                def products(part: slice) -> NDArray:
                    blocks = own[owners[part]].reshape(-1, dim, size, dim, size).swapaxes(2, 3)
                    basis = table[rows[part], None]
                    return ((basis @ blocks.reshape(-1, dim**2, size, size)) * basis).sum(axis=3)

                count, nodes = dofs.shape
                flat = collect((count, dim**2, nodes), 9 * table[:1].size + 1, products)
                square = np.pad(flat.reshape(count, dim, dim, nodes), padding)
                return dofs, square.reshape(count, square.shape[1] ** 2, nodes)

            return fill

        return Sampler(field, function, prepare)

    def facet(self, field: Field, name: str) -> Sampler:
        """For the facet unknown, on the submesh of all facets. Those inside a cell stay zero."""
        tiles, (submesh, in_submesh) = self._tiles, self._submesh
        function = _function(submesh, name, field.shape, field.space.side_degree * tiles.order)
        nodes = function.function_space.element.interpolation_points
        hats = basix.ufl.element("P", tiles.facet_type, 1).tabulate(0, nodes)[0]

        def prepare() -> Fill:
            cells = field.space.shapes.cells
            owners, facets = np.nonzero(cells.side_of >= 0)
            entities = in_submesh[owners, facets]
            # The submesh orders each facet's vertices in its own way.
            corners = submesh.geometry.x[submesh.geometry.dofmaps[0][entities, : hats.shape[1]]]
            gaps = corners[:, :, None, : tiles.dim] - tiles.vertices[owners, None]
            at = hats @ tiles.reference_vertices[abs(gaps).sum(axis=3).argmin(axis=2)]
            table = _tabulate(field, View.FACET, field.space.shapes.points(owners, at, facets), ())
            table *= self._units.get(field, 1)
            dofs, sides = (
                function.function_space.dofmap.list[entities],
                cells.side_of[owners, facets],
            )

            def fill(own: NDArray) -> tuple[NDArray, NDArray]:
                by_side = own[..., field.side_dofs[:, 0] - field.offset]
                return dofs, by_side[cells.of_tile[owners], :, sides] @ table.mT

            return fill

        return Sampler(field, function, prepare)

    @cached_property
    def _submesh(self) -> tuple[Mesh, NDArray]:
        tiles = self._tiles
        index_map = tiles.mesh.topology.index_map(tiles.dim - 1)
        facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        submesh, entity_map, *_ = create_submesh(tiles.mesh, tiles.dim - 1, facets)
        numbers = entity_map.sub_topology_to_topology(tiles.facets.ravel(), inverse=True)
        return submesh, numbers.reshape(tiles.facets.shape)

    def on_tiles(
        self, name: str, shape: tuple[int, ...], degree: int, plot_degree: int | None
    ) -> fem.Function:
        """A function that holds polynomials of a degree, or else one for plots."""
        mesh = self._tiles.mesh
        if plot_degree is None:
            return _function(mesh, name, shape, degree * self._tiles.order)
        return _function(mesh, name, shape, plot_degree, basix.LagrangeVariant.equispaced)

    def _nodes(self, shapes: Shapes, function: fem.Function) -> tuple[NDArray, Points, Callable]:
        """The dofs, their points in the distinct tiles, and what applies a table at those."""
        space, owners = function.function_space, shapes.cells.of_tile
        distinct, rows = np.unique(shapes.twins, return_inverse=True)
        points = shapes.points(distinct, space.element.interpolation_points)
        dofs = space.dofmap.list[: self._tiles.count]
        return dofs, points, lambda table, own: multiply(table, rows, own[owners])


def _function(
    mesh: Mesh,
    name: str,
    shape: tuple[int, ...],
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.gll_warped,
) -> fem.Function:
    element = basix.ufl.element(
        "DG", mesh.basix_cell(), degree, lagrange_variant=variant, shape=shape or None
    )
    return fem.Function(fem.functionspace(mesh, element), name=name)


def _tabulate(field: Field, view: View, points: Points, derivative: tuple[int, ...]) -> NDArray:
    shape = (len(points), points.offsets.shape[1], field.space.support(view)[2])
    return collect(
        shape,
        4 * shape[1] * shape[2],
        lambda rows: field.space.table(view, points[rows], derivative),
    )
