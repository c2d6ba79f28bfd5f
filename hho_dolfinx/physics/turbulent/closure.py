"""The fields and terms of a turbulence model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ... import turbulence
from ...common.collective import anywhere
from ...mesh.selection import describe
from ...spaces.hybrid import View
from ..boundary import wall_law
from ..boundary.conditions import Dirichlet, FlowRate, Given, Neumann, Pressure, Wall, Windkessel
from ..boundary.walls import FirstHeight, ModelledWall
from ..diffusion import stress_terms
from ..equations import Equations
from ..transport import Transport, next_scalar
from .wall_distance import WallDistance

_STILL = 1e-4
"""A speed of this part of a, or such a shear over the domain, has no effect but to smooth roots."""

_U_PLUS = 20
"""A turbulent flow is about so many times as fast as its friction velocity."""


class Closure:
    """Closes the equations of a mean flow with a model. All methods are collective.

    Attributes:
        fields: Those of the model.
        eddy_viscosity: ν_t, in the unknowns.
        resolved, resolved_walls: The facets without a wall function: all, and wall by wall.
    """

    def __init__(self, equations: Equations, model: Any) -> None:
        """Add the fields, before the equations are built. Call ``build`` after that."""
        _check(equations, model)
        self._equations, self._model, discrete = equations, model, equations.discrete
        self.fields = []
        for name in model.names:
            self.fields.append(next_scalar(equations, name))
            discrete.add_field(self.fields[-1])

        dirichlet = equations.boundary.of(Dirichlet)
        self._walls = [(bc, sides) for bc, sides in dirichlet if _is_wall(bc)]
        walls = sum((sides for _, sides in self._walls), discrete.no_sides)
        if not anywhere(discrete.tiles.comm, walls):
            raise ValueError(
                "A turbulence model needs a wall to measure its distance from. Give one as "
                "Wall(where), or as Wall(where, velocity) if it moves."
            )
        resolved = [wall for wall in self._walls if not getattr(wall[0], "wall_function", False)]
        self.resolved = sum((sides for _, sides in resolved), discrete.no_sides)
        self.resolved_walls = [(bc.where, sides) for bc, sides in resolved]
        offsets = np.where(self.resolved, 0, wall_law.offset(equations.parameters.degree))
        self.distance = WallDistance(discrete, walls, offsets)
        crossed = Dirichlet, Given, Neumann, Pressure, FlowRate, Windkessel
        self._open = equations.boundary.sides(*crossed) & ~walls

        self._s = self._variables()
        self.eddy_viscosity = ufl.as_ufl(model.eddy_viscosity(self._s))
        equations.variables = replace(equations.variables, added_nu=self.eddy_viscosity)
        equations.checks += model.check, self._check_walls

    def build(self) -> None:
        """Add the eddy stress and the model's equations."""
        equations, model, flow = self._equations, self._model, self._equations.variables
        discrete, nu, count = equations.discrete, flow.nu, len(self.fields)
        stress = 2 * self.eddy_viscosity * ufl.sym(self._s.grad_u)
        discrete.add_terms(stress_terms(equations, flow, stress, self.eddy_viscosity))

        on_walls = [
            (model.in_wall_layer(nu, each.offset, each.friction_velocity(flow)), each.sides)
            for each in equations.imposed
            if isinstance(each, ModelledWall)
        ]
        if count and not all(values for values, _ in on_walls):
            raise ValueError(f"The model {type(model).__name__} has no wall function.")
        if anywhere(discrete.tiles.comm, self.resolved):
            height = discrete.symbols.known(FirstHeight(discrete))
            on_walls.append((model.at_wall(nu, height), self.resolved))
        entering = model.at_inflow(nu, ufl.sqrt(flow.u_F**2 + (_STILL * flow.a) ** 2))
        balances = model.equations(self._s)
        if any(len(each) != count for each in (balances, entering, *(v for v, _ in on_walls))):
            raise ValueError(
                f"The model must give an equation and values for each of {model.names}."
            )
        for index, (diffusivity, source) in enumerate(balances):
            transport = Transport(
                equations,
                self.fields[index],
                varying=ufl.as_ufl(diffusivity),
                source=ufl.as_ufl(source),
                values=[(self._term(values[index]), sides) for values, sides in on_walls],
                inflows=[(self._term(entering[index]), self._open)],
            )
            equations.contribute(transport.terms)

    def started(self, rest: NDArray, speed: float) -> NDArray:
        """A state of rest, with the model's inflow values everywhere.

        Where nothing enters, the wall layers fill the domain. They then start so, unless the
        model is switched off by zeros, for their fronts would cross coarse cells badly.
        """
        nu, comm = self._equations.parameters.nu, self._equations.discrete.tiles.comm
        x = self._filled(rest, self._model.at_inflow(nu, self._term(speed)))
        if anywhere(comm, self._open) or not anywhere(comm, x != rest):
            return x
        layer = self._model.in_wall_layer(nu, self.distance.function, self._term(speed / _U_PLUS))
        return self._filled(x, layer) if layer else x

    def _filled(self, x: NDArray, values: Sequence) -> NDArray:
        discrete = self._equations.discrete
        for field, value in zip(self.fields, values, strict=True):
            x = discrete.replaced(x, field, discrete.projection(field, value, "The model's start"))
        return x

    def _variables(self) -> turbulence.Variables:
        equations, symbols = self._equations, self._equations.discrete.symbols
        grad_u, nu = equations.gradient(equations.velocity), equations.variables.nu
        least = _STILL * equations.variables.a / symbols.known(equations.length)
        return turbulence.Variables(
            unknowns=[symbols.operand(field, View.CELL) for field in self.fields],
            gradients=[equations.gradient(field) for field in self.fields],
            nu=nu,
            d=symbols.known(self.distance),
            grad_u=grad_u,
            vorticity=ufl.sqrt(2 * ufl.skew(grad_u) ** 2 + least**2),
            strain=ufl.sqrt(2 * ufl.sym(grad_u) ** 2 + least**2),
        )

    def _term(self, value: Any) -> Expr:
        """Numbers become constants, so that each does not need a kernel of its own."""
        if isinstance(value, Expr):
            return value
        return fem.Constant(self._equations.discrete.tiles.mesh, float(value))

    def _check_walls(self) -> None:
        if self._equations.parameters.nu.value == 0:
            raise ValueError("A turbulence model needs a viscosity, but nu is 0.")
        for bc, _ in self._walls:
            if not _is_wall(bc):
                raise ValueError(
                    f"The Dirichlet condition on {describe(bc.where)} was zero at first, and so "
                    "counts as a wall. Give a wall that moves as Wall(where, velocity), and an "
                    "inflow that starts from zero as a function of time."
                )


def _is_wall(condition: Dirichlet) -> bool:
    return isinstance(condition, Wall) or condition.is_at_rest


def _check(equations: Equations, model: Any) -> None:
    parameters = equations.parameters
    if not isinstance(model, turbulence.Model):
        raise TypeError(
            f"turbulence must be a model, such as SpalartAllmaras(), not {model!r:.60}."
        )
    model.check()
    if not parameters.convects:
        raise ValueError("Stokes flow has no turbulence. Use NavierStokes.")
    if parameters.nu.value == 0:
        raise ValueError("A turbulence model needs a viscosity, but nu is 0.")
    if parameters.scheme.needs_viscosity or parameters.scheme.default_wave_speed is not None:
        raise ValueError(
            f"The scheme {parameters.scheme.name!r} cannot take a turbulence model, which needs "
            "upwinding and tight walls. Use 'hll' or 'hdiv-upwind'."
        )
    if parameters.degree == 0:
        raise ValueError("A turbulence model needs a degree of 1 or more.")
