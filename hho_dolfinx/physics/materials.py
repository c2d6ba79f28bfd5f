"""Diffusivities and capacities, in all the ways that users give them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.data import KernelData
from ..assembly.pointwise import Kernel, Role
from ..assembly.regions import Region
from ..common.collective import anywhere, largest, refuse_any
from ..mesh.selection import Where, describe
from .equations import Equations
from .forms import Forms
from .parameters import constant, number

type Law = float | Expr | Callable[[Expr], Expr]
type PropertyLike = Law | Mapping[Where, Law]
"""A number, a function, UFL, a callable of the scalar's unknown, or such for each cell group."""


class Indicator:
    """One in some cells and on their own sides, and zero elsewhere, as a known value."""

    shape: tuple[int, ...] = ()
    is_fixed = True

    def __init__(self, tiles: NDArray) -> None:
        """Take a mask."""
        self._tiles = tiles

    def evaluate(self, region: Region) -> NDArray:
        """The values at the points of a region."""
        return np.broadcast_to(self._tiles[region.tiles, None], (len(region), region.num_points))


class _Piece:
    """A property in one group of cells."""

    def __init__(
        self, equations: Equations, law: fem.Constant | Expr, tiles: NDArray, label: str
    ) -> None:
        self._discrete = discrete = equations.discrete
        self.tiles, self.label = tiles, label
        self.constant = law if isinstance(law, fem.Constant) else None
        self.expression = law if self.constant is None else discrete.symbols.known(law)
        self.has_unknowns = Role.TRIAL in discrete.symbols.roles(self.expression)
        self._made: tuple[Region, Kernel, KernelData] | None = None

    def sample(self, local: NDArray | None) -> tuple[Region, NDArray]:
        """Its values in a state, which it needs only if it has unknowns. Collective."""
        discrete, self._local = self._discrete, local
        region = discrete.regions(self.tiles, discrete.nonlinear_degree)
        if self._made is None or self._made[0] is not region:
            kernel = Kernel(discrete.compiler, self.expression, discrete.symbols.role, tested=False)
            parts = discrete.symbols, discrete.compiler, lambda _: np.asarray(self._local)
            self._made = region, kernel, KernelData(kernel, region, *parts)
        return region, self._made[2].run(self._made[1].library.residual, ())


class Property:
    """A coefficient of a scalar's equation. All methods are collective.

    Attributes:
        expression: Its value in any cell.
        uniform, in_fluid: The constant that it equals everywhere, or in all the fluid, if any.
    """

    def __init__(
        self,
        equations: Equations,
        forms: Forms,
        given: PropertyLike,
        unknown: Expr,
        label: str,
        is_positive: bool,
    ) -> None:
        """Check all that does not depend on the state. Unless ``is_positive``, zero is allowed."""
        self._equations, self._forms, self._is_positive = equations, forms, is_positive
        discrete, comm = equations.discrete, equations.discrete.tiles.comm
        groups: list[tuple[Any, NDArray, str]] = [(given, discrete.all_cells, label)]
        if isinstance(given, Mapping):
            groups = [
                (law, equations.parts.subdomain(where), f"{label} in {describe(where)}")
                for where, law in given.items()
            ]
            self._check_cover([tiles for _, tiles, _ in groups], label)
        self._pieces = pieces = [
            _Piece(equations, self._law(law, unknown, name), tiles, name)
            for law, tiles, name in groups
        ]
        self.expression = pieces[0].expression
        for piece in pieces[1:]:
            self.expression = within(equations, piece.tiles, piece.expression, self.expression)
        wet = [piece for piece in pieces if anywhere(comm, piece.tiles & discrete.fluid_cells)]
        self.uniform = pieces[0].constant if len(pieces) == 1 else None
        self.in_fluid = wet[0].constant if len(wet) == 1 else None
        self.check()

    @property
    def has_unknowns(self) -> bool:
        """Whether it depends on the state."""
        return any(piece.has_unknowns for piece in self._pieces)

    def check(self, local: NDArray | None = None) -> None:
        """Refuse wrong values: with the cells' unknowns those that depend on them, or the rest."""
        for piece in self._pieces:
            if piece.constant is not None:
                number(piece.constant, piece.label, 0, self._is_positive)
            elif piece.has_unknowns == (local is not None):
                region, values = piece.sample(local)
                is_sound = np.isfinite(values) & (values > 0 if self._is_positive else values >= 0)
                refuse_any(
                    region.shapes.tiles.comm,
                    region.x[:, ~is_sound].T,
                    f"{piece.label} must be finite and {'>' if self._is_positive else '>='} 0, "
                    "but is not at {point}."
                    + piece.has_unknowns
                    * " Start where its law holds, and keep it there with bounds or max_value.",
                )

    def least_in_fluid(self, local: NDArray) -> float:
        """That in a state."""
        discrete, found = self._equations.discrete, []
        for piece in self._pieces:
            region, values = piece.sample(local)
            found.append(values[discrete.fluid_cells[region.tiles]].min(initial=np.inf))
        return 1 / largest(discrete.tiles.comm, 1 / np.array(found))

    def _law(self, given: Any, unknown: Expr, label: str) -> fem.Constant | Expr:
        if callable(given) and not isinstance(given, Expr):
            try:
                given = given(unknown)
            except Exception as error:
                raise TypeError(
                    f"{label} is called with the scalar's unknown and must give UFL, but raised "
                    f"{type(error).__name__}: {error}. For the position, use ufl.SpatialCoordinate."
                ) from error
        if isinstance(given, ufl.classes.ScalarValue | ufl.classes.Zero):
            given = float(given)
        if isinstance(given, fem.Constant) or not isinstance(given, Expr):
            return constant(self._equations.discrete.tiles, given, label)
        if given.ufl_shape:
            raise ValueError(f"{label} must be a scalar.")
        return self._forms.local(given)

    def _check_cover(self, groups: list[NDArray], label: str) -> None:
        tiles = self._equations.discrete.tiles
        counts = sum(groups, np.zeros(tiles.count, dtype=int))
        for wrong, fault in ((counts == 0, "no value"), (counts > 1, "more than one value")):
            refuse_any(
                tiles.comm,
                tiles.vertices[wrong].mean(axis=1),
                f"{label} has {fault} in {{count}} cells, such as the one at {{point}}.",
            )


def within(equations: Equations, tiles: NDArray, inside: Expr, outside: Expr | float) -> Expr:
    """One expression in some cells, and another elsewhere."""
    indicator = equations.discrete.symbols.known(Indicator(tiles))
    return ufl.conditional(indicator > 0.5, inside, outside)
