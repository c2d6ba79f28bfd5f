"""How far the bases of thin cells bend with them, and the lengths in their penalties.

A boundary layer is a function of the distance from the wall. In a cell that is thinner than its own
bulge, no low polynomial of x comes near that distance, but it is linear in the straightened cell.
Checkpoints hold coefficients in the bases that follow: changing them changes the file format.
"""

import numpy as np
from numpy.typing import NDArray

from ..common.collective import anywhere
from ..common.ragged import batches
from ..mesh.build.nodes import weights_at
from ..mesh.cells import Cells
from ..mesh.numbering import FacetNumbering
from ..mesh.straight_cells import placement, straightening

_THIN = 4.0
"""A facet's diameter over the cell's width, from which h changes. Fair cells have less."""

_CURVED = 0.005
"""A facet's bulge over that width. Less costs no accuracy, and may be the rounding of a file."""

_TWISTED = 0.25
"""The same for the twist of a hexahedron. Less may be distortion that follows no wall."""

_VETO = 2.0
"""Outvotes any share."""


def _ramp(ratios: NDArray, start: float) -> NDArray:
    """0 up to ``start`` and 1 from twice that, so that results are continuous in the geometry."""
    return np.clip(ratios / start - 1, 0, 1)


class ThinCells:
    """What thin cells do differently.

    Attributes:
        penalty_lengths: For each side, h_F or, if the cell is thin, its width across that side.
        is_straightened: The cells whose polynomials are not those of x.
        shifts: For each node of each tile, the variable of those polynomials less x.
        side_shares, unbend: The same for the polynomials of a side is the product of these.
        bending: For each cell, the share that it asks of its sides.
        changes_bases: Whether any cell of any rank is straightened.
    """

    def __init__(
        self, cells: Cells, numbering: FacetNumbering, side_shares: NDArray | None = None
    ) -> None:
        """Measure the cells. The shares of the sides may be given. Collective."""
        tiles, diameters = cells.tiles, cells.side_diameters
        unbend = untwist = np.broadcast_to(0.0, tiles.nodes.shape)
        if tiles.order > 1 or tiles.warped:
            unbend, untwist = straightening(cells)
        count = tiles.vertices.shape[1]
        flat = tiles.nodes[:, :count] + unbend[:, :count] + untwist[:, :count]  # if a node hangs
        flat += (tiles.origin - cells.origin[cells.of_tile])[:, None]
        normals = _normals(cells, flat)
        widths = _widths(cells, flat, normals)
        aspects = diameters / widths
        # Simplices gain next to nothing by their width, and flat ones would slow the multigrid.
        narrowing = _ramp(aspects, _THIN) * (cells.side_counts[:, None] > cells.dim + 1)
        self.penalty_lengths = diameters + narrowing * (widths - diameters)

        # Boxes and their simplices have aspects up to the dimension. A cell bends as a whole only
        # if a second side bulges too. With one, physical polynomials follow the wall better.
        thinness = _ramp(aspects.max(axis=1), cells.dim)
        bending, twisting = (
            thinness * _ramp(np.sort(_bulges(cells, part, normals) / widths)[:, -2], start)
            for part, start in ((unbend, _CURVED), (untwist, _TWISTED))
        )
        twisting = np.maximum(twisting, bending)
        self.is_straightened, self.bending = twisting > 0, bending.copy()
        self.changes_bases = side_shares is not None or anywhere(cells.comm, self.is_straightened)
        self.shifts = self.unbend = np.broadcast_to(0.0, tiles.nodes.shape)
        self.side_shares = np.zeros(cells.present.shape)
        if self.changes_bases:
            by_tile = cells.of_tile, None, None
            self.shifts = bending[by_tile] * unbend + twisting[by_tile] * untwist
            # A facet follows the more bent of its cells, but a polytope cannot straighten one.
            is_free = cells.corners[:, 0] < 0
            if cells.dim == 2:  # an edge that ends at a hanging node has a chord of its own
                chords = (
                    weights_at(tiles.type.name, 1, tiles.element.points) @ tiles.nodes[:, :count]
                )
                is_halved = is_free & (placement(cells).counts > 0)
                unbend[is_halved] = (chords - tiles.nodes)[is_halved]
                is_free &= ~is_halved
            if side_shares is None:
                bending[cells.of_tile[is_free]] = _VETO
                side_shares = numbering.largest(bending[:, None] + self.side_shares)
                side_shares[side_shares > (1 + _VETO) / 2] = 0
            self.side_shares, self.unbend = side_shares, unbend


def _normals(cells: Cells, vertices: NDArray) -> NDArray:
    """A unit normal of each side, were these the vertices of the tiles."""
    tiles = cells.tiles
    corners = vertices[np.arange(tiles.count)[:, None, None], tiles.side_vertices]
    corners = corners.reshape(-1, *corners.shape[2:])
    chords = corners[:, -1] - corners[:, 0]
    if cells.dim == 2:
        areas = chords[:, ::-1] * [1, -1]
    else:
        areas = np.cross(chords, corners[:, 2] - corners[:, 1])
    normals = areas[cells.leaders]
    if cells.is_grouped:
        owners, facets = np.nonzero(cells.side_of >= 0)
        sides = cells.of_tile[owners], cells.side_of[owners, facets]
        parts = areas[owners * tiles.num_sides + facets]
        parts *= np.sign((parts * normals[sides]).sum(axis=1, keepdims=True))
        normals[cells.present] = 0
        np.add.at(normals, sides, parts)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def _widths(cells: Cells, vertices: NDArray, normals: NDArray) -> NDArray:
    """The extent of each cell along the normal of each of its sides."""
    widths, each = np.zeros(cells.present.shape), vertices.shape[1] * cells.num_sides
    for batch in batches(cells.tiles_of.sizes, lambda count: count * each):
        own = vertices[cells.tiles_of.table(batch)[0]].reshape(len(batch), -1, cells.dim)
        widths[batch] = np.ptp(own @ normals[batch].mT, axis=1)
    return widths


def _bulges(cells: Cells, displacements: NDArray, normals: NDArray) -> NDArray:
    """How far the nodes of each side move along its normal, at most."""
    bulges = np.zeros(cells.present.shape)
    if not displacements.any():
        return bulges
    for facet, nodes in enumerate(cells.tiles.element.entity_closure_dofs[-2]):
        owners = np.flatnonzero(cells.side_of[:, facet] >= 0)
        sides = cells.of_tile[owners], cells.side_of[owners, facet]
        heights = displacements[owners[:, None], nodes] @ normals[sides][..., None]
        np.maximum.at(bulges, sides, abs(heights).max(axis=(1, 2)))
    return bulges
