"""Output for ParaView."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import dolfinx
from dolfinx import fem

from ..collective import shared_errors


class TimeSeries:
    """An open file that takes one snapshot at each ``write``. Made by ``flow.time_series``."""

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        functions: list[fem.Function],
        update: Callable[[], float],
        resumed_from: Callable[[], float | None],
    ) -> None:
        """``update`` fills the functions and returns the time. Collective."""
        suffixes = (".pvd", ".bp") if dolfinx.has_adios2 else (".pvd",)
        if path.suffix not in suffixes:
            raise ValueError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
        with shared_errors(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                if not path.exists():  # fail here, on all ranks, if the folder is read-only
                    path.touch()
                    path.unlink()
        self._comm, self._path, self._functions, self._update = comm, path, functions, update
        self._file: Any
        # DOLFINx cuts the names of a .pvd file's pieces at a dot, and they overwrite each other.
        self._index = path.with_stem(path.stem.replace(".", "p"))
        if path.suffix == ".bp":
            self._file = dolfinx.io.VTXWriter(comm, path, functions)
        else:
            self._file = dolfinx.io.VTKFile(comm, self._index, "w")

    def write(self) -> None:
        """Append the present state."""
        if self._file is None:
            raise ValueError(f"{self._path} has been closed.")
        time = self._update()
        if self._path.suffix == ".bp":
            self._file.write(time)
        else:
            self._file.write_function(self._functions, time)

    def close(self) -> None:
        """Finish the file."""
        if self._file is not None:
            self._file.close()
            self._file = None
            if self._comm.rank == 0 and self._path.suffix == ".pvd":
                self._index.replace(self._path)
            self._comm.Barrier()

    def __enter__(self) -> Self:
        """Use as a context manager, which closes the file."""
        return self

    def __exit__(self, *_: object) -> None:
        """Close the file."""
        self.close()


def write_snapshot(
    comm: MPI.Comm, path: Path, functions: list[fem.Function], update: Callable[[], float]
) -> None:
    """Write a file with the present state alone. Collective."""
    with TimeSeries(comm, path, functions, update, lambda: None) as series:
        series.write()
