"""The compiled Jacobian and its condensation, against differences of the residual."""

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
from common import at
from support import assert_close, box, cavity

pytestmark = pytest.mark.one_rank
SHIFT = 3.0


def dense_jacobian(system, x):
    """Uncondensed, by central differences, with a unit diagonal for absent unknowns."""
    columns = [
        system.assembler.residual(x + step, SHIFT * step)
        - system.assembler.residual(x - step, -SHIFT * step)
        for step in 1e-5 * np.eye(len(x))
    ]
    jacobian = np.array(columns).T / 2e-5
    return jacobian + np.diag(~jacobian.any(axis=0))


def condensed_inverse(flow, x):
    flow._system.move_to(0.0)
    linear = flow._solver.jacobian.linear
    linear.factorise(x, 0 * x, SHIFT)
    return np.array([linear.solve(load, 0.1) for load in np.eye(len(x))]).T


@pytest.mark.parametrize(
    ("scheme", "cell"),
    [
        ("hll", "quadrilateral"),
        ("hll-paper", "triangle"),
        ("hdiv", "triangle"),
        ("hdiv-upwind", "triangle"),
        ("divfree", "quadrilateral"),
        ("hll", "tetrahedron"),
    ],
)
def test_the_condensed_solve_inverts_the_uncondensed_difference_jacobian(scheme, cell):
    mesh = box(cell, 1 if cell == "tetrahedron" else 2)
    dim = mesh.topology.dim
    bcs = [
        hho.Dirichlet(at(0, 0), (1, 0.3, 0.2)[:dim]),
        hho.Neumann(at(0, 1), (0.1, 0.2, 0.3)[:dim], backflow=True),
        hho.Slip(at(1, 0, 1) + at(2, 0, 1) * (dim == 3)),
    ]
    flow = hho.NavierStokes(mesh, 1, 0.3, scheme, bcs, solver="direct")
    scalar = flow.add_scalar("c", diffusivity=0.2, bcs=[hho.Dirichlet(lambda x: x[0] > -1, 1)])
    (u, *_), (v, *_), (c, _) = flow.unknowns, flow.tests, scalar.unknowns
    flow.add_residual(ufl.sin(c) * ufl.dot(u, v) * flow.dx)
    flow.add_stress(ufl.exp(c) * flow.gradient(u) / 10, 0.1 + c**2)
    x = 0.1 * np.random.default_rng(0).standard_normal(flow._equations.dofmap.num_owned)
    product = condensed_inverse(flow, x) @ dense_jacobian(flow._system, x)
    assert_close(product, np.eye(len(x)), atol=1e-6)


@pytest.mark.parametrize("scheme", ["hll-paper", "hdiv"])
def test_a_closed_domain_is_solved_as_the_bordered_system(scheme):
    flow = cavity(box("triangle", 2), 1, scheme=scheme, solver="direct")
    size, null_space = flow._equations.dofmap.num_owned, flow._system.null_space
    x = 0.1 * np.random.default_rng(0).standard_normal(size)
    inverse = condensed_inverse(flow, x)
    bordered = np.pad(dense_jacobian(flow._system, x), (0, 1))
    bordered[null_space.cells, -1] = bordered[-1, null_space.cells] = null_space.shares
    expected = np.linalg.inv(bordered)[:-1, :-1]
    assert_close(inverse, expected, atol=1e-7 * abs(expected).max())
