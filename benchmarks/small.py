"""Small problems, where Python's share of the time is largest, against an earlier commit."""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE
from time import perf_counter

import numpy as np

from record import ROOT, export, machine, publish, table

FIRST_RELEASE = "30b4a4e"
CAVITIES = [
    ("triangle", 4, 1),
    ("quadrilateral", 4, 2),
    ("triangle", 8, 2),
    ("quadrilateral", 8, 4),
    ("hexahedron", 2, 1),
    ("tetrahedron", 2, 2),
]
CASES = [(*cavity, steps) for cavity in CAVITIES for steps in (0, 10)]
"""The cells, their number along an edge, the degree, and the time steps or none if steady."""

PROCESSES, ROUNDS = 7, 4
"""A process keeps its luck of a few percent, so several pairs of them take turns."""


def seconds(cell: str, n: int, degree: int, steps: int) -> float:
    """From a mesh to the result, for the cavity at Re = 100. It uses only what each release has."""
    from mpi4py import MPI

    from dolfinx.mesh import CellType, create_unit_cube, create_unit_square

    import hho_dolfinx as hho
    from common import at

    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    create = create_unit_square if dim == 2 else create_unit_cube
    mesh = create(MPI.COMM_WORLD, *[n] * dim, CellType[cell])
    walls = at(0, 0, 1) + at(1, 0) + at(2, 0, 1) * (dim == 3)
    bcs = [hho.Dirichlet(at(1, 1), np.eye(dim)[0]), hho.Dirichlet(walls, 0)]
    gc.collect()
    start = perf_counter()
    flow = hho.NavierStokes(mesh, degree, 0.01, bcs=bcs, verbose=False)
    if steps:
        list(flow.march(0.05, 0.05 * steps))
    else:
        flow.solve_steady()
    return perf_counter() - start


def serve() -> None:
    """Answer the number of a case with its time."""
    for line in sys.stdin:
        print(seconds(*CASES[int(line)]), flush=True)


def rounds(packages: list[Path]) -> np.ndarray:
    """The times for each case, round and package, from one process for each package."""

    def ask(worker: subprocess.Popen, case: int) -> float:
        print(case, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    command, pipes = (
        [sys.executable, __file__, "--serve"],
        {"stdin": PIPE, "stdout": PIPE, "text": True},
    )
    with ExitStack() as stack:
        settings = [{"PYTHONPATH": f"{at}:{ROOT}/demos", "OMP_NUM_THREADS": "1"} for at in packages]
        workers = [
            stack.enter_context(subprocess.Popen(command, env=os.environ | each, **pipes))
            for each in settings
        ]
        turns = [1] + [1, -1] * (ROUNDS // 2)  # the first compiles
        times = [
            [[ask(worker, case) for worker in workers[::turn]][::turn] for turn in turns]
            for case in range(len(CASES))
        ]
    return np.array(times)[:, 1:]


def compare(commit: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        packages = [export(commit, Path(folder)), ROOT]
        times = np.hstack([rounds(packages) for _ in range(PROCESSES)])
    rows = []
    for case, pairs in zip(CASES, times, strict=True):
        low, middle, high = np.percentile(pairs[:, 1] / pairs[:, 0], [25, 50, 75])
        then, now = (f"{1e3 * value:.1f}" for value in np.median(pairs, axis=0))
        rows.append([*case, then, now, f"{middle:.2f} ({low:.2f} to {high:.2f})"])
    return table(
        ["cells", "n", "k", "steps", f"{commit}, ms", "now, ms", "ratio (quartiles)"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, help="a commit of this repository")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve()
    else:
        publish(options.output / "small.md", machine(), compare(options.against))
