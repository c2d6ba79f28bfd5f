"""A few unknowns that couple many others, and whose rows and columns stay out of the matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..common.collective import total
from ..common.errors import Singular
from ..spaces.dofmap import DofMap


class Functional(NamedTuple):
    """This rank's part of a linear functional. It measures a state, or it spreads a load."""

    positions: NDArray
    values: NDArray


class Coupling(NamedTuple):
    """The linear equations of some global unknowns e, with functionals as the rows of a matrix P.

    The residual gains Pᵀ pushes e, and e obeys reads P x + corner e + inertia de/dt = known.
    """

    pushes: NDArray
    reads: NDArray
    corner: NDArray
    inertia: NDArray
    known: NDArray

    @staticmethod
    def joined(parts: "Sequence[Coupling]") -> "Coupling":
        """Several that do not feel each other, as one."""
        *matrices, known = zip(*parts, strict=True)
        pushes, reads, corner, inertia = (block_diag(*blocks) for blocks in matrices)
        return Coupling(pushes, reads, corner, inertia, np.concatenate(known))


@dataclass(frozen=True)
class Border:
    """The part of a system that holds its global unknowns. All methods are collective."""

    dofmap: DofMap
    functionals: Sequence[Functional]
    coupling: Coupling

    def measure(self, x: NDArray) -> NDArray:
        """What each functional measures in a state."""
        return total(self.dofmap.comm, [values @ x[at] for at, values in self.functionals])

    def push(self, lumped: NDArray, out: NDArray) -> None:
        """Add the loads of some global unknowns to a residual."""
        loads = self.coupling.pushes @ lumped
        for (positions, values), load in zip(self.functionals, loads, strict=True):
            if load:
                out[positions] += load * values

    def add_product(self, x: NDArray, rate: NDArray, out: NDArray) -> None:
        """Add the part of the residual that is linear in the state and its rate."""
        dofmap, (_, reads, corner, inertia, _) = self.dofmap, self.coupling
        lumped, measured = dofmap.get_globals(x), self.measure(x)
        self.push(lumped, out)
        if dofmap.comm.rank == 0:
            own = dofmap.globals
            out[own] += reads @ measured + corner @ lumped + inertia @ rate[own]

    def add_residual(self, x: NDArray, rate: NDArray, out: NDArray) -> None:
        """Add all of its residual."""
        self.dofmap.set_globals(out, -self.coupling.known)
        self.add_product(x, rate, out)

    def misfit(self, x: NDArray) -> float:
        """How far a steady state is from its equations, beside the sizes of their terms."""
        lumped, (_, reads, corner, _, known) = self.dofmap.get_globals(x), self.coupling
        gross = total(self.dofmap.comm, [abs(v) @ abs(x[at]) for at, v in self.functionals])
        sizes = abs(reads) @ gross + abs(corner) @ abs(lumped) + abs(known)
        gaps = abs(reads @ self.measure(x) + corner @ lumped - known)
        return float((gaps / np.where(sizes > 0, sizes, 1)).max())

    def transposed(self) -> "Border":
        """That of the adjoint system."""
        pushes, reads, corner, inertia, known = self.coupling
        return replace(self, coupling=Coupling(reads.T, pushes.T, corner.T, inertia.T, 0 * known))


class Elimination:
    """Solves A x + B e = f and C x + D e = g, given solves with A alone.

    Groups of unknowns that do not feel each other may each have their own e, and share the solves.
    """

    def __init__(
        self,
        responses: Sequence[NDArray | None],
        measure: Callable[[NDArray], NDArray],
        corner: NDArray,
        groups: NDArray | int = 0,
    ) -> None:
        """Take the columns of A⁻¹B, or ``None`` where they are zero, and C and D for each group."""
        self._responses, self._measure, self._groups = responses, measure, groups
        schur = corner.astype(float)
        for column, response in enumerate(responses):
            if response is not None:
                schur[..., column] -= measure(response)
        try:
            self._inverse = np.linalg.inv(schur)
        except np.linalg.LinAlgError:
            raise Singular from None
        if not np.isfinite(self._inverse).all():
            raise Singular

    def complete(self, x: NDArray, known: NDArray | float = 0) -> NDArray:
        """Turn A⁻¹f into the solution, and return e for each group. Collective."""
        lumped = (self._inverse @ (known - self._measure(x))[..., None])[..., 0]
        for value, response in zip(lumped.T, self._responses, strict=True):
            if response is not None:
                x -= response * value[self._groups]
        return lumped
