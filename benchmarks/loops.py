"""The rates of the hot loops beside those of BLAS, on one core."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from timeit import repeat

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "demos"))

import hho_dolfinx as hho
from record import machine, publish, table
from workloads import box, reading


def seconds(action: Callable[[], object]) -> float:
    return min(repeat(action, number=1, repeat=5))


def blas_rate(precision: type) -> float:
    matrix = np.ones((1500, 1500), precision)
    return 2e-9 * 1500**3 / seconds(lambda: matrix @ matrix)


def row(name: str, amount: float, action: Callable[[], object], limit: float, unit: str) -> list:
    rate = 1e-9 * amount / seconds(action)
    return [name, f"{rate:.0f} {unit}", f"{limit:.0f}", f"{rate / limit:.0%}"]


def rows(are_alike: bool) -> Iterator[list]:
    walls, kind = [hho.Slip(lambda x: x[0] > -1)], "like" if are_alike else "unlike"
    flow = hho.NavierStokes(
        box("hexahedron", 6, not are_alike), 5, 1e-3, bcs=walls, solver="iterative", verbose=False
    )
    list(flow.march(1e-3, 1e-3, explicit=are_alike))
    system, solver, cells = flow._system, flow._solver.jacobian.linear.solver, flow.sizes.cells
    dofmap, x = system.dofmap, np.ones(system.dofmap.num_owned)
    double, single, memory = blas_rate(np.float64), blas_rate(np.float32), reading()["rate"]

    flops = 2 * cells * 3 * dofmap.fields[0].space.size ** 2  # the viscous term
    for term in system.assembler.loop.terms:
        width = sum(c.width for name in ("trials", "tests") for c in term.struct[name])
        flops += 2 * len(term.region) * term.region.num_points * width
    yield row(f"Residual, {kind} cells", flops, lambda: system.residual(x, x), double, "Gflop/s")

    inner, outer = dofmap.inner_size, dofmap.blocks.size
    entries = cells * inner * (inner + 2 * outer)

    def sweeps() -> None:
        solver._cells.recover(solver._cells.reduce(x))

    if are_alike:
        yield row("Sweeps, shared factors", 2 * entries, sweeps, double, "Gflop/s")
        block = solver._blocks[0][0]
        flops, facets = 2 * cells * block._matrices[0].size, np.ones(solver._split)
        yield row("Facet product, shared", flops, lambda: block.times(facets), single, "Gflop/s")
        return
    yield row("Sweeps, own factors", 4 * entries, sweeps, memory, "GB/s")
    matrix, smoother = solver.facets.matrix, solver.facets._smoother
    vectors, size = [matrix.create_vector() for _ in range(2)], matrix.blocks.nbytes
    vectors[0].setRandom()
    yield row("Facet product, assembled", size, lambda: matrix.multiply(*vectors), memory, "GB/s")
    yield row("ILU, in 16 bits", size / 2, lambda: smoother.apply(*vectors), memory, "GB/s")
    # Those of the elimination alone, though the time is that of the local Jacobians too.
    flops = cells * 2 / 3 * ((inner + outer) ** 3 - outer**3)

    def condense() -> None:
        with system.jacobian(x, x, 100.0) as jacobian:
            solver._cells.condense(*matrix.target(matrix.subdomain.slots), jacobian)

    yield row("Condensation", flops, condense, double, "Gflop/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    found = table(["Loop", "Rate", "BLAS", "Ratio"], [*rows(True), *rows(False)])
    publish(options.output / "loops.md", machine(), found)
