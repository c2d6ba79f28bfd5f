"""What a solve costs beside MUMPS, and how that grows with cells and ranks."""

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
type Row = tuple[str, float, str, str]
"""The measure, its value, its goal, and the figures behind it."""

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


def newton_steps() -> Iterator[Row]:
    sizes = [(QUADS, 64, 1), (QUADS, 32, 4), (QUADS, 32, 7), ("hexahedron", 8, 2)]
    for distorted in (False, True):
        for cell, n, degree in sizes:
            run = workload("newton_step", cell, n, degree, distorted)
            case = f"k = {degree}, {n}{'²' if cell == QUADS else '³'}{', distorted' * distorted}"
            shares = ", ".join(f"{name} {run[name]:.3f}" for name in ("Condense", "Residual"))
            behind = f"{run['outside']:.3f} s ({shares}) / {run['Factorise']:.3f} s"
            ratio = run["outside"] / run["Factorise"]
            yield f"Newton step outside MUMPS / factorisation, {case}", ratio, "≤ 0.3", behind
            if degree == 4:
                ratio = run["set_up"] / run["Factorise"]
                yield f"set-up / factorisation, {case}", ratio, "≤ 2", f"{run['set_up']:.3f} s"


def added_term() -> Iterator[Row]:
    run = workload("brinkman")
    behind = f"{run['with']:.3f} s / {run['without']:.3f} s"
    yield "Newton step with / without a Brinkman term", run["ratio"], "≤ 1.15", behind


def time_steps() -> Iterator[Row]:
    run = workload("time_steps", 200)
    for name, goal in (("factorisation", "≤ 0.2"), ("back-substitution", "≤ 5")):
        behind = f"{run['total']:.3f} s / {run[name]:.3f} s"
        yield f"Gresho-Chan step / {name}", run["total"] / run[name], goal, behind
    run = workload("time_steps", 2000)
    behind = f"{run['memory_late']:.0f} MB / {run['memory_early']:.0f} MB"
    yield "memory at step 2000 / at step 200", run["memory_late"] / run["memory_early"], "1", behind


def ranks() -> Iterator[Row]:
    runs = [[workload("steady", QUADS, 64, 4, False, ranks=n) for n in (1, 2)] for _ in range(7)]
    for name, part, goal in (
        ("total", "", "≥ 1.6"),
        ("Factorise", ": factorisations", ""),
        ("SolveFacets", ": back-substitutions", ""),
        ("outside", ": the rest", ""),
    ):
        one, two = (statistics.median(pair[i][name] for pair in runs) for i in (0, 1))
        yield f"1 rank / 2 ranks, k = 4, 64²{part}", one / two, goal, f"{one:.2f} s / {two:.2f} s"


def growth() -> Iterator[Row]:
    for distorted in (False, True):
        small, large = (workload("steady", QUADS, n, 4, distorted) for n in (40, 126))
        case = f"k = 4, 126² / 40²{', distorted' * distorted}"
        for name, key, unit in (("time", "outside", "s"), ("memory", "own_memory", "MB")):
            behind = f"{large[key]:.4g} {unit} / {small[key]:.4g} {unit}"
            yield f"{name} outside MUMPS, {case}", large[key] / small[key], "≤ 11", behind
        case, behind = case.replace(" / 40²", ""), f"{large['peak']:.0f} MB / {large['mumps']} MB"
        behind += f" used, of {large['mumps_allocated']} MB allocated"
        yield f"peak memory / MUMPS's, {case}", large["peak"] / large["mumps"], "≤ 1.6", behind


def single_precision() -> Iterator[Row]:
    double, single = (
        workload("steady", "hexahedron", 10, 2, True, {"pc_precision": precision})
        for precision in ("double", "single")
    )
    for name, key, unit in (("time", "total", "s"), ("peak memory", "peak", "MB")):
        behind = f"{single[key]:.4g} {unit} / {double[key]:.4g} {unit}"
        yield f"{name}, single / double factors, k = 2, 10³", single[key] / double[key], "", behind


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(6):
            start = perf_counter()
            python("-c", SMALL_SCRIPT, XDG_CACHE_HOME=cache)
            seconds.append(perf_counter() - start)
    yield "seconds for a small script, cold cache", seconds[0], "≤ 60", ""
    yield "seconds for a small script, warm cache", statistics.median(seconds[1:]), "≤ 3", ""


def guide() -> str:
    sizes = [
        ("triangle", 64, 2),
        ("triangle", 64, 4),
        ("triangle", 32, 8),
        (QUADS, 128, 2),
        ("tetrahedron", 8, 1),
        ("tetrahedron", 8, 3),
        ("hexahedron", 12, 2),
        ("hexahedron", 16, 2),
    ]
    rows = []
    for cell, n, degree in sizes:
        run = workload("steady", cell, n, degree, True)
        times = run["Factorise"] / run["Factorise calls"], run["total"], run["peak"] / 1000
        counts = f"{run['cells']:,}", cell, degree, f"{run['unknowns']:,}"
        rows.append([*counts, *(f"{value:.2g}" for value in times)])
    heads = ["cells", "type", "k", "facet unknowns", "factorisation, s", "steady solve, s", "GB"]
    return table(heads, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    path = parser.parse_args().output / "costs.md"
    measures = (newton_steps, added_term, time_steps, ranks, growth, single_precision, start_up)
    rows = [(a, f"{value:.3g}", *rest) for measure in measures for a, value, *rest in measure()]
    publish(path, machine(), table(["measure", "value", "goal", "behind it"], rows), guide())
