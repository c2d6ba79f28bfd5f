"""Unknowns that belong to a whole boundary or to the whole domain."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..assembly.terms import Term
from ..common.compiler import Compiler
from ..la.border import Border, Coupling, Port
from ..spaces.dofmap import Layout


class Lumped(ABC):
    """Some extras, with linear equations. It sees the flow through integrals of test functions.

    Attributes:
        evolves: For each extra, whether it may have a time derivative.
        is_free_pressure: Whether its extras are pressures that only the flow determines.
        ports: Those integrals.
        constants: The ``fem.Constant``s that its equations hold.
    """

    evolves: tuple[bool, ...] = (False,)
    is_free_pressure = False
    ports: list[Term]
    constants: set

    @abstractmethod
    def coupling(self) -> Coupling:
        """Its equations with the present data. Collective."""

    def start(self, measured: NDArray, has_pressure: bool) -> NDArray:
        """Its extras in a new state, given what its ports measure there. Collective."""
        return np.zeros(len(self.evolves))


class Circuit:
    """All lumped parts of a flow. All methods are collective."""

    def __init__(self, layout: Callable[[], Layout], compiler: Compiler) -> None:
        """Start with none. ``layout`` gives the present one, which each new field changes."""
        self._layout, self._compiler = layout, compiler
        self.parts: list[Lumped] = []
        self._ports: tuple[Layout, list[Port]] | None = None

    @property
    def names(self) -> list[str]:
        """The kind of each part. Flows that agree in these can take over each other's extras."""
        return [type(part).__name__ for part in self.parts]

    def border(self) -> Border | None:
        """Their equations with the present data."""
        layout = self._layout()
        if not self.parts:
            return None
        if self._ports is None or self._ports[0] is not layout:
            self._ports = layout, [self._port(term) for part in self.parts for term in part.ports]
        return Border(layout, self._ports[1], Coupling.joined([p.coupling() for p in self.parts]))

    def start(self, x: NDArray, has_pressure: bool = False) -> None:
        """Give a new state the extras that suit it."""
        if (border := self.border()) is not None:
            ends = np.cumsum([len(part.ports) for part in self.parts])
            pairs = zip(self.parts, np.split(border.measure(x), ends[:-1]), strict=True)
            border.layout.set_extras(x, np.hstack([p.start(m, has_pressure) for p, m in pairs]))

    def level(self, x: NDArray, pressure: float) -> None:
        """Give the free pressures of a state one value."""
        if is_free := [part.is_free_pressure for part in self.parts for _ in part.evolves]:
            layout = self._layout()
            layout.set_extras(x, np.where(is_free, pressure, layout.get_extras(x)))

    def extras_of(self, part: Lumped, x: NDArray) -> NDArray:
        """Those of one part in a state."""
        first = sum(len(other.evolves) for other in self.parts[: self.parts.index(part)])
        return self._layout().get_extras(x)[first : first + len(part.evolves)]

    def _port(self, term: Term) -> Port:
        layout = self._layout()
        loop = CellLoop(layout, self._compiler, [term])
        loop.refresh()
        rest, load = np.zeros((2, layout.num_ghosted))
        loop.add_residual(rest, rest, load)
        positions = np.flatnonzero(owned := layout.accumulated(load))
        return Port(positions, owned[positions])
