"""Constants that the equations do not determine, and integrals that they conserve."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total
from ..spaces.dofmap import DofMap, Field


class NullSpace:
    """A mean-value constraint: some scalar fields have zero mean on some pieces of the mesh.

    Each field on each piece has a *level*. The Lagrange multiplier of its constraint acts as a
    uniform source in the field's equation.

    Attributes:
        count, num_fields: The numbers of levels and of fields. Levels run over fields first.
        cells, facets: The positions in the state of the mean values on their cells and facets.
        cell_levels, facet_levels: The level of each of those.
        shares: Each cell's share of the volume of its piece.
        pins: One of ``facets`` for each level, on one of the ranks.
        pin_levels: The level of each pin.
        unknown_pieces: The piece of every unknown of the state, if there are several.
    """

    def __init__(self, dofmap: DofMap, fields: Sequence[Field], pieces: NDArray) -> None:
        """``pieces`` numbers the piece of each cell, or is -1 where it has a level. Collective."""
        self._comm, self.pieces, inside = dofmap.comm, pieces, pieces >= 0
        self.fields, self.num_fields = fields, len(fields)
        num_pieces = 1 + self._comm.allreduce(int(pieces.max(initial=-1)), MPI.MAX)
        self.count = num_pieces * len(fields)
        means = [field.cell_dofs[0, 0] for field in fields]
        self.cells = dofmap.of_cell[:, means][inside].ravel().astype(np.intp)
        self.cell_levels = (pieces[inside, None] * len(fields) + np.arange(len(fields))).ravel()
        volumes = dofmap.shapes.volumes[inside].repeat(len(fields))
        self.shares = volumes / self.sums(self.cell_levels, volumes)[self.cell_levels]

        of_unknown = np.full(dofmap.num_ghosted, -1)
        of_unknown[dofmap.of_cell] = pieces[:, None]
        of_unknown = of_unknown[: dofmap.num_owned]
        if dofmap.absent is not None:  # the fluid at a facet may be on another rank
            local = np.broadcast_to(pieces[:, None] + 1.0, dofmap.of_cell.shape)
            of_unknown = dofmap.averaged(local, turns=False).astype(int) - 1
        self.unknown_pieces = of_unknown if num_pieces > 1 else 0
        is_mean = dofmap.indicator(np.array([field.side_dofs[:, 0, 0] for field in fields]))
        self.facets = np.flatnonzero((of_unknown >= 0) & is_mean)
        turns = np.arange(len(self.facets)) % len(fields)
        self.facet_levels = of_unknown[self.facets] * len(fields) + turns
        present, first = np.unique(self.facet_levels, return_index=True)
        is_present = self._comm.allgather(np.isin(np.arange(self.count), present))
        is_mine = np.argmax(is_present, axis=0)[present] == self._comm.rank
        self.pins, self.pin_levels = self.facets[first[is_mine]], present[is_mine]

    def sums(self, levels: NDArray, values: NDArray) -> NDArray:
        """The sum of some values for each level. Collective."""
        return total(self._comm, np.bincount(levels, values, self.count))

    def means(self, x: NDArray) -> NDArray:
        """The mean of a state for each level. Collective."""
        return self.sums(self.cell_levels, self.shares * x[self.cells])

    def means_and_pins(self, x: NDArray) -> NDArray:
        """For each piece, the means of its fields and then the values at their pins. Collective."""
        sums = np.zeros((2, self.count))
        sums[0] = np.bincount(self.cell_levels, self.shares * x[self.cells], self.count)
        sums[1, self.pin_levels] = x[self.pins]
        by_piece = total(self._comm, sums).reshape(2, -1, self.num_fields).swapaxes(0, 1)
        return by_piece.reshape(-1, 2 * self.num_fields)

    def centre(self, x: NDArray) -> None:
        """Give a state zero means. Collective."""
        means = self.means(x)
        x[self.cells] -= means[self.cell_levels]
        x[self.facets] -= means[self.facet_levels]

    def balanced(self, right_side: NDArray) -> NDArray:
        """A right side with the uniform source that makes its equations sum to zero. Collective."""
        net = self.sums(self.cell_levels, right_side[self.cells])
        net += self.sums(self.facet_levels, right_side[self.facets])
        result = right_side.copy()
        result[self.cells] -= self.shares * net[self.cell_levels]
        return result

    def absorb(self, residual: NDArray) -> None:
        """Take the multipliers' part out of a residual. Collective."""
        sources = self.sums(self.cell_levels, residual[self.cells])
        residual[self.cells] -= self.shares * sources[self.cell_levels]


class ConservedIntegral:
    """The integral of a component that the equations conserve, such as momentum in a periodic box.

    A residual hardly shows an error in it, so an iterative solver must be told of it.
    """

    def __init__(
        self, dofmap: DofMap, field: Field, component: int, masses: NDArray | None = None
    ) -> None:
        """``masses`` is the mass matrix times a uniform field, if that may hold a capacity."""
        self._comm, self._volumes = dofmap.comm, dofmap.shapes.volumes
        self._cells = means = dofmap.of_cell[:, field.cell_dofs[component, 0]]
        self._volume = total(self._comm, (self._volumes if masses is None else masses[means]).sum())
        if masses is not None:
            self._cells = dofmap.of_cell[:, field.cell_dofs[component]].ravel()
            self._volumes = masses[self._cells]
        self._rows = dofmap.indicator(field.dofs[component])
        self.field, self._means = field, np.flatnonzero(dofmap.means(field, component))

    def net(self, residual: NDArray) -> float:
        """The sum of its equations. Collective."""
        return float(total(self._comm, residual[self._means].sum()))

    def imbalance(self, residual: NDArray, rate: NDArray) -> float:
        """How far those are from adding up to its rate, beside their size. Collective."""
        sums = self._volumes @ rate[self._cells], abs(residual[self._rows]).sum()
        change, gross = total(self._comm, sums)
        return abs(self.net(residual) - change) / (gross or 1)

    def enforce(self, solution: NDArray, right_side: NDArray, shift: float) -> None:
        """Give the solution of a linear system the integral that its right side asks for."""
        missing = right_side[self._means].sum() / shift - self._volumes @ solution[self._cells]
        solution[self._means] += total(self._comm, missing) / self._volume
