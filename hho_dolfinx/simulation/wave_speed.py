"""The reference wave speed a, found from the data and the state unless the user gives it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..physics.parameters import Parameters

_HIGHEST, _LOWEST = 1.7, 1 / 8
"""The band of the flow's speed over the one that a stands for.

The upper end is no power of two, so that plug flow and the like do not sit on an edge.
"""

_ROUGH = 0.7
"""Steps begin to fail at a ``Roughness`` of 1. Flows that are resolved stay below half of that."""

_STILL = 1e-6
"""A boundary this slow, beside what forces or viscosity would bring about, is at rest."""

_NOISE = 1e-4
"""What making a state of rest consistent leaves is far below this part of the first guess."""

_HELD = 1e-3
"""Where pressure holds the force, the speed is taken as this part of what the force could do."""

_WALL_FRICTION = 10
"""In a duct of width L, a pressure difference P drives a speed of about P L / (10 ν)."""

_STOKES_REYNOLDS = 30
"""With nothing else to go by, the first solve is for a flow of this Reynolds number."""


class Speeds(NamedTuple):
    """What tells the speed of a flow.

    Attributes:
        boundary: The speed that is prescribed.
        flow: The largest speed in the state.
        viscous: ν/L, with L the size of the domain.
        step: h/dt, or zero if no step is in sight.
        pressure: Gives the pressure difference, or that which would hold the force. Collective.
    """

    boundary: float
    flow: float
    viscous: float
    step: float
    pressure: Callable[[], float]

    def is_moved(self, driven: float) -> bool:
        """Whether prescribed velocities set the speed."""
        return self.boundary > _STILL * max(driven, self.flow, _STILL * self.viscous)

    def base(self) -> float:
        """The speed of the data. That of a steady state is this, doubled or halved."""
        driven = self.driven()
        return self.boundary if self.is_moved(driven) else driven or self.viscous

    def elasticity(self) -> float:
        """The derivative of log ``driven`` by log P."""
        driven, friction = self.driven(), _WALL_FRICTION * self.viscous
        return driven and (driven + friction) / (2 * driven + friction)

    def driven(self) -> float:
        """The U of U² + friction U = P."""
        pressure, half = self.pressure(), _WALL_FRICTION * self.viscous / 2
        return pressure and pressure / (half + math.sqrt(half**2 + pressure))


class WaveSpeed:
    """Owns the value of a. It stays the user's from the moment that the user sets it.

    Attributes:
        constant: The ``fem.Constant`` in use.
        source: What it was last found from, in words.
        boost: The power of two by which it is raised for a rough state.
    """

    def __init__(self, parameters: Parameters) -> None:
        """An automatic one has no meaningful value before the first ``follow`` or ``settle``."""
        self.constant, self.source = parameters.wave_speed, ""
        self._view = self.constant.value  # which DOLFINx would make for each look
        self._fraction = parameters.scheme.wave_speed_fraction
        self._chosen: float | None = None
        self.set_automatic(parameters.finds_wave_speed)

    @property
    def value(self) -> float:
        """The present value."""
        return float(self._view)

    @property
    def speed(self) -> float:
        """The speed of the flow that it stands for."""
        return self.value / self._fraction / self.boost if self.is_automatic else self.value

    @property
    def is_automatic(self) -> bool:
        """Whether the value is ours to choose."""
        if self._chosen != self.value:
            self._chosen = None
        return self._chosen is not None

    @property
    def found(self) -> float | None:
        """The value, if it was found from the problem. This is all that a restart needs."""
        return self.value if self.is_automatic and self._is_known else None

    def set_automatic(self, is_automatic: bool) -> None:
        """Choose afresh from now on, or leave the present value to the user."""
        self._chosen = self.value if is_automatic else None
        self._is_known, self.boost = False, 1.0

    def resume(self, found: float | None, boost: float = 1.0) -> None:
        """Go on from an earlier ``found``. With ``None``, the next choice starts afresh."""
        if self.is_automatic:
            self.constant.value = self._chosen = found or self.value / self.boost
            self.source, self._is_known = "the checkpoint", found is not None
            self.boost = boost if found else 1.0

    def remember(self) -> Callable[[], None]:
        """A function that undoes all choices from now on."""
        kept, value = dict(vars(self)), self.value

        def undo() -> None:
            if self.is_automatic:
                vars(self).update(kept)
                self.constant.value = value

        return undo

    @contextmanager
    def raised_to(self, least: float) -> Iterator[None]:
        """Have a at least so large for a while."""
        value, chosen = self.value, self.value if self.is_automatic else None
        try:
            self.constant.value = max(value, least)
            self._chosen = chosen and self.value
            yield
        finally:
            self.constant.value, self._chosen = value, chosen

    def follow(self, seen: Speeds) -> None:
        """Before a step: choose anew if the flow has left the band."""
        if not self._suits(max(seen.boundary, seen.flow)):
            driven = seen.driven()
            is_noise = seen.flow <= _NOISE * self._guess(seen, driven)
            if is_noise and not (self._is_known or seen.is_moved(driven)):
                self._try(self._guess(seen, driven))
            elif not self._is_known and (driven or seen.is_moved(driven)):
                self.settle(seen)  # so that a disturbed steady state keeps its wave speed
            else:
                self._take(seen, driven)

    def bear(self, roughness: Callable[[], float]) -> None:
        """Before a step: double a while the state is too rough for it, and undo that when not."""

        def scale(factor: float) -> None:
            self.constant.value = self._chosen = factor * self.value
            self.boost *= factor

        while (found := roughness()) < _ROUGH / 4 and self.boost > 1:
            scale(1 / 2)
        while found > _ROUGH:
            scale(2)
            found = roughness()

    def settle(self, seen: Speeds) -> None:
        """Choose for a steady state: a speed of the data, doubled or halved to suit the flow.

        So the result does not depend on the way that led to it.
        """
        driven = seen.driven()
        base, least, source = seen.base() or self.speed, _HELD, "the forces"
        if seen.is_moved(driven):
            least, source = 1.0, "the boundary values"
        elif seen.flow <= _STILL**2 * base:
            self._try(self._guess(seen, driven))
            return
        doublings = math.ceil(math.log2(max(seen.flow / base, least) / _HIGHEST))
        self._set(math.ldexp(base, doublings), "the flow" if doublings else source)

    def _suits(self, speed: float) -> bool:
        return self._is_known and _LOWEST <= speed / self.speed <= _HIGHEST

    def _take(self, seen: Speeds, driven: float) -> None:
        speed = max(seen.boundary, seen.flow)
        floor = _HELD * driven or _STILL * (seen.viscous or seen.step or self.speed)
        if seen.is_moved(driven) and seen.flow <= _HIGHEST * seen.boundary:
            self._set(seen.boundary, "the boundary values")
        elif speed > 0 and not self._suits(max(speed, floor)):
            self._set(max(speed, floor), "the flow" if speed > floor else "the forces")

    def _guess(self, seen: Speeds, driven: float) -> float:
        """At rest, err on the large side, where Newton's method is safe."""
        return max(driven, _STOKES_REYNOLDS * seen.viscous) or seen.step or self.speed

    def _try(self, speed: float) -> None:
        self._set(speed, "")
        self._is_known = False

    def _set(self, speed: float, source: str) -> None:
        self.constant.value = self._chosen = self._fraction * speed
        self.source, self._is_known, self.boost = source, True, 1.0
