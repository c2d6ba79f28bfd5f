"""Keeps a scalar between two numbers, and keeps its total.

Cells whose mean is out of bounds pass the excess on. Then each polynomial is scaled towards its
mean as far as needed (Zhang and Shu 2010). Neither step changes more than the error that is there.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..assembly.regions import Region
from ..assembly.values import Value
from ..common.collective import anywhere, largest, refuse_any, total
from ..common.notices import warn
from ..common.ragged import chunks
from ..physics.signals import Signal
from ..physics.transport import Transport
from ..spaces.hybrid import View
from .functions import Samplers

type BoundsLike = Sequence[Any]
"""``(low, high)``. Each is ``None`` or a ``SignalLike``."""

_ROUND_OFF = 1e-12

_SAMPLES = {2: 8, 3: 5}
"""Extremes are sought on a lattice with so many intervals for each degree, by dimension."""

_SWEEPS = 8
"""An excess travels so many cells at most. What is left then is spread over the domain."""

_NOTABLE = 0.01
"""The user is told if the mean has lost this part of the scalar's range."""


class Limiter:
    """That of one scalar. All methods are collective."""

    def __init__(self, transport: Transport, samplers: Samplers, bounds: BoundsLike) -> None:
        """Check the bounds."""
        self._transport, self._field = transport, transport.unknown
        self._discrete = discrete = transport.equations.discrete
        self._comm, self._label = discrete.tiles.comm, f"The bounds of {self._field.name!r}"
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise TypeError(f"{self._label} must be a pair (low, high), not {bounds!r:.60}.")
        self._signals = [
            None
            if given is None or (isinstance(given, Real) and given == free)
            else Signal(given, self._label, self._comm, discrete.time)
            for given, free in zip(bounds, (-math.inf, math.inf), strict=True)
        ]
        self.read()
        self._sampler = samplers.cell(self._field, View.CELL, "limited")
        degree = self._field.space.cell_degree * discrete.tiles.order
        count = _SAMPLES[discrete.tiles.dim] * self._field.space.cell_degree if degree > 1 else 1
        kind = basix.LatticeType.gll, True, basix.LatticeSimplexMethod.isaac
        element = self._sampler.function.function_space.element.basix_element
        lattice = basix.create_lattice(discrete.tiles.type, count, *kind)
        self._to_lattice = element.tabulate(0, lattice)[0, ..., 0].T
        self._made: CellLoop | None = None
        self._lost, self._has_warned = 0.0, False

    def read(self) -> tuple[float, float]:
        """The present bounds."""
        low, high = (
            free if signal is None else signal()
            for signal, free in zip(self._signals, (-math.inf, math.inf), strict=True)
        )
        if low > high:
            raise ValueError(f"{self._label} are ({low:g}, {high:g}), but the lower comes first.")
        return low, high

    def refuse_outside(self, value: Value, region: Region, subject: str) -> None:
        """Raise if a user's value leaves the bounds."""
        (low, high), values = self.read(), value.evaluate(region)
        slack = _ROUND_OFF * largest(self._comm, abs(values))
        refuse_any(
            self._comm,
            region.x[:, (values < low - slack) | (values > high + slack)].T,
            f"{subject} lies outside its bounds ({low:g}, {high:g}), as at {{point}}.",
        )

    def __call__(self, x: NDArray) -> NDArray:
        """A state within the bounds. It is ``x`` itself if that is one."""
        low, high = self.read()
        places = self._discrete.dofmap.of_cell[:, self._field.cell_dofs[0]]
        own = x[places]
        least, most = self._extremes(own)
        slack = _ROUND_OFF * (size := largest(self._comm, np.maximum(most, -least)))
        if not anywhere(self._comm, (least < low - slack) | (most > high + slack)):
            return x
        moments = self._capacities().cell_residuals(x, x)[:, self._field.cell_dofs[0]]
        masses = moments[:, 0]
        before = (moments * own).sum(axis=1) / masses
        means = self._passed_on(before, masses, low, high)
        means = self._spread(means, masses, low, high, min(high - low, size))
        factors = np.ones(len(own))
        for room, reach in ((high - means, most - before), (means - low, before - least)):
            is_cut = reach > np.maximum(room, 0)
            factors[is_cut] = np.minimum(factors[is_cut], room[is_cut] / reach[is_cut])
        own[:, 0] -= before
        own *= factors[:, None]
        own[:, 0] += means
        x = x.copy()
        x[places] = own
        return x

    def _extremes(self, own: NDArray) -> tuple[NDArray, NDArray]:
        cells, function = self._discrete.cells, self._sampler.function
        self._sampler.fill(own[:, None])
        nodal = function.x.array[function.function_space.dofmap.list[: cells.tiles.count]]
        least, most = np.full(cells.count, np.inf), np.full(cells.count, -np.inf)
        for part in chunks(len(nodal), self._to_lattice.shape[1]):
            values = nodal[part] @ self._to_lattice
            np.minimum.at(least, cells.of_tile[part], values.min(axis=1))
            np.maximum.at(most, cells.of_tile[part], values.max(axis=1))
        return least, most

    def _passed_on(self, means: NDArray, masses: NDArray, low: float, high: float) -> NDArray:
        """Each cell shares its excess among its neighbours, by the room that they have."""
        present = self._discrete.cells.present
        for _ in range(_SWEEPS):
            for sign, bound in ((1, high), (-1, low)):
                if math.isfinite(bound):
                    excess = sign * masses * (means - bound)
                    rooms = self._across(np.maximum(-excess, 0)[:, None] * present)
                    sums = rooms.sum(axis=1, keepdims=True)
                    given = np.maximum(excess, 0)[:, None] * rooms / np.where(sums > 0, sums, 1)
                    means = means + sign * (self._across(given) - given).sum(axis=1) / masses
        return means

    def _spread(
        self, means: NDArray, masses: NDArray, low: float, high: float, size: float
    ) -> NDArray:
        """Clip the means. Cells between the bounds make up for it first, and then any that can."""
        clipped = np.clip(means, low, high)
        surplus = float(total(self._comm, masses @ (means - clipped)))
        bound, other = (high, low) if surplus > 0 else (low, high)
        inner = [(clipped - other) / (bound - other)] if 0 < high - low < math.inf else []
        for shares in [*inner, 1] if surplus else []:
            moves = shares * (bound - clipped)
            if room := float(total(self._comm, masses @ moves)):
                part = np.clip(surplus / room, 0, 1)
                clipped, surplus = clipped + part * moves, surplus - part * room
        self._lost += abs(surplus) / float(total(self._comm, masses.sum()))
        if self._lost > _NOTABLE * size and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._label} cannot hold its total, so it is not conserved. Give bounds that "
                "its sources and boundary fluxes respect, or take a smaller dt."
            )
        return np.clip(clipped, low, high)

    def _across(self, by_side: NDArray) -> NDArray:
        """For each side, the neighbour's value on it. Zero on the boundary."""
        sums = self._discrete.sum_over_facets(by_side)
        return np.maximum(sums - by_side, 0) * self._discrete.cells.present

    def _capacities(self) -> CellLoop:
        """The loop that gives the moments of the capacity."""
        discrete = self._discrete
        if self._made is None or self._made.dofmap is not discrete.dofmap:
            z = discrete.symbols.operand(self._field, View.CELL, is_test=True)
            capacity = self._transport.local_capacity
            term = discrete.term(capacity * z, discrete.all_cells, discrete.nonlinear_degree)
            self._made = CellLoop(discrete.dofmap, discrete.compiler, [term])
        return self._made
