"""The terms of a field that the flow carries along."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import as_ufl, conditional, dot, grad, max_value, min_value, sqrt
from ufl.classes import Expr

from ..assembly.terms import Term
from ..assembly.values import Value
from ..common.collective import anywhere
from ..schemes import Variables
from ..schemes.common import along, dirichlet_flux, dirichlet_lifting, transport_cell, upwind_speeds
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .boundary.conditions import Periodic
from .diffusion import diffusion_terms
from .discretisation import Terms
from .equations import Equations

type OnSides = list[tuple[Expr, NDArray]]

_RESOLVED, _SLOPING = 10, 100
"""Cell Péclet numbers up to which inflow without a value is stable: as it is, and with a slope."""

_SLANTED = 1 / 30
"""From this angle to the normal, a slope along the boundary would feed itself."""

_STILL = 1e-6
"""Fluid with this part of the wave speed has no direction."""


def next_scalar(equations: Equations, name: str) -> Field:
    """A transported field. Test functions in the pressure's space make a constant a solution."""
    like, discrete = equations.pressure.space, equations.discrete
    degree = min(like.cell_degree, like.facet_degree)
    return discrete.next_field(name, (), discrete.space(degree, degree, None, like.tensor), True)


@dataclass
class Transport:
    """ρ (∂c/∂t + u·∇c) = div(κ∇c) + source. Its expressions may hold any unknowns.

    Attributes:
        uniform, varying: The two parts of κ. The first has a stored operator, which is not here.
        values: Where c is prescribed.
        fluxes: Where κ∇c·n is prescribed. It is zero on the rest of the boundary.
        inflows: Where c is prescribed only for fluid that enters.
        level: The part of c that is not advected, since div u = 0. With it, each error in the mass
            equation would return 300 times as large in a temperature in kelvin.
        capacity: ρ, unless it is 1.
        conserved: A uniform part of ρ, which is advected in conservative form.
        has_excess: Whether ρ may differ from that part in the fluid.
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
    capacity: Expr | None = None
    conserved: fem.Constant | None = None
    has_excess: bool = False

    @property
    def diffusivity(self) -> Expr:
        """κ."""
        return self._known(self.uniform, 0) + (0 if self.varying is None else self.varying)

    @property
    def local_capacity(self) -> Expr:
        """ρ."""
        return as_ufl(1) if self.capacity is None else self.capacity

    @property
    def unbalanced(self) -> Expr:
        """What a unit of volume carries across a facet, beyond that in the facet's equation."""
        c_F = self.equations.discrete.symbols.operand(self.unknown, View.FACET)
        rho, level = self._known(self.conserved, 1), self._known(self.level, 0)
        level = c_F if self.equations.parameters.is_explicit else level
        return rho * level + ((self.local_capacity - rho) * c_F if self.has_excess else 0)

    def terms(self, s: Variables) -> Terms:
        """Those with the present variables of the flow. Collective."""
        equations, discrete = self.equations, self.equations.discrete
        term, with_data = discrete.term, discrete.data_degree
        c, z, c_F, z_F, Pc, Pz, Gc, Gz = (
            discrete.symbols.operand(self.unknown, view, is_test)
            for view in (View.CELL, View.FACET, View.RECONSTRUCTION, View.GRADIENT)
            for is_test in (False, True)
        )
        kappa, level = self._known(self.uniform, 0), self._known(self.level, 0)
        rho, capacity = self._known(self.conserved, 1), self.local_capacity
        mass_flux = equations.scheme.mass_flux(s) - s.sweep
        is_explicit = equations.parameters.is_explicit  # the facets' equations must then be linear
        outgoing, incoming = (s.a, -s.a) if is_explicit else upwind_speeds(s, mass_flux)
        carried = mass_flux * (c_F - level)

        rate = discrete.symbols.operand(self.unknown, View.RATE)
        inside = rate * z + transport_cell(s, c - level, z)
        across = (carried + outgoing * (c - c_F)) * (z - z_F)
        if is_explicit:
            across = carried * z + outgoing * (c - c_F) * (z - z_F)
        ends = discrete.tiles.wetted & ~discrete.tiles.axis & ~equations.boundary.sides(Periodic)
        interior = [
            term(rho * inside, discrete.fluid_cells, discrete.cell_degree),
            term(rho * across, discrete.fluid_sides, discrete.facet_degree),
        ]
        if self.has_excess:  # where ρ varies, ρ c is not conserved
            excess, degree = capacity - rho, discrete.nonlinear_degree
            jumps = (c_F - c) * (incoming * z + outgoing * z_F)
            if is_explicit:
                jumps += (c_F - c) * mass_flux * z
            interior += [
                term(
                    excess * (rate + along(grad(c), s.relative.u)) * z, discrete.fluid_cells, degree
                ),
                term(excess * jumps, discrete.fluid_sides, degree),
            ]
        if self.unknown.enters_solids and discrete.tiles.has_solid:
            ends &= ~discrete.tiles.interface
            interior += self._in_solids(rate * z, outgoing * (c - c_F) * (z - z_F))
        outside = [] if is_explicit else [term(rho * carried * z_F, ends, discrete.facet_degree)]
        if equations.frames and not is_explicit:
            # A frame crosses the flat facets of its rim a little, there and back.
            swept, rims = -s.sweep * (c_F - level), equations.frames.rims & ~discrete.tiles.wetted
            outside.append(term(rho * swept * z_F, rims, discrete.facet_degree))
        if self.source is not None:
            interior.append(discrete.added_term(-self.source * z, discrete.extent(self.unknown)[0]))

        diffusions = [] if self.uniform is None else [(kappa, grad(Pc), grad(Pz))]
        if self.varying is not None:
            interior += diffusion_terms(
                equations, self.unknown, self.varying * Gc, self.varying
            ).all
            diffusions.append((self.varying, Gc, Gz))
        for value, sides in self.values:
            gap = c_F - value
            flux = sum(
                dirichlet_flux(k * along(G, s.n), k, gap, z_F, s.h) for k, G, _ in diffusions
            )
            lifting = sum(dirichlet_lifting(k, gap, G, s.n) for k, _, G in diffusions)
            outside.append(term(flux - capacity * incoming * gap * z_F, sides, with_data))
            interior.append(term(lifting, sides, with_data))
        outside += [term(-flux * z_F, sides, with_data) for flux, sides in self.fluxes]
        free = sum((sides for _, sides in self.fluxes), discrete.no_sides)
        for outflow, sides in self._crossings(s):
            if anywhere(discrete.tiles.comm, sides & free):
                entering = self._backflow(s, outflow) * (z if is_explicit else z_F)
                outside.append(term(entering, sides & free, discrete.nonlinear_degree))
        for value, sides in self.inflows:
            entering = -min_value(mass_flux, 0) * (c_F - value) * z_F
            outside.append(term(entering, sides, discrete.facet_degree))
        if equations.axisymmetry:
            outside.append(equations.axisymmetry.trace_on_axis(self.unknown, s, kappa, rho))
        return Terms(interior, outside)

    def _crossings(self, s: Variables) -> OnSides:
        """The outward velocity on the sides through which fluid may enter."""
        equations, found = self.equations, []
        mass_flux = equations.scheme.mass_flux(s) - s.sweep
        for each in equations.imposed:
            if each.velocity is None and each.holds != "normal":
                found.append((mass_flux, each.sides))
            elif each.velocity is not None and not each.velocity.is_zero:
                # Along a moving wall the mass flux has wiggles, which must not count as inflow.
                given = dot(equations.discrete.symbols.known(each.velocity), s.n) - s.sweep
                found.append((mass_flux if each.is_open else given, each.sides))
        return found

    def _backflow(self, s: Variables, outflow: Expr) -> Expr:
        """Where fluid enters without a value, a cell would extrapolate itself without bound.

        Diffusion prevents that in a resolved cell. Beyond, the fluid brings the mean of the cell.
        In between, fluid that enters at right angles keeps the cell's slope along the boundary.
        """
        c_F, mean, profile = (
            self.equations.discrete.symbols.operand(self.unknown, view)
            for view in (View.FACET, View.MEAN, View.PROFILE)
        )
        inflow = -self.local_capacity * outflow
        diffusion, u = self.diffusivity / s.h, s.relative.u
        sine = sqrt((u - dot(u, s.n) * s.n) ** 2 / (u**2 + (_STILL * s.a) ** 2) + _STILL**2)
        whole = max_value(inflow - _RESOLVED * diffusion, 0)
        slanted = max_value(inflow * sine / _SLANTED - _RESOLVED * diffusion, 0)
        drift = self.equations.discrete.symbols.operand(self.equations.velocity, View.MEAN)
        speed = self.local_capacity * sqrt(drift**2 + (_STILL * s.a) ** 2)
        fast = 2 * whole * max_value(1 - _SLOPING * diffusion / speed, 0)
        return whole * (c_F - profile) + min_value(slanted + fast, whole) * (profile - mean)

    def _in_solids(self, storage: Expr, jumps: Expr) -> list[Term]:
        """Without diffusion, the facets of a solid just follow its cells."""
        discrete, capacity = self.equations.discrete, self.local_capacity
        sides = discrete.all_sides & ~discrete.fluid_sides & ~discrete.tiles.interface
        jumps = conditional(self.diffusivity > 0, 0, capacity) * jumps
        return [
            discrete.term(capacity * storage, discrete.tiles.solid, discrete.nonlinear_degree),
            discrete.term(jumps, sides, discrete.facet_degree),
        ]

    def _known(self, constant: fem.Constant | None, default: float) -> Expr:
        symbols = self.equations.discrete.symbols
        return as_ufl(default) if constant is None else symbols.known(constant)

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
