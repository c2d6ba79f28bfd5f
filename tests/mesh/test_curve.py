"""Curved walls from straight meshes, which are shuffled."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

import hho_dolfinx as hho
import known_goals
import polytopes
from common import at
from hho_dolfinx.assembly.regions import Region
from hho_dolfinx.mesh.build.distribution import distribute
from hho_dolfinx.mesh.build.raw import Block, RawMesh
from hho_dolfinx.mesh.build.tiling import tile
from hho_dolfinx.mesh.selection import Parts
from hho_dolfinx.spaces.shapes import Shapes
from layers import CUTS, layer, mapped, on_wall, ring, turned
from support import COMM, assert_close, box, everywhere, force_for

KINDS = ["quadrilateral", "triangle", "quadrilateral and triangle", "hexahedron"]
KINDS += ["prism and tetrahedron", "hexahedron and prism"]


def onto_cylinder(x):
    return np.vstack([x[:2] / np.hypot(x[0], x[1]), x[2]])


def parts_of(mesh):
    return Parts(mesh, None, None, False)


def nodes_on(mesh, where):
    """The nodes of some facets, from all ranks."""
    parts = parts_of(mesh)
    tiles, (owners, facets) = parts.tiles, np.nonzero(parts.boundary(where))
    places = np.array(tiles.element.entity_closure_dofs[-2])[facets]
    own = tiles.origin[owners, None] + tiles.nodes[owners[:, None], places]
    return np.vstack(COMM.allgather(own.reshape(-1, tiles.dim))).T


def side_areas(mesh, where):
    parts = parts_of(mesh)
    region = Region(Shapes(parts.cells, ~parts.cells.present), parts.boundary(where), 6)
    return sorted(COMM.allreduce(region.summed(region.weights.sum(axis=1)).tolist()))


def volume(mesh):
    return parts_of(mesh).tiles.volume


def layer_error(mesh):
    """The largest relative error of the shear under a layer of thickness 0.01."""
    (u, p), nu, n = layer(mesh, 0.01), 1e-4, ufl.FacetNormal(mesh.mesh)
    bcs = [
        hho.Dirichlet(on_wall(), 0),
        hho.Dirichlet([on_wall(2), *at(0, 0)], u),
        hho.Neumann(lambda x: abs(x[0] - x[1]) < 1e-9, nu * ufl.grad(u) * n - p * n),
    ]
    if len(n) == 3:
        bcs.append(hho.Periodic(lambda x: x[2] < 1e-9, lambda x: x[2] > 1e-9))
    flow = hho.NavierStokes(mesh, 2, nu, bcs=bcs, body_force=force_for(u, p, nu), verbose=False)
    flow.solve_steady()
    return abs(np.linalg.norm(flow.surface(on_wall()).shear, axis=1) / 0.01 - 1).max()


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", KINDS[:5])
def test_the_shear_under_thin_layers_gets_ten_times_better(kind):
    straight = ring(kind, 0.01, around=4, order=1)
    assert layer_error(hho.curve(straight, on_wall())) < layer_error(straight) / 10


def on_sphere(x):
    return abs(np.linalg.norm(x, axis=0) - 1) < 1e-9


def onto_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def shell(kind, n=5, outer=1.12):
    """Two layers between two spheres, on the shaken grids of a cube's faces."""
    random, cells = np.random.default_rng(0), []
    for axis, end, i, j, k in np.ndindex(3, 2, n, 2, n):
        for corners in CUTS[kind]:
            a, height, b = (turned(kind, corners, random) + np.array([i, j, k])).T
            cells.append(np.c_[np.roll([a, b, 0 * a + n * end], axis, axis=0).T, height])
    lattice, nodes = np.unique(np.vstack(cells), axis=0, return_inverse=True)
    rays = np.tan(
        np.pi / 2 * ((lattice[:, :3] + 0.1 * np.sin(2 * lattice[:, [1, 2, 0]])) / n - 0.5)
    )
    x = (
        rays
        / np.linalg.norm(rays, axis=1, keepdims=True)
        * np.take([1, 1.03, outer], lattice[:, 3:])
    )
    numbers = random.permutation(len(x))
    raw = RawMesh(x[numbers.argsort()], [Block(kind, numbers[nodes].reshape(len(cells), -1))])
    return distribute(COMM, None if COMM.rank else tile(raw, split=False))


@pytest.mark.parametrize("kind", ["hexahedron", "prism"])
def test_the_shear_on_a_sphere_gets_ten_times_better(kind):
    def error(mesh):
        """In the creeping flow that turns around a sphere at rest."""
        x = ufl.SpatialCoordinate(mesh.mesh)
        u = (1 - ufl.dot(x, x) ** -1.5) * ufl.as_vector([x[1], -x[0], 0])
        bcs = [hho.Dirichlet(on_sphere, 0), hho.Dirichlet(lambda x: ~on_sphere(x), u)]
        flow = hho.Stokes(mesh, 2, 1, bcs=bcs, verbose=False)
        flow.solve_steady()
        wall = flow.surface(on_sphere)
        return abs(wall.shear - 3 * np.cross(wall.points, [0, 0, 1])).max()

    straight = shell(kind)
    assert error(hho.curve(straight, everywhere)) < error(straight) / 10


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", KINDS)
def test_layers_far_thinner_than_the_bulge_keep_their_volume(kind):
    straight = ring(kind, 1e-5, around=4, order=1)
    curved = hho.curve(straight, on_wall(), onto=onto_cylinder)
    assert_close(np.hypot(*nodes_on(curved, on_wall())[:2]), 1, atol=1e-14)
    assert_close(nodes_on(curved, at(0, 0))[0], 0, atol=1e-14)
    before, after = (parts_of(mesh).cells for mesh in (straight, curved))
    ratios = np.zeros(before.global_count)
    ratios[before.numbers] -= np.log(before.volumes)
    ratios[after.numbers] += np.log(after.volumes)
    assert_close(COMM.allreduce(ratios), 0, atol=0.1)


@pytest.mark.parametrize("kind", ["triangle", "hexahedron and prism"])
def test_units_and_numbering_change_nothing(kind):
    def measured(size, seed):
        mesh = ring(kind, 0.01, around=4, order=1, size=size, seed=seed)
        return volume(hho.curve(mesh, on_wall(size))) / volume(mesh)

    # A hexahedron's tiles follow the numbering, and interpolate its face in their own way.
    assert_close(measured(1e-6, 1), measured(1e4, 2), atol=1e-12 if kind == "triangle" else 1e-6)


def test_layers_on_a_sphere_stay_concentric():
    """Copies of the wall's bulge would be off by 3% of it in the first, which is 6e-4."""
    nodes = hho.curve(shell("hexahedron", outer=1.5), on_sphere, onto=onto_sphere).mesh.geometry.x
    heights = np.linalg.norm(nodes, axis=1) - 1
    first = heights[heights < 0.035]
    assert_close(first, first.round(2), atol=1e-4)


def test_the_wall_converges_at_fourth_order():
    def error(n):
        def position(i, j):
            t = i / n + 0.1 * np.sin(2 * np.pi * i / n)
            return t, j + 0.1 * np.sin(5 * t)

        mesh = hho.curve(mapped(lambda *_: "triangle", (n, 1), position, 1), lower)
        x, y = nodes_on(mesh, lower)
        return abs(y - 0.1 * np.sin(5 * x)).max()

    def lower(x):
        return x[1] < 0.5

    assert error(32) < error(16) / 12


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_box_keeps_its_sharp_edges(cell):
    mesh = hho.curve(box(cell, 2), everywhere)
    assert mesh.mesh.geometry.cmaps[0].degree == 3
    assert_close(abs(nodes_on(mesh, everywhere) - 0.5).max(axis=0), 0.5, atol=1e-14)
    assert_close(volume(mesh), 1, atol=1e-14)


@pytest.mark.parametrize("kind", ["hexahedron", "tetrahedron"])
def test_a_sharp_edge_is_curved_along_itself(kind):
    straight = ring(kind, 0.01, around=4, order=1)
    curved = hho.curve(straight, everywhere)
    exact = 3 * np.pi / 8 * np.pi / 16
    assert abs(volume(curved) - exact) < abs(volume(straight) - exact) / 50
    assert_close(nodes_on(curved, at(2, 0))[2], 0, atol=1e-14)


def test_the_feature_angle_decides_what_is_sharp():
    straight = ring("triangle", 0.1, around=4, layers=3, order=1, step=np.pi / 6)
    sharp, smooth = (hho.curve(straight, on_wall(), feature_angle=angle) for angle in (29, 30))
    assert_close(volume(sharp), volume(straight), atol=1e-14)
    assert_close(np.hypot(*nodes_on(smooth, on_wall())), 1, atol=(1 - np.cos(np.pi / 12)) / 4)


def test_a_rough_wall_does_not_overshoot():
    """Short facets that zigzag lie between long ones."""
    corners = np.cumsum([(0, 0), *[(1, 0), (0.25, 0.02), (0.25, -0.02)] * 3, (1, 0)], axis=0)

    def position(i, j):
        x, y = np.moveaxis(corners[np.rint(i).astype(int)], -1, 0)
        return x, y + j

    def wall(x):
        return x[1] < 0.5

    mesh = mapped(lambda *_: "quadrilateral", (10, 1), position, 1)
    x, y = nodes_on(hho.curve(mesh, wall, feature_angle=10), wall)
    assert_close(y, np.interp(x, *corners.T), atol=0.04)


@pytest.mark.parametrize("flat", [[-5.0], [-0.8, -0.6, -0.4, -0.2]])
def test_a_plane_stays_flat_up_to_a_fillet(flat):
    def position(i, j):
        s = np.r_[flat, 0.2 * np.arange(6)][np.rint(i).astype(int)]
        turn = s.clip(min=0)
        return s.clip(max=0) + (1 + j) * np.sin(turn), (1 + j) * np.cos(turn)

    def wall(x):
        return np.hypot(x[0].clip(min=0), x[1]) < 1.5

    mesh = mapped(lambda *_: "quadrilateral", (len(flat) + 5, 1), position, 1)
    x, y = nodes_on(hho.curve(mesh, wall), wall)
    assert_close(y[x < 0], 1, atol=1e-14)
    assert_close(np.hypot(x, y)[x > 0], 1, atol=2e-4)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["hexahedron", "prism"])
def test_periodic_sides_match_on_a_wall_without_symmetry(kind):
    def position(i, j, k):
        a, b = np.pi * i / 4, np.pi * k / 4
        return i / 8, 0.02 * np.sin(a + 1) * (2 + np.cos(b + 2)) + 1e-3 * (8**j - 1), k / 8

    def wall(x):
        return x[1] < position(8 * x[0], 0.1, 8 * x[2])[1]

    straight = mapped(lambda *_: kind, (8, 3, 8), position, 1)
    curved = hho.curve(straight, wall)
    for axis in (0, 2):
        here, there = (side_areas(curved, side) for side in at(axis, 0, 1))
        assert_close(here, there, atol=1e-14)
    x, y, z = nodes_on(curved, wall)
    assert_close(y, position(8 * x, 0, 8 * z)[1], atol=1e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron and prism"])
def test_groups_are_kept_and_a_second_wall_can_follow(kind):
    mesh = ring(kind, 0.01, around=4, order=1).mesh
    dim, tags = mesh.topology.dim, []
    for own, locator in (dim, lambda x: x[0] < x[1] / 2.4), (dim - 1, on_wall()), (0, on_wall(2)):
        found = dmesh.locate_entities(mesh, own, locator)
        tags.append(dmesh.meshtags(mesh, own, found, 7))
    names = {"half": PhysicalGroup(dim, 7), "wall": PhysicalGroup(dim - 1, 7)}
    straight = MeshData(mesh, *tags[:2], *(tags[2], None)[:: 1 if dim == 2 else -1], names)
    curved = hho.curve(hho.curve(straight, "wall", onto=onto_cylinder), on_wall(2), order=2)

    def members(data):
        parts = parts_of(data)
        own = parts.cells.numbers[parts.cells.of_tile[parts.subdomain("half")]]
        return sorted(COMM.allreduce(own.tolist()))

    assert curved.physical_groups == names
    assert members(curved) == members(straight)
    points = curved.ridge_tags if dim == 2 else curved.peak_tags
    is_own = points.indices < curved.mesh.topology.index_map(0).size_local
    assert COMM.allreduce(is_own.sum()) == 5 * (dim - 1)
    assert_close(np.hypot(*nodes_on(curved, "wall")[:2]), 1, atol=1e-14)
    assert_close(np.hypot(*nodes_on(curved, on_wall(2))[:2]), 2, atol=5e-4)


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_the_layers_follow_vertices_that_are_off_the_true_wall(kind):
    def onto(x):
        return onto_cylinder(x) * [[1.01], [1.01], [1]]

    curved = hho.curve(ring(kind, 1e-3, around=4, order=1), on_wall(), onto=onto)
    assert_close(np.hypot(*nodes_on(curved, on_wall(1.01))[:2]), 1.01, atol=1e-14)


def test_a_slanted_end_stays_flat():
    def position(i, j, k):
        x, y = (1 + 0.01 * j**3) * np.array([np.sin(0.4 * i), np.cos(0.4 * i)])
        return x, y, k / 2 + x

    def end(x):
        return x[2] - x[0] < 1e-9

    mesh = mapped(lambda *_: "prism", (3, 3, 2), position, 1)
    x, _, z = nodes_on(hho.curve(mesh, on_wall(), onto=onto_cylinder), end)
    assert_close(z, x, atol=1e-13)


@pytest.mark.three_ranks
def test_polygons_behind_the_wall_stay_straight():
    angles = 0.3 * np.arange(4)
    x = np.vstack([r * np.c_[np.sin(angles), np.cos(angles)] for r in (1, 1.2)] + [[(1, 2)]])
    blocks = [Block("quadrilateral", np.add.outer(range(3), [0, 1, 4, 5]))]
    blocks.append(Block("polygon", np.array([[4, 5, 6, 7, 8]])))
    straight = distribute(COMM, None if COMM.rank else tile(RawMesh(x, blocks), False))
    meshes = straight, hho.curve(straight, on_wall(), onto=onto_cylinder)
    before, after = (parts_of(mesh).cells for mesh in meshes)
    gaps = (COMM.allreduce(c.volumes[c.numbers == 3].sum()) for c in (before, after))
    assert_close(*gaps, atol=1e-14)
    assert_close(volume(meshes[0]) - volume(meshes[1]), 1.5 * (0.3 - np.sin(0.3)), atol=1e-5)


def test_a_cell_that_is_not_convex_does_not_fold():
    x = np.array([(0, 0), (2, 0), (0, 2), (0.7, 0.7), (2, 2)])
    blocks = [Block("quadrilateral", np.array([[0, 1, 2, 3], [3, 1, 2, 4]]))]
    straight = distribute(COMM, None if COMM.rank else tile(RawMesh(x, blocks), False))
    assert_close(volume(hho.curve(straight, everywhere)), 4, atol=1e-13)


@pytest.mark.three_ranks
def test_a_wall_that_would_fold_a_cell_names_the_place():
    """The gap is narrower than the bulge, and its other side stays straight."""
    mesh = ring("quadrilateral", 1e-4, around=4, layers=1, order=1, outer=1.001)
    with pytest.raises(ValueError, match=r"Cannot curve .* the cell at \(0\.\d+, 0\.\d+\) would"):
        hho.curve(mesh, on_wall())
    assert_close(volume(hho.curve(mesh, everywhere)) / (np.pi / 8 * (1.001**2 - 1)), 1, atol=1e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"order": 1}, ValueError, "order must be"),
        ({"order": 2.5}, ValueError, "order must be"),
        ({"feature_angle": np.nan}, ValueError, "feature_angle must be"),
        ({"onto": 1}, TypeError, "onto must be a function"),
        ({"onto": lambda x: x.T}, ValueError, "onto must return"),
        ({"onto": lambda x: x * np.nan}, ValueError, "onto is not finite at"),
        ({"onto": lambda x: x[7]}, ValueError, "onto raised IndexError"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        hho.curve(box("triangle", 2), everywhere, **options)


def test_a_wall_of_polygons_is_refused():
    with pytest.raises(ValueError, match=r"bounds polygons.*such as at \("):
        hho.curve(hho.polytopal_mesh(*polytopes.voronoi(3)), everywhere)


def test_cells_that_bend_with_the_wall_keep_their_order():
    """Cells of a middling aspect would follow the wiggles of a harmonic extension."""
    case = known_goals.couette()
    flow = case.flow(hho.refine(case.mesh, known_goals.everywhere, direction=lambda x: x), 6)
    flow.solve_steady()
    assert abs(flow.torque_on(case.goal(flow).where) / case.exact - 1) < 3e-6
