"""A field that the flow carries along."""

from collections.abc import Iterable
from functools import partial

from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl import dot, grad
from ufl.classes import Expr

from ..assembly.terms import Diffusion, Term
from ..collective import anywhere
from ..conditions import Condition, Dirichlet, Given, Neumann, Periodic, Slip, ValueLike, Where
from ..notices import Sealed
from ..schemes import Variables
from ..schemes.common import dirichlet_flux, dirichlet_lifting, transport_cell, upwind_speeds
from ..spaces.hybrid import View
from ..spaces.layout import Field
from .boundary import Boundary
from .discretisation import Terms
from .equations import Equations
from .parameters import assign, constant, number
from .parts import describe
from .state import State

_RESERVED = ("reconstructed_velocity", "vorticity")


class Scalar(Sealed):
    """The field c of ∂c/∂t + div(c u) − diffusivity Δc = source. Made by ``flow.add_scalar``.

    Attributes:
        name: Its name in output and checkpoints.
    """

    _settable = ("diffusivity",)

    def __init__(
        self,
        equations: Equations,
        state: State,
        name: str,
        diffusivity: float | fem.Constant,
        bcs: Iterable[Condition],
        source: ValueLike | None,
        initial: ValueLike,
    ) -> None:
        """Add the field and its terms, or nothing if an argument is wrong. Collective."""
        discrete = equations.discrete
        if not isinstance(name, str) or not name:
            raise TypeError(f"The name of a scalar must be a non-empty string, not {name!r}.")
        if name in _RESERVED or any(name == field.name for field in discrete.fields):
            raise ValueError(f"The flow already has a field named {name!r}. Choose another name.")
        self._equations, self._state, self.name = equations, state, name
        label = f"The diffusivity of {name!r}"
        self._kappa = kappa = constant(discrete.tiles, diffusivity, label)
        number(kappa, label, 0)
        # Test functions within the pressure's space make a constant an exact solution.
        like = equations.pressure.space
        degree = min(like.cell_degree, like.facet_degree)
        space = discrete.space(degree, degree, None, like.tensor)
        self._field = discrete.next_field(name, (), space, evolves=True)
        make = partial(_terms, equations, self._field, kappa, self._located(bcs), source)
        terms = make(equations.variables)
        projection = discrete.projection(self._field, initial, f"The initial state of {name!r}")

        state.add_field(self._field)
        discrete.diffusions.append(Diffusion(self._field, kappa))
        equations.contribute(make, terms)
        self._check = partial(number, kappa, label, 0)
        equations.checks.append(self._check)
        state.restart(discrete.replaced(state.x, self._field, projection))
        self._seal("bcs", "source", "initial")

    @property
    def diffusivity(self) -> fem.Constant:
        """The constant in use. Assign a number to change it."""
        return self._kappa

    @diffusivity.setter
    def diffusivity(self, value: float) -> None:
        assign(self._equations.layout.comm, self._kappa, value, "diffusivity", self._check)

    @property
    def unknowns(self) -> tuple[fem.Function, fem.Function]:
        """``(c, c_facet)``, for UFL forms."""
        return self.function, self._state.function(self._field, View.FACET)

    @property
    def tests(self) -> tuple[Expr, Expr]:
        """The test functions of ``unknowns``."""
        return self._state.test(self._field, View.CELL), self._state.test(self._field, View.FACET)

    @property
    def function(self) -> fem.Function:
        """The cell unknown, current after each solve and step."""
        return self._state.function(self._field, View.CELL)

    @property
    def reconstructed(self) -> fem.Function:
        """Its reconstruction, which is one order more accurate where diffusion dominates."""
        return self._state.function(self._field, View.RECONSTRUCTION)

    def set_state(self, value: ValueLike) -> None:
        """Set the initial condition, or the first guess of a steady solve."""
        discrete = self._equations.discrete
        projection = discrete.projection(self._field, value, f"The state of {self.name!r}")
        self._state.restart(discrete.replaced(self._state.x, self._field, projection))

    def flux_through(self, where: Where) -> float:
        """The outward flux, advective plus diffusive, through a part of the boundary."""
        return float(self._state.outflow(self._field, self._equations.parts.boundary(where))[0])

    def probe(self, points: ArrayLike) -> NDArray:
        """The value at each row of ``points``."""
        return self._state.probe(points, [self._field], self._state.local())[0]

    def _located(self, bcs: Iterable[Condition]) -> Boundary:
        parts = self._equations.parts
        boundary, glued = Boundary(parts, bcs), self._equations.boundary.sides(Periodic)
        if boundary.of(Given, Slip) or anywhere(
            parts.tiles.comm, boundary.sides(Periodic) & ~glued
        ):
            raise ValueError(
                "A scalar takes Dirichlet(where, value) and Neumann(where, flux). "
                "It is periodic wherever the flow is."
            )
        if any(bc.backflow for bc, _ in boundary.of(Neumann)):
            raise ValueError("backflow applies to the flow's Neumann conditions, not a scalar's.")
        masks = [sides for _, sides in boundary.of(Dirichlet, Neumann)]
        parts.check_cover([glued, *masks], repr(self.name))
        return boundary


def _terms(
    equations: Equations,
    field: Field,
    diffusivity: fem.Constant,
    boundary: Boundary,
    source: ValueLike | None,
    s: Variables,
) -> Terms:
    discrete = equations.discrete
    c, z, c_F, z_F, Pc, Pz = (
        discrete.symbols.operand(field, view, is_test)
        for view in (View.CELL, View.FACET, View.RECONSTRUCTION)
        for is_test in (False, True)
    )
    rate = discrete.symbols.operand(field, View.RATE)
    kappa, mass_flux = (
        discrete.symbols.known(diffusivity),
        equations.scheme.mass_flux(s),
    )
    outgoing, incoming = upwind_speeds(s, mass_flux)

    def on_sides(integrand: Expr, sides: NDArray) -> Term:
        return discrete.term(integrand, sides, discrete.facet_degree)

    def with_data(integrand: Expr, mask: NDArray) -> Term:
        return discrete.term(integrand, mask, discrete.data_degree)

    inside = rate * z + transport_cell(s, c, z)
    interior = [
        discrete.term(inside, discrete.all_cells, discrete.cell_degree),
        on_sides((mass_flux * c_F + outgoing * (c - c_F)) * (z - z_F), discrete.all_sides),
    ]
    if source is not None:
        f = discrete.known(source, (), f"The source of {field.name!r}")
        interior.append(with_data(-f * z, discrete.all_cells))
    outside = [on_sides(mass_flux * c_F * z_F, boundary.sides(Dirichlet, Neumann))]
    for bc, sides in boundary.of(Dirichlet):
        gap = c_F - discrete.known(bc.velocity, (), f"{field.name!r} on {describe(bc.where)}")
        diffusive = dirichlet_flux(kappa * dot(grad(Pc), s.n), kappa, gap, z_F, s.h)
        outside.append(with_data(diffusive - incoming * gap * z_F, sides))
        interior.append(with_data(dirichlet_lifting(kappa, gap, grad(Pz), s.n), sides))
    for neumann, sides in boundary.of(Neumann):
        label = f"The flux of {field.name!r} on {describe(neumann.where)}"
        outside.append(with_data(-discrete.known(neumann.traction, (), label) * z_F, sides))
    return Terms(interior, outside)
