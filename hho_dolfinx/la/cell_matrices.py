"""A matrix on the facets that is never assembled, but kept once for each kind of cell.

Its product with a vector is then one of matrices, which arithmetic bounds and not memory.
"""

import math

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..common.events import timed
from ..mesh.numbering import FacetNumbering
from .block_matrix import BlockMatrix


class Kinds:
    """The cells, ordered so that each *run* holds the kinds with some number of members.

    Attributes:
        examples: One cell of each kind.
        of_cell, example_of: The kind of each cell, and its example.
        runs: The kinds of each run, and its places in that order.
    """

    def __init__(self, numbering: FacetNumbering, labels: NDArray) -> None:
        """Cells with equal labels are of one kind."""
        self.numbering = numbering
        _, examples, kinds, counts = np.unique(labels, True, True, True)
        order = np.lexsort([examples, counts])
        self.examples, self.of_cell = examples[order], np.argsort(order)[kinds]
        self.example_of = self.examples[self.of_cell]
        firsts = np.append(np.unique(counts[order], return_index=True)[1], len(order))
        places = np.append(0, np.cumsum(counts[order]))[firsts]
        self.runs = [
            (slice(*firsts[i : i + 2]), slice(*places[i : i + 2])) for i in range(len(firsts) - 1)
        ]
        self._facets = numbering.local[np.argsort(self.of_cell, kind="stable")].ravel()
        sides, count = len(self._facets), numbering.num_owned + len(numbering.ghosts)
        entries = np.ones(sides, np.float32), (self._facets, np.arange(sides))
        self._sum, self._vectors = csr_array(entries, (count, sides)), dict[int, tuple]()

    def gather(self, owned: NDArray, size: int) -> NDArray:
        """From a block for each own facet to a row of singles for each cell. Collective."""
        if self.numbering.comm.size > 1:
            vector, ghosted = self._ghosted(size)
            ghosted[: len(owned)], owned = owned, ghosted
            vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        blocks = owned.astype(np.float32).reshape(-1, size).take(self._facets, axis=0)
        return blocks.reshape(-1, self.numbering.cells.num_sides * size)

    def scatter(self, rows: NDArray, size: int) -> NDArray:
        """The transpose of ``gather``. Collective."""
        sums = (self._sum @ rows.reshape(-1, size)).ravel()
        if self.numbering.comm.size == 1:
            return sums
        vector, ghosted = self._ghosted(size)
        ghosted[:] = sums
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return ghosted[: vector.local_size].copy()

    def outer_sides(self) -> NDArray:
        """For each kind, the sides beyond which its example has no neighbour. Collective."""
        order, present = np.argsort(self.of_cell, kind="stable"), self.numbering.cells.present
        counts = self.gather(self.scatter(present[order].astype(np.float32), 1), 1)
        return ((counts[np.argsort(order)] == 1) & present)[self.examples]

    def _ghosted(self, size: int) -> tuple[PETSc.Vec, NDArray]:
        if size not in self._vectors:
            numbering, array = self.numbering, np.zeros(self._sum.shape[0] * size)
            ghosts, sizes = (
                numbering.ghosts.astype(PETSc.IntType),
                (numbering.num_owned * size, None),
            )
            vector = PETSc.Vec().createGhostWithArray(ghosts, array, sizes, size, numbering.comm)
            self._vectors[size] = vector, array
        return self._vectors[size]


class CellMatrices:
    """Some rows and columns of each block of the facet matrix, in single precision."""

    def __init__(self, kinds: Kinds, rows: NDArray, columns: NDArray) -> None:
        """Allocate them."""
        self._kinds, self._rows, self._columns = kinds, rows, columns
        self._sides = sides = kinds.numbering.cells.num_sides
        shape = len(kinds.examples), sides * len(rows), sides * len(columns)
        self._matrices = np.zeros(shape, np.float32)

    def store(self, kinds: slice, matrices: NDArray) -> None:
        """Take its part of the whole matrices of some kinds."""
        starts = np.arange(0, matrices.shape[1], matrices.shape[1] // self._sides)[:, None]
        rows, columns = ((starts + part).ravel() for part in (self._rows, self._columns))
        self._matrices[kinds] = matrices.take(rows, axis=1).take(columns, axis=2)

    @timed("HHOMultiply")
    def times(self, x: NDArray) -> NDArray:
        """The product with a vector that has its columns for each own facet. Collective."""
        local = self._kinds.gather(x, len(self._columns))
        products = np.empty((len(local), self._matrices.shape[1]), np.float32)
        for kinds, cells in self._kinds.runs:
            matrices = self._matrices[kinds]
            given, out = (
                a[cells].reshape(len(matrices), -1, a.shape[1]) for a in (local, products)
            )
            np.matmul(given, matrices.mT, out=out)
        return self._kinds.scatter(products, len(self._rows))

    def on_facets(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Some entries of the diagonal block of each own facet. Collective."""
        sides, size = self._sides, len(self._rows)
        blocks = np.einsum("ksisj->ksij", self._matrices.reshape(-1, sides, size, sides, size))
        entries = blocks[:, :, rows, columns][np.sort(self._kinds.of_cell)]
        sums = self._kinds.scatter(entries, math.prod(entries.shape[2:]))
        return sums.reshape(-1, *entries.shape[2:]).astype(float)

    def assemble_into(self, matrix: BlockMatrix) -> None:
        """Put this rank's share there."""
        sides, size, slots = self._sides, len(self._rows), matrix.subdomain.slots
        blocks = self._matrices.reshape(-1, sides, size, sides, size).transpose(0, 1, 3, 4, 2)
        present = self._kinds.numbering.cells.present
        numbers = self._kinds.of_cell[:, None, None] * sides**2 + np.arange(sides**2).reshape(
            sides, -1
        )
        entries = (
            np.ones(len(slots), np.float32),
            (slots, numbers[present[..., None] & present[:, None]]),
        )
        total = csr_array(entries, (len(matrix.blocks), len(blocks) * sides**2))
        matrix.blocks[:] = (total @ blocks.reshape(-1, size**2)).reshape(-1, size, size)
