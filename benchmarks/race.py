"""Time to a given accuracy, on one core, against NGSolve and against Taylor-Hood in DOLFINx.

Each contestant has some families of settings, and in each an effort that is raised until two
efforts in a row meet the target, so that a lucky cancellation does not count. The fastest
settings of the contestants then run in turns, and their times are compared round by round.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from entry import ANSWER
from record import machine, publish, table

OURS, NGSOLVE, TAYLOR_HOOD = "hho-dolfinx", "NGSolve", "Taylor-Hood"
QUADS, TRIANGLES = "quadrilateral", "triangle"
FINALISTS = 8
"""Enough that the noise of the single runs in the search does not drop the fastest settings."""


class Race(NamedTuple):
    title: str
    case: str
    target: float
    entries: dict[str, tuple[Sequence[tuple], Sequence[int]]]
    """For each contestant, its families and its efforts. See the arguments in entry_*.py."""
    is_long: bool = False
    """A run takes up to minutes. So the families are few, and each is run once."""


def kovasznay(target: float, degrees: range, newton_tolerances: tuple[float, ...]) -> Race:
    grids = [(1, 4), (1, 3), (1, 2), (1, 5), (1, 6), (2, 4)]
    ours = product([(target, "hll", QUADS), (target, "hll", TRIANGLES)], grids)
    peer = product(product(newton_tolerances, [TRIANGLES, QUADS]), grids)
    entries = {
        OURS: ([a + b for a, b in ours], degrees),
        NGSOLVE: ([a + b for a, b in peer], degrees),
    }
    return Race(f"Kovasznay, error {target:g}", "kovasznay", target, entries)


RACES = [
    kovasznay(1e-6, range(6, 17), (1e-3, 1e-2)),
    kovasznay(1e-9, range(8, 17), (1e-4, 1e-5)),
    Race(
        "DFG 2D-1, c_D within 1e-05",
        "cylinder",
        1e-5,
        {
            OURS: (
                list(product([1e-5], ["hdiv", "hll"], [8, 10, 12], [0.3], [1, 1.5])),
                range(4, 12),
            ),
            NGSOLVE: (list(product([1e-3, 1e-2], [0.04, 0.03], [0.2, 0.3, 0.4])), range(4, 12)),
            TAYLOR_HOOD: ([(5,), (3,), (8,)], [48, 56, 64, 72, 80, 96, 112, 128]),
        },
    ),
    Race(
        "Drifting vortices, error 1e-06",
        "vortices",
        1e-6,
        {
            OURS: (
                [(1e-7, "s7511sal", "hll", *size) for size in [(2, 10), (2, 11), (3, 8), (3, 9)]],
                range(12, 22),
            ),
            NGSOLVE: (
                [(4, QUADS, *size) for size in [(2, 9), (2, 8), (2, 10), (3, 7)]],
                range(300, 500, 20),
            ),
        },
    ),
    Race(
        "DFG 2D-3, max c_D within 0.1% and max c_L within 1%",
        "shedding",
        1e-3,
        {
            OURS: ([(1e-5, 3, 4, 16, 0.1, 1)], [1000, 1250, 1600]),
            NGSOLVE: ([(3, 6, 0.025, 0.12), (3, 6, 0.02, 0.12)], [20000, 24000]),
        },
        is_long=True,
    ),
    Race(
        "DFG 2D-3, with our default options",
        "shedding",
        1e-3,
        {OURS: ([(0, 2, 4, 16, 0.1, 1)], [2000])},
        is_long=True,
    ),
    Race(
        "DFG 3D-1Z, c_D within 0.1%",
        "cylinder_3d",
        1e-3,
        {
            OURS: ([(1e-4, 2, 0.6, 2)], range(12, 22, 2)),
            NGSOLVE: ([(3, 0.06, 0.25), (3, 0.05, 0.25), (3, 0.04, 0.25)], [0.5]),
        },
        is_long=True,
    ),
]


class Contestant:
    """A process that stays up, so that its imports and caches are warm."""

    def __init__(self, python: Path | str, script: str, **environment: str) -> None:
        here = Path(__file__).parent
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        self.process = subprocess.Popen(
            [python, here / script],
            env={
                **os.environ,
                **threads,
                "PYTHONPATH": f"{here.parent}:{here.parent}/demos",
                **environment,
            },
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, case: str, settings: tuple) -> tuple[float, float, float]:
        """The seconds, the error, and the peak memory of the process in GiB."""
        print(json.dumps([case, settings]), file=self.process.stdin, flush=True)
        answer = next(line for line in self.process.stdout if line.startswith(ANSWER))
        return tuple(json.loads(answer.removeprefix(ANSWER)))


def search(contestant: Contestant, race: Race, name: str) -> tuple[list[tuple], list[tuple]]:
    """The settings that qualify, fastest first, and the seconds and error of every run."""
    families, efforts = race.entries[name]
    qualified, runs = {}, []
    for family in families:
        contestant.run(race.case, (*family, efforts[0]))
        previous = None
        for effort in efforts:
            seconds, error, _ = contestant.run(race.case, (*family, effort))
            runs.append((seconds, error))
            if error <= race.target and previous:
                qualified.update(previous)
                break
            previous = {(*family, effort): seconds} if error <= race.target else None
            if not previous and math.inf > seconds > 2 * min(qualified.values(), default=seconds):
                break
    if not qualified:
        raise SystemExit(f"{name} does not reach the target of: {race.title}")
    return sorted(qualified, key=qualified.get), runs


def fastest(contestant: Contestant, race: Race, qualified: list[tuple], tries: int) -> tuple:
    """The settings with the least of several times, since noise only ever adds time."""
    turns = qualified[:FINALISTS] * tries
    return min(turns, key=lambda settings: contestant.run(race.case, settings)[0])


def final(contestants: dict, race: Race, chosen: dict, rounds: int) -> dict[str, np.ndarray]:
    """Each contestant's seconds, errors and GiB. They take turns, so slow spells hit them alike."""
    runs = [[contestants[n].run(race.case, chosen[n]) for n in chosen] for _ in range(rounds)]
    return dict(zip(chosen, np.moveaxis(runs, 0, -1), strict=True))


def long_race(race: Race, start: Callable[[str], Contestant]) -> Iterator[list]:
    """Each run has a process of its own, so that its peak memory is its own too."""
    for name, (families, efforts) in race.entries.items():
        for settings in ((*family, effort) for family in families for effort in efforts):
            contestant = start(name)
            seconds, error, memory = contestant.run(race.case, settings)
            contestant.process.communicate()
            figures = f"{seconds:.1f}", f"{error:.1e}", f"{memory:.2f}"
            print(row := [race.title, name, ", ".join(map(str, settings)), *figures], flush=True)
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, required=True, help="NGSolve's virtual environment")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--short", action="store_true", help="leave out the long races")
    options = parser.parse_args()
    peer = options.peer.absolute()

    def start(name: str) -> Contestant:
        if name == NGSOLVE:
            return Contestant(
                peer / "bin/python", "entry_ngsolve.py", LD_LIBRARY_PATH=f"{peer}/lib"
            )
        return Contestant(
            sys.executable, "entry_hho.py" if name == OURS else "entry_taylor_hood.py"
        )

    contestants = {name: start(name) for name in (OURS, NGSOLVE, TAYLOR_HOOD)}
    canvas, rows = Figure(figsize=(9, 6.5), layout="constrained"), []
    short = [race for race in RACES if not race.is_long]
    for race, axes in zip(short, canvas.subplots(2, 2).flat, strict=True):
        chosen = {}
        for name in race.entries:
            qualified, runs = search(contestants[name], race, name)
            chosen[name] = fastest(contestants[name], race, qualified, 1 + options.repeats // 7)
            axes.loglog(*zip(*runs, strict=True), ".", alpha=0.4, label=name)
        results = final(contestants, race, chosen, options.repeats)
        for index, (name, (times, errors, _)) in enumerate(results.items()):
            seconds, error = np.median(times), errors.max()
            axes.plot(seconds, error, "*", color=f"C{index}", markersize=14, markeredgecolor="k")
            quartiles = np.quantile(times / results[OURS][0], [0.5, 0.25, 0.75])
            ratio = "{:.2f} ({:.2f} to {:.2f})".format(*quartiles) if name != OURS else ""
            shown = ", ".join(map(str, chosen[name]))
            rows.append(
                [race.title * (index == 0), name, shown, f"{seconds:.3f}", f"{error:.1e}", ratio]
            )
            print(rows[-1], flush=True)
        axes.axhline(race.target, color="k", linewidth=0.6)
        axes.set(title=race.title, xlabel="seconds", ylabel="error")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend(frameon=False)
    for contestant in contestants.values():
        contestant.process.communicate()
    heads = ["race", "contestant", "settings", "seconds", "error"]
    long = [
        row
        for race in RACES
        if race.is_long and not options.short
        for row in long_race(race, start)
    ]
    tables = table([*heads, "over ours (quartiles)"], rows), table([*heads, "GiB"], long)
    publish(options.output / "race.md", machine(), *tables)
    canvas.savefig(options.output / "race.png", dpi=110)


if __name__ == "__main__":
    main()
