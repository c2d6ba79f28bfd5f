"""CGNS, legacy VTK, surfaces in files of their own, I-DEAS and Medit."""

import sys
from itertools import product

import numpy as np
import pytest

import hho_dolfinx as hho
from element_files import CUBE, X, piece, vtu
from gmsh_files import cube, on_first_rank, solves_poiseuille, square
from hho_dolfinx.mesh.readers.formats import read
from mesh_files import (
    HEXAHEDRON,
    SQUARE,
    adf,
    boundary,
    cgns,
    cgns_zone,
    measure,
    measures,
    volume,
    words,
)


def square_and_tip(conditions=None):
    x = np.array([*SQUARE, (2, 0.5)])
    sections = [("block", 7, 1, [[1, 2, 3, 4]]), ("tip", 5, 2, [[2, 5, 3]])]
    sections += [("left", 3, 3, [[4, 1]]), ("level", 3, 4, [[1, 2], [3, 4]])]
    if conditions is None:
        conditions = {"inlet": ("EdgeCenter", [[3], [3]]), "walls": ("EdgeCenter", [[4], [5]])}
    return cgns_zone("fluid", "Unstructured", [[5], [2], [0]], x, conditions, sections)


def unstructured(folder, conditions=None):
    return cgns(folder / "a.cgns", [square_and_tip(conditions)])


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("conditions", "groups"),
    [
        (None, {"inlet": 1, "walls": 2}),
        ({"corner": ("Vertex", [[3], [4]])}, {"corner": 1}),
        ({}, {"left": 1, "level": 2}),
    ],
)
def test_cgns_boundaries_and_sections(folder, conditions, groups):
    found = measures(hho.read_mesh(unstructured(folder, conditions)))
    assert found == groups | {"fluid": 1.5, "block": 1, "tip": 0.5}


@pytest.mark.parametrize("is_mixed", [False, True])
def test_cgns_lists_of_any_length(folder, is_mixed):
    faces = [[4, *np.add(face, 1)] for face in HEXAHEDRON]
    sections = [("faces", 22, 1, faces), ("cell", 23, 7, [[6, 1, -2, 3, 4, 5, 6]])]
    if is_mixed:
        sections = [("all", 20, 1, [[7, 1, 2, 3, 4], [17, *range(1, 9)]])]
    conditions = {"floor": ("FaceCenter", [[1], [1]])}
    zone = cgns_zone("box", "Unstructured", [[8], [1], [0]], CUBE, conditions, sections)
    assert measures(hho.read_mesh(cgns(folder / "a.cgns", [zone], 3))) == {"floor": 1, "box": 1}


@pytest.mark.one_rank
@pytest.mark.parametrize("version", ["A", "B"])
def test_cgns_in_adf(tmp_path, version):
    path = adf(tmp_path / "b.cgns", [square_and_tip()], version)
    assert measures(hho.read_mesh(path)) == measures(hho.read_mesh(unstructured(tmp_path)))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def test_cgns_blocks_are_joined(folder):
    x = np.stack(np.meshgrid([0, 0.25, 0.5], [0.0, 1]), axis=-1)
    zones = [
        cgns_zone(name, "Structured", [[3, 2], [2, 1], [0, 0]], x + shift, {end: ("Vertex", span)})
        for name, shift, end, span in (
            ("left", (0, 0), "inlet", [[1, 1], [1, 2]]),
            ("right", (0.5, 0), "outlet", [[3, 1], [3, 2]]),
        )
    ]
    data = hho.read_mesh(cgns(folder / "a.cgns", zones))
    assert measures(data) == {"inlet": 1, "outlet": 1, "left": 0.5, "right": 0.5}
    assert boundary(data) == 4


@on_first_rank
def legacy(path, binary=False):
    def array(values, kind):
        return (np.array(values, kind).tobytes() if binary else words(values).encode()) + b"\n"

    polyhedron = [6, *np.insert(HEXAHEDRON, 0, 4, axis=1).ravel()]
    cells = [len(polyhedron), *polyhedron, 4, 0, 3, 7, 4]
    path.write_bytes(
        b"# vtk DataFile Version 2.0\ntitle\n%s\n" % (b"BINARY" if binary else b"ASCII")
        + b"DATASET UNSTRUCTURED_GRID\nPOINTS 8 double\n"
        + array(CUBE, ">f8")
        + b"CELLS 2 %d\n%s" % (len(cells), array(cells, ">i4"))
        + b"CELL_TYPES 2\n%s" % array([42, 9], ">i4")
        + b"CELL_DATA 2\nSCALARS region int 1\nLOOKUP_TABLE default\n%s" % array([7, 3], ">i4")
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk(folder, binary):
    data = hho.read_mesh(legacy(folder / "a.vtk", binary))
    assert measure(data, 3, data.cell_tags.find(7)) == 1
    assert measure(data, 2, data.facet_tags.find(3)) == 1


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("write", "module", "message"),
    [
        (lambda folder: legacy(folder / "a.vtk"), "vtkmodules.vtkIOLegacy", "needs VTK"),
        (lambda folder: square(folder / "a.msh"), "gmsh", "needs Gmsh"),
    ],
)
def test_a_missing_extra_is_named(folder, monkeypatch, write, module, message):
    path = write(folder)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=message):
        hho.read_mesh(path)


def vtp(path, x, ids=None):
    def array(name, kind, values):
        return f'<DataArray Name="{name}" type="{kind}">{words(values)}</DataArray>'

    path.write_text(
        '<VTKFile><PolyData><Piece NumberOfPoints="4" NumberOfPolys="1">'
        f"<PointData>{array('GlobalNodeID', 'Int32', ids) if ids else ''}</PointData>"
        f"<Points>{array('x', 'Float32', x)}</Points><Polys>"
        f"{array('connectivity', 'Int32', range(4))}{array('offsets', 'Int32', 4)}"
        "</Polys></Piece></PolyData></VTKFile>"
    )


@on_first_rank
def with_surfaces(folder):
    path = vtu(folder / "a.mesh.vtu", piece(CUBE * [1, 2, 3], [12], [range(8)]))
    ids = f'<DataArray Name="GlobalNodeID" type="Int32">{words(range(18, 10, -1))}</DataArray>'
    path.write_text(path.read_text().replace("<Points>", f"<PointData>{ids}</PointData><Points>"))
    (folder / "mesh-surfaces").mkdir()
    vtp(folder / "mesh-surfaces/floor.vtp", CUBE[:4] * [1, 2, 3], [18, 17, 16, 15])
    vtp(folder / "mesh-surfaces/inlet.vtp", CUBE[[0, 3, 7, 4]] * [1, 2, 3])
    files = {"internal": path.name} | {n: f"mesh-surfaces/{n}.vtp" for n in ("floor", "inlet")}
    items = "".join(f'<DataSet name="{name}" file="{file}"/>' for name, file in files.items())
    (folder / "a.vtm").write_text(f"<VTKFile><Block>{items}</Block></VTKFile>")


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["", "a.vtm"], ids=["SimVascular", "foamToVTK"])
def test_surfaces_in_files_of_their_own(folder, name):
    assert measures(hho.read_mesh(with_surfaces(folder) / name)) == {"floor": 2, "inlet": 6}


@pytest.mark.one_rank
def test_a_surface_of_another_mesh_is_named(tmp_path):
    vtp(with_surfaces(tmp_path) / "mesh-surfaces/inlet.vtp", X[:4] + 0.3)
    with pytest.raises(ValueError, match=r"inlet\.vtp .* not one vertex"):
        hho.read_mesh(tmp_path)


@pytest.mark.two_ranks
def test_a_flow_on_a_universal_file(folder):
    data = hho.read_mesh(square(folder / "a.unv", SaveGroupsOfNodes=1))
    assert measures(data) == dict.fromkeys(["bottom", "outlet", "top", "inlet", "fluid"], 1)
    assert solves_poiseuille(data)


@pytest.mark.one_rank
@pytest.mark.parametrize(
    ("suffix", "recombine", "layers", "order"),
    [
        *product([".unv"], [True], [True], [1, 2]),
        *product([".unv"], [False], [False, True], [2]),
        *product([".mesh"], [False], [False], [1, 2]),
        (".mesh", True, True, 1),
    ],
)
def test_solids_of_each_order(tmp_path, suffix, recombine, layers, order):
    options = {"Mesh.ElementOrder": order, "Mesh.SecondOrderIncomplete": 1}
    data = hho.read_mesh(cube(tmp_path / f"a{suffix}", recombine, layers, **options))
    assert (volume(data), boundary(data), measure(data, 2, data.facet_tags.indices)) == (1, 6, 1)


def medit(folder):
    (folder / "a.mesh").write_text(
        "MeshVersionFormatted 2\n# Triangles\nDimension\n2\nVertices 5\n"
        + "".join(f"{x} {y} 0\n" for x, y, _ in X)
        + "Edges 1 4 1 3\nQuadrilaterals\n1\n1 2 3 4\n7\nTriangles\n1\n2 5 3 8\nCorners 1 1\nEnd\n"
    )
    return folder / "a.mesh"


@pytest.mark.one_rank
def test_medit_goes_by_words_and_not_by_lines(tmp_path):
    data = hho.read_mesh(medit(tmp_path))
    assert [measure(data, 2, data.cell_tags.find(tag)) for tag in (7, 8)] == [1, 0.5]
    assert measure(data, 1, data.facet_tags.find(3)) == 1


TEXTS = [medit, lambda f: square(f / "a.unv"), lambda f: legacy(f / "a.vtk")]


@pytest.mark.one_rank
@pytest.mark.parametrize("write", TEXTS)
def test_text_as_people_save_it(tmp_path, write):
    path = write(tmp_path)
    text, mesh = path.read_text(), read(path)
    for end, encoding in product(["\r\n", "\r", " \t\n"], ["utf-8-sig", "utf-16"]):
        path.write_bytes(text.rstrip().replace("\n", end).encode(encoding))
        other = read(path)
        assert np.array_equal(other.x, mesh.x)
        assert np.array_equal(other.blocks[0].nodes, mesh.blocks[0].nodes)
        assert (other.names, other.facet_groups.keys()) == (mesh.names, mesh.facet_groups.keys())


@pytest.mark.one_rank
@pytest.mark.parametrize("write", [*TEXTS, unstructured, lambda f: legacy(f / "a.vtk", True)])
def test_a_file_that_is_cut_short_is_refused(tmp_path, write):
    path = write(tmp_path)
    content = path.read_bytes()
    for part in (0.3, 0.5, 0.7):
        path.write_bytes(content[: int(part * len(content))])
        with pytest.raises(ValueError, match="cut short"):
            hho.read_mesh(path)
