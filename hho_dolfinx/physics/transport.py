"""The terms of a field that the flow carries along."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import as_ufl, dot, grad, min_value
from ufl.classes import Expr

from ..assembly.values import Value
from ..schemes import Variables
from ..schemes.common import dirichlet_flux, dirichlet_lifting, transport_cell, upwind_speeds
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .boundary.conditions import Periodic
from .diffusion import diffusion_terms
from .discretisation import Terms
from .equations import Equations

type OnSides = list[tuple[Expr, NDArray]]


def next_scalar(equations: Equations, name: str) -> Field:
    """A transported field. Test functions in the pressure's space make a constant a solution."""
    like, discrete = equations.pressure.space, equations.discrete
    degree = min(like.cell_degree, like.facet_degree)
    return discrete.next_field(name, (), discrete.space(degree, degree, None, like.tensor), True)


@dataclass
class Transport:
    """∂c/∂t + div(c u) = div(κ∇c) + source. Its expressions may hold any unknowns.

    Attributes:
        uniform, varying: The two parts of κ. The first has a stored operator, which is not here.
        values: Where c is prescribed.
        fluxes: Where κ∇c·n is prescribed. It is zero on the rest of the boundary.
        inflows: Where c is prescribed only for fluid that enters.
        level: The part of c that is not advected, since div u = 0. With it, each error in the mass
            equation would return 300 times as large in a temperature in kelvin.
    """

    equations: Equations
    unknown: Field
    uniform: fem.Constant | None = None
    varying: Expr | None = None
    source: Expr | None = None
    values: OnSides = field(default_factory=list)
    fluxes: OnSides = field(default_factory=list)
    inflows: OnSides = field(default_factory=list)
    level: fem.Constant | None = None

    def terms(self, s: Variables) -> Terms:
        """Those with the present variables of the flow. Collective."""
        equations, discrete = self.equations, self.equations.discrete
        term, with_data = discrete.term, discrete.data_degree
        c, z, c_F, z_F, Pc, Pz, Gc, Gz = (
            discrete.symbols.operand(self.unknown, view, is_test)
            for view in (View.CELL, View.FACET, View.RECONSTRUCTION, View.GRADIENT)
            for is_test in (False, True)
        )
        kappa, level = (
            as_ufl(0) if each is None else discrete.symbols.known(each)
            for each in (self.uniform, self.level)
        )
        mass_flux = equations.scheme.mass_flux(s)
        outgoing, incoming = upwind_speeds(s, mass_flux)
        carried = mass_flux * (c_F - level)

        rate = discrete.symbols.operand(self.unknown, View.RATE)
        inside = rate * z + transport_cell(s, c - level, z)
        across = (carried + outgoing * (c - c_F)) * (z - z_F)
        ends = discrete.tiles.exterior & ~discrete.tiles.axis & ~equations.boundary.sides(Periodic)
        interior = [
            term(inside, discrete.all_cells, discrete.cell_degree),
            term(across, discrete.all_sides, discrete.facet_degree),
        ]
        outside = [term(carried * z_F, ends, discrete.facet_degree)]
        if self.source is not None:
            interior.append(discrete.added_term(-self.source * z, discrete.all_cells))

        diffusions = [] if self.uniform is None else [(kappa, grad(Pc), grad(Pz))]
        if self.varying is not None:
            interior += diffusion_terms(
                equations, self.unknown, self.varying * Gc, self.varying
            ).all
            diffusions.append((self.varying, Gc, Gz))
        for value, sides in self.values:
            gap = c_F - value
            flux = sum(dirichlet_flux(k * dot(G, s.n), k, gap, z_F, s.h) for k, G, _ in diffusions)
            lifting = sum(dirichlet_lifting(k, gap, G, s.n) for k, _, G in diffusions)
            outside.append(term(flux - incoming * gap * z_F, sides, with_data))
            interior.append(term(lifting, sides, with_data))
        outside += [term(-flux * z_F, sides, with_data) for flux, sides in self.fluxes]
        for value, sides in self.inflows:
            entering = -min_value(mass_flux, 0) * (c_F - value) * z_F
            outside.append(term(entering, sides, discrete.facet_degree))
        if equations.axisymmetry:
            outside.append(equations.axisymmetry.trace_on_axis(self.unknown, s, kappa))
        return Terms(interior, outside)

    def read_level(self, given: list[tuple[Value, NDArray]], initial: NDArray) -> None:
        """The number nearest to zero in the range of the boundary values, or else of the start."""
        assert self.level is not None
        discrete, comm = self.equations.discrete, self.equations.dofmap.comm
        found = [value.evaluate(discrete.regions(at, discrete.data_degree)) for value, at in given]
        values = np.concatenate(found or [initial], axis=None)
        lowest = comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        highest = comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        is_solenoidal = not self.equations.components.mass_terms
        self.level.value = np.clip(0, lowest, highest) if lowest <= highest and is_solenoidal else 0
