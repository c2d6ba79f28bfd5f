"""What a flow writes and reads."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..io import checkpoint
from ..io.paraview import TimeSeries, write_snapshot
from ..io.snapshots import Run
from ..mesh.cells import Cells
from ..postprocess.statistics import Statistics
from .core import Core


class Files(Core):
    """Output for ParaView, and checkpoints."""

    def write(self, path: str | PathLike) -> None:
        """Write all fields for ParaView, to a ``.pvd`` or ``.bp`` file."""
        write_snapshot(self._state.comm, Path(path), *self._state.plottable())

    def time_series(self, path: str | PathLike) -> TimeSeries:
        """Open a ``.pvd`` or ``.bp`` file, whose ``write()`` appends all fields."""
        state = self._state
        return TimeSeries(self._state.comm, Path(path), *state.plottable(), lambda: state.run)

    def save(self, path: str | PathLike) -> None:
        """Write a checkpoint, with all that is needed to go on as if unbroken."""
        discrete, dofmap = self._equations.discrete, self._equations.dofmap
        self._state.synchronise_time()
        history = self._state.history.last(self._solver.remembered_states)
        carried: dict[str, Any] = {"wave_speed": self._system.wave_speed.found}
        columns = np.zeros((discrete.cells.count, 0))
        if dofmap.num_globals:
            lumped = [dofmap.get_globals(x).tolist() for x in history.states]
            carried |= {"lumped": discrete.global_unknowns.names, "extras": lumped}
        if self._statistics is not None:
            carried["averaged time"], columns = (
                self._statistics.duration,
                self._statistics._columns(),
            )
        checkpoint.save(
            Path(path), dofmap, self._setup, checkpoint.Stored(history, carried, columns)
        )

    def load(self, path: str | PathLike) -> None:
        """Continue from a checkpoint of the same problem, saved on any number of ranks."""
        (history, carried, columns), state = self._read(Path(path)), self._state
        global_unknowns, dofmap = self._equations.discrete.global_unknowns, self._equations.dofmap
        for index, x in enumerate(history.states):
            if dofmap.num_globals and carried.get("lumped") == global_unknowns.names:
                dofmap.set_globals(x, carried["extras"][index])
            else:
                global_unknowns.start(x, has_pressure=True)
        state.adopt(history)
        self._system.wave_speed.resume(carried.get("wave_speed"))
        state.is_consistent, state.run = len(history.times) > 1, Run(resumed_from=state.time)
        if "averaged time" in carried:
            self._statistics = self._statistics or Statistics(state)
            self._statistics._resume(carried["averaged time"], columns)
        elif self._statistics is not None:
            self._statistics.reset()

    def _read(self, path: Path) -> checkpoint.Stored:
        """A file may be of the simplices that earlier releases split mixed cells into."""
        equations, cells = self._equations, self._equations.discrete.cells
        if not checkpoint.is_of_tiles(path, cells, self._setup):
            return checkpoint.load(path, equations.dofmap, self._setup)
        equations.move_onto(Cells(cells.tiles, may_group=False))
        try:
            stored = checkpoint.load(path, equations.dofmap, self._setup)
        except ValueError:
            equations.move_onto(cells)
            raise
        self._say("The checkpoint is of split cells, so the flow goes on with those.")
        self._renew_solver()
        return stored

    @property
    def _setup(self) -> dict[str, Any]:
        parameters, symmetry = self._equations.parameters, self._equations.axisymmetry and "axial"
        return {"scheme": parameters.scheme.name, "degree": parameters.degree, "symmetry": symmetry}
