"""The schemes whose cell velocity is divergence-free at every point."""

from ufl import div, dot, grad, inner, outer, sqrt
from ufl.classes import Expr

from ..spaces.hybrid import STABILISATION
from .base import Degrees, Scheme, Variables


class DivFree(Scheme):
    """Skew-symmetric convection, with no dissipation but viscosity."""

    name = "divfree"
    needs_viscosity = True

    def degrees(self, k: int) -> Degrees:
        return Degrees(velocity=k + 1, facet_velocity=k, pressure=k, facet_pressure=k)

    def mass_flux(self, s: Variables) -> Expr:
        # A cell with many sides could not meet the constraints on u·n of them all. The misfit
        # carries no net volume only if its factor is uniform, which an added viscosity is not.
        compliance = s.softening / (s.a + STABILISATION * s.nu / s.h_T)
        return dot(s.u, s.n) - compliance * s.misfit

    def convected_momentum(self, s: Variables) -> Expr:
        return s.w * s.u / 2

    def cell(self, s: Variables) -> Expr:
        convection = (dot(grad(s.u) * s.u, s.v) - inner(outer(s.u, s.u), grad(s.v))) / 2
        return convection - s.p * div(s.v) - s.q * div(s.u)

    def facet(self, s: Variables) -> Expr:
        convection = s.w * (dot(s.u_F, s.v) - dot(s.u, s.v_F)) / 2
        return convection + s.p_F * dot(s.v - s.v_F, s.n) + s.q_F * (self.mass_flux(s) - s.w)

    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        closed = s.p_F * dot(s.v_F, s.n) + s.q_F * s.w
        return closed + s.w * dot(velocity, s.v_F) / 2 - s.q_F * dot(velocity, s.n)

    def neumann(self, s: Variables, traction: Expr) -> Expr:
        return dot(s.w * s.u / 2 - traction, s.v_F)

    def slip(self, s: Variables) -> Expr:
        return s.p_F * dot(s.v_F, s.n) + s.q_F * s.relative.w + s.sweep * dot(s.u_F, s.v_F) / 2


class HDiv(DivFree):
    """A richer facet pressure makes the normal velocity continuous, and so pressure-robust."""

    name = "hdiv"

    def degrees(self, k: int) -> Degrees:
        return super().degrees(k)._replace(facet_pressure=k + 1, neumann_velocity=k + 1)


class HDivUpwind(HDiv):
    """With upwind dissipation, the pressure-robust scheme also runs at ν = 0."""

    name = "hdiv-upwind"
    needs_viscosity = False

    def facet(self, s: Variables) -> Expr:
        speed = sqrt(s.relative.w**2 + 4 * (s.a / 10) ** 2)
        return super().facet(s) + speed / 2 * dot(s.u - s.u_F, s.v - s.v_F)
