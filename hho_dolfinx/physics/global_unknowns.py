"""Unknowns that belong to a whole boundary or to the whole domain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..assembly.terms import Term
from ..common.compiler import Compiler
from ..la.border import Border, Coupling, Functional
from ..spaces.dofmap import DofMap


class Lumped(ABC):
    """Some global unknowns, with linear equations in integrals of the flow.

    Attributes:
        evolves: For each unknown, whether it may have a time derivative.
        is_free_pressure: Whether its unknowns are pressures that only the flow determines.
        functionals: Those integrals, as terms of test functions.
        constants: The ``fem.Constant``s that its equations hold.
        place: Its centroid and its radius of gyration, by which another flow knows it.
    """

    evolves: tuple[bool, ...] = (False,)
    is_free_pressure = False
    functionals: list[Term]
    constants: set
    place: tuple[float, ...] = (1.0,)

    @abstractmethod
    def coupling(self) -> Coupling:
        """Its equations with the present data. Collective."""

    def start(self, measured: NDArray, has_pressure: bool) -> NDArray:
        """Its unknowns in a new state, given what its functionals measure there. Collective."""
        return np.zeros(len(self.evolves))


class GlobalUnknowns:
    """All lumped parts of a flow. All methods are collective."""

    def __init__(self, dofmap: Callable[[], DofMap], compiler: Compiler) -> None:
        """Start with none. ``dofmap`` gives the present one, which each new field changes."""
        self._dofmap, self._compiler = dofmap, compiler
        self.parts: list[Lumped] = []
        self._functionals: tuple[DofMap, list[Functional]] | None = None

    @property
    def names(self) -> list[str]:
        """The kind of each part."""
        return [type(part).__name__ for part in self.parts]

    @property
    def places(self) -> list[list[float]]:
        """For each unknown, its number within its part, the part's count of them, and its place."""
        return [[i, len(p.evolves), *p.place] for p in self.parts for i in range(len(p.evolves))]

    def border(self) -> Border | None:
        """Their equations with the present data."""
        dofmap = self._dofmap()
        if not self.parts:
            return None
        if self._functionals is None or self._functionals[0] is not dofmap:
            self._functionals = (
                dofmap,
                [self._functional(term) for part in self.parts for term in part.functionals],
            )
        return Border(
            dofmap, self._functionals[1], Coupling.joined([p.coupling() for p in self.parts])
        )

    def start(self, x: NDArray, has_pressure: bool = False) -> None:
        """Give a new state the global unknowns that suit it."""
        if (border := self.border()) is not None:
            ends = np.cumsum([len(part.functionals) for part in self.parts])
            pairs = zip(self.parts, np.split(border.measure(x), ends[:-1]), strict=True)
            border.dofmap.set_globals(x, np.hstack([p.start(m, has_pressure) for p, m in pairs]))

    def take_over(
        self,
        x: NDArray,
        names: list[str],
        places: list[list[float]] | None,
        values: NDArray,
        has_pressure: bool,
    ) -> None:
        """Give a state the values that another flow has in the same places, and start the rest.

        Without ``places`` they go by their order, if the kinds are the same.
        """
        self.start(x, has_pressure)
        dofmap = self._dofmap()
        own = dofmap.get_globals(x)
        if places is None and names == self.names:
            own[:] = values
        for index, place in enumerate(self.places):
            gaps = [
                math.dist(place, other)
                if (len(other), other[:2]) == (len(place), place[:2])
                else math.inf
                for other in places or []
            ]
            if min(gaps, default=math.inf) < place[-1]:
                own[index] = values[np.argmin(gaps)]
        dofmap.set_globals(x, own)

    def level(self, x: NDArray, pressure: float) -> None:
        """Give the free pressures of a state one value."""
        if is_free := [part.is_free_pressure for part in self.parts for _ in part.evolves]:
            dofmap = self._dofmap()
            dofmap.set_globals(x, np.where(is_free, pressure, dofmap.get_globals(x)))

    def globals_of(self, part: Lumped, x: NDArray) -> NDArray:
        """Those of one part in a state."""
        first = sum(len(other.evolves) for other in self.parts[: self.parts.index(part)])
        return self._dofmap().get_globals(x)[first : first + len(part.evolves)]

    def _functional(self, term: Term) -> Functional:
        dofmap = self._dofmap()
        loop = CellLoop(dofmap, self._compiler, [term])
        loop.refresh()
        rest, load = np.zeros((2, dofmap.num_ghosted))
        loop.add_residual(rest, rest, load)
        positions = np.flatnonzero(owned := dofmap.accumulated(load))
        return Functional(positions, owned[positions])
