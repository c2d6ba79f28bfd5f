"""What each kind of boundary condition adds to the flow's equations."""

from .conditions import Dirichlet, FlowRate, Given, Neumann, Pressure, Slip, Windkessel
from .imposed import Imposed
from .openings import GivenPressure, GivenRate, Reservoir, Traction
from .walls import FarField, GivenVelocity, ModelledWall, SlipWall

IMPOSED: dict[type, type[Imposed]] = {
    Dirichlet: GivenVelocity,
    Given: FarField,
    Slip: SlipWall,
    Neumann: Traction,
    Pressure: GivenPressure,
    FlowRate: GivenRate,
    Windkessel: Reservoir,
}

OPENINGS = Neumann, Pressure, FlowRate, Windkessel
"""The conditions that leave the normal velocity free."""


def kind_of(condition: object) -> type[Imposed]:
    """The class that imposes a condition."""
    if getattr(condition, "wall_function", False):
        return ModelledWall
    return next(kind for base, kind in IMPOSED.items() if isinstance(condition, base))
