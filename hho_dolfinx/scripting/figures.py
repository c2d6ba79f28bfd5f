"""Pictures that one rank saves."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..common.collective import shared_errors
from .console import say

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


@contextmanager
def figure(
    path: str | PathLike, rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.2, 3.5)
) -> Iterator[Any]:
    """Matplotlib's axes, each of a size in inches. Rank 0 saves them at the end. Collective."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        yield canvas.subplots(rows, columns)
        with shared_errors(MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                canvas.savefig(Path(path), dpi=120)
    say(f"Wrote {path}")
