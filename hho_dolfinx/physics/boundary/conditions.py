"""Boundary conditions, as users state them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.classes import Expr, Zero

from ...mesh.selection import Where

type ValueLike = Any
"""Numbers, a ``fem.Constant``, a ``fem.Function``, UFL, or a callable ``f(x)`` or ``f(x, t)``."""

type SignalLike = Any
"""A value that is the same everywhere: a number, a ``fem.Constant``, UFL of such, or ``f(t)``."""


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Prescribes the velocity. For a scalar field, prescribes its value."""

    where: Where
    velocity: ValueLike

    @property
    def is_at_rest(self) -> bool:
        """Whether the value is given as a constant zero."""
        given = self.velocity.value if isinstance(self.velocity, fem.Constant) else self.velocity
        if isinstance(given, int | float | np.ndarray | np.number):
            given = list(np.ravel(given))
        if isinstance(given, tuple | list):
            return all(not isinstance(part, Expr) and np.all(part == 0) for part in given)
        return isinstance(given, Zero)


@dataclass(frozen=True, eq=False)
class Wall(Dirichlet):
    """A ``Dirichlet`` condition that a turbulence model takes for a wall.

    With ``wall_function``, the law of the wall stands in for the layer that the mesh does not
    resolve.
    """

    velocity: ValueLike = 0
    _: KW_ONLY
    wall_function: bool = False


@dataclass(frozen=True, eq=False)
class Neumann:
    """Prescribes ν∇u n − p n. For a scalar field c, prescribes diffusivity × ∇c·n.

    With ``backflow``, flow that comes back in brings no energy with it. That keeps an outflow
    stable while vortices leave, and changes nothing where the flow points outwards.
    """

    where: Where
    traction: ValueLike = 0
    _: KW_ONLY
    backflow: bool = False


@dataclass(frozen=True, eq=False)
class Robin:
    """For a scalar field c: the outward diffusive flux is coefficient × (c − ambient)."""

    where: Where
    coefficient: ValueLike
    ambient: ValueLike


@dataclass(frozen=True, eq=False)
class Pressure:
    """An inlet or outlet that the flow crosses at right angles, at a given pressure."""

    where: Where
    pressure: ValueLike
    _: KW_ONLY
    backflow: bool = False


@dataclass(frozen=True, eq=False)
class FlowRate:
    """Like ``Pressure``, at the uniform value that lets this volume enter in unit time."""

    where: Where
    inflow: SignalLike
    _: KW_ONLY
    backflow: bool = False


@dataclass(frozen=True, eq=False)
class Windkessel:
    """Like ``Pressure``, at R Q + p_c, where Q is the outflow.

    The pressure p_c of the reservoir obeys C dp_c/dt = Q − (p_c − p_d) / R_d.
    """

    where: Where
    resistance: SignalLike
    _: KW_ONLY
    capacitance: SignalLike = 0
    distal_resistance: SignalLike = 0
    distal_pressure: SignalLike = 0
    backflow: bool = False


@dataclass(frozen=True, eq=False)
class Axis:
    """The line y = 0 of an axisymmetric flow."""

    where: Where


@dataclass(frozen=True, eq=False)
class Given:
    """Prescribes the whole outer state, from which the Riemann solver of ``hll`` takes its part."""

    where: Where
    velocity: ValueLike
    pressure: ValueLike


@dataclass(frozen=True, eq=False)
class Slip:
    """A wall without friction."""

    where: Where


@dataclass(frozen=True, eq=False)
class Periodic:
    """Glues two parts of the boundary that differ by a translation or a rotation."""

    where: Where
    other: Where


type Condition = (
    Dirichlet | Neumann | Pressure | FlowRate | Windkessel | Given | Slip | Axis | Periodic | Robin
)
