"""Users' terms, scalars and schemes."""

import numpy as np
import pytest
import ufl
from basix.ufl import quadrature_element as quadrature
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import cos, div, dot, exp, grad, inner, sin

import demo_heated_cavity
import hho_dolfinx as hho
from common import at, norm
from support import (
    assert_close,
    box,
    cavity,
    everywhere,
    flow_errors,
    force_for,
    manufactured,
    orders,
    periodic,
    sample,
    smooth_flow,
)

FULL = np.array([4, 3, 3]) - 0.35  # at degree 2
PAIRS = [("hll", "quadrilateral"), ("hdiv", "triangle")]


def forchheimer(n, scheme, cell, **options):
    mesh = box(cell, n)
    exact = smooth_flow(mesh)[0]
    drag = lambda u: 3 * ufl.sqrt(dot(u, u)) * u  # noqa: E731
    flow = manufactured(mesh, 2, scheme, closed=True, extra_force=drag(exact), **options)
    flow.add_residual(dot(drag(flow.unknowns[0]), flow.tests[0]) * flow.dx)
    return flow


def final_errors(flow, closed=True):
    flow.solve_steady()
    return flow_errors(flow, *smooth_flow(flow.mesh), closed)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), PAIRS)
def test_a_nonlinear_cell_term_keeps_full_order(scheme, cell):
    found = orders(lambda n: final_errors(forchheimer(n, scheme, cell)), 8, 16)
    np.testing.assert_array_less(FULL, found)


@pytest.mark.two_ranks
def test_newton_converges_quadratically_with_added_terms():
    flow = forchheimer(4, "hll", "quadrilateral", petsc_options={"hho_reuse_factors": False})
    residuals = np.array(flow.solve_steady().residuals)
    relative = residuals[residuals > 1e-12] / residuals[0]
    assert len(relative) > 3
    np.testing.assert_array_less(relative[1:], 2 * relative[:-1] ** 2)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), PAIRS)
def test_navier_slip_keeps_full_order(scheme, cell):
    def error(n):
        mesh, nu, friction = box(cell, n), 0.5, 1.0
        x, y = ufl.SpatialCoordinate(mesh)
        stream = (
            sin(2 * x + 1) * sin(y) * exp(y * friction / nu / 2)
        )  # ν ∂u/∂y = friction u at y = 0
        u, p = ufl.as_vector([stream.dx(1), -stream.dx(0)]) / 4, cos(x + y)
        bcs = [hho.Slip(at(1, 0)), hho.Dirichlet(at(0, 0, 1) + at(1, 1), u)]
        flow = hho.NavierStokes(mesh, 2, nu, scheme, bcs, body_force=force_for(u, p, nu))
        flow.add_residual(friction * dot(flow.unknowns[2], flow.tests[2]) * flow.ds(at(1, 0)))
        flow.solve_steady()
        drag = flow.integrate(friction * flow.unknowns[2][0] * flow.ds(at(1, 0)))
        assert flow.force_on(at(1, 0))[0] == pytest.approx(drag, rel=1e-4)
        return flow_errors(flow, u, p, closed=True)

    np.testing.assert_array_less(FULL, orders(error, 8, 16))


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), PAIRS)
def test_a_viscosity_that_varies_in_space_and_with_shear_keeps_full_order(scheme, cell):
    def error(n):
        mesh = box(cell, n)
        x, (u, p), normal = ufl.SpatialCoordinate(mesh), smooth_flow(mesh), ufl.FacetNormal(mesh)
        viscosity = lambda g: exp(x[0] * x[1]) / 2 * (1 + inner(g, g) / 20) ** -0.25  # noqa: E731
        stress = viscosity(grad(u)) * grad(u)
        bcs = [hho.Dirichlet(at(0, 0) + at(1, 0, 1), u)]
        bcs += [hho.Neumann(at(0, 1), (stress + 0.1 * grad(u)) * normal - p * normal)]
        flow = hho.NavierStokes(
            mesh, 2, 0.1, scheme, bcs, body_force=force_for(u, p, 0.1) - div(stress)
        )
        gradient = flow.gradient(flow.unknowns[0])
        flow.add_stress(viscosity(gradient) * gradient, viscosity(gradient))
        return final_errors(flow, closed=False)

    np.testing.assert_array_less(FULL, orders(error, 8, 16))


def test_an_added_stress_is_consistent_at_an_open_side_with_hll():
    bcs = [
        hho.Dirichlet(at(0, 0) + at(1, 0, 1), lambda x: (x[0], -x[1])),
        hho.Neumann(at(0, 1), (2, 0)),
    ]
    flow = hho.NavierStokes(box("triangle", 2), 1, 0.5, bcs=bcs, body_force=lambda x: x[:2])
    flow.add_stress(1.5 * flow.gradient(flow.unknowns[0]), 1.5)
    flow.solve_steady()
    assert norm(flow, flow.pressure) < 1e-11


def test_the_viscous_term_written_in_ufl_equals_the_built_in_one():
    force = lambda x: (np.sin(2 * np.pi * x[0]) * x[1], np.cos(2 * np.pi * x[0]))  # noqa: E731
    samples = []
    for built_in in (0.3, 0.1):
        bcs = [*periodic(0), hho.Slip(at(1, 0, 1))]
        flow = hho.NavierStokes(
            box("quadrilateral", 3), 2, built_in, "divfree", bcs, body_force=force
        )
        u, v, h = flow.unknowns[0], flow.tests[0], ufl.FacetArea(flow.mesh)
        nu = fem.Constant(flow.mesh, 0.3 - built_in)
        consistent = inner(grad(flow.reconstruct(u)), grad(flow.reconstruct(v))) * flow.dx
        penalty = 3 / h * dot(flow.defect(u), flow.defect(v)) * flow.ds_cell
        flow.add_residual(nu * (consistent + penalty) + dot(u, v) * flow.dx)
        flow.solve_steady()
        samples.append(sample(flow))
    assert_close(*samples, atol=1e-11)


@pytest.mark.two_ranks
def test_subdomains_and_later_changes_to_constants_and_functions():
    mesh = box("quadrilateral", 4, distortion=0)
    left = lambda x: x[0] < 0.51  # noqa: E731
    tags = dmesh.meshtags(mesh, 2, dmesh.locate_entities(mesh, 2, left), 3)
    bcs = [hho.Dirichlet(at(0, 0), (1, 0)), hho.Neumann(at(0, 1)), hho.Slip(at(1, 0, 1))]
    flow = hho.NavierStokes(mesh, 1, 0.1, "divfree", bcs, cell_tags=tags, verbose=False)
    constant, function = fem.Constant(mesh, 1.0), fem.Function(fem.functionspace(mesh, ("P", 1)))
    drag = dot(flow.unknowns[0], flow.tests[0])
    own_dx = ufl.Measure("dx", mesh, subdomain_data=tags)
    flow.add_residual(constant * drag * (flow.dx(3) + flow.dx(left)) + function * drag * own_dx(3))
    for step, (a, b) in enumerate([(1, 0), (2, 4), (0, 1)]):
        constant.value, function.x.array[:] = a, b
        flow.solve_steady() if step < 2 else list(flow.march(0.1, 0.1))
        assert flow.probe([(0, 0.3)])[1] == pytest.approx(a + b / 2)


def test_a_term_in_the_rate_adds_mass():
    flow = hho.NavierStokes(box("triangle", 2), 1, 0.1, bcs=periodic(0, 1), body_force=(3, 0))
    flow.add_residual(2 * dot(flow.rate(flow.unknowns[0]), flow.tests[0]) * flow.dx)
    list(flow.march(0.1, 0.5))
    np.testing.assert_allclose(sample(flow)[:, 0], 0.5)


def test_a_term_that_fixes_the_pressure_level_replaces_the_null_space():
    flow = hho.NavierStokes(box("triangle", 2), 1, 1.0, bcs=[hho.Dirichlet(everywhere, 0)])
    flow.add_residual((flow.unknowns[1] - 7) * flow.tests[1] * flow.dx)
    flow.solve_steady()
    np.testing.assert_allclose(sample(flow)[:, 2], 7)


def test_a_mass_source_in_a_closed_domain_is_not_swallowed():
    flow = cavity(box("triangle", 2))
    flow.add_residual(-flow.tests[1] * flow.dx)
    with pytest.raises(ValueError, match="closed"):
        flow.solve_steady()


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), PAIRS)
def test_a_scalar_converges_at_full_order(scheme, cell):
    def error(n):
        flow = manufactured(box(cell, n), 2, scheme, closed=True)
        x, normal = ufl.SpatialCoordinate(flow.mesh), ufl.FacetNormal(flow.mesh)
        c = sin(2 * x[0]) * exp(x[1])
        bcs = [
            hho.Dirichlet(at(0, 0) + at(1, 0, 1), c),
            hho.Neumann(at(0, 1), 0.4 * dot(grad(c), normal)),
        ]
        source = dot(smooth_flow(flow.mesh)[0], grad(c)) - 0.4 * div(grad(c))
        scalar = flow.add_scalar("c", diffusivity=0.4, bcs=bcs, source=source)
        flow.solve_steady()
        assert scalar.flux_through(everywhere) == pytest.approx(flow.integrate(source * flow.dx))
        return np.array([norm(flow, e) for e in (scalar.reconstructed - c, scalar.function - c)])

    np.testing.assert_array_less(FULL[:2], orders(error, 8, 16))


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scheme", "cell"), [*PAIRS, ("divfree", "quadrilateral")])
@pytest.mark.parametrize("diffusivity", [0, 1e-3])
def test_a_constant_stays_constant_and_the_total_is_conserved(scheme, cell, diffusivity):
    flow = cavity(box(cell, 3), scheme=scheme)
    common = {"diffusivity": diffusivity, "bcs": [hho.Neumann(everywhere)]}
    uniform = flow.add_scalar("uniform", initial=2, **common)
    blob = flow.add_scalar("blob", initial=lambda x: 3 * x[1] ** 2, **common)
    list(flow.march(0.1, 0.5))
    assert norm(flow, uniform.function - 2) < 1e-9
    assert flow.integrate(blob.function * flow.dx) == pytest.approx(1, abs=1e-11)
    assert norm(flow, blob.function - 3 * ufl.SpatialCoordinate(flow.mesh)[1] ** 2) > 0.01


def test_the_heated_cavity_has_its_nusselt_number():
    flow, temperature = demo_heated_cavity.heated_cavity(6, 3, "hdiv", 1e4)
    flow.solve_steady()
    assert demo_heated_cavity.nusselt(temperature) == pytest.approx(2.245, rel=2e-3)


def test_a_scheme_of_ones_own():
    class Upwinded(hho.schemes.HDiv):
        def facet(self, s):
            speed = ufl.sqrt(s.w**2 + 0.04 * s.a**2)
            return super().facet(s) + speed / 2 * dot(s.u - s.u_F, s.v - s.v_F)

    flows = [cavity(box("triangle", 3), scheme=s) for s in (Upwinded(), "hdiv-upwind", "hdiv")]
    for flow in flows:
        flow.solve_steady()
    own, same, other = map(sample, flows)
    assert abs(own - same).max() < 1e-12 < 1e-4 < abs(own - other).max()
    assert Upwinded.name == "Upwinded"


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "spell",
    [
        lambda ds, tags: ds(2),
        lambda ds, tags: ds(degree=6)(2),
        lambda ds, tags: ds(2)(degree=6),
        lambda ds, tags: ds(subdomain_id=2),
        lambda ds, tags: ds(domain=ds.ufl_domain())(at(0, 1)),
        lambda ds, tags: ds(2, subdomain_data=tags),
        lambda ds, tags: ds(2)(subdomain_data=tags),
    ],
)
def test_every_spelling_of_a_measure_means_the_same_part(spell):
    mesh = box("triangle", 3)
    tags = dmesh.meshtags(mesh, 1, np.sort(dmesh.locate_entities_boundary(mesh, 1, *at(0, 1))), 2)
    flow = cavity(mesh, 1, facet_tags=tags)
    for other in at(1, 0, 1):
        flow.ds(other)
    form = ufl.SpatialCoordinate(mesh) ** 2 * spell(flow.ds, tags)
    assert flow.integrate(form) == pytest.approx(4 / 3)
    assert mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) == pytest.approx(4 / 3)


@pytest.mark.two_ranks
def test_components_of_results_are_unknowns_too():
    flows = [cavity(box("triangle", 3), 1) for _ in range(2)]
    for flow, component in zip(
        flows, (flows[0].velocity[1], flows[1].velocity.sub(1)), strict=True
    ):
        flow.add_residual(5 * component * flow.tests[0][1] * flow.dx)
        flow.solve_steady()
    assert_close(*map(sample, flows), atol=1e-12)
    for source in (component, flow.vorticity**2):
        with pytest.raises(ValueError, match="own unknowns"):
            flow.add_scalar("c", diffusivity=1, bcs=[hho.Neumann(everywhere)], source=source)


def test_a_uniform_scalar_in_a_fluid_at_rest_is_steady():
    flow = hho.NavierStokes(box("triangle", 4), 2, 0.1, bcs=[hho.Dirichlet(everywhere, 0)])
    scalar = flow.add_scalar("c", diffusivity=0.1, bcs=[hho.Dirichlet(everywhere, 3)], initial=3)
    assert flow.solve_steady().iterations == 1
    assert norm(flow, scalar.function - 3) < 1e-12


def filled(mesh, element, value):
    """Has the value on the last rank only."""
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array[:] = value if mesh.comm.rank == mesh.comm.size - 1 else 0
    return function


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("form", "message"),
    [
        (
            lambda f, u, v: dot(ufl.jump(u), ufl.jump(v)) * ufl.dS(f.mesh),
            "dS couples two cells.*u_facet",
        ),
        (lambda f, u, v: dot(u("+"), v) * f.ds_cell, "couples two cells"),
        (lambda f, u, v: dot(v, v) * f.dx, "not linear"),
        (lambda f, u, v: sin(v[0]) * f.dx, "not linear"),
        (lambda f, u, v: (v[0] + u[0]) * f.dx, "not linear"),
        (lambda f, u, v: v[0] * f.dx + u[0] * f.ds, "no test function"),
        (lambda f, u, v: v[0] * ufl.dx(box("triangle", 2)), "another mesh"),
        (lambda f, u, v: cavity(box("triangle", 2)).pressure * v[0] * f.dx, "another mesh"),
        (lambda f, u, v: ufl.TestFunction(u.function_space)[0] * f.dx, "not this flow's"),
        (lambda f, u, v: dot(f.unknowns[2], v) * f.dx, "no value inside a cell"),
        (lambda f, u, v: v[0] * ufl.dx(5, domain=f.mesh), "tag 5 matches no cell"),
        (lambda f, u, v: v[0] * ufl.dP(f.mesh), "not supported"),
        (lambda f, u, v: fem.Constant(f.mesh, np.nan) * v[0] * f.dx, "Constant.*holds NaN"),
        (lambda f, u, v: filled(f.mesh, ("DG", 0), np.nan) * v[0] * f.dx, "Function f.*holds NaN"),
        (lambda f, u, v: np.inf * v[0] * f.dx, "not finite"),
        (
            lambda f, u, v: (
                filled(f.mesh, quadrature("triangle", degree=4), 1) * v[0] * f.dx(degree=4)
            ),
            "quadrature space",
        ),
        (lambda f, u, v: dot(u, v), "Expected a UFL form"),
        (lambda f, u, v: f.reconstruct(2 * u)[0] * v[0] * f.dx, "Only a cell unknown"),
    ],
)
def test_unfit_forms_are_refused_whole(form, message):
    flow, untouched = cavity(box("triangle", 2), 1), cavity(box("triangle", 2), 1)
    with pytest.raises((ValueError, TypeError), match=message):
        flow.add_residual(form(flow, flow.unknowns[0], flow.tests[0]))
    for each in (flow, untouched):
        each.solve_steady()
    assert_close(sample(flow), sample(untouched), atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "dye"}, "already has a field named 'dye'"),
        ({"name": "pressure"}, "already has a field"),
        ({"diffusivity": -1}, "diffusivity of 'c' must be"),
        ({"bcs": [hho.Neumann(at(0, 0))]}, "no condition for 'c'"),
        ({"bcs": [hho.Slip(everywhere)]}, "A scalar takes Dirichlet"),
        ({"initial": (1, 2)}, "must be a scalar"),
    ],
)
def test_unfit_scalars_are_refused_whole(arguments, message):
    flow = cavity(box("triangle", 2), 1)
    fine = {"name": "c", "diffusivity": 1, "bcs": [hho.Dirichlet(everywhere, 3)]}
    flow.add_scalar(**fine | {"name": "dye"})
    with pytest.raises(ValueError, match=message):
        flow.add_scalar(**fine | arguments)
    scalar = flow.add_scalar(**fine)
    flow.solve_steady()
    assert scalar.probe([(0.2, 0.3)]) == pytest.approx(3)
