"""Cells without flow, and heat that crosses them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import cos, div, grad, sin

import hho_dolfinx as hho
from conjugate import ABOVE, BELOW, CHANNEL, between, channel, end, layered, parabola
from polytopes import shuffled
from support import COMM, assert_close, at, dmesh, everywhere, norm, orders, periodic

pytestmark = pytest.mark.three_ranks

CONDUCTIVITY = {BELOW: 1e3, CHANNEL: 0.1, ABOVE: 1}
CAPACITY = {(BELOW, ABOVE): 2, CHANNEL: 5}


def heated(flow, ends=True, **options):
    bcs = [hho.Dirichlet(at(1, 0), 301), hho.Robin(at(1, 1), 3, 300)]
    bcs += [hho.Neumann(at(axis, 0, 1)) for axis in (0, 2)[1 - ends : flow.mesh.topology.dim - 1]]
    options = {"diffusivity": CONDUCTIVITY, "capacity": CAPACITY, "bcs": bcs, **options}
    return flow.add_scalar("T", **options)


@pytest.mark.parametrize(
    ("cell", "scheme", "solver"),
    [
        ("triangle", "hll", "auto"),
        ("triangle", "hll-paper", "direct"),
        ("quadrilateral", "hdiv", "direct"),
        ("quadrilateral", "hll", "iterative"),
        ("triangle", "hdiv-upwind", "iterative"),
        ("quadrilateral", "divfree", "auto"),
        ("tetrahedron", "hll", "iterative"),
    ],
)
def test_conduction_through_layers_beside_a_channel_is_exact(cell, scheme, solver):
    mesh = layered(cell, (2, 4, 1) if cell == "tetrahedron" else (3, 8))
    flow, dim = channel(mesh, 2, scheme, solver=solver), mesh.topology.dim
    heat, resistances = heated(flow), np.array([0.25 / 1e3, 0.5 / 0.1, 0.25, 1 / 3])
    flow.solve_steady()
    flux = 1 / resistances.sum()
    levels = 301 - flux * np.cumsum(resistances)
    for y, value, sign in zip((0.25, 0.75, 1), levels, (-1, 1, 1), strict=False):
        surface = heat.surface(at(1, y))
        assert_close(surface.value, value, 1e-8)
        assert_close(surface.flux, sign * flux, 1e-8)
        assert_close(heat.flux_through(at(1, y)), sign * flux, 1e-8)
    assert_close(heat.flux_through(at(1, 0.25), towards=(0, 1, 0)), flux, 1e-8)
    assert_close(bulk := heat.bulk(at(0, 1)), levels[:2].mean(), 1e-8)
    assert_close(heat.flux_through(at(0, 1)), 5 * bulk / 3, 1e-7)

    assert_close(flow.force_on(at(1, 0.25))[:2], (0.8, -1.6), 1e-8)
    velocity, pressure = flow.probe([(0.5, y, 0.5)[:dim] for y in (0.1, 0.25, 0.5)])
    assert not velocity[0].any()
    assert_close([velocity[:, 0], pressure], [(0, 0, 1), (0, 1.6, 1.6)], 1e-8)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_flow_is_that_of_the_fluid_alone(solver):
    """Two closed cavities, whose added force also covers the solid between them."""

    def stirred(mesh, walls, **options):
        bcs, x = [hho.Wall(walls)], ufl.SpatialCoordinate(mesh)
        flow = hho.NavierStokes(mesh, 1, 0.1, bcs=bcs, wave_speed=1, verbose=False, **options)
        flow.add_residual(5 * x[0] * (x[1] + 1) * flow.tests[0][1] * flow.dx)
        flow.solve_steady()
        return flow

    mesh, wall = layered("triangle", (3, 8), (0.5, 0.625)), between(0.5, 0.625)
    cells = dmesh.locate_entities(mesh, 2, lambda x: (x[1] < 0.501) | (x[1] > 0.624))
    cells = cells[~wall(dmesh.compute_midpoints(mesh, 2, cells).T)]
    outside = [end(x, *span) for x in (0, 1) for span in ((0, 0.5), (0.625, 1))] + at(1, 0, 1)
    flow = stirred(mesh, outside, solid=wall, solver=solver)
    alone = stirred(dmesh.create_submesh(mesh, 2, cells)[0], everywhere)

    assert flow.sizes.unknowns == alone.sizes.unknowns
    points = [(0.3, 0.2), (0.7, 0.5), (0.6, 0.8)]
    assert_close(np.column_stack(flow.probe(points)), np.column_stack(alone.probe(points)), 1e-9)
    assert_close(flow.force_on(everywhere), alone.force_on(everywhere), 1e-9)
    assert_close(flow.enstrophy(), alone.enstrophy(), 1e-9)
    assert flow.enstrophy() > 0.01
    assert flow.integrate(flow.reconstructed_velocity**2 * flow.dx(wall)) == 0


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_smooth_conjugate_problem_converges_at_full_order(is_nonlinear):
    def error(n):
        mesh = layered("triangle", n)
        flow, x = channel(mesh), ufl.SpatialCoordinate(mesh)
        wave = (x[1] - 0.25) * (x[1] - 0.75) * cos(2 * x[0] + 3 * x[1])
        law = (lambda T: 1 + T**2) if is_nonlinear else (lambda T: 1)
        capacity, loads = 2 + x[0], []
        parts = [(CHANNEL, 0.5, parabola(mesh)), ([BELOW, ABOVE], 20, 0 * x)]
        for where, factor, u in parts:  # the flux is continuous, and the gradient jumps
            T = sin(2 * x[0]) + wave / factor
            source = capacity * ufl.dot(u, grad(T)) - div(factor * law(T) * grad(T))
            loads.append((source, flow.dx(where), T))
        exact = ufl.conditional(abs(x[1] - 0.5) < 0.25, loads[0][2], loads[1][2])
        heat = flow.add_scalar(
            "T",
            diffusivity={CHANNEL: lambda T: 0.5 * law(T), (BELOW, ABOVE): lambda T: 20 * law(T)},
            capacity=capacity,
            bcs=[hho.Dirichlet(everywhere, exact)],
        )
        flow.add_residual(sum(-source * heat.tests[0] * dx for source, dx, _ in loads))
        flow.solve_steady()
        gaps = heat.function - exact, flow.gradient(heat.function) - grad(exact)
        return np.array([norm(flow, gap) for gap in gaps])

    assert (orders(error, 4, 8) > 2.8).all()


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_heat_is_conserved_between_polygons_in_si_units_and_across_a_restart(solver, folder):
    x, y = np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 5), indexing="ij")
    number = np.arange(35).reshape(7, 5)
    bricks = [
        [*number[i : i + 3, j], *number[i : i + 3, j + 1][::-1]]
        for j in range(4)
        for i in (0, 2, 4)
    ]
    mesh = hho.polytopal_mesh(*shuffled(np.column_stack([x.ravel(), y.ravel()]), bricks))

    def build(solid=(BELOW, ABOVE)):
        options = {"bulk_velocity": (0.1, 0), "solid": solid, "solver": solver, "verbose": False}
        walls = [hho.Wall(at(1, 1))] * (solid is BELOW)
        flow = hho.NavierStokes(mesh, 2, 1e-2, bcs=periodic(0) + walls, **options)
        heat = flow.add_scalar(
            "T",
            diffusivity={CHANNEL: 600, BELOW: 4e5, ABOVE: 0},
            capacity={CHANNEL: 4.2e6, (BELOW, ABOVE): 3.4e6},
            bcs=[hho.Neumann(at(1, 0), 1e6), hho.Neumann(at(1, 1))],
            initial=lambda x: 300 + np.sin(2 * np.pi * x[0]),
        )
        return flow, heat

    flow, heat = build()
    list(flow.march(0.25, 0.5))
    flow.save(folder / "state")
    resumed, again = build()
    resumed.load(folder / "state")
    list(flow.march(0.25, 1)), list(resumed.march(0.25, 1))
    gains = [flow.integrate((heat.function - 300) * flow.dx(w)) for w in (BELOW, CHANNEL, ABOVE)]
    assert_close(np.dot(gains, (3.4, 4.2, 3.4)), 1, 1e-10)
    assert gains[1] > 1e-4
    assert abs(gains[2]) < 1e-12
    assert_close(flow.flux_through(at(0, 1)), 0.05, 1e-10)
    assert_close(again.function.x.array, heat.function.x.array, 1e-8)
    with pytest.raises(ValueError, match="another solid"):
        build(BELOW)[0].load(folder / "state")


def test_derivatives_hold_with_solids():
    mesh = layered("quadrilateral", (3, 4))
    flow = channel(mesh, 1, wave_speed=0.5)
    controls = fin, slope, capacity, cooling, buoyancy = [
        fem.Constant(mesh, value) for value in (3.0, 0.5, 5.0, 2.0, 1.0)
    ]
    heat = flow.add_scalar(
        "T",
        diffusivity={(BELOW, ABOVE): fin, CHANNEL: lambda T: 0.2 + slope * T**2},
        capacity={(BELOW, ABOVE): 1, CHANNEL: capacity},
        bcs=[
            hho.Dirichlet(at(0, 0), 0),
            hho.Robin(at(1, 0), cooling, 1),
            hho.Neumann(at(0, 1) + at(1, 1)),
        ],
    )
    flow.add_residual(-buoyancy * heat.function * flow.tests[0][1] * flow.dx)
    form = (heat.function**2 + flow.reconstructed_velocity[0]) * flow.dx
    flow.solve_steady()
    found = [flow.derivative(each, controls) for each in (form, hho.Force(at(1, 0.25), (0, 1)))]

    def results(control, change):
        control.value += change
        flow.solve_steady()
        control.value -= change
        return np.array([flow.integrate(form), flow.force_on(at(1, 0.25))[1]])

    expected = [(results(each, 1e-4) - results(each, -1e-4)) / 2e-4 for each in controls]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-5)


@pytest.mark.parametrize(("solver", "near"), [("direct", 0), ("iterative", 0.1j)])
def test_the_modes_of_a_channel_between_slabs(solver, near):
    """Heat decays like cos(k y) in the fluid and like a sine in the slabs, for tan tan = ratio."""
    options = {"solid": [BELOW, ABOVE], "solver": solver, "verbose": False}
    mesh = layered("quadrilateral", (2, 4))
    flow = hho.NavierStokes(mesh, 5, 0.05, bcs=periodic(0), **options)
    flow.add_scalar(
        "T",
        diffusivity={CHANNEL: 100, (BELOW, ABOVE): 300},
        capacity={CHANNEL: 1000, (BELOW, ABOVE): 3000},
        bcs=[hho.Dirichlet(at(1, 0, 1), 0)],
    )
    flow.solve_steady()
    thermal, viscous = flow.eigenmodes(2, near)
    expected = -0.1 * (4 * np.arctan(3**0.5)) ** 2, -0.05 * (2 * np.pi) ** 2
    np.testing.assert_allclose([thermal.value, viscous.value], expected, rtol=1e-5)


def test_a_turbulent_flow_takes_the_interface_for_a_wall():
    mesh, model = layered("quadrilateral", (2, 8)), hho.SpalartAllmaras(inflow=20)
    options = {"bulk_velocity": (1, 0), "turbulence": model, "wave_speed": 0.2, "verbose": False}
    cells = dmesh.locate_entities(mesh, 2, CHANNEL)
    flows = (
        hho.NavierStokes(mesh, 2, 6e-4, bcs=periodic(0), solid=[BELOW, ABOVE], **options),
        hho.NavierStokes(
            dmesh.create_submesh(mesh, 2, cells)[0],
            *(2, 6e-4, "hll", [*periodic(0), hho.Wall(at(1, 0.25, 0.75))]),
            **options,
        ),
    )
    heat = heated(flows[0], ends=False, capacity=200)
    for flow in flows:
        flow.set_state((1, 0))
        flow.solve_steady()
    assert_close(flows[0].driving_force, flows[1].driving_force, 1e-6)
    eddy = [flow.integrate(flow.eddy_viscosity * flow.dx) for flow in flows]
    assert_close(eddy[0] / eddy[1], 1, 1e-4)
    flux = heat.flux_through(at(1, 1))
    assert flux > 1.2 / (5 + 0.25 + 1 / 3)  # the eddies add to conduction
    assert_close(heat.surface(at(1, 0.75)).value.mean(), 300 + flux * (0.25 + 1 / 3), 1e-3)


def test_a_rod_on_the_axis_of_an_annulus():
    mesh = dmesh.create_unit_square(COMM, 2, 8, dmesh.CellType.quadrilateral)
    bcs, rod = [*periodic(0), hho.Wall(at(1, 1))], between(0, 0.5)
    options = {"axisymmetric": True, "solid": rod, "body_force": (1, 0), "verbose": False}
    flow = hho.NavierStokes(mesh, 3, 0.25, bcs=bcs, **options)
    conductivity = {rod: 10, between(0.5, 1): 1}
    heat = flow.add_scalar("T", diffusivity=conductivity, bcs=[hho.Dirichlet(at(1, 1), 0)])
    flow.add_residual(-8 * heat.tests[0] * flow.dx(rod))
    flow.solve_steady()
    assert_close(heat.probe([(0.3, 0)]), np.log(2) + 0.05, 1e-6)
    speed = 1 - 0.7**2 + 0.75 * np.log(0.7) / np.log(2)
    assert_close(flow.probe([(0.3, 0.7)])[0], [(speed, 0)], 1e-5)


def test_wrong_solids_are_refused():
    mesh, walls = layered("quadrilateral", 4), [hho.Wall([end(0), end(1)])]
    plates = [BELOW, ABOVE]
    for message, solid, bcs in [
        ("whole mesh", everywhere, []),
        ("matches no cell", between(2, 3), walls),
        ("outer boundary of the solid", plates, [hho.Wall(at(0, 0, 1))]),
        ("no condition for the flow", plates, [hho.Wall(end(0))]),
        ("wall at rest", plates, [*walls, hho.Slip(at(1, 0.25))]),
        ("for scalars", plates, [hho.Robin([end(0), end(1)], 1, 0)]),
        (
            "joins fluid to solid",
            BELOW,
            [*periodic(1), hho.Wall([end(x, 0.25, 1) for x in (0, 1)])],
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            hho.Stokes(mesh, 1, 1, bcs=bcs, solid=solid, verbose=False)
    flow = hho.Stokes(mesh, 1, 1, bcs=[*walls, hho.Wall(at(1, 0.25))], solid=plates, verbose=False)
    with pytest.raises(ValueError, match="only the solid"):
        flow.force_on(at(1, 0))
    with pytest.raises(ValueError, match="Scalars cross it"):
        heated(flow, bcs=[hho.Neumann([everywhere, *at(1, 0.25)])])


def test_a_heated_wire_with_names_and_curved_cells(folder):
    """It is the core of an annulus whose outer wall turns, so the flow is Couette's."""
    if COMM.rank == 0:
        gmsh = pytest.importorskip("gmsh")
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
        model = gmsh.model
        disks = [[(2, model.occ.addDisk(0, 0, 0, r, r))] for r in (1, 0.5)]
        model.occ.fragment(*disks)
        model.occ.synchronize()
        for dim, names in ((1, ("skin", "pipe")), (2, ("wire", "oil"))):
            tags = sorted(model.getEntities(dim), key=lambda each: model.occ.getMass(*each))
            for name, (_, tag) in zip(names, tags, strict=True):
                model.addPhysicalGroup(dim, [tag], name=name)
        model.mesh.generate(2)
        model.mesh.setOrder(3)
        gmsh.write(str(folder / "wire.msh"))
        gmsh.finalize()
    COMM.Barrier()
    bcs = [hho.Wall("pipe", lambda x: (-x[1], x[0]))]
    mesh = hho.read_mesh(folder / "wire.msh")
    flow = hho.NavierStokes(mesh, 3, 1, bcs=bcs, solid="wire", verbose=False)
    options = {"diffusivity": {"wire": 50, "oil": 1}, "bcs": [hho.Robin("pipe", 2, 0)]}
    heat = flow.add_scalar("T", **options)
    flow.add_residual(-8 * heat.tests[0] * flow.dx("wire"))
    flow.solve_steady()
    skin = heat.surface("skin")
    assert_close(skin.value, 0.5 + np.log(2), 1e-3)
    assert_close(skin.weights @ skin.flux, -heat.flux_through("pipe"), 1e-10)
    assert_close(skin.points, flow.surface("skin").points, 0)
    assert_close(flow.torque_on("skin"), 4 * np.pi / 3, 1e-2)


def test_a_dense_fluid_with_a_law_has_its_means_on_the_interface_across_a_restart(folder):
    def heated():
        flow = channel(layered("triangle", (3, 4)), nu=hho.PowerLaw(0.1, 1), density=1000)
        bcs = [hho.Dirichlet(at(1, 0, 1), lambda x: x[1]), hho.Neumann(at(0, 0, 1))]
        flow.add_scalar("heat", diffusivity=1, bcs=bcs)
        return flow

    floor, points = at(1, 0.25), [(0.5, 0.1), (0.5, 0.4)]
    flow = heated()
    flow.solve_steady()
    flow.statistics(walls=floor)
    list(flow.march(0.1, 0.2))
    flow.save(folder / "means")
    (flow := heated()).load(folder / "means")
    list(flow.march(0.1, 0.3))

    means = flow.statistics()
    assert means.walls.duration == pytest.approx(0.3)
    np.testing.assert_allclose(
        means.walls.mean_shear / 800, [(1, 0)] * len(means.walls.points), atol=1e-7
    )
    np.testing.assert_allclose(flow.force_on(floor), [800, -1600], rtol=1e-7)
    y = ufl.SpatialCoordinate(flow.mesh)[1]
    assert flow.integrate((means.mean_scalars["heat"] - y) ** 2 * flow.dx) < 1e-14
    assert flow.integrate(flow.evaluate(flow.velocity[0]) * flow.dx) == pytest.approx(1 / 3)
    assert flow.integrate(means.mean_velocity[0] * flow.dx) == pytest.approx(1 / 3)
    assert flow.integrate(means.mean_pressure * flow.dx) == pytest.approx(800)
    np.testing.assert_allclose(flow.probe(points)[1], [0, 1600], atol=1e-4)
    flow.write(folder / "all.pvd")
    means.walls.write(folder / "walls.vtu")
