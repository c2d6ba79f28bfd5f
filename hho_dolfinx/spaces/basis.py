"""Polynomials of total degree in physical coordinates, on cells and on facets.

Mapped elements lose accuracy on cells that are not affine. These bases are Basix's orthonormal
polynomials in an *affine* frame fitted to each cell or facet, so they do not. Checkpoints hold
coefficients in these bases: changing them changes the file format.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray

from . import reference
from .reference import Derivative
from .shapes import Points, Shapes, collect


class CellBasis:
    """A hierarchical basis with unit mean square on each cell. Its first member is 1."""

    def __init__(self, shapes: Shapes, degree: int) -> None:
        """Build the basis up to a degree."""
        self.shapes, self.degree = shapes, degree
        cells = shapes.cells
        self._middle = cells.reference_vertices.mean(axis=0)
        centres, jacobians = cells.map(shapes.examples, self._middle[None])
        self._centres, self._to_frame = centres, np.linalg.inv(jacobians[:, 0])

    @cached_property
    def _corrections(self) -> tuple[NDArray, NDArray]:
        """On an affine cell the basis is orthonormal as it is. The others each get a correction.

        The second array has the number of each shape's correction, or -1.
        """
        shapes, cells = self.shapes, self.shapes.cells
        bent = np.flatnonzero(cells.bent[shapes.examples])
        size = reference.dimension(cells.dim, self.degree)
        degree = min(cells.order, 2) * (2 * self.degree + 1)

        def correct(chunk: slice) -> NDArray:
            rule = shapes.quadrature(bent[chunk], None, degree)
            weights = np.sqrt(rule.weights / rule.weights.sum(axis=1, keepdims=True))
            values = self._framed(rule.points, self.degree, 0)[()]
            factor = np.linalg.qr(weights[..., None] * values, mode="r")
            return np.linalg.inv(factor * np.sign(np.einsum("sii->si", factor))[..., None])

        numbers = np.full(shapes.count, -1)
        numbers[bent] = np.arange(len(bent))
        return collect((len(bent), size, size), 4 * size**2, correct), numbers

    def _framed(self, points: Points, degree: int, order: int) -> dict[Derivative, NDArray]:
        offsets = points.offsets - self._centres[points.shapes]
        framed = self._middle + offsets @ self._to_frame[points.shapes].mT
        return reference.polynomials(self.shapes.cells.type, degree, framed, order)

    def values(self, points: Points, degree: int | None = None) -> NDArray:
        """The basis up to a degree, with shape ``(rows, points, functions)``."""
        return self.derivatives(points, degree, [()])[0]

    def derivatives(
        self, points: Points, degree: int | None, wanted: Sequence[Derivative]
    ) -> list[NDArray]:
        """Some physical derivatives of the basis, all of the same order."""
        to_frame = self._to_frame[points.shapes]
        tables = self._framed(points, self.degree if degree is None else degree, len(wanted[0]))
        stacked = np.stack(list(tables.values()), axis=1)
        corrections, numbers = self._corrections
        if len(bent := np.flatnonzero(numbers[points.shapes] >= 0)):
            size, own = stacked.shape[-1], numbers[points.shapes[bent]]
            stacked[bent] = stacked[bent] @ corrections[own, None, :size, :size]
        if not wanted[0]:
            return [stacked[:, 0]]
        chain_rule = to_frame[:, np.array(list(tables)), np.array(wanted)[:, None]].prod(axis=-1)
        flat = chain_rule @ stacked.reshape(*stacked.shape[:2], prod(stacked.shape[2:]))
        return list(flat.reshape(len(flat), len(wanted), *stacked.shape[2:]).swapaxes(0, 1))


def facet_basis(shapes: Shapes, points: Points, degree: int, tensor: bool) -> NDArray:
    """A hierarchical basis on facets that both neighbours agree on. Its first member is 1.

    On a curved facet the variables are those of the projection on its chord or mean plane. With
    ``tensor`` they are the face's own parameters and the degree holds for each, which takes in
    the traces of all physical polynomials of that degree even if the face is warped.
    """
    cells = shapes.cells
    examples = shapes.examples[points.shapes]
    vertices = cells.side_vertices[examples, points.sides]
    if tensor:
        corners, positions = cells.reference_vertices[vertices], points.reference
    else:
        corners, positions = cells.nodes[examples[:, None], vertices], points.offsets
    axes = corners[:, 1 : cells.dim] - corners[:, :1]
    middle = 1 / cells.dim
    if reference.is_box(cells.facet_type):
        axes = (axes + corners[:, 3:] - corners[:, [2, 1]]) / 2
        middle = 1 / 2
    to_frame = np.linalg.solve(axes @ axes.mT, axes)
    framed = middle + (positions - corners.mean(axis=1, keepdims=True)) @ to_frame.mT
    return reference.polynomials(cells.facet_type, degree, framed, tensor=tensor)[()]
