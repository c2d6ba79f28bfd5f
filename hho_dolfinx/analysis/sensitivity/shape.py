"""Derivatives by the places of the mesh's nodes.

With the adjoint state z, they are those of L = G + z·F at a fixed state. L is a sum over cells, and
each cell's part depends on its own nodes alone. So one node of every cell is moved at a time, in a
twin of the flow, and each cell takes its own central difference. What reaches beyond a cell, such
as the wall distance or the size of the domain, is held fixed, and added by the chain rule.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...assembly.assembler import CellLoop
from ...common.collective import anywhere, largest
from ...common.interrupts import allow_interrupt
from ...physics.equations import Equations
from .objectives import Objective

type Shares = Callable[[Equations], NDArray]
"""Gives a number for each cell of some equations. Collective."""

_STEP = 2.0**-17
"""Of a cell's width. It balances round-off and truncation, and adds to a coordinate exactly."""


class ShapeDerivative:
    """That of one objective. All methods are collective.

    Attributes:
        parts: The terms of L. Append those that the chain rule adds.
    """

    def __init__(
        self,
        twin: Equations,
        objective: Callable[[], Objective],
        x: NDArray,
        z: NDArray,
        speed: float,
    ) -> None:
        """It spoils the twin. ``objective`` makes its goal, and ``speed`` scales constraints."""
        self._twin, self._discrete, self._objective = twin, twin.discrete, objective
        self._x, self._z, self._speed = x, z, speed
        thin = self._discrete.shapes.thin
        self._side_shares = thin.side_shares if thin else None
        self.parts: list[Shares] = [self._residuals, self._global_unknowns, self._goal]
        twin.parts.remember()
        self._first = objective()
        terms = [term for loop, _ in self._first.tested for term in loop.terms]
        for term in (*self._discrete.terms.all, *terms):
            if term.has_slopes_of_functions:
                raise ValueError(
                    "A shape derivative cannot follow a form or a value that differentiates a "
                    "fem.Function. Give that derivative as a function of its own."
                )

    def __call__(self) -> NDArray:
        """For each node of each tile, the derivative by each of its coordinates."""
        tiles, cells = self._discrete.tiles, self._discrete.cells
        self._follow_bending()
        slots, is_first = self._slots()
        widths = np.full(cells.count, np.inf)
        np.minimum.at(widths, cells.of_tile, tiles.volumes / tiles.diameter ** (tiles.dim - 1))
        steps = _STEP * np.exp2(np.rint(np.log2(widths)))[cells.of_tile, None]
        is_free = np.ones(tiles.nodes.shape, bool)
        if tiles.revolution:
            is_free[..., 1] = tiles.revolution.is_off_axis(
                tiles.origin[:, 1:] + tiles.nodes[..., 1]
            )

        result = np.zeros(tiles.nodes.shape)
        for slot, axis in np.ndindex(int(largest(tiles.comm, slots)) + 1, tiles.dim):
            shifts = np.zeros(tiles.nodes.shape)
            shifts[..., axis] = steps * ((slots == slot) & is_free[..., axis])
            change = self._lagrangian(shifts) - self._lagrangian(-shifts)
            result += (
                (shifts > 0)
                * is_first[..., None]
                * (change[cells.of_tile, None] / steps / 2)[..., None]
            )
        return result

    def _slots(self) -> tuple[NDArray, NDArray]:
        """A number for each node within its cell, and whether a tile is the first to have it."""
        tiles, cells = self._discrete.tiles, self._discrete.cells
        numbers = tiles.node_numbers
        if not cells.is_grouped:  # so that congruent cells stay so
            return np.indices(numbers.shape)[1], np.ones(numbers.shape, bool)
        count, is_first = len(tiles.mesh.geometry.x), np.zeros(numbers.shape, bool)
        pairs, first, places = np.unique(cells.of_tile[:, None] * count + numbers, True, True)
        is_first.flat[first] = True
        return places - np.searchsorted(pairs, cells.of_tile * count)[:, None], is_first

    def _lagrangian(self, shifts: NDArray, side_shares: NDArray | None = None) -> NDArray:
        tiles = self._discrete.tiles
        allow_interrupt(tiles.comm)
        tiles.displace(shifts)
        self._twin.measure(self._side_shares if side_shares is None else side_shares)
        return np.sum([part(self._twin) for part in self.parts], axis=0)

    def _follow_bending(self) -> None:
        """The polynomials of a facet bend as far as those of the more bent of its cells."""
        discrete, shares, thin = self._discrete, self._side_shares, self._discrete.shapes.thin
        if thin is None or shares is None:
            return
        is_partly, weights = (shares > 0) & (shares < 1), np.zeros(shares.shape)
        for side, column in enumerate(np.eye(shares.shape[1])):
            if anywhere(discrete.tiles.comm, (steps := _STEP * is_partly * column) > 0):
                ends = (self._lagrangian(0 * thin.shifts, shares + s) for s in (steps, -steps))
                weights[:, side] = is_partly[:, side] * np.subtract(*ends) / (2 * _STEP)
        leads = is_partly & (thin.bending[:, None] == shares)
        by_facet, leaders = (discrete.sum_over_facets(each) for each in (weights, leads))
        by_cell = (leads * by_facet / np.maximum(leaders, 1)).sum(axis=1)
        self.parts.append(lambda moved: by_cell * getattr(moved.discrete.shapes.thin, "bending", 0))

    def _residuals(self, moved: Equations) -> NDArray:
        discrete, dofmap, held = moved.discrete, moved.dofmap, moved.discrete.constraints
        loop = CellLoop(dofmap, discrete.compiler, discrete.terms.all, discrete.diffusions, held)
        loop.struct.constraint_speed = self._speed
        residuals = loop.cell_residuals(self._x, 0 * self._x)
        if held is not None:
            np.add.at(residuals[:, : held.vectors.shape[1]], held.cells, held.loads(self._speed))
        return (residuals * dofmap.seen(dofmap.to_cells(self._z))).sum(axis=1)

    def _global_unknowns(self, moved: Equations) -> NDArray:
        """Each functional spreads their loads, and measures the state for their equations."""
        discrete, dofmap, shares = (
            moved.discrete,
            moved.dofmap,
            np.zeros(moved.discrete.cells.count),
        )
        lumped = discrete.global_unknowns
        for part in lumped.parts:
            coupling = part.coupling()
            loads = coupling.pushes @ lumped.globals_of(part, self._x)
            reads = lumped.globals_of(part, self._z) @ coupling.reads
            for term, load, read in zip(part.functionals, loads, reads, strict=True):
                own = CellLoop(dofmap, discrete.compiler, [term]).cell_residuals(self._x, self._x)
                shares += (own * dofmap.to_cells(load * self._z + read * self._x)).sum(axis=1)
        return shares

    def _goal(self, _: Equations) -> NDArray:
        return self._objective().by_cell(self._x, self._first)


def at_nodes(mesh: Mesh, node_numbers: NDArray, by_tile: NDArray) -> NDArray:
    """The sums over all tiles, with a row for each node of the mesh. Collective."""
    sums = la.vector(mesh.geometry.index_map(), dim := by_tile.shape[2])
    np.add.at(sums.array.reshape(-1, dim), node_numbers, by_tile)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.reshape(-1, dim).copy()
