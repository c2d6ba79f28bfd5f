"""Errors and reductions that reach every rank."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

_FORWARDED = (ValueError, TypeError, FileNotFoundError, OSError, ImportError, MemoryError)


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    kind = next((kind for kind in _FORWARDED if isinstance(error, kind)), RuntimeError)
    kind, message = comm.bcast((kind, str(error)), first)
    raise error if error is not None and comm.rank == first else kind(message)


def on_first_rank[T](comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """One rank's result on all. Unlike processors get other signs and orders from LAPACK."""
    with shared_errors(comm):
        result = compute() if comm.rank == 0 else None
    return comm.bcast(result)


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """``COMM_WORLD`` in place of a copy of it.

    Each mesh has its own copy, and PETSc never frees what is left on a copy that is gone.
    """
    return MPI.COMM_WORLD if comm.Compare(MPI.COMM_WORLD) == MPI.CONGRUENT else comm


def total(comm: MPI.Comm, local: ArrayLike) -> NDArray:
    """Sum over all ranks."""
    result = np.array(local, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest of all ranks' values, and at least zero."""
    result = np.array(np.asarray(values).max(initial=0), dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return float(result)


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any flag is set on any rank."""
    is_set = bool(np.asarray(flags).any())
    return is_set if comm.size == 1 else comm.allreduce(is_set, MPI.LOR)


def require_same(comm: MPI.Comm, value: object, name: str, remedy: str = "") -> None:
    """Raise ``ValueError`` if the ranks have different values, which would make them hang."""
    first, *others = comm.allgather(value)
    for rank, other in enumerate(others, start=1):
        if other != first:
            raise ValueError(
                f"{name} must be the same on all ranks, but is {first!s:.60} on rank 0 "
                f"and {other!s:.60} on rank {rank}. {remedy}".rstrip()
            )


def rounding(coordinates: NDArray) -> float:
    """How far off some coordinates may be, after a few operations and a file of 16 digits."""
    return 4e-15 * float(abs(coordinates).max(initial=0))


def format_point(point: NDArray, spread: float = 0) -> str:
    """A point as it appears in messages, with the digits to find it even far from the origin.

    Fewer digits serve if it is known how far such points ``spread``.
    """
    finite = abs(point[np.isfinite(point)])
    digits = 6 if spread > finite.max(initial=0) / 100 else 12
    tidied = np.where(abs(point) < rounding(finite), 0, point) + 0.0
    return "(" + ", ".join(f"{x:.{digits}g}" for x in tidied) + ")"


def refuse_any(comm: MPI.Comm, points: NDArray, message: str) -> None:
    """Raise ``ValueError`` if any rank has offending points.

    ``message`` may use ``{count}`` and ``{point}``, one of the points.
    """
    count = comm.allreduce(len(points))
    if count:
        own = sorted(map(tuple, points.tolist()))
        first, *_, last = sorted(comm.allreduce(own[:1] + own[-1:]))
        point = format_point(np.array(first), math.dist(first, last))
        raise ValueError(message.replace("{count}", str(count)).replace("{point}", point))


class Exchange:
    """Takes rows of arrays to fixed ranks, and replies back. All methods are collective."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        """``destinations`` holds the rank that each row goes to, in ascending order."""
        self._comm = comm
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.senders = np.repeat(np.arange(comm.size), self._received)

    def send(self, rows: NDArray) -> NDArray:
        """The rows that are meant for this rank, in the order of ``senders``."""
        return self._exchange(rows, self._sent, self._received)

    def reply(self, rows: NDArray) -> NDArray:
        """For each row that this rank sends, its receiver's answer."""
        return self._exchange(rows, self._received, self._sent)

    def _exchange(self, rows: NDArray, outgoing: NDArray, incoming: NDArray) -> NDArray:
        result = np.empty((incoming.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), outgoing * width], [result, incoming * width]
        )
        return result
