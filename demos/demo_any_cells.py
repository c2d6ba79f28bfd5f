"""Cells of any shape: a boundary-layer mesh beside its simplices, and convergence on polygons.

The first flow is DFG 2D-1 (see demo_cylinder.py). Its mesh has --layers of thin, curved
quadrilaterals on the cylinder, and triangles elsewhere. It is read once with its cells whole, and
once split into triangles. The second flow is Kovasznay's, on Voronoi cells with some tiny edges.
"""

from pathlib import Path
from time import perf_counter

import gmsh
import numpy as np
from matplotlib.collections import PolyCollection

import demo_cylinder
import demo_kovasznay
import hho_dolfinx as hho
from common import COMM, draw, figure, flags, norm, say
from voronoi import voronoi


def write_layered_mesh(path: Path, around: int, layers: int) -> list[np.ndarray]:
    """Returns the corners of each cell."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    demo_cylinder.add_triangles(around, largest=0.12, growth=1.0)
    model, names = gmsh.model, {}
    for _, tag in model.getEntities(1):
        x, y, _ = np.round(model.occ.getCenterOfMass(1, tag), 3)
        name = {0: "inlet", 2.2: "outlet"}.get(x, "cylinder" if y == 0.2 else "walls")
        names.setdefault(name, []).append(tag)
    for name, tags in names.items():
        model.addPhysicalGroup(1, tags, name=name)
    model.addPhysicalGroup(2, [tag for _, tag in model.getEntities(2)], name="fluid")
    field = model.mesh.field
    layer, first, ratio = field.add("BoundaryLayer"), 8e-4, 1.5
    field.setNumbers(layer, "CurvesList", names["cylinder"])
    thickness = 1.01 * first * (ratio**layers - 1) / (ratio - 1)
    for name, value in {"Size": first, "Ratio": ratio, "Thickness": thickness, "Quads": 1}.items():
        field.setNumber(layer, name, value)
    field.setAsBoundaryLayer(layer)
    model.mesh.generate(2)
    corners = [
        np.array([model.mesh.getNode(node)[0][:2] for node in cell])
        for tags, nodes in zip(*model.mesh.getElements(2)[1:], strict=True)
        for cell in nodes.reshape(len(tags), -1)
    ]
    model.mesh.setOrder(3)
    model.mesh.optimize("HighOrderFastCurving")
    gmsh.write(str(path))
    gmsh.finalize()
    return corners


def compare(path: Path, degree: int, scheme: str) -> hho.NavierStokes:
    for name in ("compiling", "split", "whole"):
        mesh = hho.read_mesh(path, split=name == "split")
        start = perf_counter()
        k = 0 if name == "compiling" else degree
        flow = demo_cylinder.cylinder(mesh, "steady", k, scheme, verbose=False)
        if name != "compiling":
            flow.solve_steady()
            seconds, drag = perf_counter() - start, 500 * flow.force_on("cylinder")[0]
            miss = abs(drag / demo_cylinder.PUBLISHED["steady"]["c_D"] - 1)
            sizes = f"{flow.sizes.cells} cells, {flow.sizes.unknowns} unknowns"
            say(f"{name}: c_D {drag:.5f}, off by {miss:.1e}, with {sizes}, in {seconds:.2f} s")
    return flow


def error_on_polygons(n: int, degree: int, scheme: str) -> float:
    points, cells = voronoi(n)
    mesh = hho.polytopal_mesh(2 * points - (0.5, 0), cells).mesh
    flow = demo_kovasznay.kovasznay(mesh, degree, scheme)
    flow.solve_steady()
    return norm(flow, flow.reconstructed_velocity - demo_kovasznay.exact(mesh)[0])


if __name__ == "__main__":
    options = flags(__doc__, scheme="hll", degree=3, cells=[8, 16, 32], layers=6)
    path = options.output / "layers.msh"
    corners = write_layered_mesh(path, 24, options.layers) if COMM.rank == 0 else []
    flow, outlines = compare(path, options.degree, options.scheme), {"fc": "none", "lw": 0.4}
    with figure(options.output / "any_cells.png", columns=3) as (layers, polygons, errors):
        window = (0.1, 0.32), (0.09, 0.31)
        draw(layers, flow, flow.vorticity, "vorticity, on layers of quadrilaterals", 25, window)
        layers.add_collection(PolyCollection(corners, ec="k", **outlines))
        points, cells = voronoi(options.cells[0])
        polygons.add_collection(PolyCollection([points[c] for c in cells], ec="k", **outlines))
        polygons.set(title="Voronoi cells", aspect="equal")
        for k in range(1, options.degree + 1):
            found = [error_on_polygons(n, k, options.scheme) for n in options.cells]
            order = np.log(found[-2] / found[-1]) / np.log(options.cells[-1] / options.cells[-2])
            say(f"Voronoi cells, k = {k}: error {found[-1]:.2e}, order {order:.2f}")
            errors.loglog(options.cells, found, ".-", label=f"k = {k}, order {order:.1f}")
        errors.set(xlabel="cells along a side", title="L² error of the velocity")
        errors.set_xticks(options.cells, map(str, options.cells))
        errors.set_xticks([], minor=True)
        errors.legend()
