"""Integrands that all schemes share: diffusion at boundaries, backflow, and transport."""

from ufl import as_vector, dot, grad, inner, min_value, sqrt
from ufl.classes import Expr

from ..spaces.hybrid import STABILISATION
from .base import Variables


def along(gradient: Expr, vector: Expr) -> Expr:
    """The derivative along a vector. Nothing varies around an axis, so swirl does not count."""
    size = gradient.ufl_shape[-1]
    return dot(gradient, vector if len(vector) == size else as_vector([vector[0], vector[1]]))


def dirichlet_flux(flux: Expr, diffusivity: Expr, gap: Expr, test: Expr, h: Expr) -> Expr:
    """The diffusive ``flux`` through a Dirichlet facet, with a penalty on ``gap`` = u_F − g."""
    return inner(STABILISATION * diffusivity / h * gap - flux, test)


def dirichlet_lifting(diffusivity: Expr, gap: Expr, test_gradient: Expr, n: Expr) -> Expr:
    """The counterpart of the flux that makes the Dirichlet terms skew-symmetric."""
    return diffusivity * inner(gap, along(test_gradient, n))


def backflow_traction(s: Variables) -> Expr:
    """The traction that takes out the kinetic energy that inflow carries in."""
    return min_value(s.relative.w, 0) * s.u_F / 2


def transport_cell(s: Variables, c: Expr, z: Expr) -> Expr:
    """Advection of a scalar c, with test function z."""
    return -c * along(grad(z), s.relative.u)


def upwind_speeds(s: Variables, mass_flux: Expr) -> tuple[Expr, Expr]:
    """The positive and the negative part of the mass flux, smoothed for Newton's method."""
    root = sqrt(mass_flux**2 + 4 * (s.a / 10) ** 2)
    return (mass_flux + root) / 2, (mass_flux - root) / 2
