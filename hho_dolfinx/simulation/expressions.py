"""Expressions in the unknowns, as functions that follow the state."""

from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.data import KernelData
from ..assembly.pointwise import Kernel
from ..physics.discretisation import Discretisation
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .functions import Samplers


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
        """Compile the expression. Collective."""
        self._discrete, self._like = discrete, like
        self._kernel = Kernel(discrete.compiler, expression, discrete.symbols.role, tested=False)
        self._sampler = samplers.cell(like, View.CELL, name, plot_degree)
        self.function = self._sampler.function

    def update(self, local: NDArray) -> None:
        """Fill the function from the local vectors of all cells. Collective."""
        discrete, kernel = self._discrete, self._kernel
        region = discrete.regions(discrete.all_cells, discrete.nonlinear_degree)
        data = KernelData(kernel, region, discrete.symbols, discrete.compiler, lambda _: local)
        values = data.run(kernel.library.residual, ())
        values[~discrete.extent(self._like)[0][region.tiles]] = 0
        self._sampler.fill(region.project(self._like.space, View.CELL, values[:, None]))
