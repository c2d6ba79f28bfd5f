"""Cells of any shape: a boundary-layer mesh beside its simplices, and convergence on polygons.

The first flow is DFG 2D-1 (see demo_cylinder.py). Its mesh has --layers of thin, curved
quadrilaterals on the cylinder, and triangles elsewhere. It is read once with its cells whole, and
once split into triangles. The second flow is Kovasznay's, on Voronoi cells with some tiny edges.
"""

from itertools import pairwise
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from scipy.spatial import Delaunay, KDTree

import hho_dolfinx as hho
from hho_dolfinx.scripting import figure, flags, say

DRAG, NU_KOVASZNAY = 5.57953523384, 1 / 40


def write_layered_mesh(path: Path, around: int, layers: int) -> list[np.ndarray]:
    """Returns the corners of each cell."""
    import gmsh

    def size(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
        return min(2 * np.pi / around * max(np.hypot(x - 0.2, y - 0.2), 0.05), 0.12)

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model, occ, names = gmsh.model, gmsh.model.occ, {}
    disk = occ.addDisk(0.2, 0.2, 0, 0.05, 0.05)
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, disk)])
    occ.synchronize()
    model.mesh.setSizeCallback(size)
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
    bcs = [
        hho.Dirichlet("inlet", lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0)),
        hho.Dirichlet(["walls", "cylinder"], 0),
        hho.Neumann("outlet"),
    ]
    for name in ("compiling", "split", "whole"):
        mesh = hho.read_mesh(path, split=name == "split")
        start = perf_counter()
        k = 0 if name == "compiling" else degree
        flow = hho.NavierStokes(mesh, k, 1e-3, scheme, bcs, verbose=False)
        if name != "compiling":
            flow.solve_steady()
            seconds, drag = perf_counter() - start, 500 * flow.force_on("cylinder")[0]
            miss = abs(drag / DRAG - 1)
            sizes = f"{flow.sizes.cells} cells, {flow.sizes.unknowns} unknowns"
            say(f"{name}: c_D {drag:.5f}, off by {miss:.1e}, with {sizes}, in {seconds:.2f} s")
    return flow


def voronoi(n: int, seed: int = 0, shortest: float = 1e-8) -> tuple[np.ndarray, list[list[int]]]:
    """The points and the n² cells around a shaken grid of seeds.

    Some squares of four seeds are hardly shaken, which gives edges of about ``shortest`` times
    the size of a cell.
    """
    random = np.random.default_rng(seed)
    i, j = np.indices((n, n)).reshape(2, -1)
    shake = np.where((i % 4 < 2) & (j % 4 < 2), shortest, 0.3)[:, None]
    seeds = np.c_[i, j] + 0.5 + shake * random.uniform(-1, 1, (n * n, 2))
    # Mirror images of the outer seeds make the sides of the square edges of cells.
    for axis in (0, 1):
        images = [seeds[abs(seeds[:, axis] - side) < 2] for side in (0, n)]
        for image, side in zip(images, (0, n), strict=True):
            image[:, axis] = 2 * side - image[:, axis]
        seeds = np.vstack([seeds, *images])
    triangles = Delaunay(seeds - n / 2).simplices
    triangles = triangles[(triangles < n * n).any(axis=1)]

    z = seeds @ [1, 1j]
    b, c = (z[triangles[:, 1:]] - z[triangles[:, :1]]).T
    centres = z[triangles[:, 0]] + (abs(b) ** 2 * c - abs(c) ** 2 * b) / (2j * (b.conj() * c).imag)
    points = np.c_[centres.real, centres.imag]
    # Two seeds and their images lie on one circle, whose centre two triangles share.
    is_outer = (triangles >= n * n).any(axis=1)
    for side in (0, n):
        points[is_outer[:, None] & (abs(points - side) < 1e-6)] = side
    outer = np.flatnonzero(is_outer)
    vertices = np.arange(len(points))
    for a, others in zip(
        outer, KDTree(points[outer]).query_ball_point(points[outer], 1e-6), strict=True
    ):
        vertices[a] = outer[min(others)]

    pairs = np.unique(triangles.ravel().astype(np.int64) * len(points) + np.repeat(vertices, 3))
    owners, vertices = np.divmod(pairs[pairs < n * n * len(points)], len(points))
    flat = vertices[np.lexsort((np.angle(centres[vertices] - z[owners]), owners))].tolist()
    ends = np.cumsum(np.bincount(owners)).tolist()
    return points / n, [flat[start:end] for start, end in pairwise([0, *ends])]


def error_on_polygons(n: int, degree: int, scheme: str) -> float:
    points, cells = voronoi(n)
    mesh = hho.polytopal_mesh(2 * points - (0.5, 0), cells).mesh
    (x, y), normal, nu = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), NU_KOVASZNAY
    kappa = 1 / (2 * nu) - (1 / (4 * nu**2) + 4 * ufl.pi**2) ** 0.5
    decay, phase = ufl.exp(kappa * x), 2 * ufl.pi * y
    u = ufl.as_vector([1 - decay * ufl.cos(phase), kappa / (2 * ufl.pi) * decay * ufl.sin(phase)])
    bcs = [
        hho.Dirichlet(hho.at(0, -0.5) + hho.at(1, 0, 2), u),
        hho.Neumann(hho.at(0, 1.5), nu * ufl.grad(u) * normal + decay**2 / 2 * normal),
    ]
    flow = hho.NavierStokes(mesh, degree, nu, scheme, bcs, verbose=False)
    flow.solve_steady()
    return flow.integrate((flow.reconstructed_velocity - u) ** 2 * flow.dx) ** 0.5


if __name__ == "__main__":
    from matplotlib.collections import PolyCollection

    options = flags(__doc__, scheme="hll", degree=3, cells=[8, 16, 32], layers=6)
    path = options.output / "layers.msh"
    corners = write_layered_mesh(path, 24, options.layers) if MPI.COMM_WORLD.rank == 0 else []
    flow, outlines = compare(path, options.degree, options.scheme), {"fc": "none", "lw": 0.4}
    with figure(options.output / "any_cells.png", columns=3) as (layers, polygons, errors):
        window = (0.1, 0.32), (0.09, 0.31)
        flow.plot(
            flow.vorticity,
            layers,
            "vorticity, on layers of quadrilaterals",
            limit=25,
            window=window,
        )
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
