"""What a turbulence model has to say."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ufl.classes import Expr

type Term = Expr | float


@dataclass(frozen=True)
class Variables:
    """What a model is written in.

    Attributes:
        unknowns, gradients: The model's own fields, in the order of its ``names``.
        nu: The molecular viscosity.
        d: The distance from the nearest wall.
        grad_u: The gradient of the velocity. It is 3 × 3 in axisymmetric flow.
        vorticity, strain: √(2 W:W) and √(2 S:S) of its skew and its symmetric part, never zero.
    """

    unknowns: Sequence[Expr]
    gradients: Sequence[Expr]
    nu: Expr
    d: Expr
    grad_u: Expr
    vorticity: Expr
    strain: Expr


class Equation(NamedTuple):
    """∂c/∂t + u·∇c = div(diffusivity ∇c) + source."""

    diffusivity: Term
    source: Term


class Model(ABC):
    """An eddy viscosity, with the equations of the fields that it depends on.

    Attributes:
        names: Those of the fields, in output and checkpoints. An algebraic model has none.
    """

    names: tuple[str, ...] = ()

    @abstractmethod
    def eddy_viscosity(self, s: Variables) -> Term:
        """ν_t, which must not be negative."""

    def equations(self, s: Variables) -> Sequence[Equation]:
        """One for each field."""
        return []

    def at_inflow(self, nu: Expr, speed: Term) -> Sequence[Term]:
        """The fields where fluid enters at some speed, and at the start."""
        return []

    def at_wall(self, nu: Expr, height: Expr) -> Sequence[Term]:
        """The fields on a resolved wall, whose first cell has some height."""
        return [0.0] * len(self.names)

    def in_wall_layer(self, nu: Expr, y: Expr, u_tau: Expr) -> Sequence[Term]:
        """The fields at a distance y from a wall with a friction velocity, for wall functions."""
        return []

    def check(self) -> None:
        """Raise ``ValueError`` if a parameter is unsound. It runs before each solve."""
        return
