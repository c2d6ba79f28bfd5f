"""Values at points."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from numpy.typing import ArrayLike, NDArray

from ..collective import rounding, shared_errors, total
from ..spaces.hybrid import View
from ..spaces.layout import Field
from ..spaces.reference import is_box
from ..spaces.tiles import Tiles

_BULGE = 0.05
"""How far a curved cell may reach out of the box around its nodes, over its diameter."""

_NEAR_CURVED, _NEAR_STRAIGHT, _TIE = 1e-3, 1e-8, 1e-9
"""Over a cell's diameter: how far outside the mesh a point may lie, for a curved wall is only
approximated, and how much farther from one cell than from another while it counts for both."""


class Probe:
    """Evaluates cell unknowns. A point that several cells share gets the mean of their values."""

    def __init__(self, tiles: Tiles) -> None:
        """Nothing is searched yet."""
        self._tiles = tiles

    def __call__(self, points: ArrayLike, fields: list[Field], local: NDArray) -> list[NDArray]:
        """Each field at each point, on all ranks. Collective."""
        x = self._checked(points)
        rows, tiles, at = self._locate(x)
        shapes = fields[0].space.shapes
        cells = shapes.cells.of_tile[tiles]
        distinct = np.unique(rows * shapes.cells.count + cells, return_index=True)[1]
        rows, cells = rows[distinct], cells[distinct]
        located = shapes.points(tiles[distinct], at[distinct, None])
        counts = total(self._tiles.comm, np.bincount(rows, minlength=len(x)))
        results = []
        for field in fields:
            sums = np.zeros((len(x), len(field.dofs)))
            if len(rows):
                basis = field.space.table(View.CELL, located)
                np.add.at(sums, rows, (basis * local[cells][:, field.cell_dofs]).sum(axis=2))
            means = total(self._tiles.comm, sums) / counts[:, None]
            results.append(means.reshape(len(x), *field.shape))
        return results

    def _checked(self, points: ArrayLike) -> NDArray:
        comm, dim = self._tiles.comm, self._tiles.dim
        with shared_errors(comm):
            given = np.asarray(points, dtype=float)
            given = given.reshape(0, dim) if given.size == 0 else np.atleast_2d(given)
            if given.ndim != 2 or given.shape[1] not in (dim, 3) or not np.isfinite(given).all():
                raise ValueError(
                    f"points must be finite, with shape (n, {dim}) or (n, 3). Got {given.shape}."
                )
        first = comm.bcast(given)
        with shared_errors(comm):
            if not np.array_equal(first, given):
                raise ValueError("points must be the same on all ranks.")
        return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))

    @cached_property
    def _rounding(self) -> float:
        """Far from the origin, this can exceed any tolerance that is relative to a cell."""
        return self._tiles.comm.allreduce(rounding(self._tiles.vertices), MPI.MAX)

    @cached_property
    def _tree(self) -> geometry.BoundingBoxTree:
        tiles = self._tiles
        padding = (_BULGE if tiles.order > 1 else _NEAR_STRAIGHT) * tiles.diameter.max(initial=0)
        padding += self._rounding
        owned = np.arange(tiles.count, dtype=np.int32)
        return geometry.bb_tree(tiles.mesh, tiles.dim, padding=padding, entities=owned)

    def _locate(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Pairs of a point and a cell that holds it, and the reference coordinates."""
        tiles = self._tiles
        candidates = geometry.compute_collisions_points(self._tree, x)
        rows, found = np.repeat(np.arange(len(x)), np.diff(candidates.offsets)), candidates.array
        target = x[rows, : tiles.dim] - tiles.origin[found]
        nodes, margin = tiles.nodes, _BULGE * tiles.diameter[:, None]
        lowest, highest = nodes.min(axis=1) - margin, nodes.max(axis=1) + margin
        near = ((lowest[found] <= target) & (target <= highest[found])).all(axis=1)
        rows, found = rows[near], found[near]
        at = self._pull_back(found, target[near])
        # Its distance from the cell is measured in space, for the cell may be very thin.
        inside = np.clip(at, 0, 1)
        if not is_box(tiles.type):
            inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
        miss = target[near] - tiles.map(found, inside[:, None])[0][:, 0]
        distance = np.maximum(np.linalg.norm(miss, axis=1) - self._rounding, 0)
        outside = distance / tiles.diameter[found]

        nearest = np.full(len(x), np.inf)
        np.minimum.at(nearest, rows, outside)
        tiles.comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        if (lost := nearest > (_NEAR_CURVED if tiles.order > 1 else _NEAR_STRAIGHT)).any():
            example = tuple(x[lost][0, : 3 if x[lost][0, 2] else tiles.dim].tolist())
            raise ValueError(f"{lost.sum()} of the points lie outside the mesh, such as {example}.")
        kept = outside <= nearest[rows] + _TIE
        return rows[kept], found[kept], at[kept]

    def _pull_back(self, found: NDArray, target: NDArray) -> NDArray:
        """Reference coordinates, kept near each cell."""
        tiles = self._tiles
        at = np.tile(tiles.reference_vertices.mean(axis=0), (len(found), 1))
        moving = np.arange(len(found))
        for _ in range(12):
            offsets, jacobians = tiles.map(found[moving], at[moving, None])
            miss = target[moving] - offsets[:, 0]
            regular = np.linalg.det(jacobians[:, 0]) != 0
            moving, before = moving[regular], at[moving[regular]]
            step = np.linalg.solve(jacobians[regular, 0], miss[regular, :, None])[..., 0]
            at[moving] = np.clip(before + step, -0.1, 1.1)
            moving = moving[abs(at[moving] - before).max(axis=1) > 1e-12]
            if not len(moving):
                break
        return at
