"""Replace a file so that a kill or a full disk leaves the old one whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..common.collective import shared_errors


@contextmanager
def replacing(path: Path, comm: MPI.Comm = MPI.COMM_SELF, suffix: str = ".new") -> Iterator[Path]:
    """A path to write to, which becomes ``path`` if the block raises nothing. Collective.

    An error in the block must reach all ranks.
    """
    partial = path.with_name(path.name + suffix)
    try:
        yield partial
        with shared_errors(comm):
            if comm.rank == 0:
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
                partial.replace(path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)
