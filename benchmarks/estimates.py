"""How true flow.estimate is and what hho.adapt reaches, on flows with a known result."""

import argparse
import sys
from pathlib import Path
from time import process_time

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import hho_dolfinx as hho
from known_goals import CASES, COMM, Case, corner
from record import machine, publish, table

TOLERANCES = {"DFG 2D-1, drag": 1e-7, "DFG 2D-1, lift": 1e-5, "DFG 3D-1Z, lift": 1e-2}


def adapted(case: Case, degree: int, rtol: float) -> hho.Adapted:
    def make(mesh: object) -> hho.NavierStokes:
        return case.flow(mesh, degree)

    return hho.adapt(make, case.mesh, case.goal, rtol=rtol, onto=case.onto, verbose=False)


def row(name: str, degree: int) -> tuple:
    case = CASES[name]()
    is_3d = getattr(case.mesh, "mesh", case.mesh).topology.dim == 3
    rtol = TOLERANCES.get(name, 1e-4 if is_3d or not case.is_smooth else 1e-6)
    degree -= is_3d and not name.startswith("DFG")
    case.flow(case.mesh, degree).solve_steady()  # for the kernels
    start = process_time()
    result = adapted(case, degree, rtol)
    whole, history = process_time() - start, result.history
    errors = case.exact - history.value
    ratios = (history.error / errors)[(abs(errors / case.exact) < 0.01) | (not case.is_smooth)]

    times = [process_time()]
    (flow := case.flow(result.mesh, degree)).solve_steady()
    times.append(process_time())
    flow.estimate(case.goal(flow))
    solve, estimate = np.diff([*times, process_time()])
    found = (
        *(name, degree, len(history), f"{history.unknowns[-1]:,}"),
        *(f"{rtol:.0e}", f"{abs(errors[-1] / case.exact):.1e}"),
        f"{ratios.min(initial=np.inf):.2f} to {ratios.max(initial=-np.inf):.2f}",
        *(f"{whole:.1f}", f"{estimate / solve:.1f}", f"{whole / (solve + estimate):.1f}"),
    )
    if COMM.rank == 0:
        print(*found, np.round(history.error / errors, 2), sep=" | ", flush=True)
    return found


def at_the_corner(degree: int) -> str:
    """The orders in the mesh size, from the slopes of the error against the unknowns."""
    case, uniform = corner(), []
    history, mesh = adapted(case, degree, 1e-6).history, case.mesh
    for _ in range(5):
        (flow := case.flow(mesh, degree)).solve_steady()
        uniform.append((flow.sizes.unknowns, flow.force_on(case.goal(flow).where)[0]))
        mesh = hho.refine(mesh, lambda x: x[0] == x[0])
    runs = {"adapted": (history.unknowns, history.value), "uniform": np.transpose(uniform)}
    rows = []
    for name, (unknowns, values) in runs.items():
        sizes, errors = np.log(unknowns), np.log(abs(values / case.exact - 1))
        slope, level = np.polyfit(sizes[-4:], errors[-4:], 1)
        rows.append((name, f"{-2 * slope:.1f}", f"{np.exp((np.log(1e-4) - level) / slope):.1e}"))
    return table(["the corner of 270°", "order", "unknowns for four digits"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--degree", type=int, default=3, help="in 2D. In 3D one less, but for DFG.")
    parser.add_argument("--only", default="", help="a part of the names of the cases")
    options = parser.parse_args()
    heads = ["case", "k", "meshes", "unknowns", "rtol", "true error", "estimate / true"]
    heads += ["seconds", "estimate / solve", "all / last"]
    rows = [row(name, options.degree) for name in CASES if options.only in name]
    results = table(heads, rows), at_the_corner(options.degree)
    if COMM.rank == 0:
        publish(options.output / "estimates.md", machine(), *results)
