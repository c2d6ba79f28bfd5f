"""Conditions on the velocity."""

from ufl import dot, grad
from ufl.classes import Expr

from ...common.collective import anywhere
from ...schemes import Variables
from ...schemes.common import dirichlet_flux, dirichlet_lifting
from ..curvature import Curvature
from ..discretisation import Terms
from .imposed import Imposed


class Wall(Imposed):
    """``Dirichlet``: a wall or an inlet."""

    def _declare(self, s: Variables) -> None:
        self.velocity, given = self._value("velocity", self._vector)
        self._g = self._discrete.symbols.known(self._parameters.wall_motion) * given

    def terms(self, s: Variables) -> Terms:
        gap = s.u_F - self._g
        viscous = dirichlet_flux(s.nu * dot(grad(s.Pu), s.n), s.nu, gap, s.v_F, s.h)
        lifting = dirichlet_lifting(s.nu, gap, grad(s.Pv), s.n)
        return self._terms(self._inviscid(s) + viscous, lifting)

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        gap = s.u_F - self._g
        flux = dirichlet_flux(stress * s.n, viscosity, gap, s.v_F, s.h)
        return self._terms(flux, dirichlet_lifting(viscosity, gap, Gv, s.n))

    def _inviscid(self, s: Variables) -> Expr:
        return self._scheme.dirichlet(s, self._g)


class FarField(Wall):
    """``Given``: the whole outer state."""

    is_open = True

    def _declare(self, s: Variables) -> None:
        super()._declare(s)
        self.load, self._p = self._value("pressure", ())

    def _inviscid(self, s: Variables) -> Expr:
        return self._scheme.given(s, self._g, self._p)


class SlipWall(Imposed):
    """``Slip``: a wall without friction."""

    holds = "normal"

    def terms(self, s: Variables) -> Terms:
        discrete, curvature = self._discrete, Curvature(self._discrete.cells.dim)
        terms = Terms([], [discrete.term(self._scheme.slip(s), self.sides, discrete.facet_degree)])
        if discrete.tiles.affine or not anywhere(discrete.cells.comm, curvature.bends(self.region)):
            return terms
        # The true stress also holds ν∇uᵀn. As u·n = 0 along the wall, its tangential part is
        # −ν (∇n) u. That is symmetric, and leaves flat walls exact planes of symmetry.
        transposed = -s.nu * discrete.symbols.known(curvature) * s.u_F
        return terms + self._terms(dot(transposed, s.v_F))
