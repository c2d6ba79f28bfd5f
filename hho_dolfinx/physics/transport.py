"""The terms of a field that the flow carries along."""

from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad
from ufl.classes import Expr

from ..assembly.terms import Term
from ..mesh.selection import describe
from ..schemes import Variables
from ..schemes.common import dirichlet_flux, dirichlet_lifting, transport_cell, upwind_speeds
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .boundary.conditions import Dirichlet, Neumann, ValueLike
from .boundary.located import Boundary
from .discretisation import Terms
from .equations import Equations


def transport_terms(
    equations: Equations,
    field: Field,
    diffusivity: fem.Constant,
    boundary: Boundary,
    source: ValueLike | None,
    s: Variables,
) -> Terms:
    """Those of ∂c/∂t + div(c u) = source, and of diffusion at the boundary. Collective."""
    discrete = equations.discrete
    c, z, c_F, z_F, Pc, Pz = (
        discrete.symbols.operand(field, view, is_test)
        for view in (View.CELL, View.FACET, View.RECONSTRUCTION)
        for is_test in (False, True)
    )
    rate = discrete.symbols.operand(field, View.RATE)
    kappa, mass_flux = (
        discrete.symbols.known(diffusivity),
        equations.scheme.mass_flux(s),
    )
    outgoing, incoming = upwind_speeds(s, mass_flux)

    def on_sides(integrand: Expr, sides: NDArray) -> Term:
        return discrete.term(integrand, sides, discrete.facet_degree)

    def with_data(integrand: Expr, mask: NDArray) -> Term:
        return discrete.term(integrand, mask, discrete.data_degree)

    inside = rate * z + transport_cell(s, c, z)
    interior = [
        discrete.term(inside, discrete.all_cells, discrete.cell_degree),
        on_sides((mass_flux * c_F + outgoing * (c - c_F)) * (z - z_F), discrete.all_sides),
    ]
    if source is not None:
        f = discrete.known(source, (), f"The source of {field.name!r}")
        interior.append(with_data(-f * z, discrete.all_cells))
    outside = [on_sides(mass_flux * c_F * z_F, boundary.sides(Dirichlet, Neumann))]
    for bc, sides in boundary.of(Dirichlet):
        gap = c_F - discrete.known(bc.velocity, (), f"{field.name!r} on {describe(bc.where)}")
        diffusive = dirichlet_flux(kappa * dot(grad(Pc), s.n), kappa, gap, z_F, s.h)
        outside.append(with_data(diffusive - incoming * gap * z_F, sides))
        interior.append(with_data(dirichlet_lifting(kappa, gap, grad(Pz), s.n), sides))
    for neumann, sides in boundary.of(Neumann):
        label = f"The flux of {field.name!r} on {describe(neumann.where)}"
        outside.append(with_data(-discrete.known(neumann.traction, (), label) * z_F, sides))
    if equations.axisymmetry:
        outside.append(equations.axisymmetry.trace_on_axis(field, s, kappa))
    return Terms(interior, outside)
