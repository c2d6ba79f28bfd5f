"""Ctrl-C and its like, put off until the flow and PETSc's objects are whole.

Python runs a signal's handler at the start of the next callback, where no guard can catch what it
raises.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .collective import largest

_SIGNALS = signal.SIGINT, signal.SIGALRM, signal.SIGTERM


class _Deferral(threading.local):
    def __init__(self) -> None:
        self.handlers: dict[int, Any] | None = None
        self.pending: list[int] = []


_deferral = _Deferral()


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Hold back Python's handlers until ``allow_interrupt``, or the block's end. Collective."""
    if _deferral.handlers is not None:
        yield
        return
    is_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {
        n: h for n in _SIGNALS if is_main and callable(h := signal.getsignal(n))
    }
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: _deferral.pending.append(number))
        _deferral.handlers = handlers
        yield
        allow_interrupt(comm)
    finally:
        _deferral.handlers = None
        for number, handler in handlers.items():
            signal.signal(number, handler)
        while _deferral.pending:
            signal.raise_signal(_deferral.pending.pop())


def allow_interrupt(comm: MPI.Comm) -> None:
    """If any rank has had a signal, all run its handler now. Collective."""
    if number := int(largest(comm, _deferral.pending)):
        _deferral.pending = [other for other in _deferral.pending if other != number]
        (_deferral.handlers or {}).get(number, signal.default_int_handler)(number, None)
