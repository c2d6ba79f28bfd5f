"""M = ∂F/∂rate, which every step of an eigensolver multiplies by."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ...simulation.system import FlowSystem
from ..pencil import product

_ROUND_OFF = 1e-12


class Mass:
    """M or its transpose. As a rule it has a block for each cell and component, which is stored.

    Attributes:
        active: The unknowns that it acts on.
    """

    def __init__(self, system: FlowSystem, x: NDArray, is_transposed: bool) -> None:
        """Find those blocks, a column of all at a time, and see if they are all. Collective."""
        dofmap, times = system.dofmap, partial(product, system, x, of_j=0, of_m=1)
        self._times = partial(times, is_transposed=is_transposed)
        probe = 1 + np.random.default_rng(dofmap.comm.rank).random(len(x))
        self.active = np.flatnonzero(times(probe, is_transposed=not is_transposed))

        fields = [field for field in dofmap.fields if field.evolves]
        self._places = [dofmap.of_cell[:, field.cell_dofs] for field in fields]
        self._blocks = [np.zeros((*at.shape, at.shape[-1])) for at in self._places]
        for column in range(max(field.space.cell_size for field in fields)):
            unit = np.zeros(len(x))
            for at in self._places:
                unit[at[..., column : column + 1]] = 1
            image = self._times(unit)
            for at, blocks in zip(self._places, self._blocks, strict=True):
                blocks[..., column : column + 1] = image[at, None]
        is_all = np.allclose(self._by_blocks(probe), self._times(probe), _ROUND_OFF, atol=0)
        self._is_stored = not anywhere(dofmap.comm, not is_all)

    def __call__(self, vector: NDArray) -> NDArray:
        """The product with a real or complex vector. Collective."""
        return self._by_blocks(vector) if self._is_stored else self._times(vector)

    def _by_blocks(self, vector: NDArray) -> NDArray:
        result = np.zeros_like(vector)
        for at, blocks in zip(self._places, self._blocks, strict=True):
            parts = vector[at, None].view(float)  # a complex vector gives two columns
            result[at] = (blocks @ parts).view(vector.dtype)[..., 0]
        return result
