"""The invariant subspace of an operator's largest eigenvalues, by SLEPc's Krylov-Schur method."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.callbacks import Guard, Shell
from ...common.collective import on_first_rank
from ...common.errors import ConvergenceError
from ...common.installation import remedy
from ...common.options import Options
from .arnoldi import dominant_subspace

_DEFAULTS: dict[str, Any] = {
    "eps_tol": 1e-10,
    "eps_max_it": 250,
    "eps_krylovschur_restart": 0.8,  # convergence is tested only at restarts, so make them short
    "ds_parallel": "synchronized",  # or each rank solves the projected problem in its own way
}

_SPARE_VECTORS = 40
"""The Krylov space has so many beyond those that are wanted, for restarts waste solves."""

_MOST_COMPLEX_STEPS = 100
"""These suffice for a dozen modes or so. Beyond, a space that is never restarted costs too much."""


def import_slepc() -> Any:
    """The module, or an ``ImportError`` that says where to get it."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        advice = remedy(
            "slepc4py",
            "dolfinx-solver-real --force-reinstall",
            "Install the one that matches your petsc4py.",
        )
        raise ImportError(f"eigenmodes needs slepc4py ({error}). {advice}") from error
    return SLEPc


def tolerance(options: Options) -> float:
    """That of the eigenvalues."""
    return float(options.get("eps_tol") or _DEFAULTS["eps_tol"])


class Search:
    """A subspace that grows. All methods are collective.

    To SLEPc a complex vector is a real one of twice the length. So each complex eigenvector counts
    as two, x and ix.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        operator: Callable[[NDArray], NDArray],
        local_size: int,
        is_complex: bool,
        options: Options,
    ) -> None:
        """Start with no vectors."""
        self._comm, self._operator, self._options = comm, operator, options
        self._parts, self._kind = 1 + is_complex, complex if is_complex else float
        self._guard, self._random = Guard(), np.random.default_rng(comm.rank)
        guard, kind = self._guard, self._kind

        def multiply(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            image = guard(lambda: operator(x.array_r.view(kind)))
            y.array[:] = 0 if image is None else image.view(float)

        sizes = ((self._parts * local_size, None),) * 2
        self._matrix = PETSc.Mat().createPython(sizes, Shell(mult=multiply), comm)
        self._matrix.setUp()
        self._vectors: list[PETSc.Vec] = []
        self._moduli: list[float] = []

    @property
    def is_exhausted(self) -> bool:
        """Whether the subspace is the whole space."""
        return len(self._vectors) >= self._matrix.size[0]

    def modulus(self, place: int) -> float:
        """That of the largest eigenvalue found, for a place of 1, and so on. 0 before any are."""
        return sorted(self._moduli)[-self._parts * place] if self._moduli else 0

    def extend(self, count: int) -> float:
        """Find at least so many more eigenvalues, and give the largest modulus among them."""
        known, start = len(self._moduli), self._random.standard_normal(self._matrix.local_size[0])
        is_small = 3 * count <= _MOST_COMPLEX_STEPS < self._matrix.size[0] / 4
        is_ours = not self._options.chosen("eps_")
        if self._kind is complex and is_small and is_ours and not known:
            limits = _MOST_COMPLEX_STEPS, tolerance(self._options)
            found = dominant_subspace(
                self._comm, self._operator, start.view(complex), count, *limits
            )
            if found.is_invariant:
                self._vectors = [self._vector(turn * row) for row in found.rows for turn in (1, 1j)]
                self._moduli = found.moduli.repeat(2).tolist()
                return self._moduli[0]
            start = found.rows.sum(axis=0)
        self._krylov_schur(self._parts * count, self._vector(start))
        return max(self._moduli[known:])

    def basis(self) -> NDArray:
        """Orthonormal rows."""
        rows = np.array([vector.array_r.view(self._kind) for vector in self._vectors])
        overlaps = self._comm.allreduce(rows.conj() @ rows.T)
        weights, mixes = on_first_rank(self._comm, lambda: np.linalg.eigh(overlaps))
        return (mixes[:, weights > 0.5] / np.sqrt(weights[weights > 0.5])).T @ rows

    def _vector(self, values: NDArray) -> PETSc.Vec:
        vector = self._matrix.createVecRight()
        vector.array[:] = values.view(float)
        return vector

    def _krylov_schur(self, count: int, start: PETSc.Vec) -> None:
        slepc, room = import_slepc(), self._matrix.size[0] - len(self._vectors)
        eps = slepc.EPS().create(self._comm)
        eps.setOptionsPrefix(self._options.prefix)
        eps.setOperators(self._matrix)
        eps.setProblemType(slepc.EPS.ProblemType.NHEP)
        eps.setDimensions(min(count, room), min(max(2 * count, count + _SPARE_VECTORS), room))
        eps.setInitialSpace(start)
        if self._vectors:
            eps.setDeflationSpace(self._vectors)
        try:
            with self._options.active(_DEFAULTS):
                eps.setFromOptions()
                eps.solve()
            self._guard.release()
            if (converged := eps.getConverged()) < min(count, room):
                raise ConvergenceError(
                    f"The modes did not converge in {eps.getIterationNumber()} restarts. Ask for "
                    "fewer, choose `near` closer to them, or raise eps_max_it."
                )
            self._moduli += [abs(eps.getEigenvalue(i)) for i in range(converged)]
            self._vectors += eps.getInvariantSubspace()
        except PETSc.Error as error:
            self._guard.release()
            raise self._options.refusal(error) from error
        finally:
            eps.destroy()
