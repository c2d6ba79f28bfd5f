"""What each kind of boundary condition adds to the flow's equations."""

from .conditions import Dirichlet, FlowRate, Given, Neumann, Pressure, Slip, Windkessel
from .imposed import Imposed
from .openings import GivenPressure, GivenRate, Reservoir, Traction
from .walls import FarField, SlipWall, Wall

IMPOSED: dict[type, type[Imposed]] = {
    Dirichlet: Wall,
    Given: FarField,
    Slip: SlipWall,
    Neumann: Traction,
    Pressure: GivenPressure,
    FlowRate: GivenRate,
    Windkessel: Reservoir,
}

OPENINGS = Neumann, Pressure, FlowRate, Windkessel
"""The conditions that leave the normal velocity free."""
