"""Python code that PETSc calls."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Shell:
    """The context of a PETSc object that is written in Python."""

    def __init__(self, **methods: Callable[..., Any]) -> None:
        """The methods have the names that petsc4py looks for."""
        vars(self).update(methods)


class Guard:
    """An exception must not unwind through PETSc, so this keeps it until PETSc has returned."""

    def __init__(self) -> None:
        """Start with none."""
        self.error: BaseException | None = None

    def __call__[T](self, action: Callable[[], T]) -> T | None:
        """Run part of a callback, unless an earlier part has failed."""
        if self.error is None:
            try:
                with np.errstate(all="ignore"):
                    return action()
            except BaseException as error:
                self.error = error
        return None

    def wrap[T](self, callback: Callable[..., T]) -> Callable[..., T | None]:
        """A callback that PETSc may be given."""
        return lambda *arguments: self(lambda: callback(*arguments))

    def shell(self, **methods: Callable[..., Any]) -> Shell:
        """A ``Shell`` of such callbacks."""
        return Shell(**{name: self.wrap(method) for name, method in methods.items()})

    def release(self) -> None:
        """Raise what was kept."""
        error, self.error = self.error, None
        if error is not None:
            raise error
