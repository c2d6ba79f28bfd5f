"""Between the unknowns of one degree and those of a higher one, on the same cells."""

import numpy as np
from numpy.typing import NDArray

from ...common.ragged import multiply
from ...physics.discretisation import Discretisation
from ...spaces.hybrid import View


class Nesting:
    """All bases are hierarchical, so the coarse unknowns are some of the rich ones.

    All methods are collective.
    """

    def __init__(self, coarse: Discretisation, rich: Discretisation) -> None:
        """Match the local vectors."""
        self._coarse, self._rich = coarse, rich
        self._places = np.zeros(coarse.dofmap.local_size, int)
        self._is_active = np.ones(coarse.dofmap.of_cell.shape, bool)
        self._is_active[:, coarse.dofmap.inner] = coarse.dofmap.inactive[coarse.shapes.of_cell] == 0
        for low, high in zip(coarse.fields, rich.fields, strict=True):
            self._places[low.cell_dofs] = high.cell_dofs[:, : low.space.cell_size]
            self._places[low.side_dofs] = high.side_dofs[..., : low.space.side_size]

    def restricted(self, x: NDArray) -> NDArray:
        """A rich state without its further unknowns."""
        coarse, rich = self._coarse.dofmap, self._rich.dofmap
        result = coarse.from_cells(rich.to_cells(x)[:, self._places] * self._is_active)
        result[coarse.globals] = x[rich.globals]
        return result

    def prolonged(self, x: NDArray, offsets: NDArray | float = 0) -> NDArray:
        """A rich state with the same unknowns, and with further ones from the reconstructions.

        Those are taken after some ``offsets`` are added to the local vectors.
        """
        coarse, rich = self._coarse, self._rich
        local, lifted = coarse.dofmap.to_cells(x), np.zeros(rich.dofmap.of_cell.shape)
        region = rich.regions(rich.all_sides, rich.facet_degree)
        cells, sides = region.wholes
        for low, high in zip(coarse.fields, rich.fields, strict=True):
            if not low.evolves:
                continue
            space, own = low.space, (local + offsets)[:, low.dofs]
            if space.cell_degree == space.facet_degree:
                own = multiply(space.reconstruction, coarse.shapes.of_cell, own)
            else:
                own = own[..., : space.cell_size]
            lifted[:, high.cell_dofs[:, : own.shape[2]]] = own
            table = region.table(high.space, View.CELL)[..., : own.shape[2]]
            traces = multiply(table, region.rows, own[region.cells])
            lifted[cells[:, None, None], high.side_dofs[sides]] = region.project(
                high.space, View.FACET, traces
            )
        lifted[:, self._places] = np.where(self._is_active, local, lifted[:, self._places])
        result = rich.dofmap.averaged(lifted)
        result[rich.dofmap.globals] = x[coarse.dofmap.globals]
        return result
