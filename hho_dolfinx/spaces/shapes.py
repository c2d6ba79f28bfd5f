"""Cells that are translates of each other, and quadrature on them.

Bases and local operators depend on a cell's shape alone. They are stored once for each shape, so
a structured mesh needs only a handful.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from . import reference
from .cells import Cells

_CHUNK_ENTRIES = 2**19


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Split a range so that the temporaries of vectorised work stay small."""
    step = max(1, _CHUNK_ENTRIES // entries_each)
    return (slice(start, start + step) for start in range(0, count, step))


def collect(shape: tuple[int, ...], work: int, compute: Callable[[slice], NDArray]) -> NDArray:
    """Fill an array chunk by chunk. Columns that ``compute`` leaves out stay zero."""
    result = np.zeros(shape)
    for chunk in chunks(shape[0], work):
        values = compute(chunk)
        result[chunk, ..., : values.shape[-1]] = values
    return result


def multiply(matrices: NDArray, rows: NDArray, vectors: NDArray) -> NDArray:
    """``matrices[rows[i]] @ vectors[i, j]`` for all i and j."""
    return collect(
        (*vectors.shape[:2], matrices.shape[1]),
        matrices.shape[1] * matrices.shape[2],
        lambda chunk: vectors[chunk] @ matrices[rows[chunk]].mT,
    )


@dataclass(frozen=True)
class Points:
    """Points in some shapes, or on one side of each. All arrays have a row for each shape."""

    shapes: NDArray
    sides: NDArray | None
    reference: NDArray
    offsets: NDArray
    """Positions relative to the cell's origin."""

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.shapes)

    def __getitem__(self, rows: slice) -> "Points":
        """Some of the rows."""
        sides = None if self.sides is None else self.sides[rows]
        return Points(self.shapes[rows], sides, self.reference[rows], self.offsets[rows])


@dataclass(frozen=True)
class Quadrature:
    """A quadrature rule in physical space. ``normals`` is empty inside cells."""

    points: Points
    weights: NDArray
    normals: NDArray


class Shapes:
    """The distinct shapes among the cells.

    Attributes:
        of_cell: The shape of each cell.
        examples: One cell of each shape.
        marked: The marked sides of each shape.
    """

    def __init__(self, cells: Cells, marked: NDArray) -> None:
        """Group the cells. Cells whose ``marked`` sides differ count as different shapes."""
        self.cells = cells
        exponent = np.ceil(np.log2(cells.diameter) + 0.37)
        rounded = np.rint(cells.nodes * 2.0 ** (44 - exponent)[:, None, None])
        parts = [rounded, exponent, cells.side_vertices, marked]
        keys = np.hstack([p.reshape(len(p), np.prod(p.shape[1:], dtype=int)) for p in parts])
        keys = keys.astype(np.int64).view(f"V{8 * keys.shape[1]}").ravel()
        _, self.examples, inverse = np.unique(keys, return_index=True, return_inverse=True)
        self.of_cell = inverse.astype(np.int32)
        self.count = len(self.examples)
        self.marked = marked[self.examples]

    def points(self, shapes: NDArray, at: NDArray, sides: NDArray | None = None) -> Points:
        """Map reference points, common to all the shapes or one set for each."""
        offsets = self.cells.map(self.examples[shapes], at)[0]
        return Points(shapes, sides, np.broadcast_to(at, offsets.shape), offsets)

    def quadrature(self, shapes: NDArray, sides: NDArray | None, degree: int) -> Quadrature:
        """A rule for polynomials of a physical degree, in the shapes or on one side of each."""
        cells, examples = self.cells, self.examples[shapes]
        at, weights = self.reference_rule(sides is not None, degree)
        if sides is None:
            offsets, jacobians = cells.map(examples, at[0])
            points = Points(shapes, None, np.broadcast_to(at, offsets.shape), offsets)
            return Quadrature(points, weights * abs(np.linalg.det(jacobians)), np.zeros(0))
        offsets = np.zeros((len(shapes), len(weights), cells.dim))
        area = np.zeros_like(offsets)
        for side in range(cells.num_sides):
            rows = sides == side
            offsets[rows], jacobians = cells.map(examples[rows], at[side])
            area[rows] = cells.area_vectors(examples[rows], side, jacobians)
        size = np.linalg.norm(area, axis=-1)
        points = Points(shapes, sides, at[sides], offsets)
        return Quadrature(points, weights * size, area / size[..., None])

    def rule_degree(self, on_sides: bool, degree: int) -> int:
        """The degree in reference coordinates that keeps the divergence theorem exact."""
        cells = self.cells
        if cells.affine:
            return degree
        is_box = reference.is_box(cells.facet_type if on_sides else cells.type)
        return degree + cells.order - 1 + (cells.dim - 1 - on_sides) * is_box

    def reference_rule(self, on_sides: bool, degree: int) -> tuple[NDArray, NDArray]:
        """The reference points, for the cell or for each of its sides, and their weights."""
        cells = self.cells
        cell_type = cells.facet_type if on_sides else cells.type
        points, weights = reference.rule(cell_type, self.rule_degree(on_sides, degree))
        if not on_sides:
            return points[None], weights
        starts, axes = reference.facet_maps(cells.type)
        return starts[:, None] + points @ axes, weights
