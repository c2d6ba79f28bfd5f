"""A stress that a user adds, discretised like the viscous term."""

from dataclasses import replace

import ufl
from ufl.classes import Expr

from ..schemes.common import dirichlet_flux
from ..spaces.hybrid import View
from .discretisation import Terms
from .equations import Equations
from .parameters import number


def add_stress(equations: Equations, stress: Expr, viscosity: Expr, degree: int) -> None:
    """Add −div(stress), wholly or not at all. Collective."""
    discrete, velocity, operand = (
        equations.discrete,
        equations.velocity,
        equations.discrete.symbols.operand,
    )
    if isinstance(viscosity, ufl.classes.ScalarValue):
        number(float(viscosity), "viscosity", 0)
    s = replace(equations.variables, added_nu=equations.variables.added_nu + viscosity)
    test_gradient = whole_gradient = operand(velocity, View.GRADIENT, is_test=True)
    if equations.axisymmetry:
        whole_gradient = equations.axisymmetry.gradient(test_gradient, s.v)
    if stress.ufl_shape != whole_gradient.ufl_shape:
        raise ValueError(
            f"The stress has shape {stress.ufl_shape}, but must have that of flow.gradient(u), "
            f"which is {whole_gradient.ufl_shape}."
        )
    defect, test_defect = (operand(velocity, View.DEFECT, is_test) for is_test in (False, True))
    penalty = dirichlet_flux(0 * s.u, viscosity, defect, test_defect, s.h)
    off_axis = (
        discrete.all_sides & ~discrete.tiles.axis if equations.axisymmetry else discrete.all_sides
    )
    terms = Terms(
        [
            discrete.term(ufl.inner(stress, whole_gradient), discrete.all_cells, degree),
            discrete.term(penalty, off_axis, degree),
        ]
    )
    if equations.axisymmetry:
        stress = ufl.as_matrix([[stress[i, j] for j in range(2)] for i in range(2)])
    for imposed in equations.imposed:
        terms += imposed.stress_terms(s, stress, viscosity, test_gradient)
    equations.change_variables(s)
    discrete.add_terms(terms)
