"""The error of a goal, cell by cell."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...common.collective import anywhere, total
from ...mesh.cells import Cells
from .directions import variations
from .roughness import part_left, unseen
from .shares import Level, shares

_DIGITS = 1e-13
"""Of the terms that make up a goal, so much is round-off after a solve."""


class CellErrors(NamedTuple):
    """A row for each owned cell.

    Attributes:
        errors: Its share of the error.
        unseen: The part of that which the richer degree has not removed, over the part that it has.
        axes: The part that varies along each axis of its reference cell.
    """

    errors: NDArray
    unseen: NDArray
    axes: NDArray


@dataclass(frozen=True)
class Estimate:
    """The error of a goal. Made by ``flow.estimate``.

    Attributes:
        value: That of the goal.
        error: The true value less this one.
        indicators: A DG 0 function with each cell's share of the error. They sum to it.
    """

    value: float
    error: float
    indicators: fem.Function = field(repr=False)
    _cells: CellErrors = field(repr=False)
    _round_off: float = field(repr=False)


def estimate(coarse: Level, rich: Level, z: NDArray, values: tuple[float, float]) -> Estimate:
    """From two degrees, the goal's values at them, and the coarse adjoint state. Collective."""
    low, high = (level.system.equations.discrete for level in (coarse, rich))
    comm, (changes, weights, adjoint) = low.cells.comm, shares(coarse, rich, z)
    # What no cell holds, such as terms of third order, is spread over them in proportion.
    found, size = total(comm, [changes.sum(), abs(changes).sum()])
    spread = abs(changes) / size if size else np.full(len(changes), 1 / low.cells.global_count)
    changes += (values[1] - values[0] - found) * spread
    factors = unseen((weights * part_left(low, coarse.x, high, rich.x)).sum(axis=1))
    errors = changes * (1 + factors)

    axes = np.ones((len(errors), low.cells.dim))
    if anywhere(comm, low.cells.side_counts > low.cells.dim + 1):
        # The error is a product, so an axis counts if both the flow and the adjoint vary along it.
        states = [high.dofmap.to_cells(rich.x), adjoint]
        both = _portions(variations(high, states, coarse.system.equations.parameters.degree))
        axes = (weights[..., None] * _portions(np.sqrt(both).prod(axis=0))).sum(axis=1)
    terms = total(comm, abs(coarse.objective.gradient(coarse.x) * coarse.x).sum())
    error, round_off = float(total(comm, errors.sum())), _DIGITS * float(terms)
    indicators = _function(low.cells, errors)
    return Estimate(values[0], error, indicators, CellErrors(errors, factors, axes), round_off)


def _portions(values: NDArray) -> NDArray:
    values = values + np.finfo(float).tiny
    return values / values.sum(axis=-1, keepdims=True)


def _function(cells: Cells, values: NDArray) -> fem.Function:
    """The tiles of a cell have equal parts of its value."""
    space = fem.functionspace(cells.tiles.mesh, ("DG", 0))
    function = fem.Function(space, name="error")
    function.x.array[space.dofmap.list[: cells.tiles.count, 0]] = (values / cells.tiles_of.sizes)[
        cells.of_tile
    ]
    function.x.scatter_forward()
    return function
