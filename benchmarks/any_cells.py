"""Meshes of any cells: how reading and setting up grow, and how many cycles the solver needs."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from costs import python
from record import machine, publish, table

sys.path += [str(Path(__file__).parent.parent / name) for name in ("demos", "tests/helpers")]


def write_su2(path: Path, dim: int, n: int) -> None:
    """A shaken grid whose lower half is cut into triangles, or drawn out into prisms and bricks."""
    grid = np.indices((n + 1,) * dim).reshape(dim, -1)[::-1].T.astype(float)
    grid[:, :2] += 0.1 * np.sin(grid[:, :2] @ [[1.3, 2.1], [0.7, 2.9]])
    first = (np.indices((n,) * dim).reshape(dim, -1)[::-1].T @ (n + 1) ** np.arange(dim))[:, None]
    is_cut = first[:, 0] // (n + 1) % (n + 1) < n // 2
    blocks = [(is_cut, [0, 1, n + 2]), (is_cut, [0, n + 2, n + 1]), (~is_cut, [0, 1, n + 2, n + 1])]
    with path.open("w") as file:
        print(f"NDIME= {dim}\nNELEM= {len(first) + is_cut.sum()}", file=file)
        for chosen, corners in blocks:
            cells = first[chosen] + corners
            cells = cells if dim == 2 else np.hstack([cells, cells + (n + 1) ** 2])
            kind = {3: 5, 4: 9, 6: 13, 8: 12}[cells.shape[1]]
            np.savetxt(file, np.insert(cells, 0, kind, axis=1), "%d")
        print(f"NPOIN= {len(grid)}", file=file)
        np.savetxt(file, grid / n, "%.17g")
        print("NMARK= 0", file=file)


def set_up(path: str) -> list:
    import hho_dolfinx as hho
    from workloads import resident

    start, before = perf_counter(), resident()
    mesh = hho.read_mesh(path)
    reading = perf_counter() - start
    walls = hho.Dirichlet(lambda x: x[0] > -1, 0)
    flow = hho.NavierStokes(mesh, 0, 1, bcs=[walls], solver="iterative", verbose=False)
    figures = reading, perf_counter() - start - reading, (resident(peak=True) - before) / 1073.7
    return [f"{flow.sizes.cells:,}", *(f"{value:.3g}" for value in figures)]


def cycles(family: str) -> list:
    import hho_dolfinx as hho
    import polytopes
    from workloads import box, cavity

    if family == "hexahedron":
        mesh = box(family, 8, distorted=True)
    else:
        mesh = hho.polytopal_mesh(*getattr(polytopes, family)(8)).mesh
    report = cavity(mesh, 1, solver="iterative").solve_steady()
    return [family, report.linear_iterations, report.linear_solves]


def apart(*call: object) -> list:
    row = json.loads(python(__file__, "--call", json.dumps(call)).splitlines()[-1])
    print(row, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        name, *arguments = json.loads(options.call)
        print(json.dumps(globals()[name](*arguments)))
        sys.exit()
    counts = [apart("cycles", f) for f in ("hexahedron", "prisms", "with_pyramids", "voronoi_3d")]
    growth = []
    with tempfile.TemporaryDirectory() as folder:
        for dim, n in (2, 8), (2, 258), (2, 816), (3, 2), (3, 19), (3, 41):
            write_su2(path := Path(folder, "mesh.su2"), dim, n)
            growth.append([f"{dim}D", *apart("set_up", str(path))])
    tables = (
        table(["", "cells", "reading, s", "setting up, s", "GiB"], growth),
        table(["cavity at k = 1 on", "cycles", "solves"], counts),
    )
    publish(options.output / "any_cells.md", machine(), *tables)
