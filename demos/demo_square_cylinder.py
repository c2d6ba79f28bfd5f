"""The drag of a square cylinder in a channel at Re = 20, to the digits that are asked for.

The flow is singular at the four corners, so uniform refinement gains a digit for a hundred times
the unknowns. hho.adapt finds the corners by itself, from a mesh of 39 squares on half the channel.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, Mesh, compute_midpoints, create_rectangle, create_submesh

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

AHEAD, BEHIND, HALF_WIDTH = -3.5, 6.5, 2.0


def on_cylinder(x: np.ndarray) -> np.ndarray:
    return np.maximum(abs(x[0]), x[1]) < 0.5 + 1e-12


def coarse_mesh() -> Mesh:
    corners = [(AHEAD, 0), (BEHIND, HALF_WIDTH)]
    box = create_rectangle(MPI.COMM_WORLD, corners, (10, 4), CellType.quadrilateral)
    cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
    return create_submesh(box, 2, cells[~on_cylinder(compute_midpoints(box, 2, cells).T)])[0]


def channel(mesh: Mesh, degree: int, nu: float) -> hho.NavierStokes:
    bcs = [
        hho.Dirichlet(hho.at(0, AHEAD), lambda x: (1 - (x[1] / HALF_WIDTH) ** 2, 0)),
        hho.Wall([on_cylinder, *hho.at(1, HALF_WIDTH)]),
        hho.Slip(hho.at(1, 0)),
        hho.Neumann(hho.at(0, BEHIND)),
    ]
    return hho.NavierStokes(mesh, degree, nu, bcs=bcs, verbose=False)


if __name__ == "__main__":
    options = flags(__doc__, degree=2, nu=0.05, rtol=1e-5, halvings=3)
    drag, mesh = hho.Force(on_cylinder, (4, 0)), coarse_mesh()  # of both halves, over ½U²
    result = hho.adapt(
        lambda m: channel(m, options.degree, options.nu), mesh, drag, rtol=options.rtol
    )
    say(f"c_D {result.value:.6f}, with an error of {result.error:+.6f}")

    best, uniform, history = result.value + result.error, [], result.history
    for _ in range(options.halvings + 1):
        (flow := channel(mesh, options.degree, options.nu)).solve_steady()
        uniform.append((flow.sizes.unknowns, abs(4 * flow.force_on(on_cylinder)[0] - best)))
        mesh = hho.refine(mesh, lambda x: True)
    say("Uniform refinement to {:,} unknowns leaves an error of {:.6f}".format(*uniform[-1]))

    with figure(options.output / "square_cylinder.png", columns=2, size=(5.4, 3)) as (
        field,
        errors,
    ):
        title, window = "the last mesh, and the pressure", ((-1.5, 2.5), (0, 2))
        result.flow.plot(result.flow.pressure, field, title, limit=1.5, window=window, edges=True)
        errors.loglog(*np.transpose(uniform), "s-", label="uniform")
        errors.loglog(history.unknowns, abs(history.error), "o-", label="adapted, estimated")
        errors.loglog(history.unknowns[:-1], abs(best - history.value)[:-1], "x:", label="adapted")
        errors.set(xlabel="coupled unknowns", title="error of c_D")
        errors.legend()
