"""A direct solver that knows the blocks of the facet matrix.

Each rank eliminates the facets that only it has, in single precision if that will do. MUMPS gets
what is left on the facets between ranks, the *interface*. Its own fronts are too small on such
matrices to reach the processor's speed, and its solves read twice the bytes.
"""

import math

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...assembly.assembler import Jacobian
from ...common.collective import Exchange, anywhere, largest, total
from ...common.errors import Stalled
from ...common.events import timed
from ...common.memory import MemoryBudget
from ...common.native import pointer
from ...common.options import Options
from ...common.ragged import distinct, pairs, ranges
from ...la.block_factors import BlockFactors
from ...la.block_matrix import Blocks
from ...la.fill import Fill
from ...mesh.numbering import FacetNumbering
from ..lu import SparseSolver
from ..protocols import LinearSystem
from .direct import CONDENSATION_COST, FLOPS_PER_ENTRY, Condensed

_ADD = PETSc.InsertMode.ADD

_ROUGHEST = 0.01
"""The largest error of a trial solve. Pivots stay within blocks, and single precision is short."""


def _interface_numbers(numbering: FacetNumbering) -> tuple[NDArray, int]:
    """For each facet of this rank, its number on the interface or -1, and how many it owns."""
    exchange = Exchange(numbering.comm, numbering.ghost_owners)
    asked = exchange.send(numbering.ghosts) - numbering.first
    own, numbers = distinct(asked), np.full(numbering.num_owned, -1)
    numbers[own] = numbering.comm.scan(len(own)) - len(own) + np.arange(len(own))
    return np.append(numbers, exchange.reply(numbers[asked])), len(own)


class Interface:
    """The sum of all ranks' Schur complements. All methods are collective."""

    def __init__(
        self,
        system: LinearSystem,
        numbers: NDArray,
        num_owned: int,
        options: Options,
        budget: MemoryBudget,
    ) -> None:
        """``numbers`` are those of this rank's facets on it."""
        comm, size = system.dofmap.comm, system.dofmap.block_size
        self._numbers = numbers.astype(PETSc.IntType)
        ends, order = np.cumsum(comm.allgather(num_owned)), np.argsort(numbers)
        exchange = Exchange(comm, np.searchsorted(ends, numbers[order], side="right"))
        rows, widths = exchange.send(np.column_stack([numbers[order], 0 * order + len(order)])).T
        counts = np.bincount(rows - (ends[comm.rank] - num_owned), widths, num_owned)
        limits, sizes = (num_owned, ends[-1] - num_owned), ((num_owned * size, None),) * 2
        room = [np.minimum(counts, n).astype(PETSc.IntType) if num_owned else 0 for n in limits]
        self._matrix = PETSc.Mat().createBAIJ(sizes, size, tuple(room), comm=comm)
        self._solver = SparseSolver(self._matrix, system.dofmap.shapes.cells.dim, options, budget)
        self._solution, self._right_side = self._matrix.createVecs()
        self._own = PETSc.Vec().createSeq(len(numbers) * size)
        wanted = PETSc.IS().createBlock(size, self._numbers, PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._solution, wanted, self._own, None)

    def factorise(self, complement: NDArray) -> None:
        """Take this rank's dense share."""
        self._matrix.zeroEntries()
        if complement.size:
            self._matrix.setValuesBlocked(self._numbers, self._numbers, complement, _ADD)
        self._matrix.assemble()
        self._solver.factorise()

    def solve(self, share: NDArray) -> NDArray:
        """From this rank's share of the right side to the solution on its facets."""
        self._own.array[:] = share.ravel()
        self._right_side.zeroEntries()
        self._scatter.scatter(self._own, self._right_side, _ADD, PETSc.ScatterMode.REVERSE)
        self._solver.solve(self._right_side, self._solution)
        self._scatter.scatter(self._solution, self._own)
        return self._own.array_r.reshape(share.shape)


class SubstructuredSolver(Condensed):
    """Raises ``Stalled`` where it is not accurate enough, so that another can take over."""

    def __init__(
        self, system: LinearSystem, options: Options, budget: MemoryBudget, precision: DTypeLike
    ) -> None:
        """Order the facets, and allocate the factors. Collective."""
        super().__init__(system, precision)
        dofmap = system.dofmap
        numbering, cells = dofmap.numbering, dofmap.shapes.cells
        numbers, num_shared = _interface_numbers(numbering)
        count, size = len(numbers), dofmap.block_size
        keys = pairs(numbering.local[cells.present], cells.side_counts, count)
        edges = np.divmod(keys, max(count, 1))
        self._fill = fill = Fill(edges[0], edges[1], numbers >= 0)
        entries = len(fill.columns) * size**2
        budget.require(entries * np.dtype(precision).itemsize, "The factorisation needs")
        self._lu = Blocks(fill, size, precision, system.compiler)
        self._factors = BlockFactors.in_place(self._lu, fill.num_pivots)
        self._slots, self._own = fill.slots(*edges), fill.places[: numbering.num_owned]
        nodes = fill.places.argsort()
        self._diagonal = self._lu.diagonal_of(fill.slots(nodes, nodes))
        self._interface = None
        if anywhere(dofmap.comm, num_shared):
            self._interface = Interface(system, numbers[numbers >= 0], num_shared, options, budget)
        flops, entries = total(dofmap.comm, [2 * fill.products * size**3, entries])
        self.cost = CONDENSATION_COST + flops / entries / FLOPS_PER_ENTRY
        self._tried_shift = math.nan

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        self._units, self._shift = self._system.units(x), shift
        super().factorise(x, rate, shift)
        if not self._tried_shift / 2 < shift < 2 * self._tried_shift:
            with self._system.jacobian(x, rate, shift) as jacobian:
                self._try(jacobian)
            self._tried_shift = shift

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply the inverse. Collective."""
        result = super().solve(right_side, rtol)
        for conserved in self._system.conserved if self._shift else ():
            conserved.enforce(result, right_side, self._shift)
        return result

    def _assemble(self, jacobian: Jacobian) -> NDArray | None:
        if not self._cells.condense(*self._lu.target(self._slots), jacobian):
            return None
        return self._lu.blocks[self._diagonal][self._own].ravel().astype(float)

    @timed("HHOFactorise")
    def _factorise_facets(self, added: NDArray) -> None:
        lu, dofmap = self._lu, self._system.dofmap
        diagonal = lu.blocks[self._diagonal].astype(float)
        diagonal[self._own] += added.reshape(-1, lu.size)
        lu.blocks[self._diagonal] = diagonal
        scales = np.where(diagonal == 0, 1, abs(diagonal)) ** -0.5
        units = self._units[dofmap.field_of[dofmap.blocks[0]]]
        self._left, self._right = scales * units, scales / units
        self._own_left, self._own_right = self._left[self._own], self._right[self._own]
        is_sound = lu.library.scale(lu.struct, pointer(self._left), pointer(self._right))
        if anywhere(dofmap.comm, not (is_sound and self._factors.factorise())):
            raise Stalled("the blocks of the facet matrix have no pivots")
        if self._interface is not None:
            self._interface.factorise(self._complement())

    def _complement(self) -> NDArray:
        fill, first, size = self._fill, self._fill.num_pivots, self._lu.size
        count = len(fill.diagonal) - first
        lengths = fill.starts[first + 1 :] - fill.diagonal[first:]
        slots = ranges(fill.diagonal[first:], lengths)
        dense = np.zeros((count, size, count, size))
        rows, columns = np.arange(count).repeat(lengths), fill.columns[slots] - first
        dense[rows, :, columns] = self._lu.blocks[slots].mT
        return dense / self._left[first:, :, None, None] / self._right[first:]

    @timed("HHOSolveFacets")
    def _solve_facets(self, vector: NDArray) -> None:
        lu, own, first, comm = self._lu, self._own, self._fill.num_pivots, self._system.dofmap.comm
        scaled = self._own_left * vector.reshape(-1, lu.size)
        size = largest(comm, abs(scaled)) or 1  # for single precision
        lu.work[first:], lu.work[own] = 0, scaled / size
        lu.library.forward(self._factors.struct, work := pointer(lu.work))
        if self._interface is not None:
            shared = self._interface.solve(lu.work[first:] / self._left[first:])
            lu.work[first:] = shared / self._right[first:]
        lu.library.backward(self._factors.struct, 0, work)
        vector[:] = (size * self._own_right * lu.work[own]).ravel()

    def _try(self, jacobian: Jacobian) -> None:
        """Solve for a known vector. Of a complex system, the product is not at hand."""
        dofmap, facets = self._system.dofmap, slice(self._first_facet, None)
        if dofmap is not jacobian.loop.dofmap:
            return
        scales, known = self._own_right.ravel(), np.zeros(dofmap.num_owned)
        known[facets] = scales * np.random.default_rng(0).standard_normal(len(scales))
        image = jacobian.times(known)
        image[facets] += self._added * known[facets]
        errors = (self._solve_pinned(image) - known)[facets] / scales
        if not total(dofmap.comm, errors @ errors) <= _ROUGHEST**2 * dofmap.sizes.unknowns:
            raise Stalled("the factors of the facet matrix have lost their digits")
