"""A linear solver for a system with global unknowns, made of one for the system without them."""

import math

import numpy as np
from numpy.typing import NDArray

from ...la.border import Elimination
from ..protocols import LinearSolver, LinearSystem

_SHARPER, _SHARPEST = 1e-5, 1e-10
"""The error of a response enters every later solve, much amplified, so its tolerance is tighter."""


class GlobalElimination:
    """A ``LinearSolver``. Each global unknown costs up to one solve with each factorisation."""

    def __init__(self, system: LinearSystem, inner: LinearSolver) -> None:
        """``inner`` ignores the global unknowns."""
        self._system, self._inner = system, inner
        self._num_responses = 0

    @property
    def cost(self) -> float:
        """That of the inner solver, and the responses, which need no residual."""
        return self._inner.cost + self._num_responses / 2

    @property
    def iterations(self) -> int:
        """Those of the inner solver."""
        return self._inner.iterations

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self._inner.factorise(x, rate, shift)
        self._shift, self._response_rtol = shift, math.inf

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply the inverse, or raise ``LinearFailure``. Collective."""
        if (needed := max(_SHARPER * rtol, _SHARPEST)) < self._response_rtol:
            self._response_rtol = needed
            self._respond()
        dofmap, result = self._system.dofmap, self._inner.solve(right_side, rtol)
        (lumped,) = self._elimination.complete(result, dofmap.get_globals(right_side))
        dofmap.set_globals(result, lumped)
        return result

    def _respond(self) -> None:
        border, dofmap = self._system.border, self._system.dofmap
        assert border is not None
        pushes, reads, corner, inertia, _ = border.coupling

        def response(lumped: NDArray) -> NDArray | None:
            if not (pushes @ lumped).any():
                return None
            border.push(lumped, load := np.zeros(dofmap.num_owned))
            return self._inner.solve(load, self._response_rtol)

        responses = [response(lumped) for lumped in np.eye(dofmap.num_globals)]
        self._num_responses = sum(each is not None for each in responses)
        self._elimination = Elimination(
            responses,
            lambda state: (reads @ border.measure(state))[None],
            (corner + self._shift * inertia)[None],
        )
