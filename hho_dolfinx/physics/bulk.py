"""A uniform force that holds the mean velocity of a periodic flow."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..common.collective import require_same, total
from ..la.border import Coupling
from ..schemes import Variables
from .boundary.conditions import SignalLike
from .discretisation import Discretisation
from .global_unknowns import Lumped

_SLANT = 1e-4
"""A direction may leave the periodic ones by this angle, as those of a mesh file do."""


class BulkForce(Lumped):
    """Its unknown is the force times the size of the domain, which is a pressure."""

    def __init__(self, discrete: Discretisation, s: Variables, velocity: SignalLike) -> None:
        """``velocity`` is a vector of numbers, or a constant. Collective."""
        self._given, self._motions, self._size = velocity, discrete.numbering.motions, len(s.v)
        self.constants = {velocity} if isinstance(velocity, fem.Constant) else set()
        self._length, comm = discrete.tiles.length, discrete.tiles.comm
        self._volume = float(total(comm, discrete.shapes.volumes[~discrete.cells.solid].sum()))
        require_same(comm, self.velocity.tolist(), "bulk_velocity")
        self.functionals = [
            discrete.term(v, discrete.fluid_cells, discrete.cell_degree) for v in s.v
        ]

    @property
    def velocity(self) -> NDArray:
        """The present vector, checked."""
        given, dim = getattr(self._given, "value", self._given), self._size
        wanted = f"bulk_velocity must be a vector of {dim} finite numbers, not all zero"
        try:
            vector = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"{wanted}, or such a constant. Got {given!r:.60}.") from None
        if vector.shape != (dim,) or not np.isfinite(vector).all() or not vector.any():
            raise ValueError(f"{wanted}. Got {given!r:.60}.")
        slack, turns = _SLANT * np.linalg.norm(vector), [m for m in self._motions if m.is_turn]
        if any(np.linalg.norm(vector - turn.along_axis(vector)) > slack for turn in turns):
            raise ValueError(
                f"bulk_velocity {tuple(vector.tolist())} breaks the symmetry of the sector. It "
                "must be along the axis about which its periodic sides turn."
            )
        shifts = [np.append(m.shift, 0)[:dim] for m in self._motions if not m.is_turn]
        periods = np.reshape(shifts, (-1, dim))
        if np.linalg.norm(vector - np.linalg.pinv(periods) @ periods @ vector) > slack:
            raise ValueError(
                f"bulk_velocity {tuple(vector.tolist())} is not along a periodic direction. Glue "
                "the ends of the domain with Periodic, or drive the flow with FlowRate."
            )
        return vector

    def force(self, lumped: NDArray) -> NDArray:
        """The force on a unit of volume."""
        return lumped[0] * self.velocity / np.linalg.norm(self.velocity) / self._length

    def coupling(self) -> Coupling:
        """The mean of u along the vector is its length."""
        speed = np.linalg.norm(velocity := self.velocity)
        direction, zero = velocity[None] / speed, np.zeros((1, 1))
        pushes = -direction.T / self._length
        return Coupling(pushes, direction / self._volume, zero, zero, np.array([speed]))
