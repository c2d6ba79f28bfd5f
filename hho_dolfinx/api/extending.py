"""How users add to a flow's equations."""

from collections.abc import Iterable

import ufl
from dolfinx import fem
from ufl.classes import Expr

from ..common.interrupts import deferred_interrupts
from ..physics.boundary.conditions import Condition, ValueLike
from ..physics.diffusion import add_stress
from ..physics.materials import PropertyLike
from ..simulation.bounds import BoundsLike
from ..spaces.hybrid import View
from .core import Core
from .recipe import recorded
from .scalar import Scalar

_HYBRID = (View.CELL, View.FACET)


class Extending(Core):
    """The symbols of added terms, and the ways to add them."""

    @property
    def unknowns(self) -> tuple[fem.Function, ...]:
        """``(u, p, u_facet, p_facet)``, for UFL forms."""
        fields = self._equations.velocity, self._equations.pressure
        return tuple(self._state.function(field, view) for view in _HYBRID for field in fields)

    @property
    def tests(self) -> tuple[Expr, ...]:
        """``(v, q, v_facet, q_facet)``, the test functions of ``unknowns``."""
        fields = self._equations.velocity, self._equations.pressure
        return tuple(self._state.test(field, view) for view in _HYBRID for field in fields)

    def reconstruct(self, function: Expr) -> Expr:
        """The reconstruction P of a cell unknown or of its test function."""
        return self._forms.view(function, View.RECONSTRUCTION)

    def gradient(self, function: Expr) -> Expr:
        """The reconstructed gradient G. Unlike ∇P, it keeps full order with variable factors."""
        return self._forms.view(function, View.GRADIENT)

    def defect(self, function: Expr) -> Expr:
        """R_F, the mismatch on a facet that the stabilisation penalises."""
        return self._forms.view(function, View.DEFECT)

    def rate(self, function: Expr) -> Expr:
        """The time derivative of a cell unknown."""
        return self._forms.view(function, View.RATE)

    @recorded
    def add_residual(self, form: ufl.Form) -> None:
        """Add a form that is linear in the test functions, with the sign of ∂u/∂t."""
        self._forms.add(form)

    @recorded
    def add_stress(self, stress: Expr, viscosity: Expr | float) -> None:
        """Add −div(stress) to the momentum equation, with its stabilisation and boundary terms.

        Args:
            stress: A tensor, usually a function of ``flow.gradient(u)``.
            viscosity: About the size of ∂stress/∂gradient. It scales the penalties.
        """
        forms = self._forms
        add_stress(self._equations, forms.local(stress), forms.local(viscosity))

    @recorded
    def add_scalar(
        self,
        name: str,
        *,
        diffusivity: PropertyLike,
        capacity: PropertyLike = 1,
        bcs: Iterable[Condition] = (),
        source: ValueLike | None = None,
        initial: ValueLike = 0,
        bounds: BoundsLike | None = None,
        turbulent_prandtl: float = 0.9,
    ) -> Scalar:
        """Add a transported field, solved together with the flow. Renews ``snes`` and ``ts``.

        It obeys capacity (∂c/∂t + u·∇c) − div(diffusivity ∇c) = source, in solids too.

        Args:
            name: Its name in output and checkpoints.
            diffusivity: Zero or more. A number or a constant, a function or UFL, a callable
                that takes the scalar's unknown and gives UFL, or a dict of these by cell group.
            capacity: Above zero, and given in the same ways.
            bcs: ``Dirichlet(where, value)``, ``Neumann(where, flux)`` or
                ``Robin(where, coefficient, ambient)`` for each boundary facet that is not periodic.
            source: The right-hand side.
            initial: Its present state.
            bounds: ``(low, high)`` to keep it between. Each is a number, a constant, a function of
                time, or ``None``.
            turbulent_prandtl: The eddy viscosity over the eddy diffusivity, in a turbulent flow.
        """
        with deferred_interrupts(self._state.comm):
            data = name, diffusivity, capacity, bcs, source, initial, bounds, turbulent_prandtl
            scalar = Scalar(self._fluxes, self._forms, *data)
            self._renew_solver()
        return scalar
