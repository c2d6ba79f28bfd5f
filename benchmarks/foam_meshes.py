"""Time and memory of steady flows on meshes from snappyHexMesh and polyDualMesh.

The sphere needs the patches inlet, outlet, sides and ball, with the stream along x. The bend needs
inlet, outlet and wall, with the inflow along z.
"""

import argparse
import json
import sys
from pathlib import Path
from time import process_time

from costs import python
from record import machine, publish, table


def solve(case: str, path: str) -> list:
    import hho_dolfinx as hho
    from workloads import resident

    if case == "sphere":
        degree, wall, bcs = 1, "ball", [hho.Dirichlet("inlet", (1, 0, 0)), hho.Slip("sides")]
    else:
        degree, wall, bcs = 0, "wall", [hho.Dirichlet("inlet", (0, 0, 1))]
    bcs += [hho.Dirichlet(wall, 0), hho.Neumann("outlet", 0)]
    start = process_time()
    mesh = hho.read_mesh(path)
    read = process_time()
    flow = hho.NavierStokes(mesh, degree, 0.01, bcs=bcs, verbose=False)
    ready = process_time()
    report = flow.solve_steady()
    figures = read - start, ready - read, process_time() - ready, resident(peak=True) / 1073.7
    counts = f"{flow.sizes.cells:,}", degree, report.linear_iterations
    return [case, *counts, *(f"{value:.3g}" for value in (*figures, flow.force_on(wall)[0]))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sphere", help="the path of the mesh around a sphere")
    parser.add_argument("--bend", help="the path of the mesh of a pipe")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--call", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        print(json.dumps(solve(*options.call)))
        sys.exit()
    paths = {case: path for case in ("sphere", "bend") if (path := getattr(options, case))}
    if not paths:
        parser.error("give --sphere, --bend or both")
    rows = [json.loads(python(__file__, "--call", *c).splitlines()[-1]) for c in paths.items()]
    heads = ["", "cells", "k", "cycles", "reading, s", "setting up, s", "solving, s", "GiB", "Fx"]
    publish(options.output / "foam_meshes.md", machine(), table(heads, rows))
