"""PETSc options: the command line beats ``petsc_options``, which beat the defaults."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from .notices import warn

_OPTION = re.compile(r"-[A-Za-z]\w*_\w+")
_ANY_FLAG = re.compile(r"--?[A-Za-z]")
_FAMILIES = ("snes_", "ts_", "ksp_", "pc_", "mat_mumps_", "mg_", "sub_", "outer_", "hho_", "eps_")
"""An option on the command line that starts like this is meant for a flow."""


def read_command_line(arguments: Sequence[str]) -> None:
    """Hand PETSc the arguments that look like ``-snes_monitor``, and leave the others alone."""
    words = []
    for name, following in zip(arguments, [*arguments[1:], "--end"], strict=False):
        if _OPTION.fullmatch(name):
            words += [name] if _ANY_FLAG.match(following) else [name, f'"{following}"']
    database = PETSc.Options()
    try:
        database.insertString(" ".join(words))  # which also reads any -options_file
    except PETSc.Error as error:
        raise ValueError(f"PETSc cannot read the options {' '.join(words)}:\n{error}") from None
    if words and "log_view" in database.getAll():
        PETSc.Log.begin()


class Options:
    """One flow's options. They enter PETSc's global database only while they may be read."""

    def __init__(self, prefix: str, given: Mapping[str, Any] | None) -> None:
        """Keep the user's options, whose names do not include the prefix."""
        if not isinstance(prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string, not {prefix!r}.")
        if not isinstance(given, Mapping | None):
            raise TypeError(f"petsc_options must be a dictionary, not {given!r}.")
        self.prefix, self._database = prefix, PETSc.Options(prefix)
        self._given = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
        outside = self._database.getAll()
        self._chosen = self._given | {n: v for n, v in outside.items() if n.startswith(_FAMILIES)}
        self._unread, self._excused = set(self._chosen), set[str]()

    def get(self, name: str, default: str = "") -> str:
        """What the user has chosen. To look does not count as reading it."""
        return str(self._chosen.get(name, default)).lower()

    def chosen(self, *starts: str) -> list[str]:
        """The names that the user has set and that start in some ways."""
        return [name for name in self._chosen if name.startswith(starts)]

    @contextmanager
    def active(
        self, defaults: Mapping[str, Any] | None = None, forced: Mapping[str, Any] | None = None
    ) -> Iterator[PETSc.Options]:
        """Put the options into the database, and restore it afterwards."""
        database, wanted = self._database, {**(defaults or {}), **self._given}
        present = database.getAll() if wanted or forced else {}  # hasName would mark them as read
        added = {name: value for name, value in wanted.items() if name not in present}
        added.update(forced or {})
        for name, value in added.items():
            database[name] = value
        try:
            yield database
        finally:
            is_read = PETSc.Options().used  # it ignores a database's prefix
            self._unread = {name for name in self._unread if not is_read(self.prefix + name)}
            # PETSc itself adds the new names of deprecated options.
            renamed = [n for n in database.getAll() if n not in present] if added else []
            for name in {*added, *renamed}:
                del database[name]
                if name in present:
                    database[name] = present[name]

    def refusal(self, error: PETSc.Error) -> ValueError:
        """An error of PETSc while it sets up a solver, which the options must have caused."""
        return ValueError(f"PETSc does not accept the options {self._chosen}:\n{error}")

    def dismiss(self, names: Sequence[str], reason: str) -> None:
        """Warn of those among some options that are set, though they can have no effect."""
        for name in names:
            if name in self._chosen and name not in self._excused:
                self._excused.add(name)
                warn(f"The PETSc option {self.prefix}{name} has no effect: {reason}.")

    def excuse(self, *starts: str) -> None:
        """Never warn of some options, for they have had their effect."""
        self._excused.update(self.chosen(*starts))

    def report_unread(self) -> None:
        """Warn, once, of what a whole solve has not read."""
        self.dismiss(
            sorted(n for n in self._unread if not n.startswith("eps_")),
            "it is misspelt, or for a solver that is not in use",
        )
