"""How a ``dt`` is divided into steps that follow the flow's speed."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..common.collective import largest, require_same
from ..common.errors import ConvergenceError
from ..physics.parameters import shared_number
from ..solvers.nonlinear.lagged_jacobian import SAME_STEP
from .state import State

_STABLE = 0.9
"""Over (k + 1)(k + 2), the Courant number of explicit steps. Fourier analysis allows 0.94."""

_AIM, _SHORT = 0.85, 0.6
"""Parts of the longest step. A new size aims at the first, and is kept down to the second."""

_MOST_PARTS = 1e7
"""A ``dt`` that needs more steps belongs to a flow that is blowing up."""


class Pace:
    """The limits on a step. All methods are collective.

    Attributes:
        cfl: The user's largest Courant number, or infinity.
        is_explicit: Whether convection is explicit.
    """

    def __init__(
        self,
        state: State,
        cfl: float | None,
        is_explicit: bool,
        rates: Callable[[NDArray], NDArray],
    ) -> None:
        """Check the user's choices. ``rates`` gives each side's share of a state's Courant rate."""
        require_same(state.comm, (cfl is None, repr(is_explicit)), "cfl or explicit")
        self.cfl = (
            math.inf if cfl is None else shared_number(state.comm, cfl, "cfl", 0, strict=True)
        )
        if is_explicit not in (True, False):
            raise TypeError(f"explicit must be True or False, not {is_explicit!r:.60}.")
        self._state, self.is_explicit, self._rates = state, bool(is_explicit), rates
        self._known: tuple[NDArray, float] | None = None

    @property
    def divides(self) -> bool:
        """Whether there is any limit."""
        return self.is_explicit or self.cfl < math.inf

    def longest(self) -> float:
        """The longest step that suits the last state."""
        if not self.divides:
            return math.inf
        if self._known is None or self._known[0] is not self._state.x:
            rates = self._rates(self._state.x)
            by_cell = np.maximum(rates.sum(axis=1) / self.cfl, self._frequencies(rates) / _STABLE)
            fastest = largest(self._state.comm, by_cell)
            self._known = self._state.x, 1 / fastest if fastest else math.inf
        return self._known[1]

    def _frequencies(self, rates: NDArray) -> NDArray:
        """How fast convection turns the highest mode of each cell, if that is explicit."""
        equations, total = self._state.equations, rates.sum(axis=1)
        cells, degree = equations.discrete.cells, equations.velocity.space.cell_degree
        is_carried = equations.parameters.convects or len(equations.discrete.fields) > 2
        # In a box, a polynomial of the full degree along one axis is level along the others.
        is_box = cells.side_counts == 2 * cells.dim
        along = np.where(is_box, np.minimum(2 * rates.max(axis=1), total), total)
        frequencies = (degree + 1) * (degree + 2) * along + 2 * (total - along)
        return frequencies * (self.is_explicit and is_carried)


def first_part(times: list[float], target: float, longest: float) -> float:
    """The end of the first of some even steps. A new size costs factors, so the last is kept."""
    now, left = times[-1], target - times[-1]
    count = math.ceil(left / (_AIM * longest)) if left > longest else 1
    if len(times) > 1 and _SHORT * longest <= (last := now - times[-2]) <= longest:
        kept = round(left / last)
        count = kept if math.isclose(kept * last, left, rel_tol=SAME_STEP) else count
    if count > _MOST_PARTS:
        raise ConvergenceError(
            f"At t = {now:.9g} the flow is so fast that its steps would be {longest:.1e} long. It "
            "is blowing up, or dt is far too large. It is still at that time and can be saved."
        )
    return target if count == 1 else now + left / count
