"""The facet matrix, in single or double precision."""

import math
from pathlib import Path
from typing import Any, Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..common import native
from ..common.collective import anywhere
from ..common.compiler import Compiler
from ..common.events import timed
from ..common.native import ffi, pointer
from .overlap import Subdomain

_HEADER, *_SOURCES = (
    Path(__file__).with_name(name).read_text(encoding="utf-8")
    for name in ("block_matrix.h", "packs.h", "block_matrix.c", "block_factors.c")
)
ffi.cdef(_HEADER)

_SLACK = 8
"""The kernels read whole vectors, and so up to so many entries past the end of an array."""


def kernel_source(precision: DTypeLike) -> str:
    """The C code for blocks of some precision."""
    entry = f"typedef {native.c_type(precision)} entry;\n"
    return entry + native.PETSC_TYPES + _HEADER + "".join(_SOURCES)


def allocate(shape: tuple[int, ...], precision: DTypeLike) -> NDArray:
    """An array of zeros that the kernels may use."""
    return np.zeros(math.prod(shape) + _SLACK, precision)[:-_SLACK].reshape(shape)


class Graph(Protocol):
    """Compressed rows. Each pair of a row and a column has a *slot*. See block_matrix.h."""

    starts: NDArray
    columns: NDArray
    diagonal: NDArray


class Blocks:
    """A sparse matrix with a dense block for each slot of a graph.

    Attributes:
        blocks: The transposes of the blocks.
        work: A vector in their precision, with a row for each row of blocks.
        library, struct: The kernels, and the matrix as they take it.
    """

    def __init__(self, graph: Graph, size: int, precision: DTypeLike, compiler: Compiler) -> None:
        """Allocate the blocks. Collective."""
        self.graph, self.size, count = graph, size, len(graph.diagonal)
        source = kernel_source(precision)
        self.library = native.load(compiler.library(source, lambda: source))
        self.blocks = allocate((len(graph.columns), size, size), precision)
        self.work = allocate((count, size), precision)
        arrays = graph.starts, graph.columns, graph.diagonal, self.blocks
        self._members = [size, count, *map(pointer, arrays)]
        self.struct: Any = ffi.new("block_matrix *", self._members)

    def target(self, slots: NDArray) -> tuple[Any, Any]:
        """Clear the matrix, and give what ``Condensation.condense`` needs to fill some slots."""
        self.blocks[:] = 0
        return self.library.add_cell, ffi.new("block_target *", [self.struct, pointer(slots)])

    def diagonal_of(self, slots: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """An index into ``blocks``, with a row for each slot."""
        return slots[:, None], np.arange(self.size), np.arange(self.size)


class BlockMatrix(Blocks):
    """The rows of a subdomain."""

    def __init__(
        self, subdomain: Subdomain, size: int, precision: DTypeLike, compiler: Compiler
    ) -> None:
        """Allocate the blocks. Collective."""
        super().__init__(subdomain, size, precision, compiler)
        self.subdomain, self._diagonal = subdomain, self.diagonal_of(subdomain.diagonal)
        self._scatter, self._extended = subdomain.scatter(self.create_vector(), size)

    def create_vector(self) -> PETSc.Vec:
        """A vector with a block for each own facet. Collective."""
        count = self.subdomain.last - self.subdomain.first
        return PETSc.Vec().createMPI((count * self.size, None), self.size, self.subdomain.comm)

    def diagonal(self) -> NDArray:
        """A row for each facet of the subdomain."""
        return self.blocks[self._diagonal].astype(float)

    def scale(self, left: NDArray, right: NDArray) -> bool:
        """Multiply rows and columns, and say whether all entries are in range. Collective."""
        is_finite = self.library.scale(self.struct, pointer(left), pointer(right))
        return not anywhere(self.subdomain.comm, not is_finite)

    @timed("HHOMultiply")
    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """``y = A x``. Collective."""
        self.run(self.library.multiply, self.struct, x, y)

    def copy_into(self, matrix: PETSc.Mat) -> None:
        """Fill a matrix of ``create_matrix``. Collective."""
        graph = self.subdomain
        facets = graph.facets.astype(PETSc.IntType)
        for row in range(graph.first, graph.last):
            slots = slice(*graph.starts[row : row + 2])
            values = self.blocks[slots].transpose(2, 0, 1).astype(float, order="C")
            matrix.setValuesBlocked(facets[row], facets[graph.columns[slots]], values)
        matrix.assemble()

    def run(self, kernel: Any, struct: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Hand a kernel ``x`` with its halo, and take the own rows of the result. Collective."""
        self._scatter.scatter(x, self._extended)
        arrays = self._extended.array_r, y.array, self.work
        kernel(struct, self.subdomain.first, self.subdomain.last, *map(pointer, arrays))
