"""Wrong arguments raise on all ranks, and name the cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from common import at
from support import COMM, box, cavity, everywhere, periodic, sample, scrambled

pytestmark = pytest.mark.two_ranks
WALLS = [hho.Dirichlet(everywhere, 0)]
NAN = float("nan")


def fails_on_the_last_rank(x):
    return np.ones((2, x.shape[1])) * (1 / (COMM.rank + 1 - COMM.size))


def on_all(value):
    return [hho.Dirichlet(everywhere, value)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"degree": k}, "degree must be an integer from 0 to 16")
            for k in (-1, NAN, 1.5, 17, "2")
        ),
        *(({"nu": nu}, "nu must be") for nu in (-1, NAN, np.inf, None, 1j)),
        ({"wave_speed": 0}, "wave_speed must be finite and > 0"),
        ({"time": 1.0}, "time must be a fem.Constant"),
        ({"memory_limit": -1}, "memory_limit"),
        ({"scheme": "hho"}, "Unknown scheme 'hho'.*'hdiv'"),
        ({"scheme": "hdiv", "nu": 0}, "singular at nu = 0"),
        ({"scheme": "divfree", "nu": 0}, "singular at nu = 0"),
        ({"scheme": "hdiv", "bcs": [hho.Given(everywhere, 0, 0)]}, "no Given condition"),
        ({"mesh": "channel.msh"}, "read_mesh"),
        ({"jit_options": {"cache": 1}}, "Unknown jit_options"),
        ({"petsc_options": {"snes_type": "nonsense"}}, "does not accept the options"),
        ({"petsc_options": {"ts_type": "rk"}}, "'rk' cannot be used"),
        ({"petsc_options": {"ts_type": "dirk", "ts_dirk_type": "es213sal"}}, "cannot be used"),
        ({"bcs": []}, "12 boundary facets have no condition"),
        (
            {"bcs": [hho.Slip(at(0, 0, 1) + at(1, 0))]},
            r"3 boundary facets have no.*\(0.166667, 1\)",
        ),
        ({"bcs": [*WALLS, hho.Neumann(at(0, 1))]}, "3 boundary facets have more than one"),
        ({"bcs": [*WALLS, hho.Neumann(at(0, 2))]}, "matches no boundary facet"),
        ({"bcs": [hho.Slip([everywhere, 7])]}, "tag 7 matches no boundary facet"),
        ({"bcs": [hho.Slip([])]}, "matches no boundary facet"),
        ({"bcs": [hho.Slip("wall")]}, "named 'wall'"),
        ({"bcs": [hho.Slip(1.5)]}, "not a part of the mesh"),
        ({"bcs": [hho.Slip(lambda x: x[0])]}, "one boolean for each"),
        ({"bcs": [hho.Slip(lambda x: fails_on_the_last_rank(x)[0] != 0)]}, "ZeroDivisionError"),
        ({"bcs": ["wall"]}, "The conditions are Dirichlet"),
        ({"bcs": on_all((1, 0, 0))}, "must have 2 components"),
        ({"bcs": on_all(1.0)}, "must have 2 components"),
        ({"bcs": on_all("1")}, "must be real numbers"),
        ({"bcs": on_all(lambda x: x[0])}, "wrong shape"),
        ({"bcs": on_all(lambda x: x)}, "wrong shape"),
        ({"bcs": on_all((NAN, 0))}, "not finite"),
        ({"bcs": on_all(lambda x: (np.where(x[0] + x[1] > 1.9, np.inf, 0), 0))}, "not finite at"),
        ({"bcs": on_all(fails_on_the_last_rank)}, "ZeroDivisionError"),
        ({"bcs": on_all(lambda x: (x[0], 0))}, "net outward flux of 1 "),
        ({"body_force": (0, NAN)}, "body_force is not finite"),
    ],
)
def test_arguments_of_the_flow(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hho.NavierStokes(
            **{"mesh": box("triangle", 3), "degree": 1, "nu": 1, "bcs": WALLS, **arguments}
        )


@pytest.mark.parametrize("scheme", ["hdiv", "hdiv-upwind"])
def test_hdiv_on_hexahedra_points_to_divfree(scheme):
    with pytest.raises(ValueError, match=r"over-constrained.*divfree"):
        hho.NavierStokes(box("hexahedron", 2), 1, 1, scheme, WALLS)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_an_inverted_cell(cell):
    mesh = box(cell, 4, distortion=0)
    x = mesh.geometry.x
    x[np.isclose(x[:, : mesh.topology.dim], 0.5).all(axis=1), 0] += 0.3
    with pytest.raises(ValueError, match="inverted"):
        hho.NavierStokes(mesh, 1, 1, bcs=WALLS)


def test_periodic_sides_with_other_facets():
    x = np.array([[0, 0], [1, 0], [0, 0.5], [1, 0.6], [0, 1], [1, 1]])
    mesh = scrambled("quadrilateral", x, np.array([[0, 1, 2, 3], [2, 3, 4, 5]]))
    with pytest.raises(ValueError, match=r"no partner, such as the one at \(0, 0.25\)"):
        hho.NavierStokes(mesh, 1, 1, bcs=periodic(0, 1))


def test_tags_select_facets_and_interior_ones_are_refused():
    mesh = box("triangle", 2, distortion=0)
    facets = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    tags = dmesh.meshtags(mesh, 1, facets, 4)
    with pytest.raises(ValueError, match="tag 4 is not on the boundary"):
        hho.NavierStokes(mesh, 1, 1, bcs=[hho.Slip(4)], facet_tags=tags)
    with pytest.raises(ValueError, match=r"The tags are: \[4\]"):
        hho.NavierStokes(mesh, 1, 1, bcs=[hho.Slip(5)], facet_tags=tags)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda flow, dt=dt: flow.march(dt, 1), "dt must be") for dt in (0, -1, NAN)),
        (lambda flow: flow.march(0.1, -1), "in the past"),
        (lambda flow: flow.march(0.1, NAN), "t_end must be finite"),
        (
            lambda flow: flow.probe([(0.5, 0.5), (1.01, 0.5)]),
            r"outside the mesh, such as \(1.01, 0.5\)",
        ),
        (lambda flow: flow.probe([(0.5, NAN)]), "must be finite"),
        (lambda flow: flow.probe(np.zeros((2, 5))), "shape"),
        (lambda flow: flow.force_on("cylinder"), "named 'cylinder'"),
        (lambda flow: flow.set_state((NAN, 0)), "not finite"),
        (lambda flow: flow.set_state((0, 0), (1, 2)), "must be a scalar"),
        (lambda flow: flow.add_stress(flow.gradient(flow.velocity), -1), "viscosity must be"),
        (lambda flow: flow.write("flow.png"), "must end in .pvd"),
        (lambda flow: flow.integrate(flow.tests[1] * flow.dx), "no single value"),
    ],
)
def test_arguments_of_methods_leave_the_flow_as_it_was(call, message):
    flow = cavity(box("triangle", 2), 1)
    flow.solve_steady()
    before = sample(flow)
    with pytest.raises(ValueError, match=message):
        call(flow)
    assert (sample(flow) == before).all()


def test_data_that_go_bad_later_are_caught_at_the_next_solve():
    mesh = box("triangle", 3)
    nu, leak = fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0)
    wall = leak * ufl.SpatialCoordinate(mesh)
    force = lambda x, t: fails_on_the_last_rank(x) if t > 0.25 else (x[1], 0)  # noqa: E731
    flow = hho.NavierStokes(mesh, 1, nu, bcs=on_all(wall), body_force=force, verbose=False)
    for constant, value, message in ((nu, -1, "nu must be"), (leak, 1, "net outward flux")):
        constant.value += 2 * value
        with pytest.raises(ValueError, match=message):
            flow.solve_steady()
        constant.value -= 2 * value
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        list(flow.march(0.1, 1))
    assert flow.time.value == 0.2
    assert list(flow.march(0.02, 0.24))[-1] == 0.24


def test_tags_of_another_mesh():
    tags = dmesh.meshtags(box("triangle", 3), 2, np.array([0], dtype=np.int32), 1)
    with pytest.raises(ValueError, match="another mesh"):
        cavity(box("triangle", 2), cell_tags=tags)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_arguments_that_differ_between_ranks():
    flow, own = cavity(box("triangle", 2), 1), 1 + COMM.rank
    for call in (
        lambda: flow.march(0.1 * own, 1),
        lambda: flow.march(0.1, own),
        lambda: flow.force_on(np.arange(own)),
        lambda: cavity(flow.mesh, nu=own),
    ):
        with pytest.raises(ValueError, match="must be the same on all ranks"):
            call()
