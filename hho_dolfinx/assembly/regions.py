"""Sets of tiles or of their facets with a quadrature rule, and the tables of bases on them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.native import aligned_zeros, pad, padded
from ..common.ragged import chunks, multiply
from ..mesh.reference import Derivative
from ..spaces.compression import compressed_rule, compressed_size
from ..spaces.hybrid import HybridSpace, View
from ..spaces.shapes import Quadrature, Shapes


class Region:
    """Some tiles or facets of tiles, its *entities*, ordered by cell and side.

    Entities of the same shape share a *row* of the quadrature rule and of each table.

    Attributes:
        tiles, facets: The tile of each entity, and its facet or else 0.
        cells, sides: The cell of each entity, and its side or else 0.
        examples: An entity of each row.
        memos: What values have prepared for it, which so goes when it does.
    """

    def __init__(self, shapes: Shapes, mask: NDArray, degree: int) -> None:
        """Take the tiles of a mask with one axis, or the facets of one with two."""
        self.shapes, self.degree, self.on_sides = shapes, degree, mask.ndim == 2
        self.mask = mask
        cells, per_tile = shapes.cells, shapes.tiles.num_sides
        tiles, facets = np.nonzero(mask if self.on_sides else mask[:, None])
        sides = cells.side_of[tiles, facets] if self.on_sides else facets
        wholes = cells.of_tile[tiles] * cells.num_sides + sides
        order = np.argsort(wholes, kind="stable")
        self.tiles, self.facets = tiles[order], facets[order]
        self.cells, self.sides = cells.of_tile[self.tiles], sides[order].astype(np.int32)
        self.starts = np.searchsorted(self.cells, np.arange(cells.count + 1)).astype(np.int32)
        self._firsts = np.flatnonzero(np.diff(wholes[order], prepend=-1))

        self.examples = rows = np.arange(len(self))
        if not cells.is_grouped:
            twins = shapes.twins[self.tiles]
            self.examples, rows = np.unique(twins * per_tile + self.facets, True, True)[1:]
        self.rows = rows.astype(np.int32)
        self._tables: dict[tuple, dict[Derivative, NDArray]] = {}
        self.memos: dict[object, Any] = {}
        self._compressed: dict[int, Region] = {}

    def __len__(self) -> int:
        """The number of entities."""
        return len(self.cells)

    @cached_property
    def rule(self) -> Quadrature:
        """The quadrature rule, with a row for each example."""
        facets = self.facets[self.examples] if self.on_sides else None
        return self.shapes.quadrature(
            self.shapes.twins[self.tiles[self.examples]], facets, self.degree
        )

    @cached_property
    def reference_points(self) -> NDArray:
        """The rule's points in the reference cell, for each of its facets or else once."""
        return self.shapes.reference_rule(self.on_sides, self.degree)[0]

    @cached_property
    def num_points(self) -> int:
        """The number of points of each entity."""
        return self.rule.weights.shape[1]

    @cached_property
    def padded_weights(self) -> NDArray:
        """The weights of each row, for the cell loop."""
        return pad(self.rule.weights)

    def for_polynomials(self, degree: float) -> "Region":
        """A region that gives polynomials of a degree the same integrals, maybe at fewer points."""
        shapes, cells = self.shapes, self.shapes.cells
        if self.on_sides or not cells.is_grouped or degree > self.degree:
            return self
        exactness, each = int(degree), len(shapes.reference_rule(False, self.degree)[1])
        is_fewer = compressed_size(shapes, self.cells, self.degree, exactness) < len(self) * each
        if not is_fewer or (cells.whole(self.mask) != self.mask).any():
            return self
        if exactness not in self._compressed:
            self._compressed[exactness] = _WholeCells(self, exactness)
        return self._compressed[exactness]

    @cached_property
    def x(self) -> NDArray:
        """The coordinates, of shape ``(dim, entities, points)``."""
        origins = self.shapes.cells.origin[self.cells, None]
        return np.ascontiguousarray(
            np.moveaxis(origins + self.rule.points.offsets[self.rows], 2, 0)
        )

    @property
    def normals(self) -> NDArray:
        """The outward normals, of shape ``(components of a velocity, entities, points)``."""
        normals, tiles = np.moveaxis(self.rule.normals[self.rows], 2, 0), self.shapes.tiles
        return normals if tiles.components == tiles.dim else np.vstack([normals, 0 * normals[:1]])

    @property
    def weights(self) -> NDArray:
        """The weights, of shape ``(entities, points)``."""
        return self.rule.weights[self.rows]

    @property
    def wholes(self) -> tuple[NDArray, NDArray]:
        """The distinct cells and sides that the entities make up."""
        return self.cells[self._firsts], self.sides[self._firsts]

    def summed(self, by_entity: NDArray) -> NDArray:
        """The sum over the entities of each of ``wholes``."""
        if len(self._firsts) == len(self):
            return by_entity
        return np.add.reduceat(by_entity, self._firsts)

    def completed(self, by_row: NDArray) -> NDArray:
        """For each row, the sum over the whole cell or side that it is a part of."""
        if len(self._firsts) == len(self):
            return by_row
        return self.summed(by_row).repeat(np.diff(self._firsts, append=len(self)), axis=0)

    def projector(self, space: HybridSpace, view: View) -> NDArray:
        """For each row, the map from values at its points to its share of their L² projection."""
        basis = space.table(view, self.rule.points)
        weighted = basis.mT * self.rule.weights[:, None]
        return np.linalg.solve(space.filled(self.completed(weighted @ basis)), weighted)

    def project(self, space: HybridSpace, view: View, values: NDArray) -> NDArray:
        """From ``(entities, components, points)`` to ``(wholes, components, unknowns)``."""
        return self.summed(multiply(self.projector(space, view), self.rows, values))

    def table(
        self, space: HybridSpace, view: View, derivative: Derivative = (), direction: int = 0
    ) -> NDArray:
        """``space.table`` at the points of each row, padded for the cell loop."""
        view = View.CELL if view is View.RATE else view
        owner = space.cell_degree if view is View.CELL else space
        known = self._tables.setdefault((owner, view, direction), {})
        if derivative not in known:
            gradient = [(axis,) for axis in range(self.shapes.cells.dim)]
            wanted = gradient if derivative in gradient else [derivative]  # forms take it whole
            known.update(zip(wanted, self._tabulate(space, view, wanted, direction), strict=True))
        return known[derivative]

    def _tabulate(
        self, space: HybridSpace, view: View, derivatives: Sequence[Derivative], direction: int
    ) -> NDArray:
        points, size = self.rule.points, space.support(view)[2]
        tables = aligned_zeros(len(derivatives), len(points), self.num_points, padded(size))
        for rows in chunks(len(points), 4 * self.num_points * padded(size)):
            parts = space.tables(view, points[rows], derivatives, direction)
            for table, part in zip(tables, parts, strict=True):
                table[rows, :, :size] = part
        return tables


class _WholeCells(Region):
    """A region with a compressed rule, in which some tiles stand for their whole cells."""

    def __init__(self, region: Region, exactness: int) -> None:
        stays = region.mask & np.isin(region.shapes.cells.of_tile, region.shapes.straightened)
        stays[region.tiles[region._firsts]] = True
        super().__init__(region.shapes, stays, region.degree)
        self.mask = region.mask
        self.rule = compressed_rule(self.shapes, self.tiles, self.degree, exactness)


class Nodes(Region):
    """All tiles, with some reference points in place of a rule."""

    def __init__(self, shapes: Shapes, at: NDArray) -> None:
        """Their weights are 1."""
        super().__init__(shapes, np.ones(shapes.tiles.count, dtype=bool), 0)
        points = shapes.points(shapes.twins[self.tiles[self.examples]], at)
        self.reference_points = at[None]
        self.rule = Quadrature(points, np.ones((len(points), len(at))), np.zeros(0))


class Regions:
    """Hands out regions, so that terms over the same entities share their tables."""

    def __init__(self, shapes: Shapes) -> None:
        """Start with none."""
        self.shapes = shapes
        self._regions: dict[tuple, Region] = {}

    def __call__(self, mask: NDArray, degree: int) -> Region:
        """The region of a mask, with a rule for a polynomial degree."""
        key = (mask.ndim, np.packbits(mask).tobytes(), degree)
        if key not in self._regions:
            self._regions[key] = Region(self.shapes, mask, degree)
        return self._regions[key]
