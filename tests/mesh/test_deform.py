"""Meshes that follow their boundary."""

import numpy as np
import pytest

import hho_dolfinx as hho
from common import at, norm
from layers import on_wall, ring
from polytopes import chevrons, voronoi
from support import COMM, assert_close, box, everywhere, periodic, quadratic_flow

pytestmark = pytest.mark.three_ranks


def hump(x):
    return 0 * x[0], 0.3 * np.sin(np.pi * x[0]) ** 2, 0 * x[0]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_part_moves_and_flat_sides_stay_flat(cell):
    mesh = box(cell, 3)
    before = mesh.geometry.x.copy()
    moved = hho.deform(mesh, at(1, 0), lambda x: (0, 0.2 + 0.1 * x[0], 0)).mesh.geometry.x
    is_part = before[:, 1] == 0
    assert_close(moved[is_part, 1], 0.2 + 0.1 * before[is_part, 0], 1e-15)
    is_side = np.isin(before, (0, 1)) & ~(is_part[:, None] & (np.arange(3) == 1))
    assert_close(moved[is_side], before[is_side], 1e-14)
    assert (mesh.geometry.x == before).all()


@pytest.mark.parametrize("make", [voronoi, chevrons])
def test_cells_of_any_shape_keep_a_flow_exact(make):
    mesh = hho.polytopal_mesh(*make(3))
    flow, u, _ = quadratic_flow(hho.deform(mesh, at(1, 0), lambda x: (0, 0.1 + 0.1 * x[0], 0)))
    assert norm(flow, flow.velocity - u) < 1e-9
    assert flow.sizes.cells == quadratic_flow(mesh)[0].sizes.cells


def test_it_is_linear_and_takes_an_array():
    mesh = box("triangle", 4)
    x = mesh.geometry.x
    whole, half = (hho.deform(mesh, at(1, 0), d).mesh for d in (hump, np.transpose(hump(x.T)) / 2))
    assert_close(whole.geometry.x - x, 2 * (half.geometry.x - x), 1e-14)


def test_periodic_sides_still_match():
    moved = hho.deform(box("triangle", 4), at(1, 0), lambda x: (0, 0.1 * np.cos(2 * np.pi * x[0])))
    walls = hho.Wall(lambda x: (x[1] < 0.11) | (x[1] > 0.999))
    assert hho.Stokes(moved, 1, 1, bcs=[*periodic(0), walls]).sizes.facets == 52


@pytest.mark.parametrize("kind", ["quadrilateral", "quadrilateral and triangle"])
def test_thin_layers_follow_by_a_thousand_times_their_thickness(kind):
    mesh = ring(kind, 1e-4, order=3)
    moved = hho.deform(
        mesh, on_wall(), lambda x: 0.1 * x * (1 + np.cos(4 * np.arctan2(x[0], x[1])))
    )
    before, after = (
        hho.Stokes(m, 1, 1, bcs=[hho.Wall(everywhere)])
        ._equations.discrete.side_widths()
        .min(axis=1)
        for m in (mesh, moved)
    )
    assert_close((after / before)[before < 1e-3], 1, 0.3)


def test_bad_input():
    mesh = box("triangle", 3)
    with pytest.raises(ValueError, match=r"the cell at \(.*\) would fold"):
        hho.deform(mesh, at(1, 0), (0, 1.5))
    for wrong in (np.nan, 0), (1, 2, 3, 4), lambda x: 1 / 0, "up", np.zeros((COMM.size, 2)):
        with pytest.raises(ValueError, match="displacement must give 2 finite numbers"):
            hho.deform(mesh, at(1, 0), wrong)
