"""A linear solver for a system with global unknowns, made of one for the system without them."""

import numpy as np
from numpy.typing import NDArray

from ...la.border import Elimination
from ..nonlinear.lagged_jacobian import LinearSolver, LinearSystem

_SOLVE, _CYCLE = 0.4, 0.2
"""What a solve and each of its cycles cost, beside a Newton correction with its residual."""


class GlobalElimination:
    """A ``LinearSolver``. Each global unknown costs up to one solve with each factorisation."""

    def __init__(self, system: LinearSystem, inner: LinearSolver) -> None:
        """``inner`` ignores the global unknowns."""
        self._system, self.inner, self._responses_cost = system, inner, 0.0

    @property
    def cost(self) -> float:
        """That of the inner solver, and the solves for the global unknowns."""
        return self.inner.cost + self._responses_cost

    @property
    def iterations(self) -> int:
        """Those of the inner solver."""
        return self.inner.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self.inner.factorise(x, rate, shift)
        border, dofmap = self._system.border, self._system.dofmap
        assert border is not None
        pushes, reads, corner, inertia, _ = border.coupling

        def response(lumped: NDArray) -> NDArray | None:
            if not (pushes @ lumped).any():
                return None
            border.push(lumped, load := np.zeros(dofmap.num_owned))
            return self.inner.solve(load, is_kept=True)

        cycles = self.iterations
        responses = [response(lumped) for lumped in np.eye(dofmap.num_globals)]
        solves = sum(each is not None for each in responses)
        self._responses_cost = _SOLVE * solves + _CYCLE * (self.iterations - cycles)
        self._elimination = Elimination(
            responses,
            lambda state: (reads @ border.measure(state))[None],
            (corner + shift * inertia)[None],
        )

    def solve(self, right_side: NDArray, is_kept: bool = False) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Collective."""
        dofmap, result = self._system.dofmap, self.inner.solve(right_side, is_kept)
        (lumped,) = self._elimination.complete(result, dofmap.get_globals(right_side))
        dofmap.set_globals(result, lumped)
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
