"""Cells that are translates of each other, and quadrature on them.

Bases and local operators depend on a cell's shape alone. They are stored once for each shape, so
a structured mesh needs only a handful. Each group of tiles counts as a shape of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..common.ragged import chunks
from ..mesh import reference
from ..mesh.cells import Cells
from ..mesh.tiles import Tiles, determinants
from .thin_cells import ThinCells


@dataclass(frozen=True)
class Points:
    """Points in some shapes, or on one side of each. All arrays have a row for each shape."""

    shapes: NDArray
    sides: NDArray | None
    tiles: NDArray
    """A column for each of the tiles that have equal parts of the row's points, in turn."""
    reference: NDArray
    """Positions in the reference cell of the tile."""
    offsets: NDArray
    """Positions relative to the cell's origin."""

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.shapes)

    def __getitem__(self, rows: slice | NDArray) -> "Points":
        """Some of the rows."""
        sides = None if self.sides is None else self.sides[rows]
        return Points(
            self.shapes[rows], sides, self.tiles[rows], self.reference[rows], self.offsets[rows]
        )


@dataclass(frozen=True)
class Quadrature:
    """A quadrature rule in physical space. ``normals`` is empty inside cells."""

    points: Points
    weights: NDArray
    normals: NDArray


def _congruent(tiles: Tiles, marks: list[NDArray]) -> tuple[NDArray, NDArray]:
    """One tile of each kind, and the kind of each tile."""
    exponent = np.ceil(np.log2(tiles.diameter) + 0.37)
    rounded = np.rint(tiles.nodes * 2.0 ** (44 - exponent)[:, None, None])
    parts = [rounded, exponent, tiles.side_vertices, *marks]
    if tiles.revolution:
        parts.append(np.rint(tiles.origin[:, 1] * 2.0 ** (40 - exponent)))
    keys = np.hstack([p.reshape(len(p), np.prod(p.shape[1:], dtype=int)) for p in parts])
    keys = keys.astype(np.int64).view(f"V{8 * keys.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


class Shapes:
    """The distinct shapes among the cells.

    Attributes:
        of_cell: The shape of each cell.
        examples: One cell of each shape.
        twins: For each tile, the one that stands for it in the example of its cell's shape.
        enriched: The enriched sides of each shape.
        side_counts: The number of sides of each shape.
        penalty_lengths: The h of each side of each cell.
        thin: What straightens thin curved cells, if the scheme does that and the mesh has any.
    """

    def __init__(self, cells: Cells, enriched: NDArray, thin: ThinCells | None = None) -> None:
        """Group the cells. Cells whose sides have different bases count as different shapes."""
        self.cells, self.tiles = cells, cells.tiles
        self.penalty_lengths = thin.penalty_lengths if thin else cells.side_diameters
        self.thin = thin if thin and thin.changes_bases else None
        if cells.is_grouped:
            self.examples = inverse = np.arange(cells.count)
            self.twins = np.arange(self.tiles.count)
        else:
            shares = [np.rint(self.thin.side_shares * 2.0**40)] if self.thin else []
            self.examples, inverse = _congruent(self.tiles, [enriched, *shares])
            self.twins = self.examples[inverse]
        self.of_cell, self.count = inverse.astype(np.int32), len(self.examples)
        self.enriched, self.side_counts = enriched[self.examples], cells.side_counts[self.examples]

    @cached_property
    def cells_by_shape(self) -> NDArray:
        """All cells, with those of one shape together. Unlike cells keep their order."""
        return np.argsort(self.examples[self.of_cell], kind="stable").astype(np.int32)

    @property
    def straightened(self) -> NDArray:
        """The cells whose bases are no polynomials of x."""
        return np.flatnonzero(self.thin.is_straightened if self.thin else ())

    @cached_property
    def volumes(self) -> NDArray:
        """The integral of 1 over each cell, which in axisymmetric flow is that of its ring."""
        if not self.tiles.revolution:
            return self.cells.volumes
        tiles, by_tile = np.arange(self.tiles.count), np.zeros(self.tiles.count)
        for chunk in chunks(len(tiles), 100):
            by_tile[chunk] = self.quadrature(tiles[chunk], None, self.tiles.order).weights.sum(
                axis=1
            )
        return np.bincount(self.cells.of_tile, by_tile, self.cells.count)

    def points(self, tiles: NDArray, at: NDArray, facets: NDArray | None = None) -> Points:
        """Map reference points, common to some tiles or one set for each, and maybe on a facet."""
        return self._points(tiles, facets, at, self.tiles.map(tiles, at)[0])

    def quadrature(self, tiles: NDArray, facets: NDArray | None, degree: int) -> Quadrature:
        """A rule for polynomials of a physical degree, in some tiles or on one facet of each."""
        geometry = self.tiles
        at, weights = self.reference_rule(facets is not None, degree)
        if facets is None:
            offsets, jacobians = geometry.map(tiles, at[0])
            weights = self._swept(tiles, offsets, weights * abs(determinants(jacobians)))
            return Quadrature(self._points(tiles, None, at, offsets), weights, np.zeros(0))
        offsets = np.zeros((len(tiles), len(weights), geometry.dim))
        area = np.zeros_like(offsets)
        for facet in range(geometry.num_sides):
            if len(rows := np.flatnonzero(facets == facet)):
                offsets[rows], jacobians = geometry.map(tiles[rows], at[facet])
                area[rows] = geometry.area_vectors(tiles[rows], facet, jacobians)
        size = np.linalg.norm(area, axis=-1)
        weights = self._swept(tiles, offsets, weights * size)
        points = self._points(tiles, facets, at[facets], offsets)
        return Quadrature(points, weights, area / size[..., None])

    def whole_rule(self, shapes: NDArray, sides: NDArray | None, degree: int) -> Quadrature:
        """A rule for some whole shapes, or for one whole side of each."""
        cells, examples = self.cells, self.examples[shapes]
        if not cells.is_grouped:
            return self.quadrature(examples, sides, degree)
        if sides is None:
            members, is_real = cells.tiles_of.table(examples)
            parts = self.quadrature(members.ravel(), None, degree)
        else:
            members, is_real = cells.facets_of.table(examples * cells.num_sides + sides)
            parts = self.quadrature(*np.divmod(members.ravel(), self.tiles.num_sides), degree)

        def joined(array: NDArray) -> NDArray:
            return array.reshape(len(shapes), -1, *array.shape[2:])

        at, offsets = joined(parts.points.reference), joined(parts.points.offsets)
        points = Points(
            shapes,
            sides,
            members if sides is None else members // self.tiles.num_sides,
            at,
            offsets,
        )
        normals = parts.normals if sides is None else joined(parts.normals)
        return Quadrature(points, joined(parts.weights * is_real.reshape(-1, 1)), normals)

    def rule_degree(self, on_sides: bool, degree: int) -> int:
        """The degree in reference coordinates that keeps the divergence theorem exact."""
        tiles = self.tiles
        degree += tiles.revolution is not None
        if tiles.affine:
            return degree
        is_box = reference.is_box(tiles.facet_type if on_sides else tiles.type)
        return degree + tiles.order - 1 + (tiles.dim - 1 - on_sides) * is_box

    def reference_rule(self, on_sides: bool, degree: int) -> tuple[NDArray, NDArray]:
        """The reference points, for a tile or for each of its facets, and their weights."""
        tiles = self.tiles
        cell_type = tiles.facet_type if on_sides else tiles.type
        points, weights = reference.rule(cell_type, self.rule_degree(on_sides, degree))
        if not on_sides:
            return points[None], weights
        starts, axes = reference.facet_maps(tiles.type)
        return starts[:, None] + points @ axes, weights

    def _swept(self, tiles: NDArray, offsets: NDArray, weights: NDArray) -> NDArray:
        if (revolution := self.tiles.revolution) is None:
            return weights
        radii = self.tiles.origin[tiles, 1:] + offsets[..., 1]
        return weights * revolution.circumferences(tiles, radii)

    def _points(
        self, tiles: NDArray, facets: NDArray | None, at: NDArray, offsets: NDArray
    ) -> Points:
        cells, owners = self.cells, self.cells.of_tile[tiles]
        if cells.is_grouped:
            offsets += (self.tiles.origin[tiles] - cells.origin[owners])[:, None]
        sides = None if facets is None else cells.side_of[tiles, facets]
        return Points(
            self.of_cell[owners], sides, tiles[:, None], np.broadcast_to(at, offsets.shape), offsets
        )
