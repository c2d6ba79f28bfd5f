"""What all methods of a flow work on."""

import gc

import numpy as np
from dolfinx import fem
from numpy.typing import DTypeLike

from ..assembly.library import CELL_LOOP_SOURCE
from ..common.collective import anywhere
from ..common.memory import MemoryBudget
from ..common.notices import Log, Sealed
from ..common.options import Options
from ..la import block_matrix
from ..physics.equations import Equations
from ..physics.forms import Forms
from ..postprocess.fluxes import Fluxes
from ..postprocess.statistics import Statistics
from ..postprocess.stream import StreamFunction
from ..simulation.solver import Solver
from ..simulation.state import State
from ..simulation.system import FlowSystem
from ..solvers import choice
from ..solvers.linear.memory_estimate import MemoryEstimate
from .recipe import Call

_WORTH_COLLECTING = 2e7
"""Earlier flows hold their tables in cycles, which Python frees by count and not by bytes."""


class Core(Sealed):
    """The parts of a flow, which ``NavierStokes`` creates."""

    _equations: Equations
    _forms: Forms
    _state: State
    _system: FlowSystem
    _fluxes: Fluxes
    _statistics: Statistics | None = None
    _options: Options
    _budget: MemoryBudget
    _wanted_solver: str
    _solver: Solver
    _say: Log
    _recipe: tuple[Call, ...] = ()

    def _stream_function(self) -> fem.Function:
        return self._state.following("ψ", lambda: StreamFunction(self._equations, self._budget))

    def _choose_solver(self, other_bytes: float = 0) -> str:
        discrete = self._equations.discrete
        if anywhere(discrete.tiles.comm, other_bytes > _WORTH_COLLECTING):
            gc.collect()
        estimate, dim = MemoryEstimate(discrete.fields, discrete.numbering), discrete.tiles.dim
        return choice.choose(
            self._wanted_solver, estimate, other_bytes, dim, self._options, self._budget
        )

    def _precision(self, chosen: str) -> DTypeLike:
        """Linear equations take one direct solve, if that has all its digits."""
        is_exact = chosen == "direct" and not self._equations.parameters.convects
        return np.float64 if is_exact else np.float32

    def _compile_ahead(self, chosen: str) -> None:
        """The loops take longer than all forms, so a first run compiles them side by side."""
        compiler = self._equations.discrete.compiler
        compiler.start(CELL_LOOP_SOURCE)
        if self._wanted_solver != "direct":
            compiler.start(block_matrix.kernel_source(self._precision(chosen)))

    def _renew_solver(self, chosen: str | None = None) -> None:
        chosen, wanted = chosen or self._choose_solver(), self._wanted_solver
        if wanted == "auto":
            unknowns = self._equations.dofmap.sizes.unknowns
            self._say(f"The solver is {chosen}, for {unknowns:,} coupled unknowns.")
        precision = self._precision(chosen)
        linear = choice.create(chosen, wanted, self._system, self._options, self._budget, precision)
        self._solver = Solver(self._system, self._options, linear)
