"""The terms of a field that the flow carries along."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad

from ..mesh.selection import describe
from ..schemes import Variables
from ..schemes.common import dirichlet_flux, dirichlet_lifting, transport_cell, upwind_speeds
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .boundary.conditions import Dirichlet, Neumann, ValueLike
from .boundary.located import Boundary
from .discretisation import Terms
from .equations import Equations


class Transport:
    """∂c/∂t + div(c u) = source, and diffusion at the boundary. All methods are collective.

    Attributes:
        level: The part of c that is not advected, since div u = 0. With it, each error in the mass
            equation would return 300 times as large in a temperature in kelvin.
    """

    def __init__(
        self,
        equations: Equations,
        field: Field,
        diffusivity: fem.Constant,
        boundary: Boundary,
        source: ValueLike | None,
        initial: NDArray,
    ) -> None:
        """Check the data. ``initial`` holds the first mean of each cell."""
        self._equations, self.field, discrete = equations, field, equations.discrete
        self._diffusivity, self._initial, name = diffusivity, initial, repr(field.name)
        self._boundary, self.level = boundary, fem.Constant(discrete.tiles.mesh, 0.0)
        self._source = source
        if source is not None:
            self._source = discrete.known(source, (), f"The source of {name}")
        self._values = [
            (discrete.value(bc.velocity, (), f"{name} on {describe(bc.where)}"), sides)
            for bc, sides in boundary.of(Dirichlet)
        ]
        self._fluxes = [
            (discrete.known(bc.traction, (), f"The flux of {name} on {describe(bc.where)}"), sides)
            for bc, sides in boundary.of(Neumann)
        ]

    def read_level(self) -> None:
        """The value nearest to zero in the range of the boundary values, or of the first state."""
        discrete, comm = self._equations.discrete, self._equations.dofmap.comm
        given = [v.evaluate(discrete.regions(at, discrete.data_degree)) for v, at in self._values]
        values = np.concatenate(given or [self._initial], axis=None)
        lowest = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        highest = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        is_solenoidal = not self._equations.components.mass_terms
        self.level.value = np.clip(0, lowest, highest) if lowest <= highest and is_solenoidal else 0

    def terms(self, s: Variables) -> Terms:
        """Those with the present variables of the flow."""
        equations, field, discrete = self._equations, self.field, self._equations.discrete
        term, known, with_data = discrete.term, discrete.symbols.known, discrete.data_degree
        c, z, c_F, z_F, Pc, Pz = (
            discrete.symbols.operand(field, view, is_test)
            for view in (View.CELL, View.FACET, View.RECONSTRUCTION)
            for is_test in (False, True)
        )
        kappa, level = known(self._diffusivity), known(self.level)
        mass_flux = equations.scheme.mass_flux(s)
        outgoing, incoming = upwind_speeds(s, mass_flux)
        carried = mass_flux * (c_F - level)

        inside = discrete.symbols.operand(field, View.RATE) * z + transport_cell(s, c - level, z)
        across = (carried + outgoing * (c - c_F)) * (z - z_F)
        interior = [
            term(inside, discrete.all_cells, discrete.cell_degree),
            term(across, discrete.all_sides, discrete.facet_degree),
        ]
        if self._source is not None:
            interior.append(term(-self._source * z, discrete.all_cells, with_data))
        ends = self._boundary.sides(Dirichlet, Neumann)
        outside = [term(carried * z_F, ends, discrete.facet_degree)]
        for value, sides in self._values:
            gap = c_F - known(value)
            diffusive = dirichlet_flux(kappa * dot(grad(Pc), s.n), kappa, gap, z_F, s.h)
            outside.append(term(diffusive - incoming * gap * z_F, sides, with_data))
            interior.append(term(dirichlet_lifting(kappa, gap, grad(Pz), s.n), sides, with_data))
        outside += [term(-flux * z_F, sides, with_data) for flux, sides in self._fluxes]
        if equations.axisymmetry:
            outside.append(equations.axisymmetry.trace_on_axis(field, s, kappa))
        return Terms(interior, outside)
