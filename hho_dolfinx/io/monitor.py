"""A CSV file with a row for each time step."""

import csv
import os
from collections.abc import Callable
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.collective import on_first_rank, shared_errors
from .atomic import replacing
from .snapshots import Run, Snapshot, coincide
from .tables import column_names, header


class Monitor:
    """Records some quantities after each step, until it is closed. Made by ``flow.monitor``.

    Attributes:
        author: The run that wrote the last row.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        quantities: dict[str, Callable[[], ArrayLike]],
        now: Callable[[], tuple[float, Run]],
    ) -> None:
        """Try the quantities and the path, and change nothing that is there. Collective."""
        if path.suffix != ".csv":
            raise ValueError(f"Cannot write {path}: its name must end in .csv.")
        self._comm, self._path, self._quantities, self._now = comm, path, quantities, now
        self._header = self._measure()[0]
        self.author, self.is_open, self._has_written = "", True, False
        with shared_errors(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                is_new = not path.exists()
                path.open("a").close()
                if is_new:
                    path.unlink()

    def write(self) -> None:
        """Add a row for the present state, such as the initial or a steady one. Collective.

        Raises:
            ValueError: If a resumed run finds a file with other columns.
            OSError: If the disk is full. The file then stays as it was.
        """
        if not self.is_open:
            raise ValueError(f"{self._path} has been closed.")
        (first_line, values), (time, run) = self._measure(), self._now()
        row = ",".join(map(repr, [time, *values]))
        with shared_errors(self._comm):
            if first_line != self._header:
                raise ValueError(f"The columns {self._header} have become {first_line}.")
            if self._comm.rank == 0 and self._has_written and self.author == str(run):
                self._append(row)
            elif self._comm.rank == 0:
                lines = [self._header, *self._inherited(run, time), row]
                with replacing(self._path) as partial:
                    partial.write_text("\n".join(lines) + "\n", "utf-8")
        self.author, self._has_written = str(run), True

    def read(self) -> dict[str, NDArray]:
        """Each column of the file by its name, with the rows of earlier runs. Collective."""
        first_line, *rows = on_first_rank(self._comm, self._lines) or [self._header]
        (names,) = csv.reader([first_line])
        table = np.array([row.split(",") for row in rows], dtype=float).reshape(-1, len(names))
        return dict(zip(names, table.T, strict=True))

    def close(self) -> None:
        """Take no more rows."""
        self.is_open = False

    def __enter__(self) -> Self:
        """Use as a context manager, which closes it."""
        return self

    def __exit__(self, *_: object) -> None:
        """Close it."""
        self.close()

    def _measure(self) -> tuple[str, list[float]]:
        names, values = ["time"], list[float]()
        for name, quantity in self._quantities.items():
            with shared_errors(self._comm):  # a quantity's own collective calls fail on all ranks
                value = _evaluated(name, quantity)
            names += column_names(name, value.size if value.ndim else None)
            values += value.ravel().tolist()
        return header(names), values

    def _lines(self) -> list[str]:
        """The whole ones. A kill may have cut the last."""
        text = self._path.read_text("utf-8", "replace") if self._path.exists() else ""
        return text.split("\n")[:-1]

    def _inherited(self, run: Run, time: float) -> list[str]:
        """The rows that stay, by the rules of a series."""
        if not (run.resumes(time) or self.author == str(run)) or not (lines := self._lines()):
            return []
        if lines[0] != self._header and not run.resumes(time):
            return []
        try:
            if lines[0] != self._header:
                raise ValueError(f"its columns are {lines[0]:.200}")
            rows = [Snapshot(float(line.partition(",")[0]), None, line) for line in lines[1:]]
        except ValueError as error:
            raise ValueError(
                f"The run cannot go on in {self._path}: {error}. Move it away, or choose another "
                "name."
            ) from None
        kept = run.inherits(rows, self.author, time)
        is_repeat = [row for row in kept if coincide(row.time, time)] == kept[-1:]
        return [row.file for row in (kept[:-1] if is_repeat else kept)]

    def _append(self, row: str) -> None:
        size = self._path.stat().st_size
        try:
            with self._path.open("a") as file:
                print(row, file=file)
        except OSError as error:
            os.truncate(self._path, size)
            raise OSError(f"{self._path} could not be written. Is the disk full? {error}") from None


def _evaluated(name: str, quantity: Callable[[], ArrayLike]) -> NDArray:
    wanted = f"The quantity {name!r} must be a callable without arguments that returns real numbers"
    if not callable(quantity):
        raise TypeError(f"{wanted}, such as flow.kinetic_energy. Got {quantity!r:.60}.")
    try:
        value = np.asarray(result := quantity())
    except Exception as error:
        error.add_note(f"{wanted}.")
        raise
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{wanted}, but it returned {result!r:.60}.")
    return value.astype(float)
