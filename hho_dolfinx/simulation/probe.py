"""Values at points. A point that several cells share gets the mean of their values."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.collective import rounding, shared_errors, total
from ..common.ragged import chunks
from ..mesh.point_search import TIE, TileTree
from ..physics.discretisation import Discretisation
from ..spaces.dofmap import Field
from ..spaces.shapes import Points

_NEAR_CURVED, _NEAR_STRAIGHT = 1e-3, 1e-8
"""How far outside the mesh a point may lie, over a cell's diameter. A curved wall is not exact."""

_KEPT_SETS, _KEPT_POINTS = 8, 1000
"""A run probes the same few points at every step, so some small sets stay located."""


class Located(NamedTuple):
    """Points in the cells of one rank.

    Attributes:
        distances: For each point, that from the nearest cell, over its diameter.
        cells: The distinct cells.
        rows, places, table: For each pair of a point and a cell: the point's row, the cell's place
            in ``cells``, and the basis there.
    """

    distances: NDArray
    cells: NDArray
    rows: NDArray
    places: NDArray
    table: NDArray


class Probe:
    """Evaluates polynomials of the cells."""

    def __init__(self, discrete: Discretisation) -> None:
        """Nothing is searched yet."""
        self._discrete, self._tiles, self._comm = discrete, discrete.tiles, discrete.tiles.comm
        self._kept: dict[tuple, tuple[Located, NDArray]] = {}

    def __call__(
        self, points: ArrayLike, fields: Sequence[Field], x: NDArray, outside: str
    ) -> list[NDArray]:
        """Each field's cell unknown in a state at each point, on all ranks. Collective."""
        given = self._checked(points, outside)
        self._tiles.warn_if_moved()
        located, counts = self._find(given, max(field.space.cell_degree for field in fields))
        if outside == "raise" and not counts.all():
            example = given[counts == 0][0]
            shown = tuple(example[: 3 if example[2:].any() else self._tiles.dim].tolist())
            raise ValueError(
                f"{(counts == 0).sum()} of the points lie outside the mesh, such as {shown}. "
                'With outside="nan" they get NaN.'
            )
        of_cell, ends = (
            self._discrete.dofmap.of_cell[located.cells],
            np.cumsum([len(f.dofs) for f in fields]),
        )
        sums = self.sums(located, [x[of_cell[:, field.cell_dofs]] for field in fields])
        if self._tiles.has_solid and not any(field.enters_solids for field in fields):
            is_fluid = ~self._discrete.cells.solid[located.cells][located.places]
            wet = total(self._comm, np.bincount(located.rows, is_fluid, len(given)))
            counts = np.where(wet, wet, counts)  # on the interface, the fluid's value
        means = total(self._comm, sums) / np.where(counts, counts, np.nan)[:, None]
        parts = zip(fields, np.split(means, ends[:-1], axis=1), strict=True)
        return [part.reshape(len(given), *field.shape) for field, part in parts]

    @cached_property
    def tree(self) -> TileTree:
        """That of this rank's tiles. Collective at first."""
        # Far from the origin, this can exceed any tolerance that is relative to a cell.
        error = self._comm.allreduce(rounding(self._tiles.vertices), MPI.MAX)
        return TileTree(self._tiles, self._discrete.compiler, error)

    def locate(
        self, x: NDArray, reach: float, degree: int, nearest: Callable[[NDArray], NDArray]
    ) -> Located:
        """Search this rank. ``nearest`` turns its distances into the least of all ranks."""
        shapes, hits = self._discrete.shapes, self.tree(x, reach)
        distances, cells = nearest(hits.distances), shapes.cells.of_tile[hits.tiles]
        kept = np.flatnonzero(hits.distances[hits.rows] <= distances[hits.rows] + TIE)
        if shapes.cells.is_grouped:
            kept = kept[np.unique(hits.rows[kept] * shapes.count + cells[kept], True)[1]]
        offsets = hits.offsets[kept] + (
            self._tiles.origin[hits.tiles[kept]] - shapes.cells.origin[cells[kept]]
        )
        where = hits.tiles[kept, None], hits.reference[kept, None], offsets[:, None]
        points = Points(shapes.of_cell[cells[kept]], None, *where)
        table = self._discrete.basis.uncorrected(points, degree)[:, 0]
        distinct, places = np.unique(cells[kept], return_inverse=True)
        return Located(distances, distinct, hits.rows[kept], places, table)

    def sums(self, located: Located, polynomials: Sequence[NDArray]) -> NDArray:
        """A column for each component of some ``(cells, components, coefficients)``."""
        discrete, width = self._discrete, located.table.shape[1]
        joined, first = (
            np.zeros((len(located.cells), sum(p.shape[1] for p in polynomials), width)),
            0,
        )
        for each in polynomials:
            joined[:, first : (first := first + each.shape[1]), : each.shape[2]] = each
        joined = discrete.basis.folded(discrete.shapes.of_cell[located.cells], joined)
        values = np.empty((len(located.rows), first))
        for chunk in chunks(len(values), 16 * first * width):
            values[chunk] = np.einsum(
                "pci,pi->pc", joined[located.places[chunk]], located.table[chunk]
            )
        count = len(located.distances)
        return np.transpose([np.bincount(located.rows, column, count) for column in values.T])

    def _find(self, given: NDArray, degree: int) -> tuple[Located, NDArray]:
        """The points on this rank, and how many cells of all ranks hold each."""
        is_few, dim = len(given) <= _KEPT_POINTS, self._tiles.dim
        key = is_few and given.tobytes(), given.shape, degree, self._discrete.basis
        if key in self._kept:
            return self._kept[key]

        def nearest(own: NDArray) -> NDArray:
            self._comm.Allreduce(own, least := np.empty_like(own), MPI.MIN)
            return least

        reach = _NEAR_CURVED if self._tiles.order > 1 else _NEAR_STRAIGHT
        is_in_plane = abs(given[:, dim:]).sum(axis=1, keepdims=True) <= reach * self._tiles.length
        located = self.locate(np.where(is_in_plane, given[:, :dim], np.nan), reach, degree, nearest)
        found = located, total(self._comm, np.bincount(located.rows, minlength=len(given)))
        if is_few:
            self._kept = dict([*self._kept.items(), (key, found)][-_KEPT_SETS:])
        return found

    def _checked(self, points: ArrayLike, outside: str) -> NDArray:
        comm, dim = self._comm, self._tiles.dim
        if outside not in ("raise", "nan"):
            raise ValueError(f'outside must be "raise" or "nan", not {outside!r}.')
        with shared_errors(comm):
            given = np.asarray(points, dtype=float)
            given = given.reshape(0, dim) if given.size == 0 else np.atleast_2d(given)
            if given.ndim != 2 or given.shape[1] not in (dim, 3) or not np.isfinite(given).all():
                raise ValueError(
                    f"points must be finite, with shape (n, {dim}) or (n, 3). Got {given.shape}."
                )
        if comm.size > 1 and comm.allreduce(not np.array_equal(comm.bcast(given), given)):
            raise ValueError("points must be the same on all ranks.")
        return given
