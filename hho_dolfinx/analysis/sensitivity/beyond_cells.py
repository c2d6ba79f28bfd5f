"""The parts of a shape derivative that pass through quantities which many cells share.

Each function gives numbers for the cells of a twin, whose sum changes with its shape as L does.
"""

import numpy as np
from numpy.typing import NDArray

from ...common.collective import total
from ...physics.equations import Equations
from ...simulation.reference_scales import length_shares
from ...simulation.system import FlowSystem
from .shape import Shares


def through_size(by_logarithm: float) -> Shares:
    """The size of the domain."""
    return lambda moved: by_logarithm * length_shares(moved)


def through_speed(system: FlowSystem, x: NDArray, by_logarithm: float) -> Shares:
    """An automatic wave speed, which follows boundary values or forces. Collective."""
    reference, seen = system.reference, system.speeds(x)
    is_moved, share = seen.is_moved(seen.driven()), seen.elasticity()

    def shares(moved: Equations) -> NDArray:
        if is_moved:
            return reference.speed_shares(moved)
        return share * reference.pressure_shares(moved) + (2 * share - 1) * length_shares(moved)

    return lambda moved: by_logarithm * shares(moved)


def through_means(system: FlowSystem, x: NDArray, z: NDArray, gradient: NDArray) -> Shares:
    """Those that are held: a bulk velocity, and the pressure of a closed piece. Collective."""
    discrete, bulk, levels = system.equations.discrete, system.equations.bulk, system.null_space
    volumes, by_volume = discrete.shapes.volumes, np.zeros(discrete.cells.count)
    if bulk is not None:
        is_fluid, (own,) = ~discrete.cells.solid, discrete.global_unknowns.globals_of(bulk, z)
        whole = total(discrete.tiles.comm, volumes @ is_fluid)
        by_volume -= own * np.linalg.norm(bulk.velocity) / whole * is_fluid
    if levels is not None:
        by_level = levels.sums(levels.cell_levels, gradient[levels.cells])
        by_level += levels.sums(levels.facet_levels, gradient[levels.facets])
        is_closed, means = levels.pieces >= 0, levels.shares * x[levels.cells]
        by_volume[is_closed] -= by_level[levels.cell_levels] * means / volumes[is_closed]
    return lambda moved: by_volume * moved.discrete.shapes.volumes


def through_heights(by_height: NDArray) -> Shares:
    """Those of the first cells, which set how far behind them a wall function has the wall."""

    def shares(moved: Equations) -> NDArray:
        return (by_height * np.where(by_height, moved.discrete.side_heights(), 0)).sum(axis=1)

    return shares
