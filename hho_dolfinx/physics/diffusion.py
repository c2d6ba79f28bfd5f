"""Diffusion of any field with a variable coefficient, and the stresses that users add."""

from dataclasses import replace

import ufl
from ufl.classes import Expr

from ..schemes import Variables
from ..schemes.common import dirichlet_flux
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .discretisation import Terms
from .equations import Equations
from .parameters import number


def diffusion_terms(equations: Equations, field: Field, flux: Expr, diffusivity: Expr) -> Terms:
    """Those of −div(flux) in the cells. ``diffusivity`` scales the penalty. Collective."""
    discrete, degree = equations.discrete, equations.discrete.nonlinear_degree
    test_gradient = equations.gradient(field, is_test=True)
    if flux.ufl_shape != test_gradient.ufl_shape:
        raise ValueError(
            f"The stress has shape {flux.ufl_shape}, but must have that of flow.gradient(u), "
            f"which is {test_gradient.ufl_shape}."
        )
    defect, test = (discrete.symbols.operand(field, View.DEFECT, each) for each in (False, True))
    penalty = dirichlet_flux(0 * defect, diffusivity, defect, test, equations.variables.h)
    cells, off_axis = discrete.extent(field)
    if equations.axisymmetry:
        off_axis = off_axis & ~discrete.tiles.axis
    inside = discrete.term(ufl.inner(flux, test_gradient), cells, degree)
    return Terms([inside, discrete.term(penalty, off_axis, degree)])


def stress_terms(equations: Equations, s: Variables, stress: Expr, viscosity: Expr) -> Terms:
    """Those of −div(stress), with its terms on the boundary. Collective."""
    terms = diffusion_terms(equations, equations.velocity, stress, viscosity)
    test_gradient = equations.discrete.symbols.operand(equations.velocity, View.GRADIENT, True)
    if stress.ufl_shape[0] > len(s.u):
        stress = ufl.as_matrix([[stress[i, j] for j in range(2)] for i in range(2)])
    for imposed in equations.imposed:
        terms += imposed.stress_terms(s, stress, viscosity, test_gradient)
    return terms


def add_stress(equations: Equations, stress: Expr, viscosity: Expr) -> None:
    """Add a user's stress, wholly or not at all. Collective."""
    if isinstance(viscosity, ufl.classes.ScalarValue):
        number(float(viscosity), "viscosity", 0)
    s = replace(equations.variables, added_nu=equations.variables.added_nu + viscosity)
    terms = stress_terms(equations, s, stress, viscosity)
    equations.change_variables(s)
    equations.discrete.add_terms(terms)
