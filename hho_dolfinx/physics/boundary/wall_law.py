"""The law of the wall, for the velocity and for scalars."""

from ufl import dot, exp, ln, max_value, sqrt
from ufl.classes import Expr

_TINY = 1e-30


def offset(degree: int) -> float:
    """The true wall lies this part of the first cell's height behind the boundary.

    With less, that cell's polynomials cannot follow the logarithm. More widens a narrow duct.
    """
    return 1 / (2 * degree)


def friction(u: Expr, y: Expr, nu: Expr) -> Expr:
    """The shear stress over the velocity u, which is found at a distance y from the wall.

    It blends u⁺ = y⁺ with a logarithm of u y / ν, so it needs no iteration. The numbers are fitted
    to the profile of Spalart and Allmaras's model, which they meet within 0.2% up to y⁺ = 1e5.
    """
    reynolds, power = y / nu * sqrt(dot(u, u) + _TINY * (nu / y) ** 2), 4.723
    logarithmic = 2.228 * ln(166.5 + 0.8418 * reynolds)
    return nu / y * (1 + (sqrt(reynolds) / logarithmic) ** power) ** (2 / power)


def friction_velocity(u: Expr, y: Expr, nu: Expr) -> Expr:
    """u_τ, for the same arguments."""
    return sqrt(friction(u, y, nu) * sqrt(dot(u, u) + _TINY * (nu / y) ** 2))


def transfer(u: Expr, y: Expr, nu: Expr, diffusivity: Expr, turbulent_prandtl: float) -> Expr:
    """The flux of a scalar over its difference from the wall's value.

    This is Jayatilleke's (1969) resistance of the sublayer, with Kader's (1981) blend. His two
    weights are scaled to a sum of 1, or the buffer layer would lose a quarter of its resistance.
    """
    u_tau, prandtl = friction_velocity(u, y, nu), nu / max_value(diffusivity, _TINY * nu)
    y_plus, u_plus, ratio = u_tau * y / nu, u_tau / friction(u, y, nu), prandtl / turbulent_prandtl
    sublayer = 9.24 * (ratio**0.75 - 1) * (1 + 0.28 * exp(-0.007 * ratio))
    gamma = 0.01 * (prandtl * y_plus) ** 4 / (1 + 5 * prandtl**3 * y_plus)
    logarithmic = max_value(turbulent_prandtl * (u_plus + sublayer), 0)
    inner, outer = exp(-gamma), exp(-1 / gamma)
    return u_tau * (inner + outer) / (prandtl * y_plus * inner + logarithmic * outer)
