"""What steps, measurements and analyses cost, how that changes with ranks, and what fits."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

from record import launcher, machine, publish, table

HERE = Path(__file__).parent
QUADS = "quadrilateral"
type Row = tuple[str, float, str]
"""The measure, its value, and the figures behind it."""

SMALL_SCRIPT = """
from demo_kovasznay import *
print(solve(rectangle(8, "quadrilateral"), 4, "hll"))
"""


def python(*arguments: object, ranks: int = 1, **environment: str) -> str:
    command = [*launcher(ranks), *map(str, arguments)]
    defaults = {"OMP_NUM_THREADS": "1", "PYTHONPATH": f"{HERE.parent}:{HERE.parent}/demos"}
    if ranks > (os.cpu_count() or 1):
        defaults["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    return subprocess.check_output(command, env=os.environ | defaults | environment, text=True)


def workload(name: str, *arguments: object, ranks: int = 1) -> dict[str, float]:
    print(name, *arguments, flush=True)
    output = python(HERE / "workloads.py", json.dumps([name, arguments]), ranks=ranks)
    print(output.splitlines()[-1], flush=True)
    return json.loads(output.splitlines()[-1])


def ratios(name: str, base: str, **measures: str) -> Iterator[Row]:
    """Some times of a workload, each over that of ``base``."""
    run = workload(name)
    for key, measure in measures.items():
        yield measure, run[key] / run[base], f"{run[key]:.3g} s / {run[base]:.3g} s"


def in_a_step() -> Iterator[Row]:
    measures = {
        name: f"{name} / step, DFG 2D-3"
        for name in ("Residual", "Substitute", "SolveFacets", "Condense", "Factorise")
    }
    yield from ratios(
        "shedding_step", "total", **measures, measuring="a force and two probes / step"
    )
    yield from ratios("outlets", "without", windkessels="a step with / without three Windkessels")
    yield from ratios("brinkman", "without", porous="a Newton step with / without a Brinkman term")


def analyses() -> Iterator[Row]:
    yield from ratios(
        "analyses",
        "steady",
        derivative="a derivative by 10,000 controls / steady solve",
        real="six modes near 0 / steady solve",
        complex="six modes near 0.74i / steady solve",
    )


def probes() -> Iterator[Row]:
    yield "seconds for 100,000 probes in 3D", workload("probes")["seconds"], ""


def ranks() -> Iterator[Row]:
    one, two = (workload("time_steps", ranks=count)["total"] for count in (1, 2))
    yield "a step on 1 rank / on 2, 10,000 cells", one / two, f"{one:.3f} s / {two:.3f} s"


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(6):
            start = perf_counter()
            python("-c", SMALL_SCRIPT, XDG_CACHE_HOME=cache)
            seconds.append(perf_counter() - start)
    yield "seconds for a small script, cold cache", seconds[0], ""
    yield "seconds for a small script, warm cache", statistics.median(seconds[1:]), ""


def sizes() -> Iterator[Row]:
    for cell, n, degree in (
        ("triangle", 64, 2),
        ("triangle", 64, 4),
        (QUADS, 128, 2),
        (QUADS, 32, 8),
    ):
        run = workload("whole_solve", "cavity", "auto", cell, n, degree, 100)
        behind = f"{run['unknowns']:,} unknowns, {run['peak'] / 1073.7:.2f} GiB"
        yield f"seconds for the cavity, {n}² ({cell}), k = {degree}", run["total"], behind


if __name__ == "__main__":
    parts = {part.__name__: part for part in (in_a_step, analyses, probes, ranks, start_up, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    rows = [(a, f"{value:.3g}", b) for name in options.parts for a, value, b in parts[name]()]
    publish(options.output / "costs.md", machine(), table(["measure", "value", "behind it"], rows))
