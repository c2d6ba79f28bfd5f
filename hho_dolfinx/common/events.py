"""PETSc log events, so that ``-log_view`` shows where the time goes."""

from collections.abc import Callable
from functools import wraps

from petsc4py import PETSc


def timed[**P, T](name: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Log each call of the decorated function as an event."""
    event = PETSc.Log.Event(name)

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def logged(*arguments: P.args, **keywords: P.kwargs) -> T:
            with event:
                return function(*arguments, **keywords)

        return logged

    return decorate
