"""Whether the first cells on a turbulent wall are thin enough for its viscous sublayer."""

import numpy as np

from ..common.notices import warn
from ..mesh.selection import describe
from .fluxes import Fluxes
from .surface import surface

_Y_PLUS_PER_DEGREE = 10
"""With first cells of this many wall units for each degree, a channel's velocity is 1% off."""


def warn_of_thick_wall_cells(fluxes: Fluxes) -> None:
    """Judge each resolved wall by its mean y⁺, as a leading edge's has no bound. Collective."""
    closure, degree = fluxes.state.closure, fluxes.state.equations.parameters.degree
    for where, sides in closure.resolved_walls if closure else ():
        wall, most = surface(fluxes, fluxes.outward(sides)), _Y_PLUS_PER_DEGREE * degree
        if (y_plus := np.average(wall.y_plus, weights=wall.weights)) > most:
            warn(
                f"The first cells on the wall {describe(where)} are too thick to resolve it: their "
                f"mean y+ is {y_plus:.0f}, and degree {degree} needs less than {most}. Its "
                "friction is wrong. Make them thinner, or use Wall(..., wall_function=True)."
            )
