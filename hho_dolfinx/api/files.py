"""What a flow writes and reads."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl.classes import Expr

from ..common.interrupts import deferred_interrupts
from ..io import checkpoint
from ..io.grids import pyvista_grid
from ..io.monitor import Monitor
from ..io.paraview import TimeSeries, write_snapshot
from ..io.snapshots import Run
from ..mesh.cells import Cells
from ..postprocess import pictures
from ..postprocess.output import Plottable, plottable
from ..postprocess.statistics import Statistics
from .core import Core


class Files(Core):
    """Output for ParaView, and checkpoints."""

    def write(self, path: str | PathLike, **fields: Expr) -> None:
        """Write all fields for ParaView, to a ``.pvd`` or ``.bp`` file.

        Each keyword adds a function, or UFL as for ``evaluate``, under its name.
        """
        write_snapshot(self._state.comm, Path(path), *self._plottable(fields))

    def time_series(self, path: str | PathLike, **fields: Expr) -> TimeSeries:
        """Open a ``.pvd`` or ``.bp`` file, whose ``write()`` appends all fields, and these too."""
        state = self._state
        return TimeSeries(state.comm, Path(path), *self._plottable(fields), lambda: state.run)

    def to_pyvista(self, **fields: Expr) -> Any:
        """A ``pyvista.UnstructuredGrid`` of the whole mesh, with the fields of ``write``."""
        functions, update = self._plottable(fields)
        update()
        return pyvista_grid(functions)

    def plot(
        self,
        field: Expr,
        axes: Any = None,
        title: str = "",
        *,
        limit: float | None = None,
        window: pictures.Window | None = None,
        streamlines: int | Sequence[float] | None = None,
        edges: bool = False,
    ) -> Any:
        """Colour a 2D mesh by a field, with Matplotlib. Rank 0 draws, and all return their axes.

        Args:
            field: As for ``evaluate``. A vector or a tensor is shown by its norm.
            axes: By default, those of a new figure of ``pyplot``.
            title: The text above it.
            limit: For a field with a sign: colours span ± this.
            window: The ranges of x and of y to show.
            streamlines: The values of the stream function to draw, or about how many.
            edges: Whether to draw the outlines of the cells.
        """
        state, expression = self._state, self._forms.field(field, "field")
        if self._equations.discrete.tiles.dim != 2:
            raise ValueError("plot draws 2D meshes. In 3D, use to_pyvista().")
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(layout="constrained")[1]
        pictures.colour(state, expression, axes, title, limit, window)
        if streamlines is not None:
            pictures.contours(state, self._stream_function(), axes, streamlines)
        if edges:
            pictures.outlines(state, axes)
        return axes

    def monitor(self, path: str | PathLike, **quantities: Callable[[], ArrayLike]) -> Monitor:
        """From now on, add a row to a ``.csv`` file after each time step.

        Each keyword is a callable without arguments, which all ranks call. It gives a number or
        an array. The monitor takes the place of any that the flow has for the same file.
        """
        state, key = self._state, Path(path).absolute()
        monitor = Monitor(state.comm, key, quantities, lambda: (state.time, state.run))
        if earlier := state.monitors.get(key):
            earlier.close()
            monitor.author = earlier.author
        state.monitors[key] = monitor
        return monitor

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
            "explicit": self._equations.parameters.is_explicit,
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
        table = np.zeros((0, 0))
        if self._statistics is not None:
            durations, columns, table = self._statistics._stored()
            carried |= durations
        stored = checkpoint.Stored(history, carried, columns, table)
        checkpoint.save(Path(path), dofmap, self._setup, stored)

    def load(self, path: str | PathLike) -> None:
        """Continue from a checkpoint of the same problem, saved on any number of ranks."""
        with deferred_interrupts(self._state.comm):
            (history, carried, columns, table), state = self._read(Path(path)), self._state
            known = carried.get("lumped", []), carried.get("places")
            extras = carried.get("extras", [[]] * len(history.states))
            for x, values in zip(history.states, extras, strict=True):
                self._equations.discrete.global_unknowns.take_over(x, *known, values, True)
            if carried.get("half step"):
                del history.times[1]
                history.half_step = history.states.pop(1)
            self._equations.set_explicit(carried.get("explicit", False))
            state.adopt(history)
            self._system.wave_speed.resume(
                carried.get("wave_speed"), carried.get("wave speed boost", 1.0)
            )
            state.is_consistent = carried.get("consistent", len(history.times) > 1)
            state.is_steady = carried.get("steady", False)
            state.adaptive_steps = carried.get("adaptive steps")
            state.run = Run(resumed_from=state.time)
            if "averaged time" in carried:
                self._statistics = self._statistics or Statistics(self._fluxes)
                self._statistics._resume(carried, columns, table)
            elif self._statistics is not None:
                self._statistics.reset()

    def _plottable(self, fields: dict[str, Expr]) -> Plottable:
        own = {name: self._forms.field(given, name) for name, given in fields.items()}
        return plottable(self._state, self._statistics, own)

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
