"""Meshes that Gmsh writes for several tests."""

from contextlib import contextmanager

import gmsh
import numpy as np

import hho_dolfinx as hho
from support import COMM, assert_close

SIDES = ["bottom", "outlet", "top", "inlet"]


@contextmanager
def session(path, dim, options):
    gmsh.initialize()
    try:
        for name, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": 0.4, **options}.items():
            gmsh.option.setNumber(name, value)
        yield gmsh.model
        if not len(gmsh.model.mesh.getElementTypes(dim)):
            gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def on_first_rank(write):
    def shared(path, *arguments, **keywords):
        if COMM.rank == 0:
            write(path, *arguments, **keywords)
        COMM.Barrier()
        return path

    return shared


def named(model):
    for tag, name in enumerate(SIDES, start=1):
        model.addPhysicalGroup(1, [tag], tag, name)
    model.addPhysicalGroup(2, [1], 1, "fluid")  # tag 1 again, in another dimension


@on_first_rank
def square(path, build=named, edit=None, **options):
    with session(path, 2, {f"Mesh.{name}": value for name, value in options.items()}) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        build(model)
    if edit:
        path.write_bytes(edit(path.read_bytes()))


def solves_poiseuille(mesh, inlet="inlet", outlet="outlet", walls=("top", "bottom"), atol=1e-9):
    dim = mesh.mesh.topology.dim
    profile = lambda x: (x[1] * (1 - x[1]), 0, 0)[:dim]  # noqa: E731
    bcs = [hho.Dirichlet([inlet, walls], profile), hho.Neumann(outlet)]
    flow = hho.NavierStokes(mesh, 2, 0.5, bcs=bcs, verbose=False)
    flow.solve_steady()
    points = np.random.default_rng(2).random((12, dim))
    velocity, pressure = flow.probe(points)
    assert_close(velocity[:, 0], profile(points.T)[0], atol)
    assert_close(pressure, 1 - points[:, 0], atol)
    assert_close(flow.flux_through(outlet), 1 / 6, atol=1e-11)
    return abs(flow.force_on(walls)[0] - 1) < atol


@on_first_rank
def cube(path, recombine, layers, **options):
    with session(path, 3, {"Mesh.MeshSizeMax": 0.7, **options}) as model:
        base = model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.extrude([(2, base)], 0, 0, 1, [2] * layers, recombine=layers)
        model.occ.synchronize()
        if recombine:
            model.mesh.setTransfiniteAutomatic([(2, base)])
        model.addPhysicalGroup(3, [1])
        outlet = model.getEntitiesInBoundingBox(0.9, -1, -1, 1.1, 2, 2, 2)
        model.addPhysicalGroup(2, [outlet[0][1]], name="outlet")


@on_first_rank
def annulus(path, size, order, **options):
    settings = {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": size, "Mesh.ElementOrder": order}
    with session(path, 2, settings | options) as model:
        model.occ.cut(*([(2, model.occ.addDisk(0, 0, 0, r, r))] for r in (2, 1)))
        model.occ.synchronize()
