"""Spalart and Allmaras's model, in the negative form of Allmaras, Johnson and Spalart (2012)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from dolfinx import fem
from ufl import conditional, gt, max_value, min_value
from ufl.classes import Expr

from .base import Equation, Model, Term, Variables

SIGMA, KAPPA, CB1, CB2 = 2 / 3, 0.41, 0.1355, 0.622
CV1, CV2, CV3, CW2, CW3 = 7.1, 0.7, 0.9, 0.3, 2
CW1, CT3, CN1 = CB1 / KAPPA**2 + (1 + CB2) / SIGMA, 1.2, 16


@dataclass(frozen=True, eq=False)
class SpalartAllmaras(Model):
    """Fully turbulent, without f_t2. The unknown is χ, the model's viscosity over ν.

    Attributes:
        inflow: χ where fluid enters, as a number or a ``fem.Constant``.
    """

    inflow: float | fem.Constant = 3

    names = ("chi",)

    def eddy_viscosity(self, s: Variables) -> Term:
        chi = max_value(s.unknowns[0], 0)
        return s.nu * chi * _fv1(chi)

    def equations(self, s: Variables) -> Sequence[Equation]:
        (chi,), (gradient,), S, nu, d = s.unknowns, s.gradients, s.vorticity, s.nu, s.d
        positive, negative = max_value(chi, 0), min_value(chi, 0)

        fv2 = 1 - positive / (1 + positive * _fv1(positive))
        S_bar = nu * positive * fv2 / (KAPPA * d) ** 2
        low = min_value(S_bar, -CV2 * S)
        limited = S * (CV2**2 * S + CV3 * low) / ((CV3 - 2 * CV2) * S - low)
        S_tilde = S + conditional(gt(S_bar, -CV2 * S), S_bar, limited)

        r = min_value(nu * positive / (S_tilde * (KAPPA * d) ** 2), 10)
        g = r + CW2 * (r**6 - r)
        fw = g * ((1 + CW3**6) / (g**6 + CW3**6)) ** (1 / 6)
        fn = (CN1 + negative**3) / (CN1 - negative**3)

        production = CB1 * (S_tilde * positive + (1 - CT3) * S * negative)
        destruction = CW1 * nu * (fw * positive**2 - negative**2) / d**2
        spreading = CB2 / SIGMA * nu * gradient**2
        return [Equation(nu * (1 + fn * chi) / SIGMA, production - destruction + spreading)]

    def at_inflow(self, nu: Expr, speed: Term) -> Sequence[Term]:
        return [self.inflow]

    def in_wall_layer(self, nu: Expr, y: Expr, u_tau: Expr) -> Sequence[Term]:
        return [KAPPA * u_tau * y / nu]

    def check(self) -> None:
        given = self.inflow
        value = given.value[()] if isinstance(given, fem.Constant) else given
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"The inflow of SpalartAllmaras must be a number, not {given!r:.60}.")
        if not 0 <= float(value) < math.inf:
            raise ValueError(f"The inflow of SpalartAllmaras must be finite and >= 0, not {value}.")


def _fv1(chi: Expr) -> Expr:
    return chi**3 / (chi**3 + CV1**3)
