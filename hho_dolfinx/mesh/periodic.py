"""Pair two parts of the boundary that differ by a translation or a rotation."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import refuse_any, rounding, total
from . import reference
from .cells import Cells
from .motions import Motion, rotations
from .tiles import Tiles

_DIGITS = 2e-5
"""Partners may be apart by this part of their coordinates, as in a file with six digits."""

_MOST = 1e-2
"""But by no more than this part of their size."""

_EXACT = 1e-7
"""Partners that are apart by less of their size are left where they are."""

_GRADING = 1e-8
"""So are those within this part of the whole side, as Gmsh places them on a graded curve."""


class _Part(NamedTuple):
    """The sides of a part, and the distinct vertices of each, from all ranks."""

    centres: NDArray
    sizes: NDArray
    corners: NDArray
    corner_numbers: NDArray
    corner_counts: NDArray


class _Match(NamedTuple):
    """The nearest side and vertex for each of a part, and how far each side is from its own."""

    sides: NDArray
    corners: NDArray
    gaps: NDArray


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


def _nearest(points: NDArray, among: NDArray) -> tuple[NDArray, NDArray]:
    from scipy.spatial import KDTree  # slow to import, and only periodic meshes need it

    return KDTree(among).query(points)


def _match(part: _Part, other: _Part, motion: Motion) -> _Match:
    gaps, sides = _nearest(motion(part.centres), other.centres)
    corner_gaps, corners = _nearest(motion(part.corners), other.corners)
    starts = np.cumsum(part.corner_counts) - part.corner_counts
    return _Match(sides, corners, np.maximum(gaps, np.maximum.reduceat(corner_gaps, starts)))


def _facing(tiles: Tiles, mask: NDArray) -> NDArray:
    """About the integral of the outward normal over some facets. Collective."""
    starts, axes = reference.facet_maps(tiles.type)
    middle, sums = reference.rule(tiles.facet_type, 1)[0], np.zeros(tiles.dim)
    for facet in range(tiles.num_sides):
        if len(owners := np.flatnonzero(mask[:, facet])):
            jacobians = tiles.map(owners, starts[facet] + middle @ axes[facet])[1]
            sums += tiles.area_vectors(owners, facet, jacobians).sum(axis=(0, 1))
    return total(tiles.comm, sums)


class Gluing:
    """One pair of periodic parts.

    Attributes:
        originals, copies: The sides of the first part, and of the second.
        facets: The facets of tiles that make up both.
        motion: It takes the first part to the second.
        links: The pairs of DOLFINx's global vertex numbers that it joins, from all ranks.
    """

    def __init__(self, cells: Cells, originals: NDArray, copies: NDArray) -> None:
        """Find the partners of two masks of the tiles' facets, or refuse. Collective."""
        self._comm, self._tiles, self._masks = cells.comm, cells.tiles, (originals, copies)
        self.facets = originals | copies
        self.originals, self.copies = cells.sides_in(originals), cells.sides_in(copies)
        here, there = _gather(cells, self.originals), _gather(cells, self.copies)
        every = np.vstack([here.corners, there.corners])
        self._noise = 2 * rounding(every) + _GRADING * np.ptp(every, axis=0).max()
        self._tolerance = _DIGITS * abs(every).max()
        self.motion = self._find_motion(here, there)
        sides, corners, gaps = _match(there, here, self.motion.inverse)
        self._is_exact = (gaps <= _EXACT * there.sizes + self._noise).all()
        last = self._comm.scan(int(self.copies.sum()))
        self._partners = sides[last - self.copies.sum() : last]
        self.links = np.column_stack([there.corner_numbers, here.corner_numbers[corners]])

    def align(self) -> None:
        """Make the copies exact images of their originals, in place and in order. Collective."""
        tiles, motion = self._tiles, self.motion
        if not self._is_exact:  # or the level of the pressure would push on the difference
            (known, x), (numbers, places) = (tiles.nodes_on(mask) for mask in self._masks)
            gaps, nearest = _nearest(places, images := motion(x))
            places = np.where(gaps[:, None] <= self._tolerance, images[nearest], places)
            is_shared = np.isin(numbers, known)
            places[is_shared] = motion.onto_axis(places[is_shared])
            tiles.relocate(numbers, places)
        if motion.is_turn:
            tiles.turn(self._masks[1], motion.turn)

    def copy(self, by_side: NDArray) -> None:
        """Give the copies the values of their originals. Collective."""
        originals = np.concatenate(self._comm.allgather(by_side[self.originals]))
        by_side[self.copies] = originals[self._partners]

    def keep_larger(self, by_side: NDArray) -> None:
        """Give both partners the larger of their values. Collective."""
        values = np.concatenate(self._comm.allgather(by_side[self.originals]))
        np.maximum.at(values, self._partners, by_side[self.copies])
        self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        last = self._comm.scan(count := int(self.originals.sum()))
        by_side[self.originals] = values[last - count : last]
        by_side[self.copies] = values[self._partners]

    def _find_motion(self, here: _Part, there: _Part) -> Motion:
        least = np.vstack([here.centres, there.centres])
        normals = [_facing(self._tiles, mask) for mask in self._masks]
        for motion in self._candidates(here, there):
            if motion.turn @ normals[0] @ normals[1] > 0:  # the fluid would be on one side only
                continue
            ways = (here, there, motion), (there, here, motion.inverse)
            lonely = np.vstack([way[0].centres[self._misfits(*way)] for way in ways])
            if not len(lonely):
                return motion
            least = min(least, lonely, key=len)
        refuse_any(
            self._comm,
            least[self._comm.rank :: self._comm.size],
            "The periodic sides do not match: {count} facets have no partner, such as the one at "
            "{point}. A translation or a rotation must take the facets of one to the other.",
        )
        raise AssertionError

    def _candidates(self, here: _Part, there: _Part) -> Iterator[Motion]:
        # The middle of the bounding box gives the translation even if some facets do not match.
        ends = [part.corners.min(axis=0) + part.corners.max(axis=0) for part in (here, there)]
        yield Motion.translation((ends[1] - ends[0]) / 2)
        if not self._tiles.revolution:
            for rough in rotations(here.corners, there.corners, self._tolerance + self._noise):
                partners = _nearest(rough(here.corners), there.corners)[1]
                yield Motion.fitted(here.corners, there.corners[partners])

    def _misfits(self, part: _Part, other: _Part, motion: Motion) -> NDArray:
        allowed = np.minimum(self._tolerance, _MOST * part.sizes) + self._noise
        return _match(part, other, motion).gaps > allowed
