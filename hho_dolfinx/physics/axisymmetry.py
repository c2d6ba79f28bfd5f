"""What axisymmetric flow adds to the equations, beside the weight 2πy of every integral."""

import ufl
from dolfinx import fem
from ufl import inner
from ufl.classes import Expr

from ..assembly.terms import Term
from ..schemes import Variables
from ..schemes.derived import cylindrical
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .discretisation import Discretisation, Terms


class Axisymmetry:
    """Makes those terms.

    Attributes:
        radius: y, which on the axis is that of a thin wire, so that one can divide by it.
    """

    def __init__(self, discrete: Discretisation) -> None:
        """The mesh must be that of a revolution."""
        self._discrete, tiles = discrete, discrete.tiles
        assert tiles.revolution is not None
        self._wire = discrete.symbols.known(fem.Constant(tiles.mesh, tiles.revolution.axis_radius))
        self.radius = ufl.max_value(ufl.SpatialCoordinate(discrete.symbols.domain)[1], self._wire)

    def terms(self, s: Variables) -> Terms:
        """The viscous stress of rings that widen, and the equations of the facets on the axis."""
        discrete = self._discrete
        hoop = sum(s.nu * s.u[i] * s.v[i] / self.radius**2 for i in range(1, len(s.u)))
        jumps = (s.p - s.p_F) * (s.q - s.q_F) * s.h / (s.a + s.nu / s.h)
        return Terms(
            [discrete.term(hoop, discrete.fluid_cells, discrete.cell_degree)],
            [self.trace_on_axis(discrete.fields[0], s, s.nu), self._on_axis(jumps)],
        )

    def trace_on_axis(
        self, field: Field, s: Variables, diffusivity: Expr, capacity: Expr | float = 1
    ) -> Term:
        """The axis has no area, so its facets just follow their cells."""
        operand = self._discrete.symbols.operand
        defect, test = (operand(field, View.DEFECT, is_test) for is_test in (False, True))
        return self._on_axis(inner(defect, test) * (capacity * s.a * s.h + diffusivity))

    def gradient(self, planar: Expr, vector: Expr) -> Expr:
        """The gradient of a vector in space, in the directions x, y and around the axis."""
        return cylindrical(planar, vector, self.radius)

    def curl(self, vector: Expr) -> Expr:
        """That of a vector with swirl."""
        slopes = self.gradient(ufl.grad(vector), vector)
        return ufl.as_vector([slopes[j, i] - slopes[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])

    def _on_axis(self, integrand: Expr) -> Term:
        discrete = self._discrete
        return discrete.term(integrand / self._wire, discrete.tiles.axis, discrete.facet_degree)
