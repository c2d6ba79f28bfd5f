"""Derivatives by the nodes of the mesh, against differences of solves on deformed meshes."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

import hho_dolfinx as hho
from layers import mapped
from support import COMM, assert_close, box, quadratic_flow

pytestmark = pytest.mark.three_ranks

NAMES = ["in", "out", "floor", "roof", "front", "back"]


def channel(kind="quadrilateral", order=2, counts=(4, 3, 1), first=None, floor=0.0, angle=0.0):
    """A channel of length 2 with a hump on its floor, or a sector, with named sides."""
    kinds = kind.split(" and ")
    dim = 2 if kinds[0] in ("triangle", "quadrilateral") else 3
    heights = (
        np.linspace(0, 1, counts[1] + 1)
        if first is None
        else np.r_[0, np.geomspace(first, 1, counts[1])]
    )

    def plain(i, j, *span):
        return 2 * i / counts[0], np.interp(j, range(len(heights)), heights), *span

    def position(x, y, *span):
        y = y + (1 - y) * 0.15 * np.sin(np.pi * x / 2) ** 2 * (1 + 0.3 * sum(span)) + floor
        x = x + 0.1 * np.sin(np.pi * x / 2) * np.cos(2 * y + 1)
        return (
            (y * np.sin(angle * x / 2), y * np.cos(angle * x / 2), *span)
            if angle
            else (x, y, *span)
        )

    mesh = mapped(lambda i, j, *_: kinds[j % len(kinds)], counts[:dim], plain, order).mesh
    sides = hho.at(0, 0, 2) + hho.at(1, 0, 1) + hho.at(2, 0, 1) * (dim == 3)
    facets = [dmesh.locate_entities_boundary(mesh, dim - 1, side) for side in sides]
    indices, values = np.unique(np.hstack([[f, 0 * f + i] for i, f in enumerate(facets)]), axis=1)
    mesh.geometry.x[:, :dim] = np.transpose(position(*mesh.geometry.x[:, :dim].T.copy()))
    tags = dmesh.meshtags(mesh, dim - 1, indices.copy(), values.copy())
    names = {name: PhysicalGroup(dim - 1, i) for i, name in enumerate(NAMES[: 2 * dim])}
    return MeshData(mesh, None, tags, None, None, names)


def bulge(x):
    return 0.05 * np.sin(np.pi * x[0]), 0.1 * (1.5 - np.cos(np.pi * x[0])) * (1 + x[2] / 2), 0


def compare(mesh, make, goal, where="floor", displacement=bulge, step=1e-4):
    """The derivative along a deformation, over the central difference."""

    def solved(size):
        moved = hho.deform(mesh, where, lambda x: [size * part for part in displacement(x)])
        flow = make(moved)
        flow.verbose = False
        flow.solve_steady()
        return flow

    def value(flow):
        wanted = goal(flow)
        return flow.integrate(wanted) if isinstance(wanted, ufl.Form) else wanted._value(flow)

    flow, ahead, behind = map(solved, (0, step, -step))
    (slopes,) = flow.derivative(goal(flow), [flow.mesh])
    owned, dim = flow.mesh.geometry.index_map().size_local, flow.mesh.topology.dim
    change = (ahead.mesh.geometry.x - behind.mesh.geometry.x)[:owned, :dim]
    assert slopes.shape == (len(flow.mesh.geometry.x), dim)
    return COMM.allreduce(np.vdot(slopes[:owned], change)) / (value(ahead) - value(behind))


def through(mesh, scheme="hll", nu=0.1, floor=hho.Wall, inlet=None, degree=2, **options):
    dim = mesh.mesh.topology.dim
    inlet = inlet or hho.Dirichlet("in", lambda x: (1 + x[1] ** 2, 0, 0)[:dim])
    bcs = [inlet, hho.Neumann("out"), floor("floor"), hho.Slip(NAMES[3 : 2 * dim])]
    return hho.NavierStokes(mesh, degree, nu, scheme, bcs, **options)


def drag(flow):
    return hho.Force("floor", (1, 0.3, 0))


@pytest.mark.parametrize(
    ("kind", "order", "scheme", "solver"),
    [
        ("triangle", 3, "hll", "direct"),
        ("triangle and quadrilateral", 2, "hll", "iterative"),
        ("quadrilateral", 1, "divfree", "direct"),
        ("triangle", 2, "hdiv", "iterative"),
        ("tetrahedron", 1, "hdiv-upwind", "direct"),
        ("hexahedron", 1, "hll", "direct"),
        ("prism", 1, "hll-paper", "direct"),
    ],
)
def test_a_drag(kind, order, scheme, solver):
    ratio = compare(
        channel(kind, order), lambda m: through(m, scheme, solver=solver, density=2), drag
    )
    assert_close(ratio, 1, 1e-6)


def test_the_remainder_is_of_second_order():
    mesh, remainders = channel("triangle"), []
    flow = through(mesh)
    flow.solve_steady()
    by_nu, slopes = flow.derivative(hho.Force("floor", (1, 0)), [flow.nu, mesh])
    owned = mesh.mesh.geometry.index_map().size_local
    for size in 0.1, 0.01, 0.001:
        moved = hho.deform(mesh, "floor", lambda x, size=size: [size * u for u in bulge(x)])
        (other := through(moved, nu=0.1 + size / 100)).solve_steady()
        change = (moved.mesh.geometry.x - mesh.mesh.geometry.x)[:owned, :2]
        linear = COMM.allreduce(np.vdot(slopes[:owned], change)) + by_nu * size / 100
        remainders.append(other.force_on("floor")[0] - flow.force_on("floor")[0] - linear)
    assert_close(np.diff(np.log10(np.abs(remainders))), -2, 0.05)


def closed(mesh, **options):
    bcs = [hho.Wall(["in", "out", "floor"]), hho.Wall("roof", (1, 0))]
    return hho.NavierStokes(mesh, 2, 0.1, bcs=bcs, **options)


def heated(mesh):
    flow = hho.NavierStokes(mesh, 2, 0.1, bcs=[hho.Wall(NAMES[:4])])
    bcs = [
        hho.Dirichlet("floor", lambda x: x[0]),
        hho.Robin("roof", 2, 0),
        hho.Neumann(["in", "out"]),
    ]
    heat = flow.add_scalar("heat", diffusivity=lambda c: 0.1 + c**2 / 10, bcs=bcs)
    flow.add_residual(-heat.unknowns[0] * flow.tests[0][1] * flow.dx)
    return flow


def periodic(mesh, floor=None, **options):
    bcs = [hho.Periodic("in", "out"), floor or hho.Wall("floor"), hho.Slip("roof")]
    return hho.NavierStokes(mesh, 2, 0.05, bcs=bcs, **options)


def swirling(mesh):
    bcs = [hho.Dirichlet("in", (1, 0, 0)), hho.Neumann("out"), hho.Slip("roof")]
    bcs.append(hho.Wall("floor", hho.Rotation(2)))
    return hho.NavierStokes(mesh, 2, 0.1, bcs=bcs, axisymmetric=True, swirl=True)


def energy(flow):
    return flow.velocity**2 * (1 + ufl.SpatialCoordinate(flow.mesh)[1]) * flow.dx


CASES = {
    "a force that feels the mean pressure": (closed, drag),
    "a heat flux": (heated, lambda _: hho.Flux("floor", "heat")),
    "a slip wall's torque": (lambda m: through(m, floor=hho.Slip), lambda _: hho.Torque("floor")),
    "a slip wall's force": (lambda m: through(m, floor=hho.Slip), drag),
    "a flow rate": (lambda m: through(m, inlet=hho.FlowRate("in", 1)), drag),
    "a pressure": (
        lambda m: through(m, inlet=hho.Pressure("in", 1), body_force=(0.3, 0)),
        lambda _: hho.Flux("out"),
    ),
    "a bulk velocity": (lambda m: periodic(m, bulk_velocity=(1, 0)), drag),
    "a body force": (lambda m: periodic(m, body_force=(0.1, 0)), energy),
    "a law": (lambda m: through(m, nu=hho.CarreauYasuda(0.2, 0.05, 1, 0.5)), drag),
    "swirl": (swirling, lambda _: hho.Torque("floor")),
    "creeping flow": (
        lambda m: hho.Stokes(
            m, 1, 1, bcs=[hho.Wall(["in", "out", "floor"]), hho.Wall("roof", (1, 0))]
        ),
        energy,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_condition_and_goal(name):
    assert_close(compare(channel(floor=0.5), *CASES[name]), 1, 1e-6)


def test_a_turning_sector():
    turning = hho.Rotation(2)

    def make(mesh):
        bcs = [hho.Periodic("in", "out"), hho.Slip("floor"), hho.Wall("roof")]
        return hho.NavierStokes(mesh, 2, 0.1, bcs=bcs, rotation=turning)

    def outwards(x):
        return x * np.cos(2 * np.pi * np.arctan2(x[0], x[1])) / 10

    mesh = channel(floor=1, angle=1)
    assert_close(compare(mesh, make, lambda _: hho.Torque("floor"), displacement=outwards), 1, 1e-6)


@pytest.mark.parametrize(("wall_function", "first"), [(False, 2e-3), (True, 0.02)])
def test_a_turbulent_flow_whose_wall_distance_moves(wall_function, first):
    def make(mesh):
        floor, model = (
            lambda name: hho.Wall(name, wall_function=wall_function),
            hho.SpalartAllmaras(50),
        )
        return through(mesh, nu=5e-5, floor=floor, turbulence=model)

    assert_close(compare(channel(order=3, counts=(6, 7), first=first), make, drag), 1, 1e-5)


def test_what_it_cannot_follow_is_refused():
    mesh = channel()
    flow, function = through(mesh), fem.Function(fem.functionspace(mesh.mesh, ("P", 1)))
    flow.solve_steady()
    with pytest.raises(ValueError, match="must be the flow's own"):
        flow.derivative(drag(flow), [channel().mesh])
    with pytest.raises(ValueError, match="differentiates a fem"):
        flow.derivative(ufl.dot(ufl.grad(function), flow.velocity) * flow.dx, [flow.mesh])


def test_tables_go_as_soon_as_they_are_replaced():
    """A shape derivative makes them dozens of times."""
    discrete = quadratic_flow(box("triangle", 2), verbose=False)[0]._equations.discrete
    discrete.measure()
    discrete.assembler.refresh(1.0)
    old = weakref.ref(discrete.shapes)
    gc.disable()
    try:
        discrete.measure()
        assert old() is None
    finally:
        gc.enable()
