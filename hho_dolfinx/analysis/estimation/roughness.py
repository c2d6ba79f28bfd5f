"""How much of the error a higher degree leaves, at corners and in layers that are not resolved.

The energy of the HHO stabilisation measures a solution's error, squared, and so falls as that of a
goal does. Where the flow is smooth, two more degrees leave a hundredth of it. At a corner they
leave half, and the change in the goal is then only half of its error.
"""

import numpy as np
from numpy.typing import NDArray

from ...common.ragged import multiply
from ...mesh.cells import Cells
from ...physics.discretisation import Discretisation
from ...spaces.dofmap import Field
from ...spaces.hybrid import View

_SMOOTH = 0.15
"""If less is left, the sign of the rest is unknown, and it is too small to matter."""

_SLOPE, _MOST = 5, 20
"""A geometric series has this slope where 0.55 is left, as at corners. But it would have a pole."""


def unseen(left: NDArray) -> NDArray:
    """The error of the richer solution, over the change that led to it."""
    return np.clip(_SLOPE * (left - _SMOOTH), 0, _MOST)


def part_left(coarse: Discretisation, y: NDArray, rich: Discretisation, x: NDArray) -> NDArray:
    """For each cell and field, the energy around it in the rich state over that in the coarse.

    The pressure has the velocity's. Collective.
    """
    before, after = (
        _around(discrete.cells, _energies(discrete, state))
        for discrete, state in ((coarse, y), (rich, x))
    )
    return np.minimum(after, _MOST * before) / np.where(before > 0, before, 1)


def at_vertices(cells: Cells, values: NDArray) -> NDArray:
    """For each vertex of each tile, the sum of some rows over its cells. Collective."""
    numbers = cells.tiles.vertex_numbers
    pairs = numbers.astype(np.int64) * cells.count + cells.of_tile[:, None]
    is_first = np.zeros(numbers.shape, bool)
    is_first.flat[np.unique(pairs, return_index=True)[1]] = True
    return cells.tiles.sum_over_vertices(is_first[..., None] * values[cells.of_tile, None])


def _around(cells: Cells, values: NDArray) -> NDArray:
    """Sums over neighbours. A cell's own energy may be small by chance."""
    result = np.zeros(values.shape)
    np.add.at(result, cells.of_tile, at_vertices(cells, values).sum(axis=1))
    return result


def _energies(discrete: Discretisation, x: NDArray) -> NDArray:
    local = discrete.dofmap.to_cells(x)
    found = {field: _energy(discrete, field, local) for field in discrete.fields if field.evolves}
    return np.column_stack(
        [found.get(field, found[discrete.fields[0]]) for field in discrete.fields]
    )


def _energy(discrete: Discretisation, field: Field, local: NDArray) -> NDArray:
    """Σ ∫ (R_F u)² / h over each cell's sides."""
    region, space = discrete.regions(discrete.all_sides, discrete.facet_degree), field.space
    own, (cells, sides) = local[:, field.dofs], region.wholes
    inside = multiply(space.reconstruction, discrete.shapes.of_cell, own)
    inside[..., : space.cell_size] = own[..., : space.cell_size]
    table = discrete.basis.values(region.rule.points, space.facet_degree + 1)
    jumps = local[cells[:, None, None], field.side_dofs[sides]]
    jumps -= region.project(space, View.FACET, multiply(table, region.rows, inside[region.cells]))
    areas = region.summed(region.weights.sum(axis=1))
    by_side = (jumps**2).sum(axis=(1, 2)) * areas / discrete.shapes.penalty_lengths[cells, sides]
    return np.bincount(cells, by_side, discrete.cells.count)
