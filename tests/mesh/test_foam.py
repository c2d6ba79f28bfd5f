"""OpenFOAM's meshes, and Fluent's, which also list faces."""

import gzip
from itertools import product

import numpy as np
import pytest

import hho_dolfinx as hho
from gmsh_files import solves_poiseuille
from hho_dolfinx.mesh.readers.formats import read
from mesh_files import (
    SQUARE,
    boundary,
    boxes,
    by_faces,
    channel,
    fluent,
    foam,
    measures,
    prism,
    volume,
)

CUBE = {"ends": 2, "inlet": 1, "outlet": 1, "walls": 2}
PLANE = {"inlet": 1, "outlet": 1, "walls": 2}
# Two pentagons, a triangle and a quadrilateral fill the unit square.
POLYGONS = [
    [(0, 0), (0.5, 0), (0.5, 0.5), (0.5, 1), (0, 1)],
    [(0.5, 0), (1, 0), (0.5, 0.5)],
    [(1, 0), (1, 0.5), (0.75, 0.75), (0.5, 0.5)],
    [(0.5, 0.5), (0.75, 0.75), (1, 0.5), (1, 1), (0.5, 1)],
]
MIXED = [prism(polygon) for polygon in POLYGONS]


def edges(polygon):
    return [[polygon[i - 1], polygon[i]] for i in range(len(polygon))]


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"zipped": True},
        {"arch": ("<", 4, 8)},
        {"arch": (">", 8, 4), "zipped": True},
        {"arch": ("<", 8, 8), "stated": False},
    ],
)
def test_each_form_has_its_patches_and_zones(folder, form):
    zones = {"left": [0], "none": [], "right": [1, 2, 3]}
    data = hho.read_mesh(foam(folder, *by_faces(MIXED, channel), zones=zones, **form))
    assert measures(data) == CUBE | {"left": 0.5, "right": 0.5}
    assert boundary(data) == 6


@pytest.mark.parametrize("name", ["", "a.foam", "constant", "constant/polyMesh"])
def test_a_block_of_hexahedra_stays_one(folder, name):
    data = hho.read_mesh(foam(folder, *by_faces(boxes(2, 1, 2), channel)) / name)
    assert (data.mesh.topology.cell_name(), measures(data)) == ("hexahedron", CUBE)


@pytest.mark.one_rank
def test_standard_cells_are_known_by_their_faces(tmp_path):
    base, apex = prism(SQUARE)[1], (0.5, 0.5, 2)
    pyramid = [base, *([*edge, apex] for edge in edges(base))]
    tetrahedron = [pyramid[1], *([*edge, (-1, 0.5, 2)] for edge in edges(pyramid[1]))]
    cells = [prism(SQUARE), pyramid, tetrahedron, prism([(1, 0), (2, 0), (1, 1)])]
    foam(tmp_path, *by_faces(cells, lambda centre: "all"))
    shapes = [block.shape for block in read(tmp_path).blocks]
    assert shapes == ["tetrahedron", "pyramid", "prism", "hexahedron"]
    assert volume(hho.read_mesh(tmp_path)) == pytest.approx(1 + 1 / 3 + 1 / 4 + 1 / 2)


@pytest.mark.three_ranks
def test_a_flow_on_a_mesh_with_empty_patches_is_2d(folder):
    data = hho.read_mesh(foam(folder, *by_faces(MIXED, channel), {"ends": "empty"}))
    assert (data.mesh.geometry.dim, measures(data)) == (2, PLANE)
    assert solves_poiseuille(data, walls="walls")


@pytest.mark.parametrize("axes", [[2, 0, 1], [0, 2, 1]])
def test_the_empty_direction_is_dropped(folder, axes):
    x, faces = by_faces(boxes(2, 2, 1), channel)
    data = hho.read_mesh(foam(folder, (x * [2, 3, 0.1])[:, axes], faces, {"ends": "empty"}))
    assert measures(data) == {"inlet": 3, "outlet": 3, "walls": 4}


@pytest.mark.one_rank
def test_two_layers_between_empty_patches_stay_3d(tmp_path):
    foam(tmp_path, *by_faces(boxes(1, 1, 2), channel), {"ends": "empty"})
    with pytest.warns(UserWarning, match="not one layer"):
        assert measures(hho.read_mesh(tmp_path)) == CUBE


def wedge(folder, inner, axes=(0, 1, 2)):
    cells = [
        [[(x, y, z if inner + y else 0) for x, y, z in face] for face in cell]
        for cell in boxes(2, 2, 1)
    ]

    def patch(centre):
        is_side = centre[0] % 0.5 and centre[1] % 0.5
        return ("front" if centre[2] else "back") if is_side else channel(centre[:2])

    x, faces = by_faces(cells, patch)
    z = (inner + x[:, 1]) * np.exp(0.08j * (x[:, 2] - 0.5))
    x = np.c_[x[:, 0], z.real, z.imag].round(10)[:, axes]
    return hho.read_mesh(foam(folder, x, faces, {"front": "wedge", "back": "wedge"}))


@pytest.mark.two_ranks
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_a_wedge_is_the_half_plane_of_a_pipe(folder, axes):
    data = wedge(folder, 0, axes)
    assert measures(data) == {"inlet": 1, "outlet": 1, "walls": 1, "axis": 1}
    bcs = [hho.Axis("axis"), hho.Dirichlet("walls", 0)]
    bcs += [hho.Pressure("inlet", 8), hho.Pressure("outlet", 0)]
    flow = hho.Stokes(data, 2, 1, bcs=bcs, axisymmetric=True, solver="direct", verbose=False)
    flow.solve_steady()
    assert flow.flux_through("outlet") == pytest.approx(np.pi)


@pytest.mark.one_rank
def test_a_wedge_of_an_annulus_keeps_its_radii(tmp_path):
    data = wedge(tmp_path, 2)
    assert measures(data) == PLANE
    assert sorted(set(data.mesh.geometry.x[:, 1].round(8))) == [2, 2.5, 3]


@pytest.mark.two_ranks
@pytest.mark.parametrize("is_plane", [False, True])
@pytest.mark.parametrize(("low", "high"), [(0, 2 / 3), (1 / 3, 2 / 3)])
def test_a_baffle_has_two_sides(folder, is_plane, low, high):
    def is_baffle(centre):
        return centre[0] == 0.5 and low < centre[1] < high

    mesh = by_faces(boxes(2, 3, 1), lambda c: "baffle" if is_baffle(c) else channel(c), is_baffle)
    data = hho.read_mesh(foam(folder, *mesh, {"ends": "empty"} if is_plane else None))
    assert measures(data)["baffle"] == pytest.approx(2 * (high - low))
    assert boundary(data) == pytest.approx((4 if is_plane else 6) + 2 * (high - low))


@pytest.mark.one_rank
def test_a_case_with_other_meshes_says_so(tmp_path):
    foam(tmp_path / "a", *by_faces(MIXED, channel))
    foam(tmp_path / "b", *by_faces(MIXED, channel))
    (tmp_path / "b/constant").rename(tmp_path / "a/2")
    with pytest.warns(UserWarning, match="2/polyMesh"):
        read(tmp_path / "a")
    with pytest.raises(ValueError, match="neither OpenFOAM's polyMesh"):
        read(tmp_path / "b")
    (tmp_path / "b/processor0").mkdir()
    with pytest.raises(ValueError, match="reconstructParMesh"):
        read(tmp_path / "b")
    (tmp_path / "b/constant").mkdir()
    (tmp_path / "a/2").rename(tmp_path / "b/constant/air")
    with pytest.raises(ValueError, match="Name one of constant/air"):
        read(tmp_path / "b")


@pytest.mark.one_rank
@pytest.mark.parametrize("form", [{}, {"zipped": True}, {"arch": ("<", 4, 8)}])
def test_a_file_that_is_cut_short_is_named(tmp_path, form):
    foam(tmp_path, *by_faces(MIXED, channel), zones={"left": [0, 1]}, **form)
    for path in (tmp_path / "constant/polyMesh").iterdir():
        content = path.read_bytes()
        for size in (0, 40, len(content) - 12):
            path.write_bytes(content[:size])
            with pytest.raises(ValueError, match=f"{path.name} is cut short"):
                read(tmp_path)
        path.write_bytes(content)


@pytest.mark.one_rank
def test_declared_counts_and_unpacked_sizes_have_limits(tmp_path):
    owner = foam(tmp_path, *by_faces(MIXED, channel)) / "constant/polyMesh/owner"
    owner.write_text("FoamFile {}\n9000000000{0}")
    with pytest.raises(ValueError, match="declares 9000000000"):
        read(tmp_path)
    owner.write_bytes(gzip.compress(bytes(2**23)))
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(tmp_path)


@pytest.mark.one_rank
def test_text_as_people_save_it(tmp_path):
    mesh = by_faces(MIXED, channel)
    paths = [*(foam(tmp_path, *mesh) / "constant/polyMesh").iterdir()]
    texts = {path: path.read_text() for path in [*paths, fluent(tmp_path / "a.msh", *mesh)]}
    for end, encoding in product(["\r\n", "\r", " \t\n"], ["utf-8-sig", "utf-16", "latin-1"]):
        for path, text in texts.items():
            path.write_bytes(text.replace("\n", end).replace("inlet", "entrée").encode(encoding))
        for raw in (read(tmp_path), read(tmp_path / "a.msh")):
            assert np.array_equal(raw.x, mesh[0])
            assert len(raw.facet_groups[raw.names["entrée"][1]][0]) == 1


@pytest.mark.three_ranks
@pytest.mark.parametrize(("name", "binary"), [("a.msh", 0), ("a.cas", 1), ("a.cas.gz", 1)])
@pytest.mark.parametrize("groups", [CUBE, PLANE])
def test_fluent_zones(folder, name, binary, groups):
    cells = MIXED if groups is CUBE else map(edges, POLYGONS)
    data = hho.read_mesh(fluent(folder / name, *by_faces(cells, channel), binary))
    assert measures(data) == groups | {"first": 0.5, "rest": 0.5}


def test_a_fluent_wall_between_cells_has_two_sides(folder):
    x, faces = by_faces(boxes(2, 1, 1), channel)
    faces[0][3] = "plate"
    data = hho.read_mesh(fluent(folder / "a.msh", x, faces))
    assert (measures(data)["plate"], boundary(data)) == (2, 8)


def test_a_refined_fluent_face_gives_way_to_its_children(folder):
    x, faces = by_faces(map(edges, POLYGONS), channel)
    ends = [int(np.flatnonzero((x == p).all(axis=1))[0]) for p in ((0.5, 0), (0.5, 1))]
    tree = f"(59 ({len(faces) + 1:x} {len(faces) + 1:x} f a)(2 1 2))\n"
    data = hho.read_mesh(fluent(folder / "a.msh", x, [*faces, [ends, 0, 4, "parent"]], more=tree))
    assert measures(data) == PLANE | {"first": 0.5, "rest": 0.5}


@pytest.mark.one_rank
@pytest.mark.parametrize("binary", [False, True])
def test_a_bad_fluent_file_is_refused(tmp_path, binary):
    path = fluent(tmp_path / "a.msh", *by_faces(MIXED, channel), binary)
    content = path.read_bytes()
    for size in (len(content) // 2, len(content) - 3, content.rindex(b"\n(", 0, -500)):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="cut short"):
            read(path)
    path.write_bytes(content.replace(b"(12 (3 2 4 ", b"(12 (3 2 fffffffff "))
    with pytest.raises(ValueError, match="declares 68719476735 cells"):
        read(path)
