"""Each cell's share of the change in a goal from one degree to a richer one.

With the residual F and the adjoint state z of the coarse degree, let L(x) = G(x) + z·F(x). At
either degree's solution that is the goal G. Let w be the rich solution x cut off to the coarse
degree, and I the prolongation. From the coarse solution y, the change is

    L_rich(x) − L_rich(I w)  +  L_rich(I w) − L_coarse(w)  +  L_coarse(w) − L_coarse(y).

The first part is the adjoint's residual, weighted by what the coarse degree cannot hold. The second
is what the two degrees' equations make of the same functions. The third is of second order,
for L_coarse is stationary at y. Each is a sum over cells, with no fluxes that cancel between them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...assembly.assembler import CellLoop
from ...simulation.system import FlowSystem
from ...spaces.dofmap import DofMap
from ..pencil import product
from ..sensitivity.adjoint import unconstrained
from ..sensitivity.objectives import Objective
from .nesting import Nesting


class Level(NamedTuple):
    """A steady state at one degree, and the goal there."""

    system: FlowSystem
    x: NDArray
    objective: Objective

    def lagrangian(self, x: NDArray, z: NDArray) -> NDArray:
        """Each cell's part of L. Collective."""
        discrete = self.system.equations.discrete
        loop = CellLoop(discrete.dofmap, discrete.compiler, discrete.terms.all, discrete.diffusions)
        pairs = [
            (loop, unconstrained(discrete, discrete.dofmap.to_cells(z))),
            *self.objective.tested,
        ]
        parts = [(each.cell_residuals(x, 0 * x) * tests).sum(axis=1) for each, tests in pairs]
        return np.sum(parts, axis=0)

    def change(self, start: NDArray, end: NDArray, z: NDArray) -> NDArray:
        """Each local unknown's part of the change in L, by the midpoint rule. Collective."""
        middle = (start + end) / 2
        residual = self.objective.gradient(middle) + product(self.system, middle, z, 1, 0, True)
        return _by_cell(self.system.dofmap, residual * (end - start))


class Shares(NamedTuple):
    """A row for each owned cell.

    Attributes:
        changes: Its share.
        weights: How much each field has to do with that. They sum to one.
        adjoint: Its local vector of the smooth adjoint state, at the rich degree.
    """

    changes: NDArray
    weights: NDArray
    adjoint: NDArray


def shares(coarse: Level, rich: Level, z: NDArray) -> Shares:
    """Those of the owned cells. Collective."""
    dofmap = rich.system.dofmap
    nesting = Nesting(coarse.system.equations.discrete, rich.system.equations.discrete)
    # On the facets of a force or a flux, only the sum of z and the goal's test function is smooth.
    rich_z = nesting.prolonged(z, coarse.objective.tested[0].tests)
    cut_off = nesting.restricted(rich.x)
    lifted = nesting.prolonged(cut_off)
    weighted = rich.change(lifted, rich.x, rich_z)
    changes = weighted.sum(axis=1) + rich.lagrangian(lifted, rich_z) - coarse.lagrangian(cut_off, z)
    changes += coarse.change(coarse.x, cut_off, z).sum(axis=1)
    weights = abs(weighted) @ np.eye(len(dofmap.fields))[dofmap.field_of] + np.finfo(float).tiny
    return Shares(changes, weights / weights.sum(axis=1, keepdims=True), dofmap.to_cells(rich_z))


def _by_cell(dofmap: DofMap, values: NDArray) -> NDArray:
    """The local vectors of an owned array, with half of each facet that it shares."""
    weights = np.ones(dofmap.of_cell.shape)
    weights[:, dofmap.blocks] = dofmap.shapes.cells.present[..., None]
    counts = np.maximum(dofmap.summed(weights, turns=False), 1)
    return weights * dofmap.to_cells(values / counts, turns=False)
