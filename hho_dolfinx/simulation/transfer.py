"""The fields of one flow as values on the mesh of another."""

import numpy as np
from numpy.typing import NDArray

from ..assembly.regions import Region
from ..assembly.values import Foreign
from ..common.collective import Exchange, refuse_any
from ..common.ragged import multiply
from ..mesh.point_search import TIE
from ..spaces.dofmap import Field
from .state import State

_ON_MESH, _GAP = 1e-8, 0.15
"""Over a cell's diameter: round-off, and the gap between two meshes of one curved wall."""

_BATCH = 2**17
"""So many points are sent at a time."""


class Transferred(Foreign):
    """A field in another flow's present state: its reconstruction, or the pressure as it is."""

    def __init__(self, source: State, field: Field) -> None:
        """Take a copy. Collective."""
        self._probe, self._comm, self._shape = source.probe, source.comm, field.shape
        space = field.space
        self._degree, self._polynomials = space.cell_degree, source.local()[:, field.cell_dofs]
        if field.evolves:
            self._degree, own = space.facet_degree + 1, source.local()[:, field.dofs]
            self._polynomials = multiply(space.reconstruction, space.shapes.of_cell, own)
        self._bounds = self._comm.allgather(self._probe.tree.bounds)

    def evaluate(self, region: Region) -> NDArray:
        """Its values at a region's points, or an error where it has none. Collective."""
        x = region.x.reshape(len(region.x), -1).T
        values = np.full((len(x), self._polynomials.shape[1]), np.nan)
        for reach in (_ON_MESH, _GAP):
            lost = np.flatnonzero(np.isnan(values[:, 0]))
            count = int(self._comm.allreduce(len(lost), max)) // _BATCH + 1
            for rows in (lost[i * _BATCH : (i + 1) * _BATCH] for i in range(count)):
                values[rows] = self._ask(x[rows], reach)
        refuse_any(
            region.shapes.tiles.comm,
            x[np.isnan(values[:, 0])],
            "The other flow does not cover this mesh: it has no value at {point}.",
        )
        return values.T.reshape(*self._shape, len(region), region.num_points)

    def _ask(self, x: NDArray, reach: float) -> NDArray:
        """Send each point to the ranks that may hold it."""
        dim, probe = x.shape[1], self._probe
        near: list = [
            ((x >= box[:dim] - _GAP * box[-1]) & (x <= box[dim:-1] + _GAP * box[-1])).all(axis=1)
            for box in self._bounds
        ]
        ranks, rows = np.nonzero(np.array(near))
        exchange = Exchange(self._comm, ranks)
        located = probe.locate(exchange.send(x[rows]), reach, self._degree, lambda own: own)
        sums = probe.sums(located, [self._polynomials[located.cells]])
        counts = np.bincount(located.rows, minlength=len(sums))
        answers = exchange.reply(np.column_stack([located.distances, counts, sums]))
        least = np.full(len(x), np.inf)
        np.minimum.at(least, rows, answers[:, 0])
        answers[answers[:, 0] > least[rows] + TIE] = 0
        counts, *totals = (np.bincount(rows, column, len(x)) for column in answers.T[1:])
        return np.transpose(totals / np.where(counts, counts, np.nan))
