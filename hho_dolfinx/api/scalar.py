"""A field that the flow carries along."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from ..analysis.sensitivity.objectives import Objective, scalar_flux
from ..assembly.terms import Diffusion
from ..assembly.values import Value
from ..common.notices import Sealed
from ..mesh.selection import Where
from ..physics.boundary.conditions import Condition, ValueLike
from ..physics.boundary.scalars import ScalarBoundary
from ..physics.forms import Forms
from ..physics.materials import Property, PropertyLike, within
from ..physics.parameters import assign, number
from ..physics.transport import Transport, next_scalar
from ..postprocess.fluxes import Fluxes, Section
from ..postprocess.scalars import ScalarSurface, Transfer
from ..simulation.bounds import BoundsLike, Limiter
from ..spaces.hybrid import View

_RESERVED = ("reconstructed_velocity", "vorticity")


class Scalar(Sealed):
    """The c of capacity (∂c/∂t + u·∇c) − div(diffusivity ∇c) = source. See ``flow.add_scalar``.

    Attributes:
        name: Its name in output and checkpoints.
    """

    _settable = ("diffusivity",)

    def __init__(
        self,
        fluxes: Fluxes,
        forms: Forms,
        name: str,
        diffusivity: PropertyLike,
        capacity: PropertyLike,
        bcs: Iterable[Condition],
        source: ValueLike | None,
        initial: ValueLike,
        bounds: BoundsLike | None,
        turbulent_prandtl: float,
    ) -> None:
        """Add the field and its terms, or nothing if an argument is wrong. Collective."""
        self._fluxes, state, equations = fluxes, fluxes.state, fluxes.state.equations
        discrete = equations.discrete
        if not isinstance(name, str) or not name:
            raise TypeError(f"The name of a scalar must be a non-empty string, not {name!r}.")
        if name in _RESERVED or any(name == field.name for field in discrete.fields):
            raise ValueError(f"The flow already has a field named {name!r}. Choose another name.")
        self._equations, self._state, self.name = equations, state, name
        self._field = field = next_scalar(equations, name)
        field.enters_solids = True
        transport = Transport(equations, field, level=fem.Constant(discrete.tiles.mesh, 0.0))
        self._limiter = None if bounds is None else Limiter(transport, state.samplers, bounds)
        projection = self._projection(initial, f"The initial state of {name!r}")
        self._give_properties(transport, forms, diffusivity, capacity, projection)
        if source is not None:
            transport.source = discrete.known(source, (), f"The source of {name!r}")
        prandtl = number(turbulent_prandtl, "turbulent_prandtl", 0, strict=True)
        self._boundary = boundary = ScalarBoundary(transport, bcs, prandtl)
        self._check_data()
        if state.closure is not None:
            eddy = transport.local_capacity * state.closure.eddy_viscosity / prandtl
            if discrete.tiles.has_solid:
                eddy = within(equations, discrete.fluid_cells, eddy, 0)
            transport.varying = eddy if transport.varying is None else transport.varying + eddy
        terms = transport.terms(equations.variables)
        self._transfer = Transfer(fluxes, transport, boundary.on_walls)

        state.add_field(field)
        discrete.diffusions.append(Diffusion(field, self._kappa))
        equations.contribute(transport.terms, terms)
        given = boundary.values or boundary.ambients
        equations.checks += self._check_data, partial(transport.read_level, given, projection[:, 0])
        state.guards.append(self._guard)
        state.has_bounds |= self._limiter is not None
        x = discrete.replaced(state.x, field, projection)
        state.restart(x if self._limiter is None else self._limiter(x))
        self._seal("capacity", "bcs", "source", "initial", "bounds", "turbulent_prandtl")

    @property
    def diffusivity(self) -> fem.Constant:
        """The constant in use, which is added to one that varies. Assign a number to change it."""
        return self._kappa

    @diffusivity.setter
    def diffusivity(self, value: float) -> None:
        assign(self._equations.dofmap.comm, self._kappa, value, "diffusivity", self._check)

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
        projection = self._projection(value, f"The state of {self.name!r}")
        x = self._equations.discrete.replaced(self._state.x, self._field, projection)
        self._state.restart(self._guard(x))

    def flux_through(self, where: Where, towards: ArrayLike | None = None) -> float:
        """The flux, advective plus diffusive, as for ``flow.flux_through``.

        On the interface with a solid, it is the flux out of the fluid.
        """
        return self._transfer.flux(self._section(where, towards))

    def surface(self, where: Where) -> ScalarSurface:
        """The value and that flux at the quadrature points of a boundary or an interface."""
        return self._transfer.surface(self._section(where, None))

    def bulk(self, where: Where, towards: ArrayLike | None = None) -> float:
        """The mean over some facets, as for ``flux_through``, weighted by the volume flux."""
        return self._transfer.bulk(self._fluxes.section(where, towards))

    def probe(self, points: ArrayLike, outside: str = "raise") -> NDArray:
        """The value at each row of ``points``, as for ``flow.probe``."""
        return self._state.probe(points, [self._field], self._state.x, outside)[0]

    def _flux_objective(self, where: Where, towards: ArrayLike | None) -> Objective:
        section = self._section(where, towards)
        return scalar_flux(self._fluxes, section, self._field, self._transfer.unbalanced())

    def _give_properties(
        self,
        transport: Transport,
        forms: Forms,
        diffusivity: PropertyLike,
        capacity: PropertyLike,
        initial: NDArray,
    ) -> None:
        equations, mesh = self._equations, self._equations.discrete.tiles.mesh
        own = equations.discrete.symbols.operand(self._field, View.CELL)
        label = f"The diffusivity of {self.name!r}"
        self._properties = kappa, rho = (
            Property(equations, forms, diffusivity, own, label, is_positive=False),
            Property(equations, forms, capacity, own, f"The capacity of {self.name!r}", True),
        )
        local = np.hstack([self._state.local(), initial])
        kappa.check(local)
        rho.check(local)
        transport.uniform = self._kappa = (
            fem.Constant(mesh, 0.0) if kappa.uniform is None else kappa.uniform
        )
        self._check = partial(number, self._kappa, label, 0)
        transport.varying = kappa.expression if kappa.uniform is None else None
        transport.capacity, transport.has_excess = rho.expression, rho.in_fluid is None
        transport.conserved = (
            fem.Constant(mesh, rho.least_in_fluid(local)) if rho.in_fluid is None else rho.in_fluid
        )
        self._field.capacity = float(transport.conserved.value)

    def _projection(self, given: ValueLike, label: str) -> NDArray:
        discrete = self._equations.discrete
        if self._limiter is not None:
            region = discrete.regions(discrete.all_cells, discrete.nonlinear_degree)
            value = Value(
                given, (), label, discrete.symbols, discrete.compiler, discrete.time, True
            )
            self._limiter.refuse_outside(value, region, label)
        return discrete.projection(self._field, given, label)

    def _check_data(self) -> None:
        discrete = self._equations.discrete
        self._check()
        for each in (*self._properties, self._boundary):
            each.check()
        if self._limiter is not None:
            for value, sides in self._boundary.values:
                region = discrete.regions(sides, discrete.data_degree)
                self._limiter.refuse_outside(value, region, f"A Dirichlet value of {self.name!r}")

    def _guard(self, x: NDArray) -> NDArray:
        x = x if self._limiter is None else self._limiter(x)
        dofmap = self._equations.dofmap
        for each in self._properties:
            if each.has_unknowns:
                each.check(dofmap.seen(dofmap.to_cells(x)))
        return x

    def _section(self, where: Where, towards: ArrayLike | None) -> Section:
        if towards is None and self._equations.discrete.tiles.has_solid:
            return self._fluxes.outward(self._equations.parts.boundary(where))
        return self._fluxes.section(where, towards)
