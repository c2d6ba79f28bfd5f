"""A flow's equations as the solvers see them: with their data, scales and null space."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import Assembler
from ..common.collective import largest
from ..common.errors import ConvergenceError
from ..la.border import Border
from ..la.null_space import NullSpace
from ..mesh.reference import is_box
from ..physics.equations import Equations
from ..solvers.protocols import System
from ..spaces.dofmap import DofMap
from ..spaces.hybrid import STABILISATION
from .reference_scales import ReferenceScales
from .wave_speed import Evidence, WaveSpeed

_HELD = 1e-3
"""Where pressure alone balances the force, the velocity is round-off beside this part of it."""

_FADED = 1e-4
"""A scalar that has faded to this part of its first size, or the flow that it stirs, is noise."""

_NOTHING = 1e-50
"""Keeps scales positive. It is far below any value in any units, and its square is a number."""

_PENALTY_RATIO = 100
"""The penalty on pressure jumps over a step's own Laplacian, which iterations bear with ease."""

_CONTINUATION_REYNOLDS = 10
"""A flow that continuation has made viscous is about this fast, whatever drives it."""

_RESOLVED = 15
"""Without upwinding, cells of a larger Reynolds number stall iterations, and then turn unstable."""


class FlowSystem(System):
    """The ``System`` of one flow.

    Attributes:
        wave_speed: The owner of a.
        drive: How hard its data drive it.
    """

    def __init__(self, equations: Equations, say: Callable[[str], None]) -> None:
        """Check the data, and take a first wave speed from them. Collective."""
        self._equations, self._discrete, self._say = equations, equations.discrete, say
        self._parameters, self._tiles = equations.parameters, equations.discrete.tiles
        self.wave_speed = WaveSpeed(self._parameters)
        self._nu = self._parameters.nu.value  # a view, which DOLFINx would make for each look
        self._told: float | None = None
        self._first_sizes = np.zeros(2)
        self._redundant: tuple[DofMap, NDArray] | None = None
        walls = [each.sides for each in equations.imposed if each.velocity is not None]
        self._has_walls = equations.components.reaches_every_piece(
            sum(walls, self._discrete.no_sides)
        )
        self.reference, self._border = (
            ReferenceScales(equations),
            self._discrete.global_unknowns.border(),
        )
        if self.wave_speed.is_automatic:
            self.wave_speed.follow(self.evidence(np.zeros(self.dofmap.num_owned), math.inf))
            self.wave_speed.resume(None)
        self._check_balance()

    @property
    def dofmap(self) -> DofMap:
        return self._discrete.dofmap

    @property
    def assembler(self) -> Assembler:
        return self._discrete.assembler

    @property
    def null_space(self) -> NullSpace | None:
        return self._equations.components.null_space

    @property
    def border(self) -> Border | None:
        return self._border

    @property
    def redundant(self) -> NDArray:
        if self._redundant is None or self._redundant[0] is not self.dofmap:
            degrees = self._parameters.degrees
            repeats = is_box(self._tiles.type) and degrees.facet_pressure > degrees.pressure
            top_modes = self._equations.pressure.side_dofs[..., -1] if repeats else np.arange(0)
            self._redundant = self.dofmap, np.flatnonzero(self.dofmap.indicator(top_modes))
        return self._redundant[1]

    @property
    def is_anchored(self) -> bool:
        return self._has_walls and len(self._discrete.fields) == 2

    @property
    def viscosity(self) -> float:
        return float(self._nu)

    @contextmanager
    def more_viscous(self, extra: float) -> Iterator[None]:
        true = [(d.coefficient, float(d.coefficient.value)) for d in self._discrete.diffusions]
        undo = self.wave_speed.remember()
        try:
            for coefficient, value in true:
                coefficient.value = value + extra
            self.wave_speed.raise_to(_CONTINUATION_REYNOLDS * extra / self._tiles.length)
            self._refresh()
            yield
        finally:
            for coefficient, value in true:
                coefficient.value = value
            undo()
            self._refresh()

    @contextmanager
    def softened(self, step: float) -> Iterator[float]:
        factor, h = self._parameters.softening, self._discrete.cells.mean_size
        if self._discrete.uses(factor):
            speed = self.wave_speed.value + STABILISATION * self.viscosity / h
            factor.value = min(1, _PENALTY_RATIO * step * speed / h)
        try:
            self._refresh()
            yield float(factor.value)
        finally:
            factor.value = 1
            self._refresh()

    @contextmanager
    def walls_at_rest(self) -> Iterator[None]:
        try:
            self._parameters.wall_motion.value = 0
            self.assembler.loop.refresh()
            yield
        finally:
            self._parameters.wall_motion.value = 1
            self.assembler.loop.refresh()

    def move_to(self, time: float) -> None:
        self._parameters.time.value = time
        for check in self._equations.checks:
            check()
        self.reference.read()
        self._border = self._discrete.global_unknowns.border()
        self._check_balance()
        self._refresh()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        self._tiles.warn_if_moved()
        undo, time = self.wave_speed.remember(), float(self._parameters.time.value)
        try:
            yield
        except BaseException as error:
            if isinstance(error, ConvergenceError) and self._parameters.scheme.needs_viscosity:
                self._blame_coarse_cells(error)
            undo()
            self._parameters.time.value = time
            raise

    def follow(self, x: NDArray, step: float = math.inf) -> bool:
        self._note_sizes(x)
        return self._choose(self.wave_speed.follow, x, step)

    def review(self, x: NDArray, step: float) -> bool:
        return self._choose(self.wave_speed.review, x, step)

    def retreat(self, x: NDArray, step: float) -> bool:
        return self._choose(self.wave_speed.retreat, x, step)

    def settle(self, x: NDArray) -> bool:
        self._note_sizes(x)
        return self._choose(self.wave_speed.settle, x, math.inf)

    def levelled(self, x: NDArray) -> NDArray:
        if self.sizes(x)[1] or not (level := self.reference.level()):
            return x
        pressure = self._equations.pressure
        means = np.append(pressure.cell_dofs[0, 0], pressure.side_dofs[:, 0, 0])
        x = x + level * self.dofmap.indicator(means)
        self._discrete.global_unknowns.level(x, level)
        return x

    def typical_sizes(self, x: NDArray) -> NDArray:
        sizes = self.sizes(x)
        if self.wave_speed.is_automatic or sizes[0] == 0:
            sizes[0] = max(sizes[0], self.wave_speed.speed)
        return sizes

    def scales(self, sizes: NDArray, shift: float) -> NDArray:
        speed, pressure, *others = sizes.tolist()
        nu, h = self.viscosity, self._discrete.cells.mean_size
        driven = pressure and pressure / (math.sqrt(pressure) + nu / h)
        stirred = (_FADED if others else _NOTHING) * self.wave_speed.speed
        speed = max(speed, _HELD * driven, stirred)
        pressure = max(pressure, speed * (speed + nu / h + shift * h))
        if not others:
            return np.array([speed, pressure])
        faded = _FADED * self._first_sizes[2:] if len(self._first_sizes) == len(sizes) else 0
        return np.array([speed, pressure, *np.maximum(np.maximum(others, faded), _NOTHING)])

    def units(self, x: NDArray) -> NDArray:
        speed, _, *others = self.typical_sizes(x)
        return np.array([1, 1, *(speed / size if size else 1 for size in others)])

    def crossing_time(self, x: NDArray, length: float) -> float:
        speed = self.sizes(x)[0] or self.wave_speed.speed
        return length / (speed + self.viscosity / length)

    def evidence(self, x: NDArray, step: float = math.inf) -> Evidence:
        """What tells the speed of a state, with the data as last read. Collective."""
        cells, speeds = self._discrete.cells, (self.reference.speed, self._peak(x))
        viscous, stepping = self.viscosity / cells.tiles.length, cells.mean_size / step
        return Evidence(*speeds, viscous, stepping, self.reference.pressure)

    def _blame_coarse_cells(self, error: ConvergenceError) -> None:
        if hasattr(error, "__notes__"):  # attempts nest, as in set_state
            return
        diameter = largest(self._tiles.comm, self._discrete.cells.diameter)
        convective, name = diameter * self.wave_speed.speed, self._parameters.scheme.name
        if self._parameters.convects and convective > _RESOLVED * self.viscosity > 0:
            error.add_note(
                f"The scheme {name!r} has no upwinding, and the largest cell has a Reynolds number "
                f"of about {convective / self.viscosity:.0f}. Refine until that is {_RESOLVED} or "
                "less, or use 'hll' or 'hdiv-upwind'."
            )

    def _note_sizes(self, x: NDArray) -> None:
        if len(self._discrete.fields) > 2:
            self._first_sizes = self.sizes(x)

    def _choose(self, rule: Callable[[Evidence], None], x: NDArray, step: float) -> bool:
        """Apply a rule for the wave speed, and say whether that changed the equations."""
        speed, before = self.wave_speed, self.wave_speed.value
        if not speed.is_automatic:
            return False
        rule(self.evidence(x, step))
        if not self._discrete.uses(speed.constant):
            return False
        if speed.found not in (None, self._told):
            self._told = speed.found
            self._say(f"The wave speed is {speed.value:.3g}, from {speed.source}.")
        if speed.value != before:
            self._refresh()
        return speed.value != before

    def _peak(self, x: NDArray) -> float:
        """The largest root mean square of the velocity in a cell."""
        size = self._equations.velocity.cell_dofs.size
        own = self.dofmap.by_cell(x)[:, :size]
        return math.sqrt(largest(self._tiles.comm, np.einsum("ij,ij->i", own, own)))

    def _check_balance(self) -> None:
        speed = self.wave_speed.speed + self.viscosity / self._tiles.length
        time = float(self._parameters.time.value)
        self._equations.components.check_balance(self.reference.walls, speed, time)

    def _refresh(self) -> None:
        self.assembler.refresh(
            self.wave_speed.speed + self.viscosity / self._discrete.cells.mean_size
        )
