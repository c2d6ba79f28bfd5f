"""What each kind of boundary condition adds to the flow's equations."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from ufl import dot, grad
from ufl.classes import Expr

from ..assembly.regions import Region
from ..assembly.terms import Constraints
from ..assembly.values import Value
from ..collective import anywhere
from ..conditions import Dirichlet, Given, Neumann, Slip
from ..schemes import Variables
from ..schemes.common import backflow_traction, dirichlet_flux, dirichlet_lifting
from ..spaces.hybrid import View
from ..spaces.layout import Field
from .curvature import Curvature
from .discretisation import Terms
from .parts import describe

if TYPE_CHECKING:
    from .equations import Equations


class Imposed:
    """A condition on its sides. Each kind overrides what it has to say.

    Attributes:
        region: The sides, with a quadrature rule for data.
        velocity: The velocity, if it is prescribed.
        is_open: Whether it gives the pressure a level.
    """

    velocity: Value | None = None
    is_open = False

    def __init__(self, equations: "Equations", condition: Any, sides: NDArray) -> None:
        """Check the condition's values. Collective."""
        self.condition, self.sides = condition, sides
        self._scheme, self._discrete = equations.scheme, equations.discrete
        self._vector = equations.velocity.shape
        self.locate()
        self._declare()

    def locate(self) -> None:
        """Find the region in the present cells."""
        self.region = self._discrete.regions(self.sides, self._discrete.data_degree)

    def terms(self, s: Variables) -> Terms:
        """Its terms. Collective."""
        raise NotImplementedError

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        """The further terms that an added stress needs here. Collective."""
        return Terms()

    def tractions(self) -> NDArray | None:
        """The prescribed traction at the points of ``region``, if there is one. Collective."""
        return None

    def _declare(self) -> None:
        """Create the values and their symbols."""

    def _value(self, name: str, shape: tuple[int, ...]) -> tuple[Value, Expr]:
        kind, where = type(self.condition).__name__, describe(self.condition.where)
        given = getattr(self.condition, name)
        value = self._discrete.value(given, shape, f"The {name} of {kind} on {where}")
        return value, self._discrete.symbols.known(value)

    def _terms(self, boundary: Expr, interior: Expr | None = None) -> Terms:
        term, degree = self._discrete.term, self._discrete.data_degree
        inside = [] if interior is None else [term(interior, self.sides, degree)]
        return Terms(inside, [term(boundary, self.sides, degree)])


class Wall(Imposed):
    """``Dirichlet``: a wall or an inlet."""

    def _declare(self) -> None:
        self.velocity, self._g = self._value("velocity", self._vector)

    def terms(self, s: Variables) -> Terms:
        gap = s.u_F - self._g
        viscous = dirichlet_flux(s.nu * grad(s.Pu) * s.n, s.nu, gap, s.v_F, s.h)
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

    def _declare(self) -> None:
        super()._declare()
        self._pressure, self._p = self._value("pressure", ())

    def tractions(self) -> NDArray:
        return -self._pressure.evaluate(self.region) * self.region.normals

    def _inviscid(self, s: Variables) -> Expr:
        return self._scheme.given(s, self._g, self._p)


class Opening(Imposed):
    """``Neumann``: a prescribed traction."""

    is_open = True

    def _declare(self) -> None:
        self._traction, self._sigma = self._value("traction", self._vector)

    def terms(self, s: Variables) -> Terms:
        traction = self._sigma + backflow_traction(s) if self.condition.backflow else self._sigma
        return self._terms(self._scheme.neumann(s, traction))

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        # A scheme that derives the outer pressure from the traction must know of this stress.
        shifted = self._scheme.neumann(s, -stress * s.n) - self._scheme.neumann(s, 0 * s.u)
        return self._terms(shifted - dot(stress * s.n, s.v_F))

    def tractions(self) -> NDArray:
        return self._traction.evaluate(self.region)


class SlipWall(Imposed):
    """``Slip``. The constraint u_F·n = 0 is that of ``slip_constraints``."""

    def terms(self, s: Variables) -> Terms:
        discrete, curvature = self._discrete, Curvature(self._discrete.cells.dim)
        terms = Terms([], [discrete.term(self._scheme.slip(s), self.sides, discrete.facet_degree)])
        if discrete.tiles.affine or not anywhere(discrete.cells.comm, curvature.bends(self.region)):
            return terms
        # The true stress also holds ν∇uᵀn. As u·n = 0 along the wall, its tangential part is
        # −ν (∇n) u. That is symmetric, and leaves flat walls exact planes of symmetry.
        transposed = -s.nu * discrete.symbols.known(curvature) * s.u_F
        return terms + self._terms(dot(transposed, s.v_F))


IMPOSED: dict[type, type[Imposed]] = {
    Dirichlet: Wall,
    Given: FarField,
    Neumann: Opening,
    Slip: SlipWall,
}


def slip_constraints(velocity: Field, region: Region) -> Constraints:
    """∫ (u_F·n) φ = 0 for each facet polynomial φ, on the sides of a region."""
    space, rule = velocity.space, region.rule
    basis = space.table(View.FACET, rule.points)[..., : space.shared_size]
    moments = np.einsum("rq,rqc,rqi,rqj->rcij", rule.weights, rule.normals, basis, basis)
    size, dim = space.shared_size, velocity.shape[0]
    moments = region.summed(moments[region.rows])
    normals = np.linalg.qr(moments.reshape(len(moments), dim * size, size))[0].mT
    cells, sides = region.wholes
    dofs = velocity.side_dofs[sides, :, :size].reshape(len(cells), 1, dim * size)
    vectors = np.zeros((len(cells), size, velocity.end))
    np.put_along_axis(vectors, dofs, normals, axis=2)
    areas = region.summed(region.weights.sum(axis=1)).repeat(size)
    return Constraints(cells.repeat(size), vectors.reshape(-1, velocity.end), areas)
