"""Axisymmetric flow with swirl."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import hho_dolfinx as hho
from common import at, norm
from sectors import COUETTE_TORQUE, arc, sector, spoke
from support import COMM, assert_close, box, everywhere

pytestmark = pytest.mark.three_ranks

SWIRL = {"axisymmetric": True, "swirl": True, "verbose": False}
WALLS = at(0, 0, 1) + at(1, 1)


def gap(length, counts):
    return dmesh.create_rectangle(COMM, [(0, 1), (length, 2)], counts, dmesh.CellType.quadrilateral)


def couette(length=1.0, counts=(2, 4), degree=4, rate=1.0, **options):
    bcs = [
        hho.Wall(at(1, 1), hho.Rotation(rate)),
        hho.Wall(at(1, 2)),
        hho.Periodic(*at(0, 0, length)),
    ]
    return hho.NavierStokes(gap(length, counts), degree, 0.1, bcs=bcs, **SWIRL, **options)


def smooth(mesh, nu):
    """A velocity that is smooth in space, a pressure, and the force that holds them."""
    x, r = ufl.SpatialCoordinate(mesh)
    stream, w = r**2 * ufl.cos(r**2) * ufl.sin(2 * x + 1) / 2, r * ufl.cos(x + r**2)
    u, v, p = stream.dx(1) / r, -stream.dx(0) / r, ufl.cos(x + 2 * r**2)

    def balance(f, is_turned):
        laplacian = f.dx(0).dx(0) + (r * f.dx(1)).dx(1) / r - is_turned * f / r**2
        return u * f.dx(0) + v * f.dx(1) - nu * laplacian

    force = balance(u, 0) + p.dx(0), balance(v, 1) - w**2 / r + p.dx(1), balance(w, 1) + v * w / r
    return ufl.as_vector([u, v, w]), p, ufl.as_vector(force)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("rotation", [None, hho.Rotation(1)])
def test_couette_flow_has_its_torque(rotation, solver):
    flow = couette(rotation=rotation, solver=solver, density=2)
    flow.solve_steady()
    torques = np.array([flow.torque_on(at(1, 1)), -flow.torque_on(at(1, 2))])
    assert_close(torques / (0.2 * COUETTE_TORQUE), 1, 1e-5)
    assert_close(
        flow.surface(at(1, 1)).shear,
        [[0, 0, -0.2 * 8 / 3]] * len(flow.surface(at(1, 1)).shear),
        1e-5,
    )
    assert norm(flow, flow.vorticity - ufl.as_vector([-2 / 3, 0, 0])) < 1e-4
    assert_close(flow.force_on(at(1, 1)), 0, 1e-9)


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        ("hll", "quadrilateral"),
        ("hll", "triangle"),
        ("hdiv", "triangle"),
        ("divfree", "quadrilateral"),
        ("hdiv-upwind", "triangle"),
        ("hll-paper", "triangle"),
    ],
)
def test_it_converges_at_full_order_up_to_the_axis(scheme, cell):
    errors = []
    for count in 6, 12:
        mesh = box(cell, count)
        u, _, force = smooth(mesh, 0.5)
        bcs = [hho.Dirichlet(WALLS, u), hho.Axis(at(1, 0))]
        flow = hho.NavierStokes(mesh, 2, 0.5, scheme, bcs, body_force=force, **SWIRL)
        flow.solve_steady()
        gap, r = flow.reconstructed_velocity - u, ufl.SpatialCoordinate(mesh)[1]
        errors.append([norm(flow, gap), norm(flow, gap[2] / ufl.sqrt(r))])
    assert (np.log2(np.divide(*errors)) > 3.5).all()


@pytest.mark.parametrize("extra", ["none", "stress"])
def test_a_rigid_rotation_slips_along_a_sphere(extra):
    bcs = [hho.Wall(arc(1), hho.Rotation(2)), hho.Slip(arc(2)), hho.Axis([spoke(0), spoke(np.pi)])]
    flow = hho.NavierStokes(
        sector("triangle", np.pi, (8, 2), 4, digits=14), 3, 0.3, bcs=bcs, **SWIRL
    )
    if extra == "stress":
        flow.add_stress(2 * ufl.sym(flow.gradient(flow.unknowns[0])), 1.0)
    flow.solve_steady()
    r = ufl.SpatialCoordinate(flow.mesh)[1]
    assert norm(flow, flow.velocity - ufl.as_vector([0, 0, 2 * r])) < 1e-4
    assert abs(flow.torque_on(arc(1))) < 1e-4


def test_a_sphere_that_creeps_round_has_its_torque_with_a_derivative_and_an_estimate():
    mesh = sector("triangle", np.pi, (6, 2), digits=14)
    rate, exact = fem.Constant(mesh.mesh, 1.0), -8 * np.pi * 8 / 7
    bcs = [hho.Wall(arc(1), hho.Rotation(rate)), hho.Wall(arc(2)), hho.Axis(at(1, 0))]
    flow = hho.Stokes(mesh, 2, 1, bcs=bcs, **SWIRL)
    flow.solve_steady()
    torque, goal = flow.torque_on(arc(1)), hho.Torque(arc(1))
    assert_close(flow.derivative(goal, [rate, flow.nu]), [torque, torque], 1e-8)
    assert_close(flow.estimate(goal).error / (exact - torque), 1, 0.1)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_taylor_vortices_set_in(solver):
    flow = couette(2 * np.pi / 3.16, (4, 3), solver=solver)

    def growth(reynolds):
        flow.nu = 1 / reynolds
        flow.solve_steady()
        return flow.eigenmodes(1, near=0.02)[0].value.real

    assert_close(brentq(growth, 67, 69, xtol=1e-3) / 68.19, 1, 1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_von_karmans_disk_has_its_torque(solver):
    def slopes(_, y):
        F, dF, G, dG, H = y
        return dF, F**2 - G**2 + H * dF, dG, 2 * F * G + H * dG, -2 * F

    def ends(a, b):
        return a[0], a[2] - 1, a[4], b[0], b[2]

    z = np.linspace(0, 20, 200)
    guess = np.array([0 * z, 0 * z, np.exp(-z), -np.exp(-z), 0 * z - 0.9])
    profile = solve_bvp(slopes, ends, z, guess, tol=1e-8, max_nodes=9999).sol

    def outside(x):
        F, _, G, _, H = profile(x[0] / 0.1)
        return 0.1 * H, x[1] * F, x[1] * G

    mesh = box("quadrilateral", (8, 3))
    bcs = [hho.Wall(at(0, 0), hho.Rotation(1)), hho.Dirichlet(at(0, 1) + at(1, 1), outside)]
    flow = hho.NavierStokes(mesh, 3, 0.01, bcs=[*bcs, hho.Axis(at(1, 0))], solver=solver, **SWIRL)
    flow.solve_steady()
    assert_close(flow.torque_on(at(0, 0)) / (-0.6159 * np.pi / 2 * 0.1), 1, 5e-3)


def test_swirl_goes_with_scalars_statistics_files_and_a_restart(folder):
    def make():
        bcs = [
            hho.Dirichlet(at(0, 0), lambda x: (1, 0, x[1])),
            hho.Pressure(at(0, 1), 0, backflow=True),
        ]
        bcs += [hho.Slip(at(1, 1)), hho.Axis(at(1, 0))]
        flow = hho.NavierStokes(box("triangle", 2), 2, hho.PowerLaw(0.1, 0.8), bcs=bcs, **SWIRL)
        ends = [hho.Dirichlet(at(0, 0), 1), hho.Neumann(at(0, 1) + at(1, 0, 1))]
        flow.add_scalar("dye", diffusivity=0.1, bcs=ends, bounds=(0, 1))
        return flow, flow.statistics(walls=at(1, 1))

    (flow, means), (other, other_means) = make(), make()
    list(flow.march(0.1, 0.2))
    flow.save(folder / "swirl")
    other.load(folder / "swirl")
    for each in flow, other:
        list(each.march(0.1, 0.4))
    assert_close(other.probe([[0.3, 0.6]])[0], flow.probe([[0.3, 0.6]])[0], 1e-8)
    assert_close(other_means.walls.mean_shear, means.walls.mean_shear, 1e-8)
    assert means.reynolds_stress.ufl_shape == (3, 3)
    assert_close(flow.flux_through(at(0, 1), towards=(1, 0)), np.pi, 1e-8)
    assert_close(COMM.allreduce(flow.stream_function.x.array.max(initial=0), max), 0.5, 0.01)
    flow.write(folder / "swirl.pvd")
    flow.surface(at(1, 1)).write(folder / "wall.vtu")
    with pytest.raises(ValueError, match="swirls"):
        hho.Stokes(flow.mesh, 1, 1, bcs=[hho.Slip(everywhere)], axisymmetric=True).set_state(flow)


@pytest.mark.parametrize("wall_function", [False, True])
def test_turbulent_couette_flow_is_that_of_a_sector(wall_function):
    def torque(mesh, inner, outer, period, **options):
        walls = (inner, hho.Rotation(1)), (outer, 0)
        bcs = [period, *(hho.Wall(*each, wall_function=wall_function) for each in walls)]
        nu = 1e-5 if wall_function else 1e-3
        flow = hho.NavierStokes(mesh, 3, nu, bcs=bcs, turbulence=hho.SpalartAllmaras(), **options)
        flow.solve_steady()
        return flow.torque_on(inner)

    swirling = torque(gap(0.1, (1, 12)), *at(1, 1, 2), hho.Periodic(*at(0, 0, 0.1)), **SWIRL)
    mesh, sides = sector("quadrilateral", 0.02, (1, 12)), hho.Periodic(spoke(0), spoke(0.02))
    plane = torque(mesh, arc(1), arc(2), sides, verbose=False)
    assert_close(10 * swirling / (100 * np.pi * plane), 1, 1e-2)


def test_swirl_needs_an_axis():
    with pytest.raises(ValueError, match="swirl=True needs axisymmetric=True"):
        hho.NavierStokes(box("triangle", 2), 1, 1, bcs=[hho.Slip(everywhere)], swirl=True)
