"""Flow past a cylinder in a channel: the DFG benchmarks of Schäfer and Turek (1996).

--case steady    2D-1, at Re = 20
--case shedding  2D-3, in which the inflow rises to Re = 100 and falls again by t = 8
--case 3d        3D-1Z, steady at Re = 20

Gmsh makes a mesh of some --order with --cells facets around the cylinder. Cells get larger at the
rate --growth, up to the size --largest. The mesh is saved and read back as any user's would be.
The coefficients are c = 2F / (Ū² D), over the span in 3D.
"""

from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData

import hho_dolfinx as hho
from common import POSITIVE, draw, figure, flags, say

NU, HEIGHT, DIAMETER = 1e-3, 0.41, 0.1
PUBLISHED = {
    "steady": {"c_D": 5.57953523384, "c_L": 0.010618948146, "Δp": 0.11752016697},
    "shedding": {"max c_D": 2.950921575, "max c_L": 0.47795, "Δp(8)": -0.1116},
    "3d": {"c_D": 6.185333, "c_L": 0.009401, "Δp": 0.171007},
}


def write_mesh(
    path: Path, dim: int, around: int, largest: float, order: int, growth: float
) -> None:
    """Cells grow from the cylinder outwards, up to a size."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    model, occ = gmsh.model, gmsh.model.occ
    length, centre = (2.2, 0.2) if dim == 2 else (2.5, 0.5)
    disk = occ.addDisk(centre, 0.2, 0, DIAMETER / 2, DIAMETER / 2)
    fluid = occ.cut([(2, occ.addRectangle(0, 0, 0, length, HEIGHT))], [(2, disk)])[0]
    if dim == 3:
        occ.extrude(fluid, 0, 0, HEIGHT)
    occ.synchronize()
    parts: dict[str, list[int]] = {"inlet": [], "outlet": [], "walls": [], "cylinder": []}
    for _, tag in model.getEntities(dim - 1):
        x0, _, _, x1, _, _ = model.getBoundingBox(dim - 1, tag)
        at_an_end = "inlet" if x1 < 1e-3 else "outlet" if x0 > length - 1e-3 else None
        parts[at_an_end or ("walls" if x1 - x0 > 1 else "cylinder")].append(tag)
    for name, tags in parts.items():
        model.addPhysicalGroup(dim - 1, tags, name=name)
    model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], name="fluid")

    def size(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
        distance = max(np.hypot(x - centre, y - 0.2) - DIAMETER / 2, 0)
        return min(2 * np.pi / around * (DIAMETER / 2 + growth * distance), largest)

    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model.mesh.setSizeCallback(size)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()


def channel(
    folder: Path, dim: int, around: int, largest: float, order: int, growth: float = 1
) -> MeshData:
    path = folder / f"cylinder_{dim}d.msh"
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(path, dim, around, largest, order, growth)
    return hho.read_mesh(path)


def cylinder(
    mesh: MeshData, case: str, degree: int, scheme: str, **options: object
) -> hho.NavierStokes:
    def inflow(x: np.ndarray, t: float) -> tuple:
        across, along = (4 * s * (HEIGHT - s) / HEIGHT**2 for s in x[1:])
        if case == "3d":
            return 0.45 * across * along, 0, 0
        return (0.3 if case == "steady" else 1.5 * np.sin(np.pi * t / 8)) * across, 0

    bcs = [
        hho.Dirichlet("inlet", inflow),
        hho.Dirichlet(["walls", "cylinder"], 0),
        hho.Neumann("outlet"),
    ]
    return hho.NavierStokes(mesh, degree, NU, scheme, bcs, **options)


def coefficients(flow: hho.NavierStokes, case: str) -> np.ndarray:
    """Drag, lift, and the pressure at the cylinder's front less that at its back."""
    speed, span = (1.0 if case == "shedding" else 0.2), (HEIGHT if case == "3d" else 1)
    drag, lift = 2 * flow.force_on("cylinder")[:2] / (speed**2 * DIAMETER * span)
    x, z = (0.5, HEIGHT / 2) if case == "3d" else (0.2, 0)
    front, back = flow.probe([(x - DIAMETER / 2, 0.2, z), (x + DIAMETER / 2, 0.2, z)])[1]
    return np.array([drag, lift, front - back])


def run_steady(flow: hho.NavierStokes, case: str, picture: Path) -> np.ndarray:
    flow.solve_steady()
    with figure(picture, rows=2, size=(9, 2.1)) as axes:
        if case == "steady":
            draw(axes[0], flow, ufl.sqrt(flow.velocity**2), "speed")
            draw(axes[1], flow, flow.pressure, "pressure")
        else:
            draw_middle_plane(axes, flow)
    return coefficients(flow, case)


def draw_middle_plane(axes: np.ndarray, flow: hho.NavierStokes) -> None:
    x, y = np.meshgrid(np.linspace(0, 2.5, 900), np.linspace(0, HEIGHT, 150))
    wet = np.hypot(x - 0.5, y - 0.2) > 0.502 * DIAMETER
    velocity, pressure = flow.probe(np.column_stack([x[wet], y[wet], 0 * x[wet] + HEIGHT / 2]))
    fields = {"speed": np.linalg.norm(velocity, axis=1), "pressure": pressure}
    for panel, (name, values) in zip(axes, fields.items(), strict=True):
        grid = np.full(x.shape, np.nan)
        grid[wet] = values
        image = panel.pcolormesh(x, y, grid, cmap=POSITIVE)
        panel.set(title=f"{name} in the middle plane", aspect="equal")
        panel.figure.colorbar(image, cax=panel.inset_axes([1.02, 0, 0.01, 1]))


def run_shedding(flow: hho.NavierStokes, dt: float, picture: Path) -> np.ndarray:
    with figure(picture, rows=3, size=(9, 2.1)) as axes:
        rows = [(t, *coefficients(flow, "shedding")) for t in flow.march(dt, 6)]
        draw(axes[0], flow, flow.vorticity, "vorticity at t = 6", limit=30)
        rows += [(t, *coefficients(flow, "shedding")) for t in flow.march(dt, 8)]
        t, drag, lift, pressure_drop = np.array(rows).T
        for panel, name, values in zip(axes[1:], ("drag", "lift"), (drag, lift), strict=True):
            say(f"The {name} peaks at t = {t[values.argmax()]:g}.")
            panel.plot(t, values)
            panel.set(xlabel="t", title=f"{name} coefficient")
    return np.array([drag.max(), lift.max(), pressure_drop[-1]])


if __name__ == "__main__":
    cases = {
        "steady": {},
        "shedding": {"degree": 4},
        "3d": {"degree": 3, "cells": 8, "largest": 0.2, "growth": 0.5},
    }
    sizes = {"cells": 16, "growth": 1.0, "largest": 0.1, "order": 3}
    options = flags(__doc__, cases=cases, scheme="hll", degree=5, dt=4e-3, **sizes)
    case, stem = options.case, options.output / f"cylinder_{options.case}"
    dim = 3 if case == "3d" else 2
    mesh = channel(
        options.output, dim, options.cells, options.largest, options.order, options.growth
    )
    say(f"{mesh.mesh.topology.index_map(dim).size_global} cells")
    flow = cylinder(mesh, case, options.degree, options.scheme)
    if case == "shedding":
        found = run_shedding(flow, options.dt, stem.with_suffix(".png"))
    else:
        found = run_steady(flow, case, stem.with_suffix(".png"))
    flow.write(stem.with_suffix(".pvd"))
    for value, (name, published) in zip(found, PUBLISHED[case].items(), strict=True):
        miss = abs(value / published - 1)
        say(f"{name:8}{value:14.9f}   published {published:<14}  off by {miss:.1e}")
