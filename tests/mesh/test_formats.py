"""Each format's reader, on small files that are written here."""

import contextlib
import lzma
import zlib
from functools import partial
from itertools import product

import basix
import gmsh
import numpy as np
import pytest

from element_files import CELLS, CUBE, X, dolfin, exodus, flat_vtu, med, piece, su2, vtu, xdmf
from hho_dolfinx.mesh.readers.formats import READERS
from hho_dolfinx.mesh.readers.text import decoded, normalised
from hho_dolfinx.mesh.readers.xdmf import read_xdmf

pytestmark = pytest.mark.one_rank

TETRAHEDRON = [0, 1, 2, 0, 1, 4, 1, 2, 4, 0, 2, 4]  # its faces


def read(path):
    return READERS["".join(path.suffixes)](path)


def cells(mesh):
    return {block.shape: block.nodes.tolist() for block in mesh.blocks}


def facets(mesh):
    return {
        tag: sorted(sorted(row) for rows in arrays for row in rows.tolist())
        for tag, arrays in mesh.facet_groups.items()
    }


def groups(mesh):
    return {tag: members.tolist() for tag, members in mesh.cell_groups.items()}


def is_in_basix_order(mesh):
    """Whether all nodes of straight cells are where their vertices put them."""
    for block in mesh.blocks:
        shape, variant = basix.CellType[block.shape], basix.LagrangeVariant.equispaced
        linear, full = (
            basix.create_element(basix.ElementFamily.P, shape, k, variant) for k in (1, block.order)
        )
        x = mesh.x[block.nodes]
        if not np.allclose(linear.tabulate(0, full.points)[0, ..., 0] @ x[:, : linear.dim], x):
            return False
    return True


@pytest.mark.parametrize("form", ["ascii", "binary", "raw", "base64"])
def test_vtu_encodings(tmp_path, form):
    for packer, header, order in product([None, zlib, lzma], ["u4", "u8"], "<>"):
        mesh = read(flat_vtu(tmp_path, form=form, packer=packer, header=header, order=order))
        assert np.array_equal(mesh.x, X)
        assert (cells(mesh), facets(mesh), groups(mesh)) == (CELLS, {3: [[0, 3]]}, {7: [1], 8: [0]})


def test_vtu_pieces_share_their_points(tmp_path):
    pieces = piece(X[:4], [8], [[0, 1, 3, 2]]), piece(X[[1, 4, 2]], [7], [[0, 1, 2]])
    mesh = read(vtu(tmp_path / "a.vtu", *pieces))
    assert len(mesh.x) == 5
    assert np.array_equal(mesh.x[mesh.blocks[0].nodes[0]], X[[0, 1, 3, 2]])
    assert np.array_equal(mesh.x[mesh.blocks[1].nodes[0]], X[[1, 4, 2]])


@pytest.mark.parametrize("old", [False, True])
def test_vtu_polyhedra(tmp_path, old):
    faces = {"faces": [4, *np.insert(TETRAHEDRON, [0, 3, 6, 9], 3)], "faceoffsets": [-1, 17]}
    if not old:
        faces = {"face_connectivity": TETRAHEDRON, "face_offsets": [3, 6, 9, 12]}
        faces |= {"polyhedron_to_faces": [0, 1, 2, 3], "polyhedron_offsets": [0, 4]}
    mesh = read(vtu(tmp_path / "a.vtu", piece(CUBE, [12, 42], [range(8), [0, 1, 2, 4]], **faces)))
    block = mesh.blocks[1]
    assert block.nodes.tolist() == TETRAHEDRON
    assert (block.face_sizes.tolist(), block.cell_sizes.tolist()) == ([3] * 4, [4])


@pytest.mark.parametrize(("version", "last"), [("2.2", [2, 3]), ("1.0", [3, 2])])
def test_vtu_lagrange_hexahedra_before_and_after_vtk_9(tmp_path, version, last):
    ring, upright = (CUBE[:4] + CUBE[[1, 2, 3, 0]]) / 2, np.array([0, 0, 0.5])
    centres = 0.5 + np.kron(np.eye(3), [[-0.5], [0.5]])
    x = np.vstack(
        [CUBE, ring, ring + 2 * upright, CUBE[[0, 1, *last]] + upright, centres, [[0.5] * 3]]
    )
    assert is_in_basix_order(
        read(vtu(tmp_path / "a.vtu", piece(x, [72], [range(27)]), version=version))
    )


def test_vtu_cells_of_unknown_order_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"unsupported cells \(prism with 40 nodes"):
        read(vtu(tmp_path / "a.vtu", piece(np.zeros((40, 3)), [73], [range(40)])))


def test_su2(tmp_path):
    mesh = read(su2(tmp_path))
    assert np.array_equal(mesh.x, X[:, :2])
    assert (cells(mesh), facets(mesh), mesh.names) == (CELLS, {1: [[0, 3]]}, {"entrée": (1, 1)})


def test_med_families_become_groups(tmp_path):
    mesh = read(med(tmp_path))
    assert np.array_equal(mesh.x, X)
    assert mesh.names == {"all": (1, 1), "entrée": (1, 2), "square": (2, 3)}
    assert (cells(mesh), groups(mesh)) == (CELLS, {3: [0]})
    assert facets(mesh) == {1: [[0, 1], [0, 3]], 2: [[0, 3]]}


def test_med_polyhedra_with_polygons_as_facets(tmp_path):
    solid = {"NOD": np.add(TETRAHEDRON, 1), "INN": [1, 4, 7, 10, 13], "IFN": [1, 5]}
    mesh = read(
        med(tmp_path, {"POE": solid, "POG": {"NOD": [1, 2, 3], "INN": [1, 4], "FAM": [-2]}})
    )
    assert (mesh.blocks[0].nodes.tolist(), facets(mesh)) == (TETRAHEDRON, {1: [[0, 1, 2]]})


@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("shape", ["pyramid", "prism", "hexahedron"])
def test_quadratic_med_cells_from_gmsh(tmp_path, shape, incomplete):
    gmsh.initialize(interruptible=False)
    try:
        options = {"General.Terminal": 0, "Mesh.MeshSizeMin": 0.5}
        for name, value in (options | {"Mesh.SecondOrderIncomplete": incomplete}).items():
            gmsh.option.setNumber(name, value)
        model = gmsh.model
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.extrude([(2, 1)], 0, 0, 1, *([] if shape == "pyramid" else [[2], [], True]))
        model.occ.synchronize()
        if shape != "prism":
            model.mesh.setRecombine(2, 1)
        model.mesh.generate(3)
        model.mesh.setOrder(2)
        gmsh.write(str(tmp_path / "a.med"))
    finally:
        gmsh.finalize()
    mesh = read(tmp_path / "a.med")
    assert shape in cells(mesh) or (shape, incomplete) == ("pyramid", 0)  # MED has no such cell
    assert {block.order for block in mesh.blocks} == {2}
    assert is_in_basix_order(mesh)
    assert len(np.unique(mesh.x.round(9), axis=0)) == len(mesh.x)  # new nodes are shared


@pytest.mark.parametrize("hdf5", [False, True])
def test_exodus(tmp_path, hdf5):
    mesh = read(exodus(tmp_path, X[:, :2], sides=[(1, 4), (2, 1)], hdf5=hdf5))
    assert (cells(mesh), groups(mesh)) == (CELLS, {10: [0], 20: [1]})
    assert (facets(mesh), mesh.names) == ({3: [[0, 3], [1, 4]]}, {"entrée": (1, 3)})


def test_exodus_shells_count_their_faces_as_sides(tmp_path):
    mesh = read(exodus(tmp_path, blocks={"SHELL4": [[1, 2, 3, 4]]}, sides=[(1, 3)]))
    assert facets(mesh) == {3: [[0, 1]]}


def test_a_curved_serendipity_cell_keeps_its_shape(tmp_path):
    def bent(p):
        return p + 0.1 * p[:, [1, 2, 0]] ** 2 * p

    ring = (CUBE[:4] + CUBE[[1, 2, 3, 0]]) / 2
    x = np.vstack([CUBE, ring, (CUBE[:4] + CUBE[4:]) / 2, ring + CUBE[4]])
    straight, curved = (
        read(exodus(tmp_path, nodes, {"HEX20": [range(1, 21)]})) for nodes in (x, bent(x))
    )
    assert is_in_basix_order(straight)
    assert np.allclose(curved.x, bent(straight.x))
    assert facets(curved) == {3: [[0, 3, 4, 7]]}


@pytest.mark.parametrize("name", ["a.xml", "a.xml.gz"])
def test_dolfin(tmp_path, name):
    mesh = read(dolfin(tmp_path, name))
    assert (cells(mesh), facets(mesh)) == ({"triangle": [[0, 1, 2], [3, 0, 2]]}, {3: [[0, 3]]})


@pytest.mark.parametrize("tags", [[4, 4, 5, 4, 5], [4, 4, 4, 5, 5]], ids=["later", "earlier"])
def test_dolfin_markers_beside_the_mesh(tmp_path, tags):
    for kind, dim, values in (("facet", 1, tags), ("physical", 2, [7, 8])):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        (tmp_path / f"a_{kind}_region.xml").write_text(
            f'<dolfin><mesh_function dim="{dim}">{rows}</mesh_function></dolfin>'
        )
    mesh = read(dolfin(tmp_path))
    assert (facets(mesh)[5], groups(mesh)) == ([[0, 3], [2, 3]], {7: [0], 8: [1]})


def test_xdmf_mixed_topology(tmp_path):
    mesh = read(xdmf(tmp_path))
    assert (cells(mesh), facets(mesh), groups(mesh)) == (CELLS, {3: [[0, 3]]}, {7: [1], 8: [0]})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_xdmf_tags_with_their_own_points(tmp_path, unit):
    path, x = xdmf(tmp_path, x=X * unit), np.float32(X * unit)
    sides = xdmf(tmp_path, "b.xdmf", x[[4, 1]], "Polyline", [[0, 1]], [5])
    inside = xdmf(tmp_path, "c.xdmf", x[[2, 4, 1]], "Triangle", [[0, 1, 2]], [6])
    mesh = read_xdmf(path, sides, inside)
    assert (facets(mesh), groups(mesh)) == ({5: [[1, 4]]}, {6: [0]})
    with pytest.raises(ValueError, match="not one vertex of the mesh"):
        read_xdmf(path, xdmf(tmp_path, "b.xdmf", 1.2 * x[[4, 1]], "Polyline", [[0, 1]], [5]))


@pytest.mark.parametrize("write", [flat_vtu, su2, dolfin, xdmf])
def test_text_as_people_save_it(tmp_path, write):
    path = write(tmp_path)
    text, mesh = path.read_text("utf-8"), read(path)
    encodings = ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"]
    for end, encoding in product(["\r\n", "\r", " \t\n"], encodings):
        path.write_bytes(text.replace("\n", end, 5).encode(encoding))
        other = read(path)
        assert (cells(other), facets(other), other.names) == (cells(mesh), facets(mesh), mesh.names)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "latin-1"])
def test_xml_whose_declaration_no_longer_holds(tmp_path, encoding):
    path = dolfin(tmp_path)
    body, mesh = path.read_text("utf-8").rpartition("?>")[2], read(path)
    path.write_bytes(f'\n<?xml version="1.0" encoding="UTF-8"?><!--é-->{body}'.encode(encoding))
    assert cells(read(path)) == cells(mesh)


def test_a_stray_latin_1_byte_leaves_the_rest_as_utf_8():
    assert decoded("entrée ".encode() + b"d\xe9but") == "entrée début"


def test_normalised():
    assert normalised(b"\xef\xbb\xbfa \r\nb\rc\xe9\t\n") == "a\nb\ncé\n".encode()


def packed_vtu(folder):
    return flat_vtu(folder, form="raw", packer=zlib)


@pytest.mark.parametrize("write", [flat_vtu, packed_vtu, su2, med, exodus, dolfin, xdmf])
def test_damage_raises_nothing_but_value_errors(tmp_path, write):
    path, random = write(tmp_path), np.random.default_rng(0)
    content = path.read_bytes()
    for foreign in (b"", b"<html/>", random.bytes(99), content[: len(content) // 2]):
        path.write_bytes(foreign)
        with pytest.raises(ValueError, match=r"^its? "):
            read(path)
    for place in random.integers(len(content), size=40):
        for rest in (b"", random.bytes(1) + content[place + 1 :]):
            path.write_bytes(content[:place] + rest)
            with contextlib.suppress(ValueError):
                read(path)


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (su2, b"MARKER_TAG", b"MARKER_TUG", "no MARKER_TAG"),
        (flat_vtu, b"Float", b"Flout", "unknown type"),
        (partial(exodus, hdf5=True), b"SNOD", b"SNOB", "damaged"),
    ],
)
def test_a_misspelt_keyword_is_reported_as_damage(tmp_path, write, old, new, message):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read(path)


@pytest.mark.parametrize("fault", [NameError, AssertionError, AttributeError, TypeError])
def test_a_fault_of_a_reader_is_not_blamed_on_the_file(tmp_path, monkeypatch, fault):
    def faulty(*_):
        raise fault

    monkeypatch.setattr("hho_dolfinx.mesh.readers.med.ordered", faulty)
    with pytest.raises(fault):
        read(med(tmp_path))
