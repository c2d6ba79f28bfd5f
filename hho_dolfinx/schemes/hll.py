"""The equal-order scheme with an HLL-type Riemann solver, which also solves the Euler equations."""

from ufl import div, dot, grad, inner, outer, sqrt
from ufl.classes import Expr

from ..spaces.hybrid import STABILISATION
from .base import Degrees, Scheme, Variables


class HLL(Scheme):
    """Botti and Massa's HHO-HLL scheme, with tight walls and full order in viscous flow."""

    name = "hll"
    wave_speed_fraction = 1 / 8  # errors are least near 1/20, where Newton's method slows down
    _adapts_to_thin_cells = True

    def degrees(self, k: int) -> Degrees:
        return Degrees(velocity=k, facet_velocity=k, pressure=k, facet_pressure=k)

    def wave_speeds(self, s: Variables) -> tuple[Expr, Expr]:
        """The speeds s⁺ > 0 and s⁻ < 0 of the outgoing and the incoming wave."""
        root = sqrt(s.w**2 + 4 * s.a**2)
        return (s.w + root) / 2, (s.w - root) / 2

    def compliance(self, s: Variables) -> Expr:
        """β/a². Where viscosity dominates, a pressure jump drives a flux like h/ν, not 1/a."""
        # With a thin cell's width for h_F, errors on thin prisms would be ten times as large.
        return s.softening / (s.a * (s.a + STABILISATION * s.total_nu / s.h_F))

    def mass_flux(self, s: Variables) -> Expr:
        return s.w + self.wave_speeds(s.relative)[0] * self.compliance(s) * (s.p - s.p_F)

    def convected_momentum(self, s: Variables) -> Expr:
        return self.mass_flux(s) * s.u_F

    def cell(self, s: Variables) -> Expr:
        return -inner(outer(s.u, s.u), grad(s.v)) - s.p * div(s.v) - dot(s.u, grad(s.q))

    def facet(self, s: Variables) -> Expr:
        upwind = self.wave_speeds(s.relative)[0] + s.sweep / 2  # the frame's term takes that back
        momentum_flux = s.p_F * s.n + s.w * s.u_F + upwind * (s.u - s.u_F)
        return dot(momentum_flux, s.v - s.v_F) + self.mass_flux(s) * (s.q - s.q_F)

    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        return self.given(s, velocity, s.p_F) + dot(velocity - s.u_F, s.n) * s.q_F

    def given(self, s: Variables, velocity: Expr, pressure: Expr) -> Expr:
        jumps = dot(velocity - s.u_F, s.v_F)
        if pressure is not s.p_F:
            jumps += self.compliance(s) * (pressure - s.p_F) * s.q_F
        return self._facet_state_flux(s) + self.wave_speeds(s.relative)[1] * jumps

    def neumann(self, s: Variables, traction: Expr) -> Expr:
        return dot(s.w * s.u_F - traction, s.v_F) + s.w * s.q_F

    def slip(self, s: Variables) -> Expr:
        return self._facet_state_flux(s) - s.relative.w * s.q_F

    def _facet_state_flux(self, s: Variables) -> Expr:
        """Inside the domain, the neighbouring cell cancels this part of ``facet``."""
        return dot(s.p_F * s.n + s.w * s.u_F, s.v_F) + s.w * s.q_F


class HLLPaper(HLL):
    """The scheme as published. Mass crosses its Dirichlet walls at the order of the error."""

    name = "hll-paper"
    default_wave_speed = 1.0
    _adapts_to_thin_cells = False

    def compliance(self, s: Variables) -> Expr:
        return s.softening / s.a**2

    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        return self.given(s, velocity, s.p_F)

    def neumann(self, s: Variables, traction: Expr) -> Expr:
        pressure = dot(s.nu * grad(s.Pu) * s.n - traction, s.n)
        return self.given(s, s.u_F, pressure) - dot(traction + s.p_F * s.n, s.v_F)

    def opening(self, s: Variables) -> Expr:
        return super().neumann(s, 0 * s.u)
