"""Coefficients of physical polynomials, as checkpoints before version 3 have them in all cells."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..common.ragged import batches
from ..spaces.basis import CellBasis
from ..spaces.dofmap import DofMap
from ..spaces.hybrid import HybridSpace, View
from ..spaces.shapes import Shapes


class Migration:
    """The L² projection from those polynomials on the ones that bend with thin cells."""

    def __init__(self, dofmap: DofMap) -> None:
        """Find its matrices, for the cells and sides whose bases differ."""
        self._dofmap, shapes = dofmap, dofmap.shapes
        assert shapes.thin is not None
        self._cells = np.flatnonzero(shapes.thin.is_straightened)
        self._sides = np.nonzero((shapes.thin.side_shares > 0) & shapes.cells.present)
        physical = Shapes(shapes.cells, shapes.enriched[shapes.of_cell])
        basis = CellBasis(physical, dofmap.fields[0].space.basis.degree)
        self._in_cells, self._on_sides = {}, {}
        for space in dict.fromkeys(field.space for field in dofmap.fields):
            old = HybridSpace(basis, *space.definition)
            self._in_cells[space] = _projections(old, space, self._cells, None)
            self._on_sides[space] = _projections(old, space, *self._sides)

    def state(self, x: NDArray) -> NDArray:
        """A state without its global unknowns. Collective."""
        local, (owners, sides) = self._dofmap.to_cells(x), self._sides
        for field in self._dofmap.fields:
            inside = self._cells[:, None, None], field.cell_dofs
            local[inside] = local[inside] @ self._in_cells[field.space].mT
            outside = owners[:, None, None], field.side_dofs[sides]
            local[outside] = local[outside] @ self._on_sides[field.space].mT
        return self._dofmap.averaged(local)

    def statistics(self, columns: NDArray) -> NDArray:
        """The means of u_T and p_T, and the products of the fluctuations of u_T, if any."""
        if not columns.shape[1]:
            return columns
        velocity, pressure = self._dofmap.fields[:2]
        of_u, of_p = self._in_cells[velocity.space], self._in_cells[pressure.space]
        of_u = np.kron(np.eye(len(velocity.dofs))[None], of_u)
        count, size = of_u.shape[:2]
        u, p, products = np.split(columns[self._cells, :, None], [size, -(size**2)], axis=1)
        products = (of_u @ products.reshape(of_u.shape) @ of_u.mT).reshape(count, size**2, 1)
        columns = columns.copy()
        columns[self._cells] = np.hstack([of_u @ u, of_p @ p, products])[..., 0]
        return columns


def _projections(
    old: HybridSpace, new: HybridSpace, cells: NDArray, sides: NDArray | None
) -> NDArray:
    """From the old coefficients to the new ones, in some cells or on one side of each."""
    view, shapes = View.CELL if sides is None else View.FACET, new.shapes
    size = new.support(view)[2]
    degree = min(shapes.tiles.order, 2) * (2 * new.degree(view) + 1)
    points = len(shapes.reference_rule(sides is not None, degree)[1])
    result = np.zeros((len(cells), size, size))
    for batch in batches(shapes.cells.tiles_of.sizes[cells], lambda count: count * points * size):
        own = None if sides is None else sides[batch]
        rule = shapes.whole_rule(shapes.of_cell[cells[batch]], own, degree)
        before = old.table(view, replace(rule.points, shapes=old.shapes.of_cell[cells[batch]]))
        after = new.table(view, rule.points)
        weighted = after.mT * rule.weights[:, None]
        result[batch] = np.linalg.solve(new.filled(weighted @ after), weighted @ before)
    return result
