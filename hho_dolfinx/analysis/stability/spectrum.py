"""The eigenvalues nearest to a shift σ, by shift-and-invert.

A mode x e^{λt} solves (J + λM) x = 0. So it is an eigenvector of T = (J + σM)⁻¹ M, with the
eigenvalue 1 / (σ − λ). The constraints' infinite λ become zeros, which are never the largest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.collective import on_first_rank, total
from ...common.errors import ConvergenceError, LinearFailure
from ...common.options import Options
from ...simulation.system import FlowSystem
from ..pencil import product
from ..resolvent import Resolvent, SolverFactory, field_sizes
from .eigensolver import Search, import_slepc, tolerance
from .mass import Mass

_HIT = 1e-5
"""A shift so much nearer to one eigenvalue than to another drowns the other in round-off."""

_NUDGE = 1e-3
"""It is then moved by this part of the flow's rate."""

_INFINITE = 1e7
"""An eigenvalue of so many times a cell's rate is an infinite one, seen through round-off."""

_TRUSTED = 1e-6
"""The largest residual of a mode, unless the user's tolerance is looser."""


class Eigenpair(NamedTuple):
    """λ, its complex state, and the part of J x + λ M x that does not cancel."""

    value: complex
    vector: NDArray
    residual: float


class Spectrum:
    """Finds eigenpairs at a steady state. All methods are collective.

    Krylov vectors hold only the unknowns that M acts on, scaled so that their norm is an energy.

    Attributes:
        sizes: What each field of a mode is compared with.
    """

    def __init__(
        self,
        system: FlowSystem,
        x: NDArray,
        is_adjoint: bool,
        create: SolverFactory,
        options: Options,
    ) -> None:
        """Nothing is solved yet."""
        import_slepc()
        dofmap = system.dofmap
        self._system, self._x, self._is_adjoint = system, x, is_adjoint
        self._create, self._options, self._comm = create, options, dofmap.comm
        self._mass = Mass(system, x, is_adjoint)
        self._active = self._mass.active
        self._size = self._comm.allreduce(len(self._active))
        self.sizes = field_sizes(system, x, is_adjoint)
        masses = np.ones(dofmap.num_owned)
        dofmap.by_cell(masses)[:] = dofmap.shapes.volumes[:, None]
        shares = masses / dofmap.shapes.tiles.volume
        masses *= dofmap.by_field(np.array([field.capacity for field in dofmap.fields]))
        if system.border is not None:
            dofmap.set_globals(masses, system.border.coupling.inertia.diagonal())
            shares[dofmap.globals] = 1
        self._scales = (np.sqrt(shares) / dofmap.by_field(self.sizes))[self._active]
        self._residual_scales = self._scales / masses[self._active]
        self._rate = 1 / system.crossing_time(x, dofmap.shapes.tiles.length)

    def nearest(self, count: int, near: complex) -> list[Eigenpair]:
        """The ``count`` nearest to a number, the fastest growing first."""
        if count > self._size:
            raise ValueError(f"{count} modes are asked for, but fewer than {self._size} exist.")
        resolvent = Resolvent(self._system, self._create, near.imag, self._is_adjoint)
        try:
            pairs = self._around(resolvent, count, near, may_hit=False)
        except (LinearFailure, _Hit):
            shift = near + _NUDGE * (self._rate + abs(near))
            try:
                pairs = self._around(resolvent, min(count + 1, self._size), shift, may_hit=True)
            except (LinearFailure, _Hit) as failure:
                raise ConvergenceError(f"No modes were found near {near}: {failure}.") from None
        pairs = sorted(pairs, key=lambda p: (float(f"{abs(p.value - near):.7e}"), -p.value.imag))[
            :count
        ]
        cell_rate = 1 / self._system.crossing_time(
            self._x, self._system.dofmap.shapes.cells.mean_size
        )
        finite = [
            pair for pair in pairs if abs(pair.value - near) < _INFINITE * (cell_rate + abs(near))
        ]
        if len(finite) < count:
            raise ValueError(f"{count} modes are asked for, but only {len(finite)} exist.")
        if (worst := max(pair.residual for pair in pairs)) > max(
            _TRUSTED, 1e4 * tolerance(self._options)
        ):
            raise ConvergenceError(
                f"The modes did not converge: one has a residual of {worst:.1e}. "
                "Ask for fewer, or choose `near` closer to them."
            )
        scale = max(abs(pair.value) for pair in pairs) + self._rate
        return sorted(pairs, key=lambda p: (-round(p.value.real / scale, 8), -p.value.imag))

    def _around(
        self, resolvent: Resolvent, count: int, shift: complex, may_hit: bool
    ) -> list[Eigenpair]:
        resolvent.factorise(self._x, shift.real)

        def apply(vector: NDArray) -> NDArray:
            state = np.zeros(len(self._x), vector.dtype)
            state[self._active] = vector / self._scales
            try:
                return resolvent(self._mass(state))
            except ConvergenceError as error:
                raise _Hit(str(error).rstrip(".")) from None

        basis = self._invariant_subspace(apply, count, shift, may_hit)
        images = np.array([apply(vector) for vector in basis])
        projected = self._inner(basis, images[:, self._active] * self._scales)
        ritz, mixes = on_first_rank(self._comm, lambda: np.linalg.eig(projected))
        order = np.argsort(-abs(ritz))[: count + 1]
        if (
            not may_hit
            and abs(ritz[order[:count][-1]]) < _HIT * abs(ritz[order[0]]) > 1 / self._rate
        ):
            raise _Hit
        return [
            self._pair(complex(shift - 1 / ritz[i]), mixes[:, i] @ images) for i in order if ritz[i]
        ]

    def _invariant_subspace(
        self, apply: Callable[[NDArray], NDArray], count: int, shift: complex, may_hit: bool
    ) -> NDArray:
        """Orthonormal rows."""
        search = Search(
            self._comm,
            lambda vector: apply(vector)[self._active] * self._scales,
            len(self._active),
            bool(shift.imag),
            self._options,
        )
        # One Krylov space sees a multiple eigenvalue once, so symmetric flows are searched again.
        is_symmetric = not self._system.is_anchored or not self._system.sizes(self._x)[0]
        is_symmetric |= bool(self._system.dofmap.numbering.motions)
        while not search.is_exhausted:
            least = search.modulus(count)
            largest = search.extend(1 if least else count)
            if not may_hit and largest * _HIT * _NUDGE * (self._rate + abs(shift)) > 1:
                raise _Hit
            if largest <= least * (1 + 1e-6) or not is_symmetric or count == 1:
                break
        return search.basis()

    def _inner(self, left: NDArray, right: NDArray) -> NDArray:
        return self._comm.allreduce(left.conj() @ right.T)

    def _pair(self, value: complex, vector: NDArray) -> Eigenpair:
        system, vector = self._system, vector.astype(complex)
        mass, stiff = self._mass(vector), product(system, self._x, vector, 1, 0, self._is_adjoint)
        gap, weights = (stiff + value * mass)[self._active], self._residual_scales
        norms = total(
            self._comm, [np.linalg.norm(weights * part) ** 2 for part in (gap, mass[self._active])]
        )
        return Eigenpair(value, vector, math.sqrt(norms[0] / norms[1]) / (abs(value) + self._rate))


class _Hit(Exception):
    """The shift is too near to an eigenvalue."""
