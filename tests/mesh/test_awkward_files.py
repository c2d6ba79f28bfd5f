"""Sound files that are easy to misread or to refuse, and small files that ask for too much."""

import gzip
import zlib

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_mesh, create_unit_square

import hho_dolfinx as hho
from common import at
from element_files import CUBE, X, dolfin, exodus, flat_vtu, med, piece, su2, vtu, xdmf
from gmsh_files import session, square
from hho_dolfinx.mesh.build.tiling import tile
from hho_dolfinx.mesh.readers.formats import read
from mesh_files import HEXAHEDRON, boundary, measure, measures, volume
from support import everywhere

pytestmark = pytest.mark.one_rank


def edited(path, *changes):
    content = path.read_bytes()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old.encode() in content
        content = content.replace(old.encode(), new.encode())
    path.write_bytes(content)
    return path


def edges(path, tag):
    return sorted(sorted(row) for rows in read(path).facet_groups[tag] for row in rows.tolist())


def test_cells_with_points_of_their_own_are_joined(tmp_path):
    mesh = create_unit_square(MPI.COMM_SELF, 3, 3)
    hho.Stokes(mesh, 2, 1, bcs=[hho.Slip(everywhere)]).write(tmp_path / "flow.pvd")
    assert boundary(hho.read_mesh(next(tmp_path.rglob("*.vtu")))) == 4


def test_a_seam_of_doubled_points_gets_a_warning(tmp_path):
    rows = [[0, 1, 2], [0, 2, 3], [5, 4, 6]]
    path = vtu(tmp_path / "a.vtu", piece(X[[0, 1, 2, 3, 4, 1, 2]], [5] * 3, rows))
    with pytest.warns(UserWarning, match=r"2 facets .* share no nodes, .* \(1, 0.5\)"):
        hho.read_mesh(path)


def test_neighbours_with_middle_nodes_of_their_own(tmp_path):
    corners = np.array([[0, 1, 2], [0, 2, 3]])
    x = np.vstack([X[:4], *(X[corners] + X[np.roll(corners, -1, axis=1)]) / 2])
    cells = [22, 22], np.c_[corners, np.arange(4, 10).reshape(2, 3)]
    geometry = hho.read_mesh(vtu(tmp_path / "a.vtu", piece(x, *cells))).mesh.geometry
    assert len(geometry.x) == geometry.index_map().size_local == 9
    x[7, 0] += 0.05
    with pytest.raises(ValueError, match="different shapes to an edge"):
        hho.read_mesh(vtu(tmp_path / "a.vtu", piece(x, *cells)))


def test_periodic_sides_that_gmsh_has_graded_from_opposite_ends(tmp_path):
    length, height = 0.011, 0.00122
    with session(tmp_path / "a.msh", 2, {}) as model:
        geo = model.geo
        points = [geo.addPoint(x * length, y * height, 0) for x, y, _ in X[:4]]
        lines = [geo.addLine(points[i], points[(i + 1) % 4]) for i in range(4)]
        geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(lines)]))
        for line, count, ratio in zip(lines, (4, 50, 4, 50), (1, 1.08, 1, -1.08), strict=True):
            geo.mesh.setTransfiniteCurve(line, count, coef=ratio)
        geo.synchronize()
    bcs = [hho.Periodic(*at(0, 0, length)), hho.Dirichlet(at(1, 0, height), 0)]
    mesh = hho.read_mesh(tmp_path / "a.msh")
    flow = hho.Stokes(mesh, 2, 1e-6, bcs=bcs, bulk_velocity=(0.01, 0), solver="direct")
    flow.solve_steady()
    assert flow.driving_force[0] == pytest.approx(12e-8 / height**2)


def test_a_polyhedron_whose_faces_do_not_all_list_a_hanging_node():
    points = [*CUBE, (0.5, 0, 1), (0.5, 1, 1), (0.25, 0, 1), (0.25, 1, 1)]
    top = [[4, 10, 11, 7], [10, 8, 9, 11], [8, 5, 6, 9]]
    data = hho.polytopal_mesh(points, [[HEXAHEDRON[0], *HEXAHEDRON[2:], *top]])
    assert (volume(data), boundary(data)) == (1, 6)


def test_a_warped_hexahedron_beside_a_thin_polyhedron(tmp_path):
    x = [(389, 196, -389), (368, 185, -556), (263, 263, -451), (366, 270, -366), (282, 189, -562)]
    x += [(370, 277, -555), (349, 162, -440), (375, 281, -466), (280, 280, -558), (289, 193, -469)]
    x = np.array([*x, (302, 302, -398)], float)
    faces = [[9, 2, 7, 6], [0, 6, 7, 3], [10, 2, 9, 6, 0, 3], [7, 2, 10, 3]]
    stream = [4, *(number for face in faces for number in (len(face), *face))]
    rows = [[0, 2, 3, 6, 7, 9, 10], [1, 4, 9, 6, 5, 8, 2, 7]]
    path = vtu(tmp_path / "a.vtu", piece(x, [42, 12], rows, faces=stream, faceoffsets=[23, -1]))
    grouping = hho.read_mesh(path).mesh.grouping
    assert [grouping.sides[grouping.cells == cell].max() + 1 for cell in (0, 1)] == [4, 6]


def test_a_hexahedron_with_a_collapsed_edge(tmp_path):
    path = vtu(tmp_path / "a.vtu", piece(CUBE, [12], [[0, 1, 2, 3, 4, 4, 7, 7]]))
    assert volume(hho.read_mesh(path)) == 0.5


def test_a_concave_cell_among_quadrilaterals(tmp_path):
    x = np.array([(0, 0), (2, 0), (0.5, 0.5), (0, 2), (2, 2)])
    path = vtu(tmp_path / "a.vtu", piece(x, [9, 9], [[0, 1, 2, 3], [1, 4, 3, 2]]))
    assert volume(hho.read_mesh(path)) == 4


def test_an_xdmf_series_holds_a_mesh(tmp_path):
    path = xdmf(tmp_path)
    grid = path.read_text().partition("<Domain>")[2].partition("</Domain>")[0]
    edited(path, grid, f'<Grid GridType="Collection" CollectionType="Temporal">{grid * 2}</Grid>')
    assert volume(hho.read_mesh(path)) == 1.5
    with pytest.raises(ValueError, match="spatial collection"):
        hho.read_mesh(edited(path, "Temporal", "Spatial"))


@pytest.mark.parametrize(
    "geometry",
    [
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        '<Geometry Reference="/Xdmf/Domain/Grid[1]/Geometry"/>',
        '<Geometry><DataItem Reference="XML">//Geometry/DataItem</DataItem></Geometry>',
    ],
)
def test_xdmf_tags_whose_geometry_is_a_reference(tmp_path, geometry):
    tags = (
        f'<Grid>{geometry}<Topology TopologyType="PolyLine"><DataItem Dimensions="1 2">0 1'
        '</DataItem></Topology><Attribute Center="Cell"><DataItem Dimensions="1">5</DataItem>'
        "</Attribute></Grid></Domain>"
    )
    path = xdmf(tmp_path, kind="Triangle", rows=[[0, 1, 2]], tags=[1])
    assert edges(edited(path, "</Domain>", tags), 5) == [[0, 1]]


@pytest.mark.parametrize(
    ("shape", "dim"), [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3)]
)
def test_cubic_cells_from_dolfinx(tmp_path, shape, dim):
    element = basix.ufl.element("P", shape, 3, basix.LagrangeVariant.equispaced, shape=(dim,))
    x = element.basix_element.points
    x = x + 0.1 * np.roll(x, 1, axis=1) ** 3
    with XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(create_mesh(MPI.COMM_SELF, np.arange(len(x))[None], ufl.Mesh(element), x))
    geometry = hho.read_mesh(tmp_path / "a.xdmf").mesh.geometry
    assert np.array_equal(geometry.x[geometry.dofmaps[0][0], :dim], x)


def test_su2_markers_of_a_halo_are_no_boundaries(tmp_path):
    halo = "NMARK= 2\nMARKER_TAG= SEND_RECEIVE\nMARKER_ELEMS= 2\nSEND_TO= -1\n1 0 1\n1 3 1\n"
    with pytest.warns(UserWarning, match="halo"):
        assert measures(hho.read_mesh(edited(su2(tmp_path), "NMARK= 1\n", halo))) == {"entrée": 1}


def test_an_su2_marker_may_have_a_per_cent_sign(tmp_path):
    assert list(read(edited(su2(tmp_path), "entrée", "span_50%_a")).names) == ["span_50%_a"]


def test_exodus_triangles_in_space_have_their_edges_as_sides_3_to_5(tmp_path):
    blocks = {"TRI3": [[1, 2, 3]], "TRIANGLE": [[1, 3, 4]]}
    assert edges(exodus(tmp_path, X, blocks, [(1, 3), (2, 5)]), 3) == [[0, 1], [0, 3]]
    assert edges(exodus(tmp_path, X, blocks, [(1, 3)]), 3) == [[0, 1]]
    assert edges(exodus(tmp_path, X[:, :2], blocks, [(1, 3)]), 3) == [[0, 2]]
    with pytest.warns(UserWarning, match="as in two dimensions"):
        assert edges(exodus(tmp_path, X, blocks, [(1, 1)]), 3) == [[0, 1]]


def test_an_exodus_shell_does_not_change_the_sides_of_other_blocks(tmp_path):
    x, blocks = np.vstack([X, (2, 1, 0)]), {"QUAD4": [[1, 2, 3, 4]], "SHELL4": [[2, 5, 6, 3]]}
    assert edges(exodus(tmp_path, x, blocks, [(1, 4), (2, 3)]), 3) == [[0, 3], [1, 4]]


def test_cells_with_the_same_number_keep_the_order_of_the_file(tmp_path):
    """MED counts each type from 1. Checkpoints need the same order on every processor."""
    n = 100
    x = np.array([(i, j) for i in range(2 * n + 1) for j in (0, 1)], float)
    first = 4 * np.arange(n)[:, None]
    rows = [*np.add(first, [0, 2, 3, 1]), *np.add(first, [2, 4, 3])]
    raw = read(vtu(tmp_path / "a.vtu", piece(x, [9] * n + [5] * n, rows)))
    raw.labels = np.tile(np.arange(n), 2)
    assert np.array_equal(tile(raw, False).grouping.cells[:n], 2 * np.arange(n))


def test_a_second_med_mesh_gets_a_warning(tmp_path):
    with h5py.File(path := med(tmp_path), "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/solid")
    with pytest.warns(UserWarning, match="'mesh' is read, and not 'solid'"):
        read(path)


def test_med_coordinates_that_are_not_cartesian(tmp_path):
    with h5py.File(path := med(tmp_path), "a") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    assert np.allclose(read(path).x[4], [2 * np.cos(0.5), 2 * np.sin(0.5), 0])
    with h5py.File(path, "a") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 2
    with pytest.raises(ValueError, match="neither Cartesian nor cylindrical"):
        read(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda folder, tag: xdmf(folder, tags=(tag, 1, 2)),
        lambda folder, tag: edited(dolfin(folder), 'value="3"', f'value="{tag}"'),
        lambda folder, tag: edited(flat_vtu(folder), ">3 7 8<", f">{tag} 1 2<"),
    ],
)
def test_a_tag_beyond_32_bits_becomes_a_name(tmp_path, write):
    with pytest.warns(UserWarning, match="32 bits"):
        data = hho.read_mesh(write(tmp_path, 2**32 + 1))
    assert measures(data) == {"4294967297": 1}
    assert measure(data, 1, data.facet_tags.indices) == 1


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        (4.1, "$Nodes\n9 ", "$Nodes\n9 5000000", "declares 5000000"),
        (4.1, "$Elements\n5 ", "$Elements\n5 5000000", "declares 5000000"),
        (4.1, "\n0 1 0 1\n", "\n0 1 0 50000000\n", "declares 50000000 nodes"),
        (2.2, "$Nodes\n", "$Nodes\n5000000", "declares 5000000"),
        (2.2, "\n1 1 2 1 1 ", "\n1 1 2 4294967297 1 ", "32 bits"),
        (4.1, '1 1 "bottom"', '1 4294967297 "bottom"', "32 bits"),
    ],
)
def test_numbers_that_gmsh_would_believe(tmp_path, version, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(edited(square(tmp_path / "a.msh", MshFileVersion=version), old, new))


def test_unpacked_sizes_have_limits(tmp_path):
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(b"<dolfin>" + b" \n" * 2**22))
    with pytest.raises(ValueError, match="unpacks to more than 4194304 bytes"):
        read(tmp_path / "a.xml.gz")
    path = flat_vtu(tmp_path, form="raw", packer=zlib)
    header, huge = np.uint32([[2, 64, 56], [2, 2**31, 56]])
    path.write_bytes(path.read_bytes().replace(header.tobytes(), huge.tobytes()))
    with pytest.raises(ValueError, match="larger than the file can hold"):
        read(path)
