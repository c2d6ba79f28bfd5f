"""Whether a steady flow is stable, and what its results depend on."""

import cmath
from collections.abc import Iterable
from functools import partial
from numbers import Complex, Integral

import numpy as np
import ufl
from numpy.typing import DTypeLike, NDArray

from ..analysis.resolvent import Resolvent, require_steady
from ..analysis.sensitivity.adjoint import Adjoint
from ..analysis.sensitivity.controls import Control
from ..analysis.sensitivity.objectives import Force, objective_of
from ..analysis.stability.modes import Mode
from ..analysis.stability.spectrum import Spectrum
from ..common.collective import require_same
from ..common.interrupts import deferred_interrupts
from ..solvers import choice
from ..solvers.linear.memory_estimate import MemoryEstimate
from ..solvers.protocols import LinearSolver, LinearSystem
from .core import Core


class Analysis(Core):
    """Both methods need a steady state, and leave the flow as it was."""

    _adjoint: tuple[object, Resolvent] | None = None

    def eigenmodes(self, count: int, near: complex = 0, *, adjoint: bool = False) -> list[Mode]:
        """The modes e^{λt} with λ nearest to a complex number, the fastest growing first.

        Raises:
            ValueError: If the state is not steady, or fewer modes exist.
            ConvergenceError: If the modes do not converge.
        """
        require_same(self._state.comm, repr((count, near, adjoint)), "The arguments of eigenmodes")
        if (
            isinstance(count, bool)
            or not isinstance(count, Integral)
            or not isinstance(near, Complex)
        ):
            raise TypeError(
                f"count must be an integer and near a number, not {count!r} and {near!r}."
            )
        if count < 1 or not cmath.isfinite(near):
            raise ValueError(f"count must be positive and near finite, not {count} and {near}.")
        x, system = self._steady_state(), self._system
        spectrum = Spectrum(
            system, x, bool(adjoint), partial(self._linear_solver, precision=float), self._options
        )
        with deferred_interrupts(self._state.comm):
            pairs = spectrum.nearest(int(count), complex(near))
        return [Mode(self._state, pair, spectrum.sizes) for pair in pairs]

    def derivative(
        self, objective: ufl.Form | Force, controls: Iterable[Control] | Control
    ) -> list[float | NDArray]:
        """The total derivative of an objective by each control, from one adjoint solve.

        Args:
            objective: A form that ``integrate`` takes, or a ``Force``.
            controls: Each ``fem.Constant`` gives a number or an array of its shape. Each
                ``fem.Function`` gives an array like its ``x.array``.
        """
        is_one = isinstance(controls, ufl.classes.Expr) or not isinstance(controls, Iterable)
        wanted, system = [controls] if is_one else list(controls), self._system
        adjoint = Adjoint(self._equations, system, self._state.x, wanted)
        target = objective_of(objective, self._fluxes, self._forms)
        self._steady_state()
        if self._adjoint is None or self._adjoint[0] is not system.assembler:
            self._adjoint = system.assembler, Resolvent(system, self._linear_solver, 0, True)
        with deferred_interrupts(self._state.comm):
            return adjoint(target, self._adjoint[1])

    def _steady_state(self) -> NDArray:
        state, tolerance = self._state, self._solver.snes.getTolerances()[0]
        try:
            require_steady(self._system, state.x, state.time, tolerance)
        except ValueError as error:
            if state.is_steady and state.solved is not state.x:
                error.add_note("Bounds have changed a scalar since the solve. Leave them out.")
            raise
        return state.x

    def _linear_solver(
        self, system: LinearSystem, precision: DTypeLike = np.float32
    ) -> LinearSolver:
        estimate = MemoryEstimate(system.dofmap.fields, system.dofmap.numbering)
        wanted, parts = self._wanted_solver, (self._options, self._budget)
        chosen = choice.choose(wanted, estimate, 0, self._equations.discrete.tiles.dim, *parts)
        return choice.create(chosen, wanted, system, *parts, precision)
