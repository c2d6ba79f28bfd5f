"""How near the equations of the facets are to having several solutions."""

import math

import numpy as np
import ufl
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..common.collective import largest
from ..spaces.hybrid import STABILISATION
from .equations import Equations


class Roughness:
    """The upwind flux s⁺(w) (u·n − w) stops falling with w where u·n − w = √(w² + 4a²).

    This is the largest ratio of the two, as a root mean square over a side. Viscosity helps.
    """

    def __init__(self, equations: Equations) -> None:
        """Compile the integrand. Collective."""
        discrete, s = equations.discrete, equations.variables
        bearable = ufl.sqrt(s.relative.w**2 + 4 * s.a**2) + 2 * STABILISATION * s.nu / s.h
        ratio = ufl.max_value(ufl.dot(s.u, s.n) - s.w, 0) / bearable
        term = discrete.term(ratio**2 * s.q_F, discrete.all_sides, discrete.facet_degree)
        self.dofmap = discrete.dofmap
        self._loop = CellLoop(self.dofmap, discrete.compiler, [term])
        self._means = equations.pressure.side_dofs[:, 0, 0]
        self._inverse_areas = discrete.side_widths() / discrete.shapes.volumes[:, None]
        self._inverse_areas[~np.isfinite(self._inverse_areas)] = 0

    def __call__(self, x: NDArray) -> float:
        """That of a state, with the present wave speed. Collective."""
        squares = self._loop.cell_residuals(x, x)[:, self._means] * self._inverse_areas
        return math.sqrt(largest(self.dofmap.comm, squares))
