"""The iterative solver on large problems: against the direct one, with size, and with ranks."""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from costs import workload
from record import machine, publish, table

HEX, TET = "hexahedron", "tetrahedron"
HEADS = [
    "case",
    "solver",
    "ranks",
    "unknowns",
    "seconds (system)",
    "GiB",
    "cycles",
    "solves",
    "energy",
]

PAUSE = 10
"""Seconds before each of the runs that are paired, so that none inherits the last one's pages."""


def row(case: str, *arguments: object, solver: str = "auto", ranks: int = 1) -> list:
    runs = (
        workload("whole_solve", case, solver, *arguments, ranks=ranks) for _ in range(options.tries)
    )
    run = min(runs, key=lambda run: run["total"])
    seconds = f"{run['total']:.1f} ({run['system']:.1f})"
    name = " ".join(map(str, [case, *arguments]))
    figures = f"{run['unknowns']:,}", seconds, f"{run['peak'] / 1073.7:.2f}"
    return [name, solver, ranks, *figures, run["cycles"], run["solves"], f"{run['energy']:.11g}"]


def against_direct() -> Iterator[list]:
    yield from (row("cavity", TET, 8, 3, 100, solver=solver) for solver in ("direct", "auto"))


def growth() -> Iterator[list]:
    """From 15³ to 32³ is 9.7 times the cells."""
    yield from (row("cavity", HEX, n, 2, 100) for n in (15, 32))
    yield from (row("duct", along) for along in (30, 300))


def ranks() -> Iterator[list]:
    yield from (row("cavity", HEX, 12, 2, 100, ranks=count) for count in (1, 4, 8))


def hard_cases() -> Iterator[list]:
    cases = [("thin",), ("cavity", "quadrilateral", 32, 3, 2500), ("heated",), ("channel",)]
    for case in [*cases, ("unstructured",)]:
        yield from (row(*case, solver=solver) for solver in ("direct", "iterative"))


def speed_up() -> str:
    """Two separate runs of half the size, side by side, show what the machine allows."""

    def seconds(cells: int, ranks: int = 1, copies: int = 1) -> float:
        time.sleep(PAUSE)
        solve = partial(workload, "whole_solve", "cavity", "auto", HEX, cells, 2, 100, ranks=ranks)
        with ThreadPoolExecutor() as pool:
            runs = [pool.submit(solve) for _ in range(copies)]
        return max(run.result()["total"] for run in runs)

    def spread(ratios: np.ndarray) -> str:
        return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"

    runs = [
        (seconds(20), seconds(20, ranks=2), seconds(16), seconds(16, copies=2))
        for _ in range(4 * options.tries - 1)
    ]
    one, two, alone, together = np.transpose(runs)
    rates = [workload("reading", ranks=count)["rate"] for count in (1, 2)]
    return (
        f"The cavity on 20³ hexahedra takes {np.median(one):.1f} s on 1 rank and "
        f"{np.median(two):.1f} s on 2, a speed-up of {spread(one / two)}. "
        f"That of two runs that share nothing is {spread(2 * alone / together)}. "
        f"One rank reads memory at {rates[0]:.0f} GB/s, and two at {rates[1]:.0f} GB/s together."
    )


def start() -> str:
    smooth, sudden = (
        np.median([workload(name)["ratio"] for _ in range(options.tries)])
        for name in ("start_of_a_run", "sudden_start")
    )
    return (
        f"Taylor-Green, 8³, k = 3: set_state takes as long as {smooth:.1f} time steps. "
        f"In a duct, a sudden start and its first step take as long as {sudden:.1f} later ones."
    )


if __name__ == "__main__":
    tables = {part.__name__: part for part in (against_direct, growth, ranks, hard_cases)}
    sentences = {part.__name__: part for part in (speed_up, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument(
        "--parts", nargs="+", choices=(parts := [*tables, *sentences]), default=parts
    )
    # A virtual machine can take seconds for each GiB that it has to get anew.
    parser.add_argument("--tries", type=int, default=3, help="of each run. The fastest counts.")
    options = parser.parse_args()
    rows = [each for name in options.parts if name in tables for each in tables[name]()]
    said = [sentences[name]() for name in options.parts if name in sentences]
    publish(options.output / "large.md", machine(), table(HEADS, rows), *said)
