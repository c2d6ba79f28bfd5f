"""Run the compiled cell loop over a sum of terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.compiler import Compiler
from ..common.events import timed
from ..common.native import ffi, padded, pointer
from ..common.ragged import row_labels
from ..spaces.dofmap import DofMap
from .library import cell_loop_library
from .terms import Constraints, Diffusion, Term


class CellLoop:
    """The C ``cell_loop`` of some terms, and everything that it points to."""

    def __init__(
        self,
        dofmap: DofMap,
        compiler: Compiler,
        terms: Sequence[Term],
        diffusions: Sequence[Diffusion] = (),
        constraints: Constraints | None = None,
        holds_absent: bool = False,
    ) -> None:
        """With ``holds_absent``, solid cells have no equations for the flow. Collective."""
        self.dofmap, self.terms, self.diffusions = dofmap, list(terms), list(diffusions)
        self.holds_absent = holds_absent
        self.library = cell_loop_library(compiler)
        cells = dofmap.shapes.cells
        constraints = constraints or Constraints(np.zeros(0), np.zeros((0, 0)), np.zeros(0))
        vectors = np.zeros((len(constraints.cells), padded(dofmap.local_size)))
        vectors[:, : constraints.vectors.shape[1]] = constraints.vectors
        starts = np.searchsorted(constraints.cells, np.arange(cells.count + 1))
        self._members = {
            "num_cells": cells.count,
            "num_sides": cells.num_sides,
            "side_counts": pointer(cells.side_counts),
            "size": dofmap.local_size,
            "inner_size": dofmap.inner_size,
            "block_size": dofmap.block_size,
            "shapes": pointer(dofmap.shapes.of_cell),
            "by_shape": pointer(dofmap.shapes.cells_by_shape),
            "dofmap": pointer(dofmap.of_cell),
            "order": pointer(dofmap.order),
            "inactive": pointer(dofmap.inactive),
            "num_terms": len(terms),
            "terms": ffi.new("term[]", [term.struct for term in terms]),
            "operators": ffi.new("stored_operator[]", sum(len(d.field.dofs) for d in diffusions)),
            "constraint_starts": pointer(starts.astype(np.int32)),
            "constraints": pointer(vectors),
            "constraint_areas": pointer(constraints.areas),
            "absent": ffi.NULL if dofmap.absent is None else pointer(dofmap.absent),
            "holds_absent": holds_absent,
            "turn_of": pointer(dofmap.turn_of) if dofmap.turn_of.any() else ffi.NULL,
            "turns": pointer(np.array(cells.tiles.turns)),
            "vectors": pointer(np.ascontiguousarray(dofmap.vectors)),
            "dim": cells.dim,
            "num_vectors": dofmap.vectors.shape[1],
        }
        self.struct: Any = ffi.new("cell_loop *", self._members)

    def refresh(self) -> None:
        """Read the present values of all data. Collective."""
        for term in self.terms:
            term.refresh()
        operators = []
        for diffusion in self.diffusions:
            space, factor = diffusion.field.space, float(diffusion.coefficient.value)
            if factor != 0:
                stored = *map(pointer, space.laplacian), space.cell_size, space.side_size
                for first in diffusion.field.dofs[:, 0]:
                    operators.append((*stored, first, factor))
        self.struct.operators[0 : len(operators)] = operators
        self.struct.num_operators = len(operators)

    def set_paces(self, paces: NDArray | None) -> None:
        """Give the time derivative a factor in each cell, or none."""
        self.struct.paces = self._members["paces"] = ffi.NULL if paces is None else pointer(paces)

    def add_residual(self, x: NDArray, rate: NDArray, out: NDArray) -> None:
        """Add the residual at a ghosted state to a ghosted array."""
        self.library.add_residual(self.struct, *map(pointer, (x, rate, out)))

    def cell_residuals(self, x: NDArray, rate: NDArray, cells: NDArray | None = None) -> NDArray:
        """The shares of some cells, or all, in the residual at an owned state. Collective."""
        self.refresh()
        cells = (np.arange(self.struct.num_cells) if cells is None else cells).astype(np.int32)
        out, state = np.zeros((len(cells), self.struct.size)), (self.dofmap.ghosted(x), rate)
        self.library.cell_residuals(
            self.struct, *map(pointer, state), len(cells), pointer(cells), pointer(out)
        )
        return out

    def gradient(self, x: NDArray, tests: NDArray) -> NDArray:
        """That of Σ tests·cell_residuals by the state. Neighbours' tests may differ. Collective."""
        self.refresh()
        return self.dofmap.summed(Jacobian(self, x, 0 * x, 0.0, True).cell_products(tests))


class Jacobian(NamedTuple):
    """∂F/∂x + shift ∂F/∂rate of a loop at an owned state, or its transpose."""

    loop: CellLoop
    x: NDArray
    rate: NDArray
    shift: complex = 0.0
    is_transposed: bool = False

    def members(self) -> list:
        """Those of the C ``linearisation``, which keep its arrays alive. Collective."""
        state = self.loop.dofmap.ghosted(self.x).copy(), self.rate
        shift = self.shift.real, self.shift.imag
        return [self.loop.struct, *map(pointer, state), *shift, self.is_transposed]

    def times(self, direction: NDArray, of_state: float = 1) -> NDArray:
        """Its real part times an owned vector, with a factor on ∂F/∂x. Collective."""
        dofmap, members = self.loop.dofmap, self.members()
        arrays = dofmap.ghosted(direction), np.zeros(dofmap.num_ghosted)
        self.loop.library.add_product(
            ffi.new("linearisation *", members), of_state, *map(pointer, arrays)
        )
        return dofmap.accumulated(arrays[1]).copy()

    def cell_products(self, directions: NDArray) -> NDArray:
        """The real part of each cell's share, times a local vector of its own. Collective."""
        loop, out = self.loop, np.zeros(directions.shape)
        state = (pointer(loop.dofmap.to_cells(each)) for each in (self.x, self.rate))
        members = [loop.struct, *state, self.shift.real, 0.0, self.is_transposed]
        apart = pointer(np.arange(out.size, dtype=np.int32))
        try:
            # Each cell has its own copy of its facets' unknowns.
            loop.struct.dofmap, loop.struct.turn_of = apart, ffi.NULL
            loop.library.add_product(
                ffi.new("linearisation *", members), 1, *map(pointer, (directions, out))
            )
        finally:
            loop.struct.dofmap, loop.struct.turn_of = (
                loop._members[n] for n in ("dofmap", "turn_of")
            )
        return out

    def like_cells(self) -> NDArray:
        """A label for each cell. Those with equal ones have the same share, to seven digits.

        They have one shape, and answer alike to a random vector of each field. Collective.
        """
        dofmap = self.loop.dofmap
        labels = row_labels(np.column_stack([dofmap.shapes.of_cell, dofmap.turn_of]))
        random = np.random.default_rng(0).uniform(1, 2, dofmap.local_size)
        for number in range(len(dofmap.fields)):
            direction = np.tile(random * (dofmap.field_of == number), (len(labels), 1))
            answers = self.cell_products(direction).astype(np.float32)
            labels = row_labels(np.column_stack([labels, row_labels(answers)]))
        return labels


class Assembler:
    """The residual F(x, dx/dt) of a sum of terms.

    Attributes:
        loop: The loop over the terms that hold unknowns.
    """

    def __init__(
        self,
        dofmap: DofMap,
        compiler: Compiler,
        terms: Sequence[Term],
        diffusions: Sequence[Diffusion],
        constraints: Constraints | None,
    ) -> None:
        """Set up the loops. Call ``refresh`` before the first use. Collective."""
        self.dofmap, self.compiler, self._constraints = dofmap, compiler, constraints
        loads = [term for term in terms if term.is_load]
        others = [term for term in terms if not term.is_load]
        self.loop = CellLoop(dofmap, compiler, others, diffusions, constraints, True)
        self._load_loop = (
            CellLoop(dofmap, compiler, loads, (), constraints, True) if loads else None
        )
        self._load = np.zeros(dofmap.num_ghosted)
        self._work = np.zeros(dofmap.num_ghosted)

    @timed("HHOData")
    def refresh(self, speed: float) -> None:
        """Read the present values of all data, and assemble the loads. Collective.

        ``speed`` gives the equations of the constraints the units of a force.
        """
        self.loop.struct.constraint_speed = speed
        self.loop.refresh()
        self._load[:] = 0
        if self._load_loop is not None:
            self._load_loop.refresh()
            self._work[:] = 0
            self._load_loop.add_residual(self._work, self._work, self._load)
        if (held := self._constraints) is not None and held.targets is not None:
            places = self.dofmap.of_cell[held.cells, : held.vectors.shape[1]]
            np.add.at(self._load, places, held.loads(speed))

    @timed("HHOResidual")
    def residual(self, x: NDArray, rate: NDArray) -> NDArray:
        """F at an owned state. Collective."""
        self._work[:] = self._load
        self.loop.add_residual(self.dofmap.ghosted(x), rate, self._work)
        return self.dofmap.accumulated(self._work).copy()
