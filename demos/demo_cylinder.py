"""Flow past a cylinder in a channel: the DFG benchmarks of Schäfer and Turek (1996).

--case steady    2D-1, at Re = 20
--case shedding  2D-3, in which the inflow rises to Re = 100 and falls again by t = 8
--case 3d        3D-1Z, steady at Re = 20

Gmsh makes a mesh of some --order with --cells facets around the cylinder. Cells get larger at the
rate --growth, up to the size --largest. The mesh is saved and read back as any user's would be.
In 3D it has blocks of hexahedra that are symmetric about the cylinder, for the lift is only 0.15%
of the drag, and it ends at the plane of symmetry halfway along the span.
The coefficients are c = 2F / (Ū² D), over the span in 3D.
"""

from collections import defaultdict
from itertools import pairwise, product
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

NU, HEIGHT, DIAMETER = 1e-3, 0.41, 0.1
PUBLISHED = {
    "steady": {"c_D": 5.57953523384, "c_L": 0.010618948146, "Δp": 0.11752016697},
    "shedding": {"max c_D": 2.950921575, "max c_L": 0.47795, "Δp(8)": -0.1116},
    "3d": {"c_D": 6.185333, "c_L": 0.009401, "Δp": 0.171007},
}


def add_triangles(around: int, largest: float, growth: float) -> None:
    def size(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
        distance = max(np.hypot(x - 0.2, y - 0.2) - DIAMETER / 2, 0)
        return min(2 * np.pi / around * (DIAMETER / 2 + growth * distance), largest)

    occ = gmsh.model.occ
    disk = occ.addDisk(0.2, 0.2, 0, DIAMETER / 2, DIAMETER / 2)
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2.2, HEIGHT))], [(2, disk)])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(size)


def add_blocks(around: int, largest: float, growth: float) -> None:
    """A ring of four blocks within eight rectangles, drawn out along z."""
    geo, quarter = gmsh.model.geo, max(around // 4, 1)
    finest = np.pi * DIAMETER / around

    def graded(length: float, first: float) -> tuple[int, float]:
        """The number of cells on a line, and the ratio of each to the one before."""
        ratio = 1 + 2 * np.pi / around * growth
        count = np.log(1 + length * (ratio - 1) / first) / np.log(ratio)
        count = max(round(count), round(length / largest), 1)
        return count, min(ratio, (2 * largest / first) ** (1 / count))

    def line(curve: int, count: int, ratio: float = 1) -> int:
        geo.mesh.setTransfiniteCurve(curve, count + 1, coef=ratio)
        return curve

    def block(*curves: int) -> tuple[int, int]:
        surface = geo.addPlaneSurface([geo.addCurveLoop(curves, reorient=True)])
        geo.mesh.setTransfiniteSurface(surface)
        geo.mesh.setRecombine(2, surface)
        return 2, surface

    ticks = (0, 0.4, 0.6, 2.5), (0, 0.1, 0.3, HEIGHT)
    points = {(i, j): geo.addPoint(ticks[0][i], ticks[1][j], 0) for i, j in np.ndindex(4, 4)}
    edges = {}
    for axis, i, j in np.ndindex(2, 3, 4):
        ends = [(i + step, j)[:: 1 - 2 * axis] for step in ((1, 0) if i == 0 else (0, 1))]
        length = ticks[axis][i + 1] - ticks[axis][i]
        spacing = (quarter, 1) if i == 1 else graded(length, 0.2 / quarter)
        edges[frozenset(ends)] = line(geo.addLine(*map(points.get, ends)), *spacing)

    def outline(i: int, j: int) -> list[frozenset]:
        corners = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1), (i, j)]
        return list(map(frozenset, pairwise(corners)))

    blocks = [block(*map(edges.get, outline(*ij))) for ij in np.ndindex(3, 3) if ij != (1, 1)]
    centre, feet, spokes = geo.addPoint(0.5, 0.2, 0), {}, {}
    for corner in product((1, 2), repeat=2):
        x, y = DIAMETER / 2**0.5 * (np.array(corner) - 1.5)
        feet[corner] = geo.addPoint(0.5 + x, 0.2 + y, 0)
        spokes[corner] = line(geo.addLine(feet[corner], points[corner]), *graded(0.07, finest / 2))
    for a, b in outline(1, 1):
        arc = line(geo.addCircleArc(feet[a], centre, feet[b]), quarter)
        blocks.append(block(arc, spokes[b], edges[frozenset((a, b))], spokes[a]))
    count, ratio = graded(HEIGHT / 2, finest / 2)
    heights = np.cumsum(ratio ** np.arange(count))
    geo.extrude(blocks, 0, 0, HEIGHT / 2, [1] * count, heights / heights[-1], recombine=True)
    geo.synchronize()


def write_mesh(
    path: Path, dim: int, around: int, largest: float, order: int, growth: float
) -> None:
    """Cells grow from the cylinder outwards, up to a size."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    model = gmsh.model
    (add_triangles if dim == 2 else add_blocks)(around, largest, growth)
    parts = defaultdict(list)
    for _, tag in model.getBoundary(model.getEntities(dim), oriented=False):
        x0, y0, z0, x1, y1, z1 = np.round(model.getBoundingBox(dim - 1, tag), 3)
        tests = {
            "inlet": x1 == 0,
            "outlet": x0 > 2,
            "symmetry": z0 > 0,
            "walls": y1 == 0 or y0 == HEIGHT or (dim == 3 and z1 == 0),
            "cylinder": True,
        }
        parts[next(name for name, holds in tests.items() if holds)].append(tag)
    for name, tags in parts.items():
        model.addPhysicalGroup(dim - 1, tags, name=name)
    model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], name="fluid")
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
    bcs += [hho.Slip("symmetry")] if case == "3d" else []
    return hho.NavierStokes(mesh, degree, NU, scheme, bcs, **options)


def coefficients(flow: hho.NavierStokes, case: str) -> np.ndarray:
    """Drag, lift, and the pressure at the cylinder's front less that at its back."""
    speed, span = (1.0 if case == "shedding" else 0.2), (HEIGHT / 2 if case == "3d" else 1)
    drag, lift = 2 * flow.force_on("cylinder")[:2] / (speed**2 * DIAMETER * span)
    x, z = (0.5, HEIGHT / 2) if case == "3d" else (0.2, 0)
    front, back = flow.probe([(x - DIAMETER / 2, 0.2, z), (x + DIAMETER / 2, 0.2, z)])[1]
    return np.array([drag, lift, front - back])


def run_steady(flow: hho.NavierStokes, case: str, picture: Path) -> np.ndarray:
    flow.solve_steady()
    with figure(picture, rows=2, size=(9, 2.1)) as axes:
        if case == "steady":
            flow.plot(flow.velocity, axes[0], "speed")
            flow.plot(flow.pressure, axes[1], "pressure")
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
        image = panel.pcolormesh(x, y, grid)
        panel.set(title=f"{name} in the middle plane", aspect="equal")
        panel.figure.colorbar(image, cax=panel.inset_axes([1.02, 0, 0.01, 1]))


def run_shedding(flow: hho.NavierStokes, dt: float, picture: Path) -> np.ndarray:
    with figure(picture, rows=3, size=(9, 2.1)) as axes:
        rows = [(t, *coefficients(flow, "shedding")) for t in flow.march(dt, dt * round(6 / dt))]
        flow.plot(flow.vorticity, axes[0], "vorticity at t = 6", limit=30)
        rows += [(t, *coefficients(flow, "shedding")) for t in flow.march(dt, 8)]
        t, drag, lift, pressure_drop = np.array(rows).T
        for panel, name, values in zip(axes[1:], ("drag", "lift"), (drag, lift), strict=True):
            say(f"The {name} peaks at t = {t[values.argmax()]:g}.")
            panel.plot(t, values)
            panel.set(xlabel="t", title=f"{name} coefficient")
    return np.array([drag.max(), lift.max(), pressure_drop[-1]])


if __name__ == "__main__":
    cases = {
        "shedding": {"degree": 4, "dt": 6.4e-3},
        "3d": {"degree": 3, "cells": 20, "largest": 0.25, "growth": 1.5},
    }
    sizes = {"cells": 16, "growth": 1.0, "largest": 0.1, "order": 3}
    options = flags(__doc__, cases, case=tuple(PUBLISHED), scheme="hll", degree=5, dt=4e-3, **sizes)
    case, stem = options.case, options.output / f"cylinder_{options.case}"
    dim = 3 if case == "3d" else 2
    mesh = channel(
        options.output, dim, options.cells, options.largest, options.order, options.growth
    )
    say(f"{mesh.mesh.topology.index_map(dim).size_global} cells")
    # Third-order steps, each solved well below its own error
    stepping = {"ts_bdf_order": 3, "snes_rtol": 1e-5} if case == "shedding" else {}
    flow = cylinder(mesh, case, options.degree, options.scheme, petsc_options=stepping)
    if case == "shedding":
        found = run_shedding(flow, options.dt, stem.with_suffix(".png"))
    else:
        found = run_steady(flow, case, stem.with_suffix(".png"))
    flow.write(stem.with_suffix(".pvd"))
    for value, (name, published) in zip(found, PUBLISHED[case].items(), strict=True):
        miss = abs(value / published - 1)
        say(f"{name:8}{value:14.9f}   published {published:<14}  off by {miss:.1e}")
