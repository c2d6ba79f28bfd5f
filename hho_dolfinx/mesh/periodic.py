"""Pair two parts of the boundary that differ by a translation."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import refuse_any, rounding
from .cells import Cells

_MISMATCH = 1e-7
"""How far partners may be apart, over their size."""

_DIGITS = 1e-11
"""Thin facets match only to this part of the translation, as mesh generators place them."""

_GRADING = 1e-8
"""Gmsh grades a curve by a quadrature, which places nodes only to this part of its length."""


class _Part(NamedTuple):
    """The sides of a part, and the distinct vertices of each, from all ranks."""

    centres: NDArray
    sizes: NDArray
    corners: NDArray
    corner_numbers: NDArray
    corner_counts: NDArray


def _gather(cells: Cells, sides: NDArray) -> _Part:
    tiles, count = cells.tiles, int(sides.sum())
    members = cells.facets_of.table(np.flatnonzero(sides))[0]
    owners, facets = np.divmod(members, tiles.num_sides)
    at = owners[..., None], tiles.side_vertices[owners, facets]
    local = tiles.vertex_numbers[at]
    side = np.broadcast_to(np.arange(count)[:, None, None], local.shape).ravel()
    distinct = np.unique(np.column_stack([side, local.ravel()]), axis=0, return_index=True)[1]
    corners, side = tiles.vertices[at].reshape(-1, cells.dim)[distinct], side[distinct]
    counts = np.bincount(side, minlength=count)
    centres = np.transpose([np.bincount(side, x, count) / counts for x in corners.T])
    numbers = tiles.mesh.topology.index_map(0).local_to_global(local.ravel()[distinct])
    own = centres, cells.side_diameters[sides], corners, numbers, counts
    return _Part(*(np.concatenate(cells.comm.allgather(array)) for array in own))


def _partners(part: _Part, other: _Part, shift: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The nearest side and vertex of ``other`` for each of ``part``, and the sides that misfit."""
    from scipy.spatial import KDTree  # slow to import, and only periodic meshes need it

    gaps, sides = KDTree(other.centres - shift).query(part.centres)
    corner_gaps, corners = KDTree(other.corners - shift).query(part.corners)
    starts = np.cumsum(part.corner_counts) - part.corner_counts
    gaps = np.maximum(gaps, np.maximum.reduceat(corner_gaps, starts))
    noise = _DIGITS * abs(shift).max() + rounding(part.corners) + rounding(other.corners)
    noise += _GRADING * np.ptp(part.corners, axis=0).max()
    return sides, corners, gaps > _MISMATCH * part.sizes + noise


class Gluing:
    """One pair of periodic parts.

    Attributes:
        copies: The sides of the second part.
        shift: The translation from the first part to the second.
        links: The pairs of DOLFINx's global vertex numbers that are glued, from all ranks.
    """

    def __init__(self, cells: Cells, originals: NDArray, copies: NDArray) -> None:
        """Find the partners of two masks of the tiles' facets, or refuse. Collective."""
        self._comm = comm = cells.comm
        self._originals, self.copies = cells.sides_in(originals), cells.sides_in(copies)
        here, there = _gather(cells, self._originals), _gather(cells, self.copies)
        # The middle of the bounding box gives the translation even if some facets do not match.
        ends = [part.corners.min(axis=0) + part.corners.max(axis=0) for part in (here, there)]
        self.shift = shift = (ends[1] - ends[0]) / 2
        sides, corners, is_lonely = _partners(there, here, -shift)
        lonely = [there.centres[is_lonely], here.centres[_partners(here, there, shift)[2]]]
        refuse_any(
            comm,
            np.vstack(lonely)[comm.rank :: comm.size],
            "The periodic sides do not match: {count} facets have no partner, such as the one at "
            "{point}. One side must be a translate of the other, facet for facet.",
        )
        last = comm.scan(int(self.copies.sum()))
        self._partners = sides[last - self.copies.sum() : last]
        self.links = np.column_stack([there.corner_numbers, here.corner_numbers[corners]])

    def copy(self, by_side: NDArray) -> None:
        """Give the copies the values of their originals. Collective."""
        originals = np.concatenate(self._comm.allgather(by_side[self._originals]))
        by_side[self.copies] = originals[self._partners]

    def keep_larger(self, by_side: NDArray) -> None:
        """Give both partners the larger of their values. Collective."""
        values = np.concatenate(self._comm.allgather(by_side[self._originals]))
        np.maximum.at(values, self._partners, by_side[self.copies])
        self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        last = self._comm.scan(count := int(self._originals.sum()))
        by_side[self._originals] = values[last - count : last]
        by_side[self.copies] = values[self._partners]
