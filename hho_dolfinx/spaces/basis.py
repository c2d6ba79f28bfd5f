"""Polynomials of total degree in physical coordinates, on cells and on facets.

Mapped elements lose accuracy on cells that are not affine. These bases are Basix's orthonormal
polynomials in an *affine* frame fitted to each cell or facet, so they do not. In a thin curved cell
the coordinates are those of the straightened cell, as thin_cells.py explains. Checkpoints hold
coefficients in these bases: changing them changes the file format.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from math import prod

import basix
import numpy as np
from numpy.typing import NDArray

from ..common.ragged import batches
from ..mesh import reference
from ..mesh.reference import Derivative
from .chain_rule import Derivatives, composed
from .frames import FaceBases, box_frame, orthonormaliser
from .shapes import Points, Shapes
from .straightened import (
    in_straight_cells,
    on_straight_facets,
    straightened_rows,
    straightening_derivatives,
)

_BOXES = {2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}


class CellBasis:
    """A hierarchical basis with unit mean square on each cell. Its first member is 1."""

    def __init__(self, shapes: Shapes, degree: int) -> None:
        """Define the basis up to a degree. It is computed at its first use."""
        self.shapes, self.degree = shapes, degree
        self._type = _BOXES[shapes.cells.dim] if shapes.cells.is_grouped else shapes.tiles.type
        self._middle = np.asarray(basix.geometry(self._type)).mean(axis=0)

    def values(self, points: Points, degree: int | None = None) -> NDArray:
        """The basis up to a degree, with shape ``(rows, points, functions)``."""
        return self.derivatives(points, degree, [()])[0]

    def derivatives(
        self, points: Points, degree: int | None, wanted: Sequence[Derivative]
    ) -> list[NDArray]:
        """Some physical derivatives of the basis, all of the same order."""
        moved, order = in_straight_cells(self.shapes, points), len(wanted[0])
        is_moved = straightened_rows(self.shapes, points)
        if not (order and is_moved.any()):
            return self._by_offsets(moved, degree, wanted)
        outer: Derivatives = {}
        for count in range(1, order + 1):
            every = list(product(range(self.shapes.cells.dim), repeat=count))
            outer.update(zip(every, self._by_offsets(moved, degree, every), strict=True))
        tables = [outer[each] for each in wanted]
        outer = {each: table[is_moved] for each, table in outer.items()}
        inner = straightening_derivatives(self.shapes, points[is_moved], order)
        for table, each in zip(tables, wanted, strict=True):
            table[is_moved] = composed(outer, inner, each)
        return tables

    def _by_offsets(
        self, points: Points, degree: int | None, wanted: Sequence[Derivative]
    ) -> list[NDArray]:
        tables = self._framed(points, self.degree if degree is None else degree, len(wanted[0]))
        stacked = np.stack(list(tables.values()), axis=1)
        corrections, numbers = self._corrections
        if len(bent := np.flatnonzero(numbers[points.shapes] >= 0)):
            size, own = stacked.shape[-1], numbers[points.shapes[bent]]
            stacked[bent] = stacked[bent] @ corrections[own, None, :size, :size]
        if not wanted[0]:
            return [stacked[:, 0]]
        to_frame = self._frames[1][points.shapes]
        chain_rule = to_frame[:, np.array(list(tables)), np.array(wanted)[:, None]].prod(axis=-1)
        flat = chain_rule @ stacked.reshape(*stacked.shape[:2], prod(stacked.shape[2:]))
        return list(flat.reshape(len(flat), len(wanted), *stacked.shape[2:]).swapaxes(0, 1))

    def uncorrected(self, points: Points, degree: int) -> NDArray:
        """A table for the coefficients of ``folded``, which is cheaper at many points."""
        return self._framed(in_straight_cells(self.shapes, points), degree, 0)[()]

    def folded(self, shapes: NDArray, coefficients: NDArray) -> NDArray:
        """From ``(cells, components, functions)`` in this basis to the same in ``uncorrected``."""
        (corrections, numbers), size = self._corrections, coefficients.shape[2]
        result, bent = coefficients.copy(), np.flatnonzero(numbers[shapes] >= 0)
        result[bent] = result[bent] @ corrections[numbers[shapes[bent]], :size, :size].mT
        return result

    def _framed(self, points: Points, degree: int, order: int) -> dict[Derivative, NDArray]:
        centres, to_frame = (part[points.shapes] for part in self._frames)
        framed = self._middle + (points.offsets - centres) @ to_frame.mT
        return reference.polynomials(self._type, degree, framed, order)

    @cached_property
    def _frames(self) -> tuple[NDArray, NDArray]:
        """The centre of each shape, and the map from offsets to its frame."""
        shapes, dim = self.shapes, self.shapes.cells.dim
        if not shapes.cells.is_grouped:
            centres, jacobians = shapes.tiles.map(shapes.examples, self._middle[None])
            if shapes.thin:
                shifts = shapes.tiles.interpolate(
                    shapes.thin.shifts[shapes.examples], self._middle[None]
                )
                centres, jacobians = centres + shifts[0], jacobians + shifts[1]
            return centres, np.linalg.inv(jacobians[:, 0])
        centres, to_frame = np.zeros((shapes.count, 1, dim)), np.zeros((shapes.count, dim, dim))
        for batch in self._batches(np.arange(shapes.count), 100):
            rule = shapes.whole_rule(batch, None, 2)
            offsets = in_straight_cells(shapes, rule.points).offsets
            centres[batch], to_frame[batch] = box_frame(offsets, rule.weights)
        return centres, to_frame

    @cached_property
    def _corrections(self) -> tuple[NDArray, NDArray]:
        """On an affine tile the basis is orthonormal as it is. Other shapes get a correction.

        The second array has the number of each shape's correction, or -1.
        """
        shapes, tiles = self.shapes, self.shapes.tiles
        is_weighted = shapes.cells.is_grouped or tiles.revolution is not None
        bent = np.flatnonzero(is_weighted | tiles.bent[shapes.examples])
        size = reference.dimension(tiles.dim, self.degree)
        numbers, corrections = np.full(shapes.count, -1), np.zeros((len(bent), size, size))
        numbers[bent] = np.arange(len(bent))
        for batch in self._batches(bent, 4 * size**2):
            rule = shapes.whole_rule(batch, None, min(tiles.order, 2) * (2 * self.degree + 1))
            values = self.uncorrected(rule.points, self.degree)
            corrections[numbers[batch]] = orthonormaliser(values, rule.weights)
        return corrections, numbers

    def _batches(self, shapes: NDArray, work: int) -> Iterator[NDArray]:
        counts = self.shapes.cells.tiles_of.sizes[self.shapes.examples[shapes]]
        return (shapes[batch] for batch in batches(counts, lambda count: count * work))


class FacetBasis:
    """A hierarchical basis on facets that both neighbours agree on. Its first member is 1.

    On a curved facet the variables are those of the projection on its chord or mean plane, after
    it has been straightened with its cells. With ``tensor`` they are the face's own parameters and
    the degree holds for each, which takes in the traces of all physical polynomials of that degree
    even if the face is warped.
    """

    def __init__(self, shapes: Shapes, degree: int, tensor: bool) -> None:
        """Define the basis. It is computed at its first use."""
        self._shapes, self._degree, self._tensor = shapes, degree, tensor

    def values(self, points: Points) -> NDArray:
        """The basis, with shape ``(rows, points, functions)``."""
        cells, tiles = self._shapes.cells, self._shapes.tiles
        examples = self._shapes.examples[points.shapes]
        assert points.sides is not None
        offsets = (points if self._tensor else on_straight_facets(self._shapes, points)).offsets
        if cells.is_grouped and cells.dim == 3:
            return self._faces.values(examples, points.sides, offsets)
        owners, facets = np.divmod(cells.leaders[examples, points.sides], tiles.num_sides)
        vertices = tiles.side_vertices[owners, facets]
        if self._tensor:
            corners, positions = tiles.reference_vertices[vertices], points.reference
        else:
            shifts = tiles.origin[owners] - cells.origin[examples]
            corners = tiles.nodes[owners[:, None], vertices] + shifts[:, None]
            positions = offsets
        axes = corners[:, 1 : tiles.dim] - corners[:, :1]
        middle = 1 / tiles.dim
        if reference.is_box(tiles.facet_type):
            axes = (axes + corners[:, 3:] - corners[:, [2, 1]]) / 2
            middle = 1 / 2
        to_frame = np.linalg.solve(axes @ axes.mT, axes)
        framed = middle + (positions - corners.mean(axis=1, keepdims=True)) @ to_frame.mT
        return reference.polynomials(tiles.facet_type, self._degree, framed, tensor=self._tensor)[
            ()
        ]

    @cached_property
    def _faces(self) -> FaceBases:
        return FaceBases(self._shapes.cells, self._degree)
