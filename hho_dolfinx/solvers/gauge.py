"""Levels of fields that the equations determine only up to a constant."""

import numpy as np
from numpy.typing import NDArray

from ..collective import total
from ..spaces.layout import Field, Layout


class Gauge:
    """Gives a scalar field zero mean on some pieces of the mesh.

    The multiplier of each constraint acts as a uniform source in the field's equation.

    Attributes:
        count: The number of these pieces.
        cells, facets: The positions in the state of the mean values on their cells and facets.
        cell_pieces, facet_pieces: The piece of each of those.
        shares: Each cell's share of the volume of its piece.
        pins: One of ``facets`` for each piece, on one of the ranks.
        pin_pieces: The piece of each pin.
        unknown_pieces: The piece of every unknown of the state, if there are several.
    """

    def __init__(self, layout: Layout, field: Field, pieces: NDArray, count: int) -> None:
        """``pieces`` numbers the piece of each cell, or is -1 where it has a level. Collective."""
        self._comm, self.count, inside = layout.comm, count, pieces >= 0
        self.cells = layout.dofmap[inside, field.cell_dofs[0, 0]].astype(np.intp)
        self.cell_pieces = pieces[inside]
        volumes = layout.shapes.cells.volumes[inside]
        self.shares = volumes / self.sums(self.cell_pieces, volumes)[self.cell_pieces]

        of_unknown = np.full(layout.num_ghosted, -1)
        of_unknown[layout.dofmap] = pieces[:, None]
        of_unknown = of_unknown[: layout.num_owned]
        self.unknown_pieces = of_unknown if count > 1 else np.zeros(1, dtype=int)
        self.facets = np.flatnonzero((of_unknown >= 0) & layout.indicator(field.side_dofs[:, 0, 0]))
        self.facet_pieces = of_unknown[self.facets]
        present, first = np.unique(self.facet_pieces, return_index=True)
        is_present = self._comm.allgather(np.isin(np.arange(count), present))
        is_mine = np.argmax(is_present, axis=0)[present] == self._comm.rank
        self.pins, self.pin_pieces = self.facets[first[is_mine]], present[is_mine]

    def sums(self, pieces: NDArray, values: NDArray) -> NDArray:
        """The sum of some values over each piece. Collective."""
        return total(self._comm, np.bincount(pieces, values, self.count))

    def means(self, x: NDArray) -> NDArray:
        """The mean of a state on each piece. Collective."""
        return self.sums(self.cell_pieces, self.shares * x[self.cells])

    def centre(self, x: NDArray) -> None:
        """Give a state zero means. Collective."""
        means = self.means(x)
        x[self.cells] -= means[self.cell_pieces]
        x[self.facets] -= means[self.facet_pieces]

    def balanced(self, right_side: NDArray) -> NDArray:
        """A right side with the uniform source that makes its equations sum to zero. Collective."""
        net = self.sums(self.cell_pieces, right_side[self.cells])
        net += self.sums(self.facet_pieces, right_side[self.facets])
        result = right_side.copy()
        result[self.cells] -= self.shares * net[self.cell_pieces]
        return result

    def absorb(self, residual: NDArray) -> None:
        """Take the multipliers' part out of a residual. Collective."""
        sources = self.sums(self.cell_pieces, residual[self.cells])
        residual[self.cells] -= self.shares * sources[self.cell_pieces]


class Total:
    """The integral of a component that the equations conserve, such as momentum in a periodic box.

    A residual hardly shows an error in it, so an iterative solver must be told of it.
    """

    def __init__(self, layout: Layout, field: Field, component: int) -> None:
        """Locate the component's constant modes."""
        self._comm, self._volumes = layout.comm, layout.shapes.cells.volumes
        self._volume = layout.shapes.tiles.volume
        self._cells = layout.dofmap[:, field.cell_dofs[component, 0]]
        means = np.append(field.cell_dofs[component, 0], field.side_dofs[:, component, 0])
        self._means = np.flatnonzero(layout.indicator(means))

    def misfit(self, rate: NDArray, change: NDArray) -> float:
        """How far a change of the residual is from adding up to the rate of the integral."""
        rows = change[self._means]
        net, gross = total(
            self._comm, [rows.sum() - self._volumes @ rate[self._cells], abs(rows).sum()]
        )
        return abs(net) / gross

    def enforce(self, solution: NDArray, right_side: NDArray, shift: float) -> None:
        """Give the solution of a linear system the integral that its right side asks for."""
        missing = right_side[self._means].sum() / shift - self._volumes @ solution[self._cells]
        solution[self._means] += total(self._comm, missing) / self._volume
