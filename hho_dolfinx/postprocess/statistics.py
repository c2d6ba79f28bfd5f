"""Means over time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..common.collective import anywhere
from ..common.notices import warn
from ..common.ragged import chunks
from ..simulation.functions import Sampler
from ..solvers.time.history import History
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .fluxes import Fluxes
from .wall_statistics import WallStatistics, sides_of

_STRESS = "reynolds_stress"


class Statistics:
    """Running means of the cell unknowns, by the trapezoidal rule. Made by ``flow.statistics``.

    Its functions follow each step once they have been asked for. Before any step, they are the
    present state.

    Attributes:
        duration: The time that the means are taken over.
    """

    def __init__(self, fluxes: Fluxes) -> None:
        """Start from the present."""
        self._fluxes, self._state = fluxes, fluxes.state
        self._velocity, self._pressure = (
            fluxes.state.equations.velocity,
            fluxes.state.equations.pressure,
        )
        self._samplers: dict[Field | None, Sampler] = {}
        self._walls: WallStatistics | None = None
        self.reset()
        self._state.observers.append(self)

    def reset(self) -> None:
        """Forget the steps so far. Collective."""
        self._start()
        if self._walls is not None:
            self._walls._begin(self._walls._sides)

    @property
    def mean_velocity(self) -> fem.Function:
        """The mean of u_T."""
        return self._function(self._velocity)

    @property
    def mean_pressure(self) -> fem.Function:
        """The mean of p_T."""
        return self._function(self._pressure)

    @property
    def mean_scalars(self) -> dict[str, fem.Function]:
        """The mean of each scalar, by its name. One that is added later counts from then on."""
        return {field.name: self._function(field) for field in self._fields[2:]}

    @property
    def reynolds_stress(self) -> fem.Function:
        """The mean of u′⊗u′, where u′ is u_T less its mean."""
        return self._function(None)

    @property
    def walls(self) -> WallStatistics:
        """The means of the shear on the part that ``flow.statistics(walls=...)`` has named."""
        if self._walls is None:
            raise AttributeError("No wall shear is averaged. Start with statistics(walls=where).")
        return self._walls

    @property
    def _fields(self) -> list[Field]:
        return self._state.equations.discrete.fields

    def _start(self) -> None:
        self.duration, self._means = 0.0, dict[Field, NDArray]()
        self._durations: dict[Field, float] = {}
        size = self._velocity.cell_dofs.size
        self._scatter = np.zeros((self._state.equations.discrete.cells.count, size, size))
        self._update()

    def _watch(self, sides: NDArray) -> None:
        """Average the shear on some facets from now on, unless that has begun."""
        if self._walls is None:
            self._walls = WallStatistics(self._fluxes, sides)
        elif anywhere(self._state.comm, sides != self._walls._sides):
            if self._walls.duration:
                raise ValueError(
                    "The shear is being averaged on other walls. Name those, or call "
                    "flow.statistics().reset() first."
                )
            self._walls._begin(sides)

    def _stored(self) -> tuple[dict[str, Any], NDArray, NDArray]:
        """What a checkpoint carries, its columns for the cells, and its table for the walls."""
        carried: dict[str, Any] = {"averaged time": self.duration}
        if scalars := self._fields[2:]:
            carried["scalars' averaged times"] = [self._durations.get(f, 0.0) for f in scalars]
        columns = [self._mean(field).reshape(-1, field.cell_dofs.size) for field in self._fields]
        columns.insert(2, self._scatter.reshape(-1, self._scatter.shape[1] ** 2))
        if self._walls is None:
            return carried, np.hstack(columns), np.zeros((0, 0))
        carried["walls' averaged time"] = self._walls.duration
        return carried, np.hstack(columns), self._walls._table()

    def _resume(self, carried: dict[str, Any], columns: NDArray, table: NDArray) -> None:
        self.duration, size = carried["averaged time"], self._velocity.cell_dofs.size
        durations = [self.duration] * 2 + carried.get("scalars' averaged times", [])
        self._durations = dict(zip(self._fields, durations, strict=False))
        widths = [field.cell_dofs.size for field in self._durations]
        parts = np.split(columns, np.cumsum([*widths[:2], size**2, *widths[2:]])[:-1], axis=1)
        self._scatter = parts.pop(2).reshape(-1, size, size).copy()
        self._means = {
            field: part.reshape(-1, *field.cell_dofs.shape).copy()
            for field, part in zip(self._durations, parts, strict=True)
        }
        self._update()
        if len(table):
            sides = sides_of(self._fluxes, table)
            self._walls = self._walls or WallStatistics(self._fluxes, sides)
            if anywhere(self._state.comm, sides != self._walls._sides):
                warn(
                    "The checkpoint has the mean shear of other walls, which go on in their place."
                )
            self._walls._resume(sides, carried["walls' averaged time"], table)
        elif self._walls is not None:
            self._walls._begin(self._walls._sides)

    def _plottable(self, degree: int) -> tuple[list[fem.Function], Callable[[], None]]:
        """All means in the space of the other fields, and a function that updates them."""
        samplers = {field: self._sampler(field, degree) for field in (*self._fields, None)}
        return [each.function for each in samplers.values()], lambda: self._update(samplers)

    def _before_step(self) -> None:
        if self._walls is not None:
            self._walls._prepare()

    def _after_step(self, history: History) -> None:
        step = history.times[-1] - history.times[-2]
        for field in self._fields:
            before, after = (self._sample(field, x) for x in history.states[-2:])
            past, mean = self._durations.get(field, 0.0), self._mean(field)
            shift, share = (before + after) / 2 - mean, step / (past + step)
            if field is self._velocity:
                self._add_scatter((after - before) * step**0.5 / 2, shift * (share * past) ** 0.5)
            self._means[field], self._durations[field] = mean + share * shift, past + step
        self.duration += step
        self._update()
        if self._walls is not None:
            self._walls._observe(history)

    def _add_scatter(self, *gaps: NDArray) -> None:
        """Welford's update, which loses no digits where the fluctuations are small."""
        size = self._scatter.shape[1]
        stacked = np.stack(gaps, 1).reshape(-1, len(gaps), size)
        for part in chunks(len(stacked), 16 * size**2):
            self._scatter[part] += stacked[part].mT @ stacked[part]

    def _sample(self, field: Field, x: NDArray) -> NDArray:
        return x[self._state.equations.dofmap.of_cell[:, field.cell_dofs]]

    def _mean(self, field: Field) -> NDArray:
        has_past = self._durations.get(field)
        return self._means[field] if has_past else self._sample(field, self._state.x)

    def _sampler(self, field: Field | None, plot_degree: int | None = None) -> Sampler:
        """For the mean of a field, or else for the Reynolds stress."""
        if field is None:
            return self._state.samplers.covariance(self._velocity, _STRESS, plot_degree)
        return self._state.samplers.cell(field, View.CELL, f"mean_{field.name}", plot_degree)

    def _function(self, field: Field | None) -> fem.Function:
        if field not in self._samplers:
            self._samplers[field] = self._sampler(field)
        self._update({field: self._samplers[field]})
        return self._samplers[field].function

    def _update(self, samplers: dict[Field | None, Sampler] | None = None) -> None:
        for field, sampler in (samplers or self._samplers).items():
            sampler.fill(self._mean(field) if field else self._scatter / (self.duration or 1))
