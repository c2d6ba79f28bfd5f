"""J + σM at a steady state, for a complex σ, where J = ∂F/∂x and M = ∂F/∂rate.

PETSc's scalars are real. So for a complex σ each field is there twice, as a real and an imaginary
part, and the linear solvers see a system like any other.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import Jacobian
from ..common.compiler import Compiler
from ..la.border import Border, Coupling, Functional
from ..la.null_space import ConservedIntegral, NullSpace
from ..simulation.system import FlowSystem
from ..spaces.dofmap import DofMap

_TURN = np.array([[0, -1], [1, 0]])
"""What i does to a pair of real and imaginary parts."""


def product(
    system: FlowSystem, x: NDArray, vector: NDArray, of_j: float, of_m: complex, is_transposed: bool
) -> NDArray:
    """(of_j J + of_m M) times a real or complex vector, or the same transposed. Collective."""
    border, shift = system.border, complex(of_m)
    border = border.transposed() if border and is_transposed else border

    def real(vector: NDArray, of_j: float, of_m: float) -> NDArray:
        jacobian = Jacobian(system.assembler.loop, x, 0 * x, of_m, is_transposed)
        result = jacobian.times(vector, of_j)
        if border is not None:
            border.add_product(of_j * vector, of_m * vector, result)
        return result

    if not np.iscomplexobj(vector):
        return real(vector, of_j, shift.real)
    result = real(vector.real, of_j, shift.real) + 1j * real(vector.imag, of_j, shift.real)
    if shift.imag:
        result += 1j * real(vector.real, 0, shift.imag) - real(vector.imag, 0, shift.imag)
    return result


class Pencil:
    """The ``LinearSystem`` of J + σM or its transpose. A solver supplies the real part of σ.

    Attributes:
        places: For each part, where the unknowns of the flow's state are in this one's.
    """

    is_explicit = False

    def __init__(self, system: FlowSystem, imaginary: float, is_transposed: bool) -> None:
        """Lay out the unknowns. Collective."""
        self._system, self._imaginary, self._is_transposed = system, imaginary, is_transposed
        self.dofmap = single = system.dofmap
        self.null_space, self.places = system.null_space, np.arange(single.num_owned)[None]
        if imaginary:
            self._double(single, system.null_space)
        self.redundant = self.places[:, system.redundant].ravel()
        self.conserved: list[ConservedIntegral] = []

    @property
    def compiler(self) -> Compiler:
        return self._system.compiler

    @property
    def border(self) -> Border | None:
        border = self._system.border
        border = border.transposed() if border and self._is_transposed else border
        if border is None or not self._imaginary:
            return border
        functionals = [
            Functional(places[at], values)
            for places in self.places
            for at, values in border.functionals
        ]
        both = Coupling.joined([border.coupling] * 2)
        corner = both.corner + self._imaginary * np.kron(_TURN, border.coupling.inertia)
        return Border(self.dofmap, functionals, both._replace(corner=corner))

    def is_short(self, x: NDArray, shift: float) -> bool:
        return False

    def units(self, x: NDArray) -> NDArray:
        return np.tile(
            self._system.units(x) ** (-1.0 if self._is_transposed else 1), len(self.places)
        )

    def jacobian(self, x: NDArray, rate: NDArray, shift: float) -> AbstractContextManager[Jacobian]:
        loop, sigma = self._system.assembler.loop, complex(shift, self._imaginary)
        return nullcontext(Jacobian(loop, x, rate, sigma, self._is_transposed))

    def packed(self, vector: NDArray) -> NDArray:
        """From a vector of the flow's dofmap, which is complex if σ is, to a real one."""
        result = np.empty(self.dofmap.num_owned)
        result[self.places] = [vector.real, vector.imag][: len(self.places)]
        return result

    def unpacked(self, vector: NDArray) -> NDArray:
        """The inverse of ``packed``."""
        parts = vector[self.places]
        return parts[0] + 1j * parts[1] if self._imaginary else parts[0]

    def _double(self, single: DofMap, null_space: NullSpace | None) -> None:
        copies = {
            field: replace(field, offset=field.offset + single.local_size)
            for field in single.fields
        }
        self.dofmap = DofMap(
            [*copies, *copies.values()], single.numbering, single.globals_evolve * 2
        )
        places = np.zeros((2, single.num_ghosted), dtype=np.intp)
        places[:, single.of_cell] = np.split(self.dofmap.of_cell, 2, axis=1)
        places[:, single.globals] = np.arange(self.dofmap.num_owned)[self.dofmap.globals].reshape(
            2, -1
        )
        self.places = places[:, : single.num_owned]
        if null_space is not None:
            self.null_space = NullSpace(
                self.dofmap,
                [*null_space.fields, *map(copies.__getitem__, null_space.fields)],
                null_space.pieces,
            )
