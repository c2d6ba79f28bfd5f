"""Ctrl-C, put off until the flow and PETSc's objects are whole."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .collective import anywhere


class _Deferral:
    """A handler of SIGINT that only takes note."""

    def __init__(self, usual: Callable[..., Any]) -> None:
        self.usual, self.is_pending = usual, False

    def __call__(self, *_: Any) -> None:
        self.is_pending = True

    def deliver(self) -> None:
        self.is_pending = False
        self.usual(signal.SIGINT, None)


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Hold back SIGINT until ``allow_interrupt``, or the end of the block. Collective."""
    usual = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if isinstance(usual, _Deferral):
        yield
        return
    if not (is_main and callable(usual)):  # perhaps on this rank alone
        yield
        allow_interrupt(comm)
        return
    deferral = _Deferral(usual)
    try:
        signal.signal(signal.SIGINT, deferral)
        yield
        allow_interrupt(comm)
    finally:
        signal.signal(signal.SIGINT, usual)
        if deferral.is_pending:
            deferral.deliver()


def allow_interrupt(comm: MPI.Comm) -> None:
    """If any rank has been interrupted, all are now. Collective."""
    handler = signal.getsignal(signal.SIGINT)
    deferral = handler if isinstance(handler, _Deferral) else None
    if anywhere(comm, bool(deferral and deferral.is_pending)):
        if deferral is None:
            raise KeyboardInterrupt
        deferral.deliver()
