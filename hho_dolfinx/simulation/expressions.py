"""Expressions in the unknowns, as functions that follow the state."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Division, Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..assembly.data import KernelData
from ..assembly.pointwise import Kernel
from ..assembly.regions import Nodes, Region
from ..assembly.symbols import Operand
from ..common.collective import anywhere
from ..common.notices import warn
from ..physics.discretisation import Discretisation
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .functions import Samplers

_OFF_AXIS = 0.02
"""What may divide by the radius is sampled this much nearer a cell's centre, and extrapolated."""


class Projected:
    """The L² projection of a scalar expression on the cell polynomials of a field.

    Attributes:
        function: The DOLFINx function.
    """

    def __init__(
        self,
        discrete: Discretisation,
        samplers: Samplers,
        expression: Expr,
        like: Field,
        name: str,
        plot_degree: int | None = None,
    ) -> None:
        """Nothing is evaluated yet."""
        self._discrete, self._like = discrete, like
        self._expression = expression
        self._sampler = samplers.cell(like, View.CELL, name, plot_degree)
        self.function = self._sampler.function

    def update(self, local: NDArray) -> None:
        """Fill the function from the local vectors of all cells. Collective."""
        discrete = self._discrete
        region = discrete.regions(discrete.all_cells, discrete.nonlinear_degree)
        values = values_on(discrete, self._expression, region, local)
        values[~discrete.extent(self._like)[0][region.tiles]] = 0
        self._sampler.fill(region.project(self._like.space, View.CELL, values[:, None]))


class Interpolated:
    """A broken Lagrange function that has the values of an expression at its nodes.

    Unlike a projection, those keep the bounds of a viscosity or a logarithm.

    Attributes:
        function: The DOLFINx function.
    """

    def __init__(
        self,
        discrete: Discretisation,
        expression: Expr,
        function: fem.Function,
        rate: Callable[[], NDArray],
    ) -> None:
        """Compile the expression. ``rate`` gives the state's time derivative. Collective."""
        self._discrete, self.function, self._rate = discrete, function, rate
        operands = map(discrete.symbols.operand_of, traverse_unique_terminals(expression))
        if any(o and (o.is_test or o.view in (View.FACET, View.DEFECT)) for o in operands):
            raise ValueError(
                f"The field {function.name!r} holds a test function or an unknown of the facets, "
                "and so has no value inside a cell."
            )
        self._kernel = Kernel(discrete.compiler, expression, discrete.symbols.role, tested=False)
        self._region: Region | None = None
        space, tiles = function.function_space, discrete.tiles
        self._at, self._to_nodes = space.element.interpolation_points, None
        if tiles.revolution and any(
            isinstance(n, Division) for n in unique_pre_traversal(expression)
        ):
            self._at = self._at + _OFF_AXIS * (tiles.reference_vertices.mean(axis=0) - self._at)
            self._to_nodes = np.linalg.inv(
                space.element.basix_element.tabulate(0, self._at)[0, ..., 0]
            )

    def update(self, local: NDArray) -> None:
        """Fill the function from the local vectors of all cells. Collective."""
        discrete, function = self._discrete, self.function
        if self._region is None or self._region.shapes is not discrete.shapes:
            self._region = Nodes(discrete.shapes, self._at)

        def states(operand: Operand) -> NDArray:
            return discrete.dofmap.to_cells(self._rate()) if operand.view is View.RATE else local

        size = function.function_space.dofmap.bs
        data = KernelData(self._kernel, self._region, discrete.symbols, discrete.compiler, states)
        values = np.moveaxis(data.run(self._kernel.library.residual, (size,)), 0, 2)
        if anywhere(discrete.tiles.comm, ~np.isfinite(values)):
            warn(f"The field {function.name!r} is not finite everywhere.")
        dofs = function.function_space.dofmap.list[self._region.tiles]
        array = function.x.array.reshape(-1, size)
        array[dofs] = values if self._to_nodes is None else self._to_nodes @ values
        function.x.scatter_forward()


def values_on(
    discrete: Discretisation, expression: Expr, region: Region, local: NDArray
) -> NDArray:
    """Those of a scalar expression in the unknowns, as ``(entities, points)``. Collective."""
    kernel = Kernel(discrete.compiler, expression, discrete.symbols.role, tested=False)
    data = KernelData(kernel, region, discrete.symbols, discrete.compiler, lambda _: local)
    return data.run(kernel.library.residual, ())
