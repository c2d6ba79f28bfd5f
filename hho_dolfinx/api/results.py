"""What is read from a flow."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from ..common.collective import largest
from ..common.notices import yielding_property
from ..mesh.selection import Where
from ..physics.parameters import shared_number
from ..physics.turbulent.closure import Closure
from ..postprocess.statistics import Statistics
from ..postprocess.surface import Surface, surface, torque
from ..spaces.hybrid import View
from .core import Core


class Results(Core):
    """Fields, and numbers that sum them up."""

    @property
    def velocity(self) -> fem.Function:
        """The cell velocity u_T. Like the other functions, it follows each solve and step."""
        return self._state.function(self._equations.velocity, View.CELL)

    @property
    def reconstructed_velocity(self) -> fem.Function:
        """The reconstruction Pu, of degree k + 1."""
        return self._state.function(self._equations.velocity, View.RECONSTRUCTION)

    @property
    def pressure(self) -> fem.Function:
        """The cell pressure p_T. In a closed domain its mean is zero."""
        return self._state.function(self._equations.pressure, View.CELL)

    @property
    def vorticity(self) -> fem.Function:
        """The curl of Pu, which is a scalar in 2D unless there is swirl."""
        return self._state.vorticity()

    @property
    def stream_function(self) -> fem.Function:
        """In 2D, the ψ of u = (∂ψ/∂y, −∂ψ/∂x), or of y u in axisymmetric flow."""
        return self._stream_function()

    @yielding_property
    def viscosity(self) -> fem.Function:
        """The fluid's kinematic viscosity, which varies if ``nu`` is a law."""
        return self._state.viscosity()

    @yielding_property
    def eddy_viscosity(self) -> fem.Function:
        """That of the turbulence model, as a polynomial in each cell."""
        self._closure("eddy_viscosity")
        return self._state.eddy_viscosity()

    @yielding_property
    def wall_distance(self) -> fem.Function:
        """The distance from the nearest wall, as the turbulence model has it."""
        return self._closure("wall_distance").distance.function

    @property
    def driving_force(self) -> NDArray:
        """The uniform force on a unit of mass that holds ``bulk_velocity``, or else zero."""
        equations, bulk = self._equations, self._equations.bulk
        if bulk is None:
            return np.zeros(equations.velocity.shape)
        return bulk.force(equations.discrete.global_unknowns.globals_of(bulk, self._state.x))

    def kinetic_energy(self) -> float:
        """½∫u_T·u_T."""
        return self._state.half_square_norm(self._equations.velocity)

    def enstrophy(self) -> float:
        """½∫ω·ω."""
        form = self._equations.vorticity**2 / 2 * self._forms.dx
        return self._state.integral("enstrophy", lambda: self._forms.functional(form))

    def force_on(self, where: Where) -> NDArray:
        """The force of the fluid on a part of the boundary, with the true stress."""
        return self._fluxes.force(self._fluxes.section(where))

    def torque_on(self, where: Where, about: ArrayLike = 0) -> float | NDArray:
        """The moment of that force about a point: a number in 2D, and a vector in 3D.

        With swirl it is the number about the axis.
        """
        return torque(self._fluxes, self._fluxes.section(where), about)

    def surface(self, where: Where) -> Surface:
        """The pressure and the shear at the quadrature points of a part of the boundary."""
        section, walls = self._fluxes.section(where), self._statistics and self._statistics._walls
        return walls._surface(section) if walls else surface(self._fluxes, section)

    def flux_through(self, where: Where, towards: ArrayLike | None = None) -> float:
        """The volume flux out through a part of the boundary, from the scheme's mass flux.

        With a vector ``towards``, it is the flux to that side, and the facets may lie inside.
        """
        return self._fluxes.volume(self._fluxes.section(where, towards))

    def cfl(self, dt: float) -> float:
        """The largest Courant number: the volume that enters a cell in a step, over its own."""
        comm, rates = self._state.comm, self._fluxes.exchange_rates(self._state.x)
        return shared_number(comm, dt, "dt", 0) * largest(comm, rates.sum(axis=1))

    def probe(self, points: ArrayLike, outside: str = "raise") -> tuple[NDArray, NDArray]:
        """u_T and p_T, with a row for each point. ``outside="nan"`` allows points off the mesh."""
        fields = [self._equations.velocity, self._equations.pressure]
        velocity, pressure = self._state.probe(points, fields, self._state.x, outside)
        return velocity, self._equations.parameters.density * pressure

    def integrate(self, form: ufl.Form) -> float:
        """The value of a form without test functions, summed over all ranks."""
        return self._state.integral(form, lambda: self._forms.functional(form))

    def evaluate(self, expression: Expr) -> fem.Function:
        """The present values of UFL in the unknowns and their operators, as a new function."""
        follower = self._state.interpolated(
            self._forms.field(expression, "expression"), "expression"
        )
        follower.update(self._state.local())
        return follower.function

    def statistics(self, walls: Where | None = None) -> Statistics:
        """Start averaging over the time steps, or go on if that has begun or was loaded.

        The shear is averaged on ``walls``, a part of the boundary.
        """
        section = None if walls is None else self._fluxes.section(walls)
        if self._statistics is None:
            self._statistics = Statistics(self._fluxes)
        if section is not None:
            self._statistics._watch(section.mask)
        return self._statistics

    def _closure(self, wanted: str) -> Closure:
        if self._state.closure is None:
            raise AttributeError(f"Only a flow with turbulence=... has a {wanted}.")
        return self._state.closure
