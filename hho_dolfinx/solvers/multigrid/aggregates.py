"""A third level: functions that are constant on small groups of vertices, for every field.

ILU carries information a few cells in each iteration. In a long domain, or in a time step, where
the pressure obeys Poisson's equation, the coarse level alone would take most of the time.
"""

from collections.abc import Callable
from itertools import pairwise

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import Exchange
from ...common.ragged import distinct
from ...la.block_rows import BlockRows
from ..lu import SparseSolver


def _group(blocks: BlockRows) -> NDArray:
    """A group for each own vertex: that of a root with all its neighbours, or of a neighbour."""
    near = blocks.columns - blocks.first
    near = np.where((near >= 0) & (near < blocks.count), near, blocks.rows)
    rooted, count = np.full(blocks.count, -1), 0
    for vertex, (start, end) in enumerate(pairwise(blocks.starts.tolist())):
        if rooted[vertex] < 0 and rooted[near[start:end]].max() < 0:
            rooted[near[start:end]], count = count, count + 1
    joined = rooted.copy()
    np.maximum.at(joined, blocks.rows, rooted[near])
    return np.where(rooted < 0, joined, rooted)


class Aggregates:
    """The Galerkin matrix of those functions, and its factors. All methods are collective."""

    def __init__(self, matrix: PETSc.Mat, create: Callable[[PETSc.Mat], SparseSolver]) -> None:
        """Group the vertices of the coarse matrix, within each rank."""
        blocks, comm = BlockRows(matrix), matrix.comm.tompi4py()
        groups, width = _group(blocks), blocks.width
        count = int(groups.max(initial=-1)) + 1
        first = comm.scan(count) - count
        self._coarse, self._rows = matrix, (first + groups).astype(PETSc.IntType)
        self._places = (width * groups[:, None] + np.arange(width)).ravel()

        reached, ends = distinct(blocks.columns), np.cumsum(comm.allgather(blocks.count))
        exchange = Exchange(comm, np.searchsorted(ends, reached, side="right"))
        of_reached = exchange.reply(self._rows[exchange.send(reached) - blocks.first])
        self._columns = of_reached[np.searchsorted(reached, blocks.columns)]

        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes(((width * count, None),) * 2, width)
        self._matrix.setType("baij")
        self._matrix.setUp()
        self._solver = create(self._matrix)
        self._solution, self._right_side = self._matrix.createVecs()

    def factorise(self) -> None:
        """Follow the coarse matrix, or raise ``LinearFailure``."""
        blocks = BlockRows(self._coarse)
        if self._matrix.assembled:
            self._matrix.zeroEntries()
        self._matrix.setValuesBlockedIJV(
            blocks.starts, self._columns, blocks.whole().ravel(), PETSc.InsertMode.ADD, self._rows
        )
        self._matrix.assemble()
        self._solver.factorise()

    def correction(self, residual: NDArray) -> NDArray:
        """The function of this level that leaves no part of a coarse residual on it."""
        self._right_side.array[:] = np.bincount(self._places, residual, self._right_side.local_size)
        self._solver.solve(self._right_side, self._solution)
        return self._solution.array_r[self._places]
