"""Refined meshes against volumes, areas and flows that are known exactly."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import locate_entities, meshtags

import hho_dolfinx as hho
import layers
import polytopes
from common import at
from hho_dolfinx.mesh.build.distribution import distribute
from hho_dolfinx.mesh.build.raw import Block, RawMesh
from hho_dolfinx.mesh.build.tiling import tile
from hho_dolfinx.mesh.selection import Parts
from support import COMM, assert_close, box, everywhere, periodic, quadratic_flow

KINDS = [
    "triangle",
    "quadrilateral",
    "quadrilateral and triangle",
    "tetrahedron",
    "hexahedron",
    "prism",
    "hexahedron and prism",
    "pyramid",
]


def grid(kind, counts=None):
    """The unit square or cube, shuffled, with its middle out of place."""
    if kind == "pyramid":
        x = np.vstack([layers.CUBE, (0.4, 0.55, 0.5)])
        bases = [np.flatnonzero(x[:8, axis] == side) for axis in range(3) for side in (0, 1)]
        raw = RawMesh(x, [Block(kind, np.column_stack([bases, [8] * 6]))])
        return distribute(COMM, None if COMM.rank else tile(raw, split=False))
    kinds = kind.split(" and ")
    counts = counts or (2,) * layers.CUTS[kinds[0]][0].shape[1]

    def position(*indices):
        x = [index / count for index, count in zip(indices, counts, strict=True)]
        is_inner = x[0] * (1 - x[0]) * x[-1] * (1 - x[-1]) > 0  # in columns, so faces stay flat
        return x[0] + 0.05 * is_inner, *x[1:-1], x[-1] + 0.08 * is_inner

    return layers.mapped(lambda i, *_: kinds[i % len(kinds)], counts, position, 1)


def parts_of(mesh):
    return Parts(mesh, None, None, False)


def cell_count(mesh):
    return parts_of(mesh).cells.global_count


def near(mesh, point):
    """Marks the one tile whose centre is nearest to a point, whatever the partition."""
    tiles = parts_of(mesh).tiles
    gaps = np.linalg.norm(tiles.vertices.mean(axis=1) - point[: tiles.dim], axis=1)
    return gaps == COMM.allreduce(gaps.min(initial=np.inf), min)


def towards(mesh, point=(0.0131, 0.2173, 0.0291), times=3, **options):
    for _ in range(times):
        mesh = hho.refine(mesh, near(mesh, point), **options)
    return mesh


def measure(mesh, where=None, dim=0):
    """The volume of some cells, or with dim=-1 the area of some flat facets."""
    parts = parts_of(mesh)
    if dim == 0:
        return COMM.allreduce(parts.tiles.volumes[parts.subdomain(where or everywhere)].sum())
    flow = hho.Stokes(mesh, 0, 1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False)
    return flow.integrate(1 * flow.ds(where))


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", KINDS)
def test_a_refined_mesh_meets_a_quadratic_flow(kind):
    """A facet that found no neighbour would count as a wall, and add to the area."""
    mesh = towards(coarse := grid(kind), times=2)
    flow, u, _ = quadratic_flow(mesh, verbose=False)
    assert cell_count(coarse) < flow.sizes.cells < cell_count(coarse) * 4 ** len(u) / 2
    assert_close([flow.integrate(1 * m) for m in (flow.dx, flow.ds)], [1, 2 * len(u)], atol=1e-12)
    assert flow.integrate((flow.velocity - u) ** 2 * flow.dx) < 1e-18


@pytest.mark.parametrize("kind", KINDS)
def test_all_cells_divide_into_their_children(kind):
    children = {"pyramid": 10}.get(kind, 2 ** grid(kind).mesh.topology.dim)
    assert cell_count(hho.refine(grid(kind), everywhere)) == children * cell_count(grid(kind))
    assert cell_count(hho.refine(grid(kind), [])) == cell_count(grid(kind))


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron", "hexahedron and prism", "pyramid"])
def test_divisions_in_random_directions_leave_no_gap(kind):
    """Halves of one face may cross, and make a vertex that no cell has."""
    mesh, random = grid(kind), np.random.default_rng(3)
    dim = mesh.mesh.topology.dim
    for _ in range(8):
        marked = near(mesh, 0.3 + 0.3 * random.random(3)) | near(mesh, random.random(3) / 4)
        mesh = hho.refine(mesh, marked, direction=np.eye(dim)[random.integers(dim)], periods=[])
    tiles = parts_of(mesh).tiles
    assert_close(abs(tiles.side_centres[tiles.exterior] - 0.5).max(axis=1), 0.5, atol=1e-12)
    assert_close(tiles.volume, 1, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "direction", "added"),
    [
        ("quadrilateral", (0, 1), 1),
        ("hexahedron", lambda x: (x[0] + 1, 0, 0), 1),
        ("prism", (0, 1, 0), 1),
        ("prism", (1, 0, 0), 3),
    ],
)
def test_boxes_and_prisms_divide_in_one_direction(kind, direction, added):
    mesh = grid(kind)
    refined = hho.refine(mesh, near(mesh, np.array([0.1, 0.2, 0.3])), direction=direction)
    assert cell_count(refined) == cell_count(mesh) + added
    x = np.vstack(
        COMM.allgather(parts_of(hho.refine(mesh, everywhere, direction=direction)).tiles.origin)
    )
    is_along_y = not callable(direction) and direction[1]
    assert (abs(x[:, 1] - 0.25) < 0.06).any() == bool(is_along_y)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_groups_of_every_dimension_are_kept(cell):
    mesh = box(cell, 2, distortion=0)
    dim, tags = mesh.topology.dim, [None] * 4
    for below in range(dim + 1):

        def holds(x, below=below):
            return (
                (x[0] < 0.6)
                & (x[dim - below : dim] < 1e-9).all(axis=0)
                & (below < dim or x[0] < 0.1)
            )

        mesh.topology.create_entities(dim - below)
        found = locate_entities(mesh, dim - below, holds)
        tags[below] = meshtags(mesh, dim - below, found, 7)
    names = {"left": PhysicalGroup(dim, 7), "floor": PhysicalGroup(dim - 1, 7)}
    fine = towards(MeshData(mesh, *tags, names), times=2)
    assert_close([measure(fine, "left"), measure(fine, "floor", -1)], 0.5, atol=1e-12)
    topology = fine.mesh.topology
    for own, kept in enumerate((fine.peak_tags, fine.ridge_tags)[3 - dim :]):
        topology.create_connectivity(own, dim)
        wanted = locate_entities(
            fine.mesh,
            own,
            lambda x, own=own: (x[0] < 0.1 ** (9 - 9 * own) / 1.9) & (x[1:] < 1e-9).all(axis=0),
        )
        assert sorted(kept.indices) == sorted(wanted)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("kind", "counts"),
    [
        ("triangle", (3, 2)),
        ("quadrilateral", (2, 3)),
        ("tetrahedron", (2, 2, 1)),
        ("hexahedron", (2, 2, 1)),
        ("hexahedron and prism", (2, 2, 2)),
    ],
)
def test_periodic_sides_still_match(kind, counts):
    mesh, dim = towards(grid(kind, counts), times=5 - len(counts)), len(counts)
    bcs, force = [*periodic(*{0, dim - 1} - {1}), hho.Dirichlet(at(1, 0, 1), 0)], (2, 0, 0)[:dim]
    flow = hho.Stokes(mesh, 2, 1, bcs=bcs, body_force=force, verbose=False)
    flow.solve_steady()
    assert_close(flow.flux_through(at(0, 1)), 1 / 6, atol=1e-10)
    with pytest.raises(ValueError, match="periodic sides do not match"):
        hho.Stokes(towards(grid(kind, counts), times=1, periods=[]), 0, 1, bcs=bcs)


def ring(kind, order):
    return layers.ring(kind, 0.5, around=3, layers=2, order=order, step=np.pi / 6)


@pytest.mark.parametrize("kind", [k for k in KINDS if "pyramid" not in k and k != "prism"])
def test_curved_cells_keep_their_shape(kind):
    mesh = ring(kind, 2)
    assert_close(measure(towards(mesh, (0.5, 0.8, 0.1), times=2)), measure(mesh), atol=1e-12)


def onto_circle(x):
    return np.vstack([x[:2] / np.hypot(x[0], x[1]), x[2]])


@pytest.mark.three_ranks
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_new_nodes_lie_on_the_true_wall(kind, order):
    def boundary_radii(**options):
        mesh = ring(kind, order)
        for _ in range(2):
            mesh = hho.refine(mesh, near(mesh, np.array([0.3, 0.9, 0.1])), **options)
        tiles = parts_of(mesh).tiles
        corners = np.vstack(COMM.allgather(tiles.side_corners[tiles.exterior]))
        radii = np.linalg.norm(corners[..., :2], axis=2)
        return np.sort(radii[(radii < 1.001).all(axis=1)], None), np.sort(radii[radii > 1.9])

    (wall, outer), (faceted, same) = boundary_radii(onto=onto_circle), boundary_radii()
    assert_close(wall, 1, atol=1e-14)
    assert abs(faceted - 1).max() > 1e-5
    assert_close(outer, same, atol=1e-14)


def test_thin_curved_cells_with_hanging_nodes_still_follow_their_layer():
    mesh, errors = layers.ring("quadrilateral", 0.01), []
    for _ in range(2):
        flow = layers.ring_flow(mesh, 0.01)
        flow.solve_steady()
        errors.append(layers.shear_error(flow, 0.01))
        x = parts_of(mesh).tiles.vertices.mean(axis=1)
        mesh = hho.refine(
            mesh, (np.hypot(*x.T) < 1.003) & (x[:, 0] < 0.7), direction=lambda x: (x[1], -x[0])
        )
    assert errors[1] < 1.5 * errors[0] < 1e-4


def test_a_mesh_that_was_moved_is_refined_where_it_is():
    mesh = towards(grid("quadrilateral"), times=1)
    mesh.mesh.geometry.x[:] *= 3
    assert_close(measure(towards(mesh)), 9, atol=1e-12)


def test_each_way_to_mark_gives_the_same_mesh():
    mesh = box("quadrilateral", 4, distortion=0)
    chosen = locate_entities(mesh, 2, left := lambda x: x[0] < 0.3)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: 1.0 * left(x))
    for marked in (left, chosen, chosen.tolist(), function, function.x.array > 0):
        assert cell_count(hho.refine(mesh, marked)) == 28


def test_polygons_give_way_to_their_tiles():
    mesh = hho.polytopal_mesh(*polytopes.chevrons(2))
    with pytest.warns(UserWarning, match="tiles become cells"):
        fine = hho.refine(mesh, everywhere)
    assert cell_count(fine) == 4 * parts_of(mesh).tiles.global_count


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("marked", "options", "message"),
    [
        (np.ones(99, bool), {}, "99 booleans"),
        ([-1] * (COMM.rank == 0), {}, "not among"),
        ([0.5], {}, "marked must be"),
        (everywhere, {"direction": (0, 0)}, "not zero"),
        (everywhere, {"periods": "x"}, "row for each translation"),
        (everywhere, {"onto": lambda x: x + 5}, "finds no wall"),
    ],
)
def test_bad_arguments_are_refused(marked, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hho.refine(box("quadrilateral", 2), marked, **options)


def test_cells_that_round_off_would_spoil_are_refused():
    mesh = box("quadrilateral", 1)
    mesh.geometry.x[:, 0] += 1e10
    with pytest.raises(ValueError, match="lost in round-off"):
        towards(mesh, (1e10, 0))


def test_thin_curved_cells_keep_their_accuracy_at_hanging_nodes():
    mesh = layers.ring("quadrilateral", 0.01)
    finer = hho.refine(mesh, lambda x: (x[0] < 0.6) & (np.hypot(x[0], x[1]) < 1.02), periods=[])
    (flow := layers.ring_flow(finer, 0.01)).solve_steady()
    assert flow.sizes.cells > 80
    assert layers.shear_error(flow, 0.01) < 1e-4
