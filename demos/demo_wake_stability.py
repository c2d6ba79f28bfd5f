"""The first instability of the flow past a cylinder: its onset, its mode and its wavemaker.

The leading eigenvalue at two Reynolds numbers gives the one at which it crosses zero. Sipp and
Lebedev (2007) have Re = 46.6 and an angular frequency of 0.74. The wavemaker, |mode| |adjoint
mode|, shows where a small change of the flow moves the eigenvalue most.
"""

from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, meshed, name_boundary, say


def write_mesh(path: Path, around: int) -> None:
    def size(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
        from_wake = np.hypot(x - np.clip(x, 0, 60), max(abs(y) - 1.2, 0))
        in_wake = 2.5 + max(x, 0) / 4 + 2.5 * from_wake
        return np.pi / around * min(1 + 2.5 * (np.hypot(x, y) - 0.5), in_wake)

    def name_of(centre: np.ndarray) -> str:
        return {0: "cylinder", -60: "inlet", 100: "outlet"}.get(centre[0], "sides")

    with meshed(path, 2, order=3) as model:
        occ = model.occ
        occ.cut(
            [(2, occ.addRectangle(-60, -40, 0, 160, 80))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))]
        )
        name_boundary(model, name_of)
        model.mesh.setSizeCallback(size)


def wake(folder: Path, around: int, degree: int, scheme: str, reynolds: float) -> hho.NavierStokes:
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(folder / "wake.msh", around)
    bcs = [
        hho.Dirichlet("inlet", (1, 0)),
        hho.Dirichlet("cylinder", 0),
        hho.Slip("sides"),
        hho.Neumann("outlet"),
    ]
    return hho.NavierStokes(
        hho.read_mesh(folder / "wake.msh"), degree, 1 / reynolds, scheme, bcs, verbose=False
    )


def modulus(pair: tuple) -> ufl.classes.Expr:
    return ufl.sqrt(pair[0] ** 2 + pair[1] ** 2)


if __name__ == "__main__":
    options = flags(__doc__, scheme="hll", degree=4, cells=12)
    flow, found = wake(options.output, options.cells, options.degree, options.scheme, 46), []
    for reynolds in (46, 47):
        flow.nu = 1 / reynolds
        flow.solve_steady()
        start, (mode,) = perf_counter(), flow.eigenmodes(1, near=0.01 + 0.74j)
        say(f"Re = {reynolds}: λ = {mode.value:.6f}, in {perf_counter() - start:.1f} s")
        found.append(mode.value)
    share = -found[0].real / (found[1] - found[0]).real
    frequency = (found[0] + share * (found[1] - found[0])).imag
    say(f"The wake turns unstable at Re = {46 + share:.2f}, with the frequency {frequency:.4f}.")

    (adjoint,) = flow.eigenmodes(1, near=0.01 + 0.74j, adjoint=True)
    mode.write(options.output / "wake_mode.pvd")
    window, crossing, source = ((-3, 21), (-3, 3)), mode.velocity[0][1], modulus(adjoint.velocity)
    with figure(options.output / "wake_stability.png", rows=3, size=(8, 2.3)) as axes:
        flow.plot(crossing, axes[0], "the mode's cross-stream velocity", limit=0.06, window=window)
        flow.plot(source, axes[1], "the speed of the adjoint mode", window=window)
        flow.plot(modulus(mode.velocity) * source, axes[2], "the wavemaker", window=window)
