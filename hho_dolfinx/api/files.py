"""What a flow writes and reads."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..common.interrupts import deferred_interrupts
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
        state, discrete, dofmap = self._state, self._equations.discrete, self._equations.dofmap
        state.synchronise_time()
        history = state.history.last(self._solver.remembered_states)
        carried: dict[str, Any] = {
            "wave_speed": self._system.wave_speed.found,
            "wave speed boost": self._system.wave_speed.boost,
            "consistent": state.is_consistent,
            "steady": state.is_steady,
            "adaptive steps": state.adaptive_steps,
            "half step": history.half_step is not None and len(history.times) > 1,
        }
        if history.half_step is not None and carried["half step"]:
            history.times.insert(1, sum(history.times[:2]) / 2)
            history.states.insert(1, history.half_step)
        columns, lumped = np.zeros((discrete.cells.count, 0)), discrete.global_unknowns
        if dofmap.num_globals:
            values = [dofmap.get_globals(x).tolist() for x in history.states]
            carried |= {"lumped": lumped.names, "places": lumped.places, "extras": values}
        if self._statistics is not None:
            carried["averaged time"] = self._statistics.duration
            columns = self._statistics._columns()
        stored = checkpoint.Stored(history, carried, columns)
        checkpoint.save(Path(path), dofmap, self._setup, stored)

    def load(self, path: str | PathLike) -> None:
        """Continue from a checkpoint of the same problem, saved on any number of ranks."""
        with deferred_interrupts(self._state.comm):
            (history, carried, columns), state = self._read(Path(path)), self._state
            known = carried.get("lumped", []), carried.get("places")
            extras = carried.get("extras", [[]] * len(history.states))
            for x, values in zip(history.states, extras, strict=True):
                self._equations.discrete.global_unknowns.take_over(x, *known, values, True)
            if carried.get("half step"):
                del history.times[1]
                history.half_step = history.states.pop(1)
            state.adopt(history)
            self._system.wave_speed.resume(
                carried.get("wave_speed"), carried.get("wave speed boost", 1.0)
            )
            state.is_consistent = carried.get("consistent", len(history.times) > 1)
            state.is_steady = carried.get("steady", False)
            state.adaptive_steps = carried.get("adaptive steps")
            state.run = Run(resumed_from=state.time)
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
