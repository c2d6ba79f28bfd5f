"""What the package tells its user: progress, and what would otherwise do nothing in silence."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

from tqdm import tqdm

_NOT_THE_USERS = (str(Path(__file__).parents[1]), str(Path(contextlib.__file__).with_suffix("")))


def warn(message: str) -> None:
    """Warn at the line of the user's program that called the package."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=_NOT_THE_USERS)


class Log:
    """Prints lines of progress on rank 0, if it is on."""

    def __init__(self, comm: MPI.Comm, is_on: bool) -> None:
        """``is_on`` may be changed at any time."""
        self._comm, self.is_on = comm, is_on

    def __call__(self, line: str) -> None:
        """Print a line, above any progress bar."""
        if self.is_on and self._comm.rank == 0:
            tqdm.write(line.rstrip(), sys.stdout)
            sys.stdout.flush()


class yielding_property[Result]:
    """A property that gives way to an assignment, as released programs may make to its name."""

    def __init__(self, method: Callable[[Any], Result]) -> None:
        """Take over its docstring."""
        self._method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: Any, owner: type) -> Result:
        """Asked of the class, it is itself."""
        return cast(Result, self) if instance is None else self._method(instance)


class Sealed:
    """Once ``_seal`` is called, warns of an assignment that the object would not act on."""

    _settable: tuple[str, ...] = ()
    _sealed_names: frozenset[str] | None = None

    def _seal(self, *arguments: str) -> None:
        """``arguments`` are those of the constructor, which users may take for attributes."""
        self._sealed_names = frozenset([*vars(self), *arguments]).difference(self._settable)

    def __setattr__(self, name: str, value: Any) -> None:
        """Assign in any case, for a program may keep its own data on the object."""
        if self._sealed_names is not None and name[0] != "_" and name not in self._settable:
            is_ours = type(self).__module__.startswith("hho_dolfinx.")
            is_free = isinstance(getattr(type(self), name, None), yielding_property | None)
            if name in self._sealed_names or (is_ours and is_free):
                warn(
                    f"Assigning to {name!r} has no effect on the solution. What can be assigned "
                    f"is {', '.join(self._settable)}. For anything else, create a new flow."
                )
        super().__setattr__(name, value)
