"""Turning frames and zones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hho_dolfinx as hho
from common import at, norm
from sectors import COUETTE_TORQUE, arc, couette, cut, radius, sector
from support import assert_close, box, everywhere, force_for, smooth_flow

pytestmark = pytest.mark.three_ranks

SCHEMES = ["hll", "hll-paper", "hdiv", "divfree", "hdiv-upwind"]


def rotor(x, centre=(0, 0)):
    return radius(x, centre) < 1.5 + 1e-9


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("frame", ["at rest", "turning", "a zone", "two zones"])
def test_couette_flow_has_the_same_torque_in_every_frame(frame, solver):
    centre = (3.0, -1.0)
    inside, outside = lambda x: rotor(x, centre), lambda x: radius(x, centre) > 1.5 - 1e-9
    zones = [
        hho.Rotation(1, about=centre, where=inside),
        hho.Rotation(-2, about=centre, where=outside),
    ]
    rotation = {"turning": hho.Rotation(1, about=centre), "a zone": zones[0], "two zones": zones}
    mesh = sector("quadrilateral", 2 * np.pi, (16, 4), centre=centre)
    flow = couette(mesh, centre=centre, rotation=rotation.get(frame), solver=solver)
    flow.solve_steady()
    torques = [flow.torque_on(arc(size, centre), about=centre) for size in (1, 2)]
    assert_close(torques / (0.1 * COUETTE_TORQUE * np.array([1, -1])), 1, 1e-5)
    assert_close(flow.probe([[4.25, -1]])[0], [[0, (4 / 1.25 - 1.25) / 3]], 1e-4)


@pytest.mark.parametrize("kind", ["hexahedron", "tetrahedron", "prism"])
def test_a_zone_turns_in_a_sector_in_3d(kind):
    mesh = sector(kind, np.pi / 8, (2, 2, 1), order=3)
    bcs = [cut(np.pi / 8), hho.Slip(at(2, 0, 1))]
    flow = couette(mesh, bcs, 3, rotation=hho.Rotation((0, 0, 1), where=rotor))
    flow.solve_steady()
    assert_close(160 * flow.torque_on(arc(1))[2] / COUETTE_TORQUE, 1, 1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flow_without_symmetry_converges_in_a_turning_frame(scheme):
    errors = []
    for count in 4, 8:
        mesh = box("triangle", count)
        (u, p), x = smooth_flow(mesh), ufl.SpatialCoordinate(mesh)
        g = 3 * ufl.perp(x - ufl.as_vector([0.2, 0.3]))
        force = force_for(u, p, 0.1) + 3 * ufl.perp(u) - ufl.grad(u) * g
        options = {"body_force": force, "rotation": hho.Rotation(3, about=(0.2, 0.3))}
        bcs = [hho.Dirichlet(everywhere, u)]
        flow = hho.NavierStokes(mesh, 2, 0.1, scheme, bcs, verbose=False, **options)
        c = ufl.sin(x[0] + 2 * x[1])
        source = ufl.dot(u - g, ufl.grad(c)) - 0.1 * ufl.div(ufl.grad(c))
        dye = flow.add_scalar(
            "dye", diffusivity=0.1, source=source, bcs=[hho.Dirichlet(everywhere, c)]
        )
        flow.solve_steady()
        errors.append(
            [norm(flow, flow.reconstructed_velocity - u), norm(flow, dye.reconstructed - c)]
        )
    assert (np.log2(np.divide(*errors)) > 3).all()


def test_a_uniform_stream_goes_round_backwards_in_a_turning_frame():
    """It has no viscosity, and is much slower than the frame."""

    def stream(x, t):  # uniform in space at rest
        return 0.1 * np.cos(5 * t), -0.1 * np.sin(5 * t)

    mesh = sector("triangle", 2 * np.pi, (12, 2), order=3)
    bcs = [hho.Dirichlet(everywhere, stream)]
    options = {"rotation": hho.Rotation(5), "petsc_options": {"ts_bdf_order": 3}}
    flow = hho.NavierStokes(mesh, 2, 0, bcs=bcs, verbose=False, **options)
    flow.set_state((0.1, 0))
    for _ in flow.march(0.01, 0.3):
        pass
    assert_close(flow.probe([[0, 1.5]])[0], [stream(0, 0.3)], 2e-5)
    assert abs(np.diff(flow.probe([[0, 1.5], [0, -1.5]])[1])) < 2e-3  # nothing has to push it
    assert flow.cfl(1) > 20


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("wall", ["slip", "sticks"])
def test_fluid_in_a_turning_box_turns_with_it(scheme, wall):
    mesh, turning = box("triangle", 3), hho.Rotation(2, about=(0.1, -0.5))
    bcs = [hho.Slip(everywhere) if wall == "slip" else hho.Wall(everywhere, turning)]
    flow = hho.NavierStokes(mesh, 2, 0.5, scheme, bcs, rotation=turning, density=3, verbose=False)
    ends = hho.Dirichlet(at(0, 0, 1), lambda x: 300 + x[0])
    heat = flow.add_scalar("heat", diffusivity=1, bcs=[ends, hho.Neumann(at(1, 0, 1))])
    flow.solve_steady()
    arm = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.1, -0.5])
    assert norm(flow, flow.velocity - 2 * ufl.perp(arm)) < 1e-9
    assert_close(flow.force_on(everywhere), 3 * 2**2 * np.array([0.4, 1]), 1e-8)
    assert_close([flow.flux_through(at(0, 0)), heat.flux_through(at(0, 0))], [0, 1], 1e-8)


def test_a_uniform_scalar_stays_so_at_a_faceted_interface():
    mesh = sector("triangle", 2 * np.pi, (10, 2), order=1)
    inner = hho.Rotation(1, where=rotor)
    bcs = [hho.Wall(arc(1), inner), hho.Wall(arc(2))]
    flow = hho.NavierStokes(mesh, 2, 0.1, bcs=bcs, rotation=inner, verbose=False)
    source = flow.add_scalar("dye", diffusivity=1e-2, bcs=[hho.Robin(everywhere, 1, 5)])
    flow.solve_steady()
    assert norm(flow, source.function - 5) < 1e-9


@pytest.mark.parametrize("blades", [hho.Slip, hho.Wall])
def test_the_torque_has_a_derivative_by_the_angular_velocity(blades):
    mesh = box("quadrilateral", 4)
    rate = fem.Constant(mesh, 2.0)
    turning = hho.Rotation(rate, about=(0.5, -1))
    sides = hho.Slip(at(0, 0, 1)) if blades is hho.Slip else hho.Wall(at(0, 0, 1), turning)
    bcs = [sides, hho.Dirichlet(at(1, 0), (0, 1)), hho.Neumann(at(1, 1))]
    flow = hho.NavierStokes(mesh, 2, 0.2, bcs=bcs, rotation=turning, verbose=False)
    flow.solve_steady()
    (slope,) = flow.derivative(hho.Torque(at(0, 0, 1), (0.5, -1)), [rate])
    torques = []
    for rate.value in 2 - 1e-4, 2 + 1e-4:
        flow.solve_steady()
        torques.append(flow.torque_on(at(0, 0, 1), (0.5, -1)))
    assert_close(slope / (np.diff(torques) / 2e-4), 1, 1e-6)


@pytest.mark.parametrize("wall_function", [False, True])
def test_a_turbulent_flow_is_the_same_in_a_turning_frame(wall_function):
    mesh, torques = sector("quadrilateral", 0.2, (2, 12), order=3), []
    turning = hho.Rotation(1)
    bcs = [
        hho.Wall(arc(size), g, wall_function=wall_function) for size, g in ((1, turning), (2, 0))
    ]
    for rotation in None, turning:
        options = {"rotation": rotation, "turbulence": hho.SpalartAllmaras(), "verbose": False}
        flow = hho.NavierStokes(
            mesh, 3, 1e-5 if wall_function else 3e-4, bcs=[*bcs, cut(0.2)], **options
        )
        flow.solve_steady()
        torques.append(flow.torque_on(arc(1)))
    assert_close(torques[1] / torques[0], 1, 5e-3 if wall_function else 1e-4)
    assert torques[0] < 1.5 * flow.nu.value * COUETTE_TORQUE * 0.2 / (2 * np.pi)


def test_bad_zones_are_refused():
    ring, square = sector("quadrilateral", 2 * np.pi, (8, 2), order=2), box("triangle", 4, 0)
    for rotation, message in [
        (hho.Rotation(1, about=(0.2, 0), where=rotor), "surface of revolution"),
        (hho.Rotation(1, where=lambda x: x[1] > -1e-9), "surface of revolution"),
        ([hho.Rotation(1), hho.Rotation(2, where=rotor)], "more than one Rotation"),
        (hho.Rotation((0, 0, 1)), "one number"),
        (hho.Rotation(np.nan), "finite"),
        (hho.Rotation(1, about=(1, 2, 3, 4)), "about must be a point"),
    ]:
        with pytest.raises(ValueError, match=message):
            couette(ring, degree=1, rotation=rotation)
    with pytest.raises(TypeError, match="must be a Rotation"):
        couette(ring, degree=1, rotation=3)
    walls, turning = hho.Wall(at(1, 0, 1), hho.Rotation(1)), {"rotation": hho.Rotation(1)}
    for bcs, options, message in [
        ([hho.Wall(everywhere)], turning, "does not turn with it"),
        ([walls, hho.Periodic(*at(0, 0, 1))], turning, "differs between the periodic sides"),
        ([walls, hho.FlowRate(at(0, 0), 1), hho.Neumann(at(0, 1))], turning, "FlowRate in a"),
        ([hho.Slip(everywhere)], turning | {"axisymmetric": True}, "swirl=True"),
        ([hho.Slip(at(0, 1) + at(1, 0, 1))], turning | {"solid": lambda x: x[0] < 0.3}, "solid"),
    ]:
        with pytest.raises(ValueError, match=message):
            hho.NavierStokes(square, 1, 1, bcs=bcs, **options)
