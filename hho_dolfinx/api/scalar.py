"""A field that the flow carries along."""

from collections.abc import Callable, Iterable
from functools import partial

from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from ..analysis.sensitivity.objectives import Objective, scalar_flux
from ..assembly.terms import Diffusion
from ..assembly.values import Value
from ..common.collective import anywhere
from ..common.notices import Sealed
from ..mesh.selection import Where, describe
from ..physics.boundary import wall_law
from ..physics.boundary.conditions import Axis, Condition, Dirichlet, Neumann, Periodic, ValueLike
from ..physics.boundary.located import KINDS, Boundary
from ..physics.boundary.walls import ModelledWall
from ..physics.forms import Forms
from ..physics.parameters import assign, constant, number
from ..physics.transport import Transport, next_scalar
from ..postprocess.fluxes import Fluxes
from ..spaces.hybrid import View

type Diffusivity = float | Expr | Callable[[Expr], Expr]

_RESERVED = ("reconstructed_velocity", "vorticity")


class Scalar(Sealed):
    """The field c of ∂c/∂t + div(c u) − diffusivity Δc = source. Made by ``flow.add_scalar``.

    Attributes:
        name: Its name in output and checkpoints.
    """

    _settable = ("diffusivity",)

    def __init__(
        self,
        fluxes: Fluxes,
        forms: Forms,
        name: str,
        diffusivity: Diffusivity,
        bcs: Iterable[Condition],
        source: ValueLike | None,
        initial: ValueLike,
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
        self._field = next_scalar(equations, name)
        label, is_uniform = f"The diffusivity of {name!r}", _is_uniform(diffusivity)
        self._kappa = kappa = constant(discrete.tiles, diffusivity if is_uniform else 0, label)
        self._check = partial(number, kappa, label, 0)
        self._check()
        self._level = fem.Constant(discrete.tiles.mesh, 0.0)
        transport = Transport(equations, self._field, kappa, level=self._level)
        if callable(diffusivity) and not is_uniform:
            own = discrete.symbols.operand(self._field, View.CELL)
            is_given = isinstance(diffusivity, Expr)
            transport.varying = forms.local(diffusivity if is_given else diffusivity(own))
            if transport.varying.ufl_shape:
                raise ValueError(f"{label} must be a scalar.")
        if source is not None:
            transport.source = discrete.known(source, (), f"The source of {name!r}")
        prandtl = number(turbulent_prandtl, "turbulent_prandtl", 0, strict=True)
        values = self._impose(transport, self._located(bcs), prandtl)
        if state.closure is not None:
            eddy = state.closure.eddy_viscosity / prandtl
            transport.varying = eddy if transport.varying is None else transport.varying + eddy
        terms = transport.terms(equations.variables)
        projection = discrete.projection(self._field, initial, f"The initial state of {name!r}")

        state.add_field(self._field)
        discrete.diffusions.append(Diffusion(self._field, kappa))
        equations.contribute(transport.terms, terms)
        equations.checks += self._check, partial(transport.read_level, values, projection[:, 0])
        state.restart(discrete.replaced(state.x, self._field, projection))
        self._seal("bcs", "source", "initial", "turbulent_prandtl")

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
        discrete = self._equations.discrete
        projection = discrete.projection(self._field, value, f"The state of {self.name!r}")
        self._state.restart(discrete.replaced(self._state.x, self._field, projection))

    def flux_through(self, where: Where, towards: ArrayLike | None = None) -> float:
        """The flux, advective plus diffusive, as for ``flow.flux_through``."""
        fluxes, section = self._fluxes, self._fluxes.section(where, towards)
        of_level = self._level.value and self._level.value * fluxes.volume(section)
        return fluxes.scalar(self._field, section) + float(of_level)

    def probe(self, points: ArrayLike, outside: str = "raise") -> NDArray:
        """The value at each row of ``points``, as for ``flow.probe``."""
        return self._state.probe(points, [self._field], self._state.x, outside)[0]

    def _flux_objective(self, where: Where, towards: ArrayLike | None) -> Objective:
        section = self._fluxes.section(where, towards)
        return scalar_flux(self._fluxes, section, self._field, float(self._level.value))

    def _impose(
        self, transport: Transport, boundary: Boundary, prandtl: float
    ) -> list[tuple[Value, NDArray]]:
        """Give it the boundary conditions, and return the prescribed values."""
        equations, name, s = self._equations, repr(self.name), self._equations.variables
        discrete, comm = equations.discrete, equations.dofmap.comm
        c_F, values = discrete.symbols.operand(self._field, View.FACET), []
        kappa = discrete.symbols.known(self._kappa) + (
            0 if transport.varying is None else transport.varying
        )
        for bc, sides in boundary.of(Dirichlet):
            values.append(
                (discrete.value(bc.velocity, (), f"{name} on {describe(bc.where)}"), sides)
            )
            given = discrete.symbols.known(values[-1][0])
            for wall in equations.imposed:
                if isinstance(wall, ModelledWall) and anywhere(comm, sides & wall.sides):
                    conductance = wall_law.transfer(wall.slip(s), wall.offset, s.nu, kappa, prandtl)
                    transport.fluxes.append((conductance * (given - c_F), sides & wall.sides))
                    sides = sides & ~wall.sides
            transport.values.append((given, sides))
        for bc, sides in boundary.of(Neumann):
            label = f"The flux of {name} on {describe(bc.where)}"
            transport.fluxes.append((discrete.known(bc.traction, (), label), sides))
        return values

    def _located(self, bcs: Iterable[Condition]) -> Boundary:
        parts = self._equations.parts
        boundary, glued = Boundary(parts, bcs), self._equations.boundary.sides(Periodic)
        if boundary.of(*set(KINDS) - {Axis, Dirichlet, Neumann, Periodic}) or anywhere(
            parts.tiles.comm, boundary.sides(Periodic) & ~glued
        ):
            raise ValueError(
                "A scalar takes Dirichlet(where, value) and Neumann(where, flux). "
                "It is periodic wherever the flow is."
            )
        if any(bc.backflow for bc, _ in boundary.of(Neumann)):
            raise ValueError("backflow applies to the flow's Neumann conditions, not a scalar's.")
        masks = [sides for _, sides in boundary.of(Dirichlet, Neumann)]
        parts.check_cover([glued, parts.tiles.axis, *masks], repr(self.name))
        return boundary


def _is_uniform(diffusivity: object) -> bool:
    return isinstance(diffusivity, fem.Constant) or not callable(diffusivity)
