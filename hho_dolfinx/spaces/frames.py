"""Affine frames for cells and facets that have no reference cell.

In such a frame, the cell or facet has the centre and the second moments of the unit box. So the
Legendre polynomials of that box are nearly orthonormal on it, however thin or slanted it is. A
frame varies smoothly with the geometry, so neighbours, periodic partners and later runs agree.
"""

import basix
import numpy as np
from numpy.typing import NDArray

from ..common.ragged import batches
from ..mesh import reference
from ..mesh.cells import Cells
from ..mesh.tiles import GENERIC_DIRECTION

_ACROSS = np.array([-0.3817, 0.8642, -0.3279])
"""A second direction that no facet is normal to."""


def orthonormaliser(values: NDArray, weights: NDArray) -> NDArray:
    """Upper triangular matrices that give tabulated functions unit mean squares, and no overlap."""
    roots = np.sqrt(weights / weights.sum(axis=1, keepdims=True))
    factor = np.linalg.qr(roots[..., None] * values, mode="r")
    return np.linalg.inv(factor * np.sign(np.einsum("sii->si", factor))[..., None])


def box_frame(points: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The centre of each row of a rule of degree 2, and the map from offsets to the frame."""
    centres = weights[:, None] @ points / weights.sum(axis=1)[:, None, None]
    return centres, orthonormaliser(points - centres, weights).mT / np.sqrt(12)


class FaceBases:
    """The bases on the sides of grouped cells in 3D, in the variables of each mean plane."""

    def __init__(self, cells: Cells, degree: int) -> None:
        """Fit a frame to each side, and make the polynomials of a degree orthonormal on it."""
        sides, size = np.flatnonzero(cells.present), reference.dimension(2, degree)
        self._cells, self._degree = cells, degree
        self._numbers = np.cumsum(cells.present).reshape(cells.present.shape) - 1
        self._centres, self._to_frame = np.zeros((len(sides), 1, 3)), np.zeros((len(sides), 2, 3))
        self._corrections = np.zeros((len(sides), size, size))
        for batch in batches(cells.facets_of.sizes[sides], lambda count: 8 * count * size**2):
            self._fit(batch, sides[batch])

    def values(self, cells: NDArray, sides: NDArray, offsets: NDArray) -> NDArray:
        """The basis on one side of each of some cells, at offsets from the cell's origin."""
        numbers = self._numbers[cells, sides]
        return self._legendre(numbers, offsets) @ self._corrections[numbers]

    def _legendre(self, numbers: NDArray, offsets: NDArray) -> NDArray:
        framed = 0.5 + (offsets - self._centres[numbers]) @ self._to_frame[numbers].mT
        return reference.polynomials(basix.CellType.quadrilateral, self._degree, framed)[()]

    def _fit(self, numbers: NDArray, sides: NDArray) -> None:
        """Only the outline counts, and not how a side was cut or how it is curved."""
        cells, tiles = self._cells, self._cells.tiles
        owners, facets = np.divmod(cells.facets_of.table(sides)[0], tiles.num_sides)
        corners = tiles.side_corners[owners, facets]
        edges = corners[:, :, 1:] - corners[:, :, :1]
        areas = np.cross(edges[:, :, 0], edges[:, :, 1])
        largest = areas[np.arange(len(sides)), (areas**2).sum(axis=2).argmax(axis=1)]
        areas *= np.sign(areas @ largest[..., None])
        turns = np.array(tiles.turns)[tiles.turn_of[owners[:, 0], facets[:, 0]]]
        normals = (areas.sum(axis=1, keepdims=True) @ turns)[:, 0]  # that of a periodic original
        normals /= (np.linalg.norm(normals, axis=1) * np.sign(normals @ GENERIC_DIRECTION))[:, None]
        first = np.cross(normals, _ACROSS)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        plane = np.stack([first, np.cross(normals, first)], axis=1) @ turns.mT
        normals = (turns @ normals[..., None])[..., 0]

        at, weights = reference.rule(basix.CellType.triangle, max(2 * self._degree, 2))
        starts = corners[:, :, :1] - cells.origin[sides // cells.num_sides, None, None]
        offsets = (starts + at @ edges).reshape(len(sides), -1, 3)
        weights = (abs(areas @ normals[..., None]) * weights).reshape(len(sides), -1)
        centres, to_frame = box_frame(offsets @ plane.mT, weights)
        self._centres[numbers], self._to_frame[numbers] = centres @ plane, to_frame @ plane
        self._corrections[numbers] = orthonormaliser(self._legendre(numbers, offsets), weights)
