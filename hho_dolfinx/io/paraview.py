"""Output for ParaView. The rules are described in docs/output.md."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Self

from mpi4py import MPI

import dolfinx
from dolfinx import fem

from ..common.collective import require_same, shared_errors
from ..common.notices import warn
from . import bp, pvtu
from .bp import BpWriter
from .pvd import PvdWriter, read_index
from .snapshots import Run, Snapshot


class TimeSeries:
    """An open file that takes one snapshot at each ``write``. Made by ``flow.time_series``."""

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        functions: list[fem.Function],
        update: Callable[[], float],
        run: Callable[[], Run],
    ) -> None:
        """Check the path, and change nothing that is there. Collective.

        ``update`` fills the functions and returns the time. ``run`` gives the present run.
        """
        self._comm, self._path, self._update, self._run = comm, path, update, run
        self._writer: PvdWriter | BpWriter | None = _writer(comm, path, functions)
        with shared_errors(comm):  # a damaged index should stop a run before it takes a step
            if comm.rank == 0 and path.suffix == ".pvd":
                read_index(path, self._run())

    def write(self, time: float | None = None) -> None:
        """Add the present state. Collective.

        Args:
            time: The snapshot's label. The default is the flow's time, moved a little if another
                snapshot has that label.

        Raises:
            ValueError: If the label is not finite, or the series is damaged or of another mesh.
            OSError: If the disk is full. The series then stays as it was.
        """
        if self._writer is None:
            raise ValueError(f"{self._path} has been closed.")
        snapshot = Snapshot(self._update(), None)
        with shared_errors(self._comm):
            snapshot.label = None if time is None else float(time)
            if not math.isfinite(snapshot.wanted):
                raise ValueError(f"The time of a snapshot must be finite, not {snapshot.wanted}.")
        require_same(self._comm, snapshot.label, "The time of a snapshot")
        self._writer.write(snapshot, self._run())

    def close(self) -> None:
        """Finish the file. Collective."""
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.close()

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
    writer = _writer(comm, path, functions)
    writer.write(Snapshot(update(), None), None)
    writer.close()


def _writer(comm: MPI.Comm, path: Path, functions: list[fem.Function]) -> PvdWriter | BpWriter:
    suffixes = (".pvd", ".bp") if dolfinx.has_adios2 else (".pvd",)
    if path.suffix not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    with shared_errors(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():  # fail here, on all ranks, if the folder is read-only
                path.touch()
                path.unlink()
    _avoid(pvtu.RESERVED if path.suffix == ".pvd" else bp.RESERVED, functions, path)
    return (PvdWriter if path.suffix == ".pvd" else BpWriter)(comm, path.absolute(), functions)


def _avoid(reserved: frozenset[str], functions: list[fem.Function], path: Path) -> None:
    """Rename the functions whose names the format keeps for itself."""
    taken = reserved | {function.name for function in functions}
    for function in functions:
        if (name := function.name) in reserved:
            while function.name in taken:
                function.name += "_"
            warn(
                f"A {path.suffix} file uses the name {name!r} itself, so in {path.name} that "
                f"field is called {function.name!r}."
            )
