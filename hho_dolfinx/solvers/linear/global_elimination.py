"""A linear solver for a system with extras, made of one for the system without them."""

import numpy as np
from numpy.typing import NDArray

from ...la.border import Elimination
from ..nonlinear.lagged_jacobian import LinearSolver, LinearSystem

_SOLVE, _CYCLE = 0.4, 0.2
"""What a solve and each of its cycles cost, beside a Newton correction with its residual."""


class BorderedSolver:
    """A ``LinearSolver``. Each extra that pushes costs one more solve with each factorisation."""

    def __init__(self, system: LinearSystem, inner: LinearSolver) -> None:
        """``inner`` ignores the extras."""
        self._system, self.inner, self._responses_cost = system, inner, 0.0

    @property
    def cost(self) -> float:
        """That of the inner solver, and the solves for the extras."""
        return self.inner.cost + self._responses_cost

    @property
    def iterations(self) -> int:
        """Those of the inner solver."""
        return self.inner.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self.inner.factorise(x, rate, shift)
        border, layout = self._system.border, self._system.layout
        assert border is not None
        pushes, reads, corner, inertia, _ = border.coupling

        def response(extras: NDArray) -> NDArray | None:
            if not (pushes @ extras).any():
                return None
            border.push(extras, load := np.zeros(layout.num_owned))
            return self.inner.solve(load, is_kept=True)

        cycles = self.iterations
        responses = [response(extras) for extras in np.eye(layout.num_extras)]
        solves = sum(each is not None for each in responses)
        self._responses_cost = _SOLVE * solves + _CYCLE * (self.iterations - cycles)
        self._elimination = Elimination(
            responses,
            lambda state: (reads @ border.measure(state))[None],
            (corner + shift * inertia)[None],
        )

    def solve(self, right_side: NDArray, is_kept: bool = False) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Collective."""
        layout, result = self._system.layout, self.inner.solve(right_side, is_kept)
        (extras,) = self._elimination.complete(result, layout.get_extras(right_side))
        layout.set_extras(result, extras)
        return result

    def sharpen(self, gently: bool = False) -> bool:
        """Sharpen the inner solver."""
        return self.inner.sharpen(gently)

    def relax(self) -> bool:
        """Relax the inner solver."""
        return self.inner.relax()

    def hurry(self, is_on: bool) -> None:
        """Hurry the inner solver."""
        self.inner.hurry(is_on)
