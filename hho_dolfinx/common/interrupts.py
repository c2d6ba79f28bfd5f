"""Ctrl-C and its like, put off until the flow and PETSc's objects are whole.

Python runs a signal's handler at the start of the next callback, where no guard can catch what it
raises. Ctrl-C and alarms may end a solve early. Other handlers may want to save the flow, so they
wait for its end.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .collective import largest

_SIGNALS = signal.SIGINT, signal.SIGALRM, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2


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
        _handle(comm, _deferral.pending)
    finally:
        _deferral.handlers = None
        for number, handler in handlers.items():
            signal.signal(number, handler)
        while _deferral.pending:
            signal.raise_signal(_deferral.pending.pop())


def allow_interrupt(comm: MPI.Comm) -> None:
    """Within a solve: if any rank has had Ctrl-C or an alarm, all handle it now. Collective."""
    handlers, usual = _deferral.handlers or {}, signal.default_int_handler
    _handle(comm, [n for n in _deferral.pending if n == signal.SIGALRM or handlers.get(n) is usual])


def _handle(comm: MPI.Comm, numbers: list[int]) -> None:
    if number := int(largest(comm, numbers)):
        _deferral.pending = [other for other in _deferral.pending if other != number]
        (_deferral.handlers or {}).get(number, signal.default_int_handler)(number, None)
