"""Periodic sides that match under a rotation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial.transform import Rotation

import hho_dolfinx as hho
from common import at, norm
from layers import mapped
from sectors import COUETTE_TORQUE, arc, couette, cut, radius, sector, spoke
from support import assert_close, box

pytestmark = pytest.mark.three_ranks

POINTS = np.array([[1.2, 0.3, 0.2], [1.1, 1.1, 0.7], [0.8, 1.2, 0.5]])


def stirring(x):
    """A force with three periods round the axis, and no other symmetry."""
    z, angle = x[0] + 1j * x[1], np.arctan2(x[1], x[0])
    planar = z * (np.sin(3 * angle + x[2]) + 1j * np.cos(3 * angle) * radius(x))
    return planar.real, planar.imag, np.cos(3 * angle + 1)


def stirred(kind, share, scheme="hll", solver="direct", twist=0.2):
    angle, dim = 2 * np.pi / share, 2 if "angle" in kind or "quad" in kind else 3
    mesh = sector(kind, angle, (9 // share, 2, 1), 2, twist)
    bcs = [cut(angle, twist)] * (share > 1) + [hho.Periodic(*at(2, 0, 1))] * (dim == 3)
    options = {"body_force": lambda x: stirring(x)[:dim], "solver": solver}
    flow = couette(mesh, bcs, 2, 0.2, scheme, wave_speed=0.5, **options)
    return flow, POINTS[:, :dim]


@pytest.mark.parametrize(
    ("kind", "scheme", "solver"),
    [
        ("hexahedron", "hll", "iterative"),
        ("hexahedron", "hll", "direct"),
        ("triangle", "hdiv-upwind", "iterative"),
        ("quadrilateral", "divfree", "direct"),
        ("triangle and quadrilateral", "hll-paper", "direct"),
    ],
)
def test_a_sector_has_the_flow_of_its_whole_ring(kind, scheme, solver):
    found = []
    for share in 1, 3:
        flow, points = stirred(kind, share, scheme, solver)
        bcs = [hho.Dirichlet([arc(1), arc(2)], radius)]
        heat = flow.add_scalar("heat", diffusivity=0.3, bcs=bcs)
        flow.solve_steady()
        torque = share * np.ravel(flow.torque_on(arc(1)))[-1]
        velocity, pressure = flow.probe(points)
        found.append(np.r_[velocity.ravel(), pressure, heat.probe(points), torque])
    assert_close(*found, 1e-8)


@pytest.mark.parametrize(
    ("kind", "scheme", "solver"),
    [("tetrahedron", "hdiv", "direct"), ("prism on its side", "hll", "iterative")],
)
def test_so_has_a_sector_of_tetrahedra_or_prisms(kind, scheme, solver):
    """All integrals are exact here: a shuffled ring's rules differ from period to period."""

    def force(x):
        z = x[0] + 1j * x[1]
        planar = z.conj() ** 2 + 1j * z
        return planar.real, planar.imag, abs(z) ** 2

    found = []
    for share in 1, 3:
        angle = 2 * np.pi / share
        bcs = [cut(angle, 0.2)] * (share > 1) + [hho.Periodic(*at(2, 0, 1))]
        bcs.append(hho.Wall([arc(1), arc(2)]))
        mesh = sector(kind, angle, (9 // share, 2, 1), 1, 0.2)
        options = {"body_force": force, "wave_speed": 0.5, "solver": solver, "verbose": False}
        flow = hho.Stokes(mesh, 2, 0.2, scheme, bcs, **options)
        flow.solve_steady()
        found.append(np.c_[flow.probe(POINTS)])
    assert_close(*found, 1e-8)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("angle", "around"), [(0.01, 1), (1.0, 3), (np.pi, 8), (5.0, 13)])
def test_couette_flow_has_its_torque_on_any_sector(angle, around, solver):
    flow = couette(sector("quadrilateral", angle, (around, 4)), [cut(angle)], solver=solver)
    flow.solve_steady()
    assert_close(flow.torque_on(arc(1)) * 2 * np.pi / angle / (0.1 * COUETTE_TORQUE), 1, 1e-5)


def test_half_a_ring_with_a_square_section_turns_about_its_own_axis():
    """Its two ends also match under a translation, and under three other rotations."""
    flow = couette(
        sector("hexahedron", np.pi, (6, 2, 2), 3), [cut(np.pi), hho.Slip(at(2, 0, 1))], 2
    )
    flow.solve_steady()
    assert_close(2 * flow.torque_on(arc(1))[2] / (0.1 * COUETTE_TORQUE), 1, 3e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_wedge_may_reach_a_slanted_axis(solver):
    turn, angle = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix(), np.pi / 3

    def position(i, j, k):  # a rhombus, with a corner on the axis
        own = i / 2 + j / 2 * np.cos(angle), j / 2 * np.sin(angle), k
        return np.tensordot(turn, np.array(own), 1).round(6)

    def face(normal, offset=0):
        return lambda x: abs(turn @ normal @ x - offset) < 1e-5

    across, height = np.array([np.sin(angle), -np.cos(angle), 0]), np.sin(angle)
    others = [face([0, 1, 0], height), face(across, height), face([0, 0, 1]), face([0, 0, 1], 1)]
    spin = hho.Rotation(turn[:, 2])
    bcs = [hho.Periodic(face([0, 1, 0]), face(across)), hho.Wall(others, spin)]
    mesh = mapped(lambda *_: "hexahedron", (2, 2, 1), position, 1)
    flow = hho.NavierStokes(mesh, 2, 0.1, bcs=bcs, solver=solver, verbose=False)
    flow.solve_steady()
    x = ufl.SpatialCoordinate(flow.mesh)
    assert norm(flow, flow.velocity - ufl.cross(ufl.as_vector(turn[:, 2]), x)) < 1e-5


@pytest.mark.parametrize("kind", ["triangle", "hexahedron", "prism"])
def test_sides_with_six_digits_bear_a_high_pressure(kind):
    mesh = sector(kind, 1.0, (2, 2, 1), 2, digits=6)
    bcs = [cut(1.0), hho.Wall(arc(1)), hho.Pressure(arc(2), 1e5)]
    bcs += [] if kind == "triangle" else [hho.Wall([lambda x: x[2] < 1e-5, lambda x: x[2] > 0.99])]
    flow = hho.Stokes(mesh, 2, 1, bcs=bcs, verbose=False)
    flow.solve_steady()
    assert norm(flow, flow.velocity) < 1e-7


def test_a_sector_has_modes_of_its_ring():
    whole, part = (stirred("quadrilateral", share)[0] for share in (1, 3))
    values = []
    for flow, count in (part, 2), (whole, 8):
        flow.solve_steady()
        values.append(np.array([mode.value for mode in flow.eigenmodes(count, near=-2 + 1j)]))
    assert abs(values[0][:, None] - values[1]).min(axis=1).max() < 1e-7


def test_a_sector_resumes_exactly(folder):
    (flow, points), other = stirred("triangle", 3), stirred("triangle", 3)[0]
    list(flow.march(0.1, 0.2))
    flow.save(folder / "sector")
    other.load(folder / "sector")
    for each in flow, other:
        list(each.march(0.1, 0.4))
    assert_close(other.probe(points)[0], flow.probe(points)[0], 1e-9)


def test_derivatives_and_estimates_hold_on_a_sector():
    mesh = sector("quadrilateral", 1.0, (3, 3))
    flow = couette(mesh, [cut(1.0)], 2, rate=(rate := fem.Constant(mesh.mesh, 1.0)))
    flow.solve_steady()
    goal, torque = hho.Torque(arc(1)), flow.torque_on(arc(1))
    assert_close(flow.estimate(goal).error / (0.1 * COUETTE_TORQUE / (2 * np.pi) - torque), 1, 0.2)
    (slope,), rate.value = flow.derivative(goal, [rate]), 1 + 1e-5
    flow.solve_steady()
    assert_close((flow.torque_on(arc(1)) - torque) / 1e-5 / slope, 1, 1e-5)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_a_refined_sector_still_matches(kind):
    mesh = sector(kind, 1.0, (3, 3))
    for reach in 0.7, 0.3:
        mesh = hho.refine(mesh, lambda x, r=reach: np.hypot(x[0] - 1, x[1]) < r, periods=[cut(1.0)])
    flow = couette(mesh, [cut(1.0)], 3)
    flow.solve_steady()
    assert_close(flow.torque_on(arc(1)) * 2 * np.pi / (0.1 * COUETTE_TORQUE), 1, 1e-4)


def test_the_nearest_wall_may_be_in_the_next_sector():
    mesh = sector("quadrilateral", 1.0, (4, 2), 3)

    def blade(x):
        return arc(1)(x) & (np.arctan2(x[1], x[0]) < 0.26)

    rest = [arc(2), lambda x: arc(1)(x) & (np.arctan2(x[1], x[0]) > 0.24)]
    bcs = [cut(1.0), hho.Wall(blade), hho.Slip(rest)]
    flow = hho.NavierStokes(mesh, 1, 1, bcs=bcs, turbulence=hho.SpalartAllmaras(), verbose=False)
    distance, ds = flow.wall_distance, flow.ds
    assert_close([flow.integrate(distance * ds(spoke(angle))) for angle in (0, 1)], 0.5, 1e-7)


def test_what_breaks_the_symmetry_is_refused():
    mesh, ends = sector("hexahedron", 1.0, (2, 2, 1), 2), hho.Periodic(*at(2, 0, 1))
    couette(mesh, [cut(1.0), ends], 1, body_force=(0, 0, -9.81), bulk_velocity=(0, 0, 1))
    for options in {"body_force": (0, -9.81, 0)}, {"bulk_velocity": (1, 0, 1)}:
        with pytest.raises(ValueError, match="breaks the symmetry of the sector"):
            couette(mesh, [cut(1.0), ends], 1, **options)
    with pytest.raises(ValueError, match="differs between the periodic sides"):
        couette(mesh, [cut(1.0), ends], 1, rotation=hho.Rotation((0, 0, 1), about=(1, 0, 0)))
    with pytest.raises(ValueError, match="A translation or a rotation must take the facets"):
        hho.Stokes(
            box("triangle", (2, 3)),
            1,
            1,
            bcs=[hho.Periodic(*at(0, 0), *at(1, 0)), hho.Slip(at(0, 1) + at(1, 1))],
        )
