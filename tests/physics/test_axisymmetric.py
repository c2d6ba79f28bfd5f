"""Axisymmetric flow and Stokes flow, against exact solutions."""

import numpy as np
import pytest
import ufl
from ufl import cos, grad, sin

import hho_dolfinx as hho
import polytopes
from common import at, norm
from support import assert_close, box, everywhere, mean, orders, periodic, smooth_flow

SCHEMES = ["hll", "hll-paper", "hdiv", "hdiv-upwind", "divfree"]
AXIS, OFF_AXIS = hho.Axis(at(1, 0)), at(0, 0, 1) + at(1, 1)


def revolved(mesh, degree, nu, scheme, bcs, **options):
    options |= {"axisymmetric": True, "verbose": False}
    return hho.NavierStokes(mesh, degree, nu, scheme, [AXIS, *bcs], **options)


def laplacian(f, r):
    return ufl.div(grad(f)) + f.dx(1) / r


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_hagen_poiseuille_flow_is_exact(scheme, solver):
    bcs = [hho.FlowRate(at(0, 0), np.pi / 2), hho.Pressure(at(0, 1), 0), hho.Dirichlet(at(1, 1), 0)]
    flow = revolved(box("triangle", 3), 2, 0.1, scheme, bcs, solver=solver)
    flow.solve_steady()
    x, r = ufl.SpatialCoordinate(flow.mesh)
    for _ in range(2):
        assert norm(flow, flow.velocity - ufl.as_vector([1 - r**2, 0])) < 1e-8
        assert norm(flow, flow.pressure - 0.4 * (1 - x)) < 1e-8
        list(flow.march(0.1, flow.time.value + 0.1))
    assert_close(flow.force_on(at(1, 1)), (0.4 * np.pi, 0), atol=1e-8)
    assert_close(flow.surface(at(1, 1)).shear[:, 0], 0.2, atol=1e-8)
    assert flow.kinetic_energy() == pytest.approx(np.pi / 6)
    assert flow.flux_through(at(0, 1)) == pytest.approx(np.pi / 2)
    assert flow.integrate(1 * flow.dx) == pytest.approx(np.pi)
    assert norm(flow, flow.stream_function - r**2 / 2 + r**4 / 4) < 1e-8


@pytest.mark.three_ranks
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_hills_vortex_is_exact(scheme, solver):
    mesh, nu = box("triangle", 2), 0.1
    x, r = ufl.SpatialCoordinate(mesh)
    u, stream = ufl.as_vector([1 - x**2 - 2 * r**2, x * r]), r**2 * (1 - x**2 - r**2) / 2
    p = -(u**2) / 2 - 5 * stream - 10 * nu * x
    flow = revolved(mesh, 4, nu, scheme, [hho.Dirichlet(OFF_AXIS, u)], solver=solver)
    flow.solve_steady()
    assert norm(flow, flow.velocity - u) < 1e-8
    assert norm(flow, flow.pressure - p + mean(flow, p)) < 1e-8


@pytest.mark.parametrize(
    ("scheme", "cells", "k"),
    [("hll", "quadrilateral", 2), ("hdiv", "triangle", 1), ("hll", "voronoi", 1)],
)
def test_full_order_up_to_the_axis_for_the_flow_and_a_scalar(scheme, cells, k):
    def errors(n):
        mesh = (
            hho.polytopal_mesh(*polytopes.voronoi(n)).mesh if cells == "voronoi" else box(cells, n)
        )
        x, r = ufl.SpatialCoordinate(mesh)
        swirl, p, c = sin(2 * x + 1) * cos(2 * r), cos(2 * x) * cos(r), sin(x) * cos(3 * r)
        u = ufl.as_vector([2 * swirl + r * swirl.dx(1), -r * swirl.dx(0)])
        viscous = ufl.as_vector([laplacian(u[0], r), laplacian(u[1], r) - u[1] / r**2])
        force = grad(u) * u - viscous + grad(p)
        flow = revolved(mesh, k, 1.0, scheme, [hho.Dirichlet(OFF_AXIS, u)], body_force=force)
        source, bcs = ufl.dot(u, grad(c)) - laplacian(c, r), [hho.Dirichlet(OFF_AXIS, c)]
        dye = flow.add_scalar("dye", diffusivity=1, bcs=bcs, source=source)
        flow.solve_steady()
        gaps = (
            flow.reconstructed_velocity - u,
            dye.reconstructed - c,
            flow.pressure - p + mean(flow, p),
        )
        return np.array([norm(flow, gap) for gap in gaps])

    assert (orders(errors, 6, 12) > np.array([2, 2, 1]) + k - 0.3).all()


def test_an_added_stress_has_its_hoop_part():
    mesh = box("triangle", 2)
    x, r = ufl.SpatialCoordinate(mesh)
    u, p = ufl.as_vector([-(x**2), x * r]), x
    force = grad(u) * u + grad(p) + 1.5 * ufl.as_vector([2, 0])
    flow = revolved(mesh, 2, 0.5, "hll", [hho.Dirichlet(OFF_AXIS, u)], body_force=force)
    flow.add_stress(2 * ufl.sym(flow.gradient(flow.unknowns[0])), 1.0)
    flow.solve_steady()
    assert norm(flow, flow.velocity - u) + norm(flow, flow.pressure - p + 0.5) < 1e-9
    with pytest.raises(ValueError, match=r"must have that of flow\.gradient"):
        flow.add_stress(grad(flow.unknowns[0]), 1.0)


def test_a_periodic_pipe_and_its_checkpoint(folder):
    bcs = [*periodic(0), hho.Dirichlet(at(1, 1), 0)]
    flow = revolved(box("quadrilateral", 2), 2, 0.1, "hll", bcs, bulk_velocity=(2, 0))
    flow.solve_steady()
    assert_close(flow.driving_force, (1.6, 0), atol=1e-9)
    flow.save(folder / "run")
    with pytest.raises(ValueError, match="another symmetry"):
        hho.NavierStokes(flow.mesh, 2, 1, bcs=[*bcs, hho.Slip(at(1, 0))]).load(folder / "run")


@pytest.mark.two_ranks
def test_bad_meshes_and_axes():
    below = box("triangle", 2)
    below.geometry.x[:, 1] -= 0.5
    off = [hho.Axis(at(1, 0, 1)), hho.Slip(at(0, 0, 1))]
    for mesh, bcs, is_axisymmetric, message in (
        (below, [hho.Slip(everywhere)], True, "y < 0"),
        (box("hexahedron", 1), [hho.Slip(everywhere)], True, "needs a 2D mesh"),
        (box("triangle", 2), off, True, "Axis must lie on y = 0"),
        (box("triangle", 2), off, False, "needs axisymmetric=True"),
    ):
        with pytest.raises(ValueError, match=message):
            hho.NavierStokes(mesh, 1, 1, bcs=bcs, axisymmetric=is_axisymmetric)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_stokes_flow_takes_one_iteration_and_is_linear(scheme):
    mesh, found = box("triangle", 3), []
    u, p = smooth_flow(mesh)
    for size in (1, 1e6):
        bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), size * u)]
        bcs += [
            hho.Neumann(
                at(0, 1),
                size * (grad(u) * ufl.as_vector([1, 0]) - ufl.as_vector([p, 0])),
                backflow=True,
            )
        ]
        force = size * (grad(p) - ufl.div(grad(u)))
        flow = hho.Stokes(mesh, 4, 1.0, scheme, bcs, body_force=force, verbose=False)
        assert flow.solve_steady().iterations == 1
        assert norm(flow, flow.reconstructed_velocity / size - u) < 1e-5
        found.append(flow.force_on(at(0, 0)) / size)
    assert_close(*found, atol=1e-9)
    with pytest.raises(ValueError, match="nu must be finite and > 0"):
        hho.Stokes(mesh, 1, 0, scheme, bcs)
