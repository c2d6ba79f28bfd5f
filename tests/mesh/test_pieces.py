"""Meshes that fall into several pieces."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from common import at
from hho_dolfinx.mesh.numbering import components
from support import COMM, assert_close, box, cavity, everywhere, sample, scrambled

pytestmark = pytest.mark.three_ranks


def squares(count):
    """Unit squares at x = 0, 2, 4 and so on."""
    one = dmesh.create_unit_square(COMM.Split(COMM.rank), 3, 3)
    x, cells = one.geometry.x[:, :2], one.geometry.dofmaps[0]
    pieces = [(x + np.array([2 * i, 0]), cells + i * len(x)) for i in range(count)]
    return scrambled("triangle", *map(np.vstack, zip(*pieces, strict=True)))


@pytest.mark.parametrize("scheme", ["hll", "hll-paper", "hdiv"])
@pytest.mark.parametrize("is_steady", [True, False])
def test_each_closed_piece_has_its_own_level_beside_an_open_one(scheme, is_steady):
    is_lid = lambda x: (x[0] > 1.5) & (x[0] < 3.5) & (x[1] > 0.99)  # noqa: E731
    walls = at(0, *range(6)) + at(1, 0) + [lambda x: (abs(x[0] - 2.5) > 1) & (x[1] > 0.99)]
    bcs = [hho.Neumann(is_lid, (0, -7)), hho.Dirichlet(walls, 0)]
    flow = hho.NavierStokes(squares(3), 2, 0.1, scheme, bcs, body_force=(0, -1), verbose=False)
    flow.solve_steady() if is_steady else list(flow.march(0.1, 0.2))
    assert_close(flow.probe([(0.4, 0.1), (2.4, 0.1), (4.4, 0.1)])[1], [0.4, 7.9, 0.4], atol=1e-9)


@pytest.mark.parametrize("scheme", ["hll", "hll-paper"])
def test_pieces_do_not_feel_each_other(scheme):
    lid = hho.Dirichlet(at(1, 1), lambda x: (x[0] < 1.5, 0))
    bcs = [lid, hho.Dirichlet(at(0, 0, 1, 2, 3) + at(1, 0), 0)]
    both = hho.NavierStokes(squares(2), 2, 0.05, scheme, bcs, verbose=False)
    alone = cavity(box("triangle", 3, distortion=0), scheme=scheme)
    for flow in (both, alone):
        flow.solve_steady()
    assert_close(sample(both), sample(alone), atol=1e-10)
    assert_close(np.column_stack(both.probe([(2.3, 0.9)])), 0, atol=1e-12)


def test_a_flux_from_one_closed_piece_to_another_is_refused():
    bcs = [hho.Dirichlet(everywhere, lambda x: (np.minimum(x[0], 3 - x[0]), 0))]
    with pytest.raises(ValueError, match="that piece of the mesh is closed"):
        hho.NavierStokes(squares(2), 1, 1, bcs=bcs)


@pytest.mark.parametrize(
    ("edges", "lowest"),
    [([], []), ([], [0, 1]), ([(5, 3), (4, 0), (1, 5), (5, 3), (2, 2)], [0, 1, 2, 1, 0, 1])],
)
def test_a_component_is_labelled_by_its_lowest_node(edges, lowest):
    assert components(len(lowest), *np.array(edges, int).reshape(-1, 2).T).tolist() == lowest


def test_a_state_at_rest_under_given_pressures_stays_at_rest():
    bcs = [hho.Given(at(1, 1), 0, 7), hho.Dirichlet(at(0, 0, 1) + at(1, 0), 0)]
    flow = hho.NavierStokes(box("triangle", 3), 2, 0.1, bcs=bcs, body_force=(0, -1), verbose=False)
    flow.set_state(0)
    velocity, pressure = flow.probe([(0.3, 0.25)])
    assert_close([*velocity[0], *pressure], (0, 0, 7.75), atol=1e-7)


def test_a_submesh_of_two_pieces_runs_and_resumes(folder):
    whole = box("quadrilateral", 6, distortion=0)
    kept = dmesh.locate_entities(whole, 2, lambda x: abs(x[0] - 0.5) > 0.16)
    mesh, bcs = dmesh.create_submesh(whole, 2, kept)[0], [hho.Dirichlet(lambda x: x[0] > -1, 0)]
    first, second = (
        hho.NavierStokes(mesh, 1, 1, bcs=bcs, body_force=(0, -1), verbose=False) for _ in range(2)
    )
    first.solve_steady()
    first.save(folder / "run")
    second.load(folder / "run")
    assert_close(second.probe([(0.1, 0.1), (0.9, 0.1)])[1], 0.4, atol=1e-9)
