"""Meshes as people save them, and curved cells."""

import gmsh
import numpy as np
import pytest
import ufl
from ufl import div, grad

import hho_dolfinx as hho
from common import at, norm
from gmsh_files import (
    SIDES,
    annulus,
    cube,
    named,
    on_first_rank,
    session,
    solves_poiseuille,
    square,
)
from support import COMM, everywhere


def clockwise(model):
    named(model)
    model.mesh.setReverse(2, 1)


def with_loose_parts(model):
    point = model.occ.addPoint(5, 5, 3)
    model.occ.synchronize()
    named(model)
    model.addPhysicalGroup(0, [point], name="far away")


def partitioned(model):
    named(model)
    model.mesh.generate(2)
    model.mesh.partition(2)


def without_domain(model):
    named(model)
    model.removePhysicalGroups([(2, 1)])


def in_two_groups(model):
    named(model)
    model.addPhysicalGroup(1, [1, 3], name="walls")
    model.addPhysicalGroup(2, [1], name="everything")


@pytest.mark.two_ranks
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"Binary": 1},
        {"edit": lambda data: data.replace(b"\n", b"\r\n")},
        {"edit": lambda data: b"\xef\xbb\xbf" + data.rstrip()},
        {"edit": lambda data: data.replace(b"\n", b"\r")},
        {"edit": lambda data: data.decode().encode("utf-16")},
        {"edit": lambda data: data + b"a remark"},
        {
            "edit": lambda data: data.replace(b'"fluid"', b'"fluid"\n0 9 "d\xe9but"').replace(
                b"Names\n5", b"Names\n6"
            )
        },
        {"build": partitioned},
        {"ElementOrder": 2},
        {"ElementOrder": 3, "Binary": 1},
        {"RecombineAll": 1, "RecombinationAlgorithm": 3},
        {"RecombineAll": 1, "RecombinationAlgorithm": 3, "ElementOrder": 2},
        {
            "RecombineAll": 1,
            "RecombinationAlgorithm": 3,
            "ElementOrder": 2,
            "SecondOrderIncomplete": 1,
        },
        {"build": clockwise},
        {"build": with_loose_parts},
        {"build": in_two_groups},
    ],
)
def test_each_form_of_file_solves(folder, version, form):
    mesh = hho.read_mesh(square(folder / "écoulement à 2.msh", MshFileVersion=version, **form))
    assert mesh.mesh.geometry.dim == 2 and mesh.physical_groups["fluid"] == (2, 1)
    assert solves_poiseuille(mesh)


@pytest.mark.two_ranks
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_curve_in_two_groups_answers_to_both_names(folder, version):
    mesh = hho.read_mesh(square(folder / "a.msh", in_two_groups, MshFileVersion=version))
    assert solves_poiseuille(mesh, walls="walls")
    with pytest.raises(ValueError, match="'bottom', 'inlet', 'outlet', 'top', 'walls'"):
        solves_poiseuille(mesh, walls="wall")


def test_one_name_on_two_tags_means_both(folder):
    path = square(folder / "a.msh", edit=lambda data: data.replace(b'"top"', b'"bottom"'))
    assert solves_poiseuille(hho.read_mesh(path), walls="bottom")


@pytest.mark.one_rank
def test_a_quadrilateral_with_a_flat_corner_is_split_the_sound_way(tmp_path):
    nodes = "5\n1 1 0 0\n2 2 0 0\n3 1 1 0\n4 0 0 0\n5 2 1 0"
    cells = "2\n1 3 2 1 1 1 2 3 4\n2 2 2 1 1 2 5 3"
    sections = {"MeshFormat": "2.2 0 8", "Nodes": nodes, "Elements": cells}
    (tmp_path / "a.msh").write_text("".join(f"${k}\n{v}\n$End{k}\n" for k, v in sections.items()))
    mesh = hho.read_mesh(tmp_path / "a.msh", split=True)
    flow = hho.NavierStokes(mesh, 0, 1, bcs=[hho.Slip(everywhere)])
    assert flow.integrate(1 * flow.dx) == pytest.approx(1.5)


@pytest.mark.two_ranks
def test_missing_groups_and_names(folder):
    assert solves_poiseuille(hho.read_mesh(square(folder / "a.msh", without_domain, SaveAll=1)))
    bare = hho.read_mesh(square(folder / "b.msh", lambda model: None))
    assert solves_poiseuille(bare, at(0, 0), at(0, 1), at(1, 0, 1))

    def unnamed(model):
        named(model)
        for name in SIDES:
            model.removePhysicalName(name)

    assert solves_poiseuille(hho.read_mesh(square(folder / "c.msh", unnamed)), 4, 2, [1, 3])


@pytest.mark.two_ranks
@pytest.mark.parametrize("order", [1, 2])
def test_mixed_cells_and_a_named_interior_curve(folder, order):
    @on_first_rank
    def halves(path):
        with session(path, 2, {"Mesh.ElementOrder": order}) as model:
            model.occ.fragment(*([(2, model.occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
            model.occ.synchronize()
            model.mesh.setRecombine(2, 1)
            middle = model.getEntitiesInBoundingBox(0.4, -1, -1, 0.6, 2, 1, 1)
            model.addPhysicalGroup(1, [middle[0][1]], name="interface")
            model.addPhysicalGroup(2, [1], name="left")
            model.addPhysicalGroup(2, [2], name="right")

    mesh = hho.read_mesh(halves(folder / "a.msh"))
    atol = 1e-9 if order == 1 else 1e-8  # a second-order quadrilateral has curved tiles
    assert solves_poiseuille(mesh, at(0, 0), at(0, 1), at(1, 0, 1), atol)
    flow = hho.NavierStokes(mesh, 1, 1, bcs=[hho.Slip(everywhere)])
    assert flow.integrate(ufl.SpatialCoordinate(flow.mesh)[0] * flow.dx("left")) == pytest.approx(
        1 / 8
    )
    with pytest.raises(ValueError, match="'interface' is not on the boundary"):
        flow.flux_through("interface")


@pytest.mark.two_ranks
@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize("incomplete", [0, 1])
def test_second_order_solids(folder, hexahedra, incomplete):
    options = {"Mesh.ElementOrder": 2, "Mesh.SecondOrderIncomplete": incomplete}
    mesh = hho.read_mesh(cube(folder / "a.msh", hexahedra, hexahedra, **options))
    assert mesh.mesh.topology.cell_name() == ("hexahedron" if hexahedra else "tetrahedron")
    assert solves_poiseuille(mesh, at(0, 0) + at(2, 0, 1), "outlet", at(1, 0, 1))


@pytest.mark.two_ranks
def test_periodic_sides_of_an_unstructured_mesh(folder):
    def glued(model):
        named(model)
        model.mesh.setSize([(0, 1), (0, 2)], 0.1)
        model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])

    bcs = [hho.Periodic("inlet", "outlet"), hho.Dirichlet(["top", "bottom"], 0)]
    flow = hho.NavierStokes(
        hho.read_mesh(square(folder / "a.msh", glued)), 2, 0.5, bcs=bcs, body_force=(1, 0)
    )
    flow.solve_steady()
    assert flow.flux_through("outlet") == pytest.approx(1 / 6, abs=1e-10)


def tilted(model):
    model.occ.rotate([(2, 1)], 0, 0, 0, 1, 0, 0, 0.3)
    model.occ.synchronize()


COLLINEAR = b"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0
$EndNodes\n$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 2 4\n$EndElements\n"""


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: square(path, edit=lambda data: b""), "empty"),
        (lambda path: square(path, edit=lambda data: data[: len(data) // 2]), "cut short"),
        (lambda path: square(path, edit=lambda data: data[:-40], Binary=1), "cut short"),
        (lambda path: square(path, edit=lambda data: b"Point(1) = {0, 0, 0};"), "not a Gmsh mesh"),
        (lambda path: square(path, edit=lambda data: COLLINEAR), "zero volume"),
        (
            lambda path: square(path, edit=lambda data: COLLINEAR.replace(b"2 3\n", b"2 2\n")),
            "zero volume",
        ),
        (
            lambda path: square(path, edit=lambda data: COLLINEAR.replace(b"2 3\n", b"2 9\n")),
            "damaged",
        ),
        (lambda path: square(path, without_domain), "no 2D or 3D cells.*SaveAll"),
        (lambda path: square(path, tilted), "not flat"),
    ],
)
def test_bad_files_are_named_with_the_cause(folder, write, message):
    with pytest.raises(ValueError, match=rf"bad\.msh.*{message}"):
        hho.read_mesh(write(folder / "bad.msh"))


@pytest.mark.two_ranks
def test_a_missing_file(folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        hho.read_mesh(folder / "absent.msh")


@pytest.mark.one_rank
def test_the_users_gmsh_session_is_left_alone(tmp_path):
    square(tmp_path / "a.msh", MshFileVersion=2.2)
    with session(tmp_path / "b.msh", 2, {}) as model:
        model.add("mine")
        model.add("my other")
        model.setCurrent("mine")
        before = model.list()
        hho.read_mesh(tmp_path / "a.msh")
        assert model.list() == before
        assert model.getCurrent() == "mine" and not gmsh.option.getNumber("Mesh.SwitchElementTags")


def couette(path, scheme, outer=None, **options):
    """Between a turning cylinder of radius 1 and a fixed one of radius 2."""
    mesh = hho.read_mesh(path)
    x = ufl.SpatialCoordinate(mesh.mesh)
    turning = ufl.as_vector([-x[1], x[0]])
    bcs = [hho.Dirichlet(lambda x: np.hypot(x[0], x[1]) < 1.5, turning)]
    bcs += [
        (outer or (lambda where: hho.Dirichlet(where, 0)))(lambda x: np.hypot(x[0], x[1]) > 1.5)
    ]
    if "gradient" in options:
        options["body_force"] = options.pop("gradient") * grad(ufl.sin(x[0]) * x[1])
    flow = hho.NavierStokes(mesh, 3, 0.5, scheme, bcs, verbose=False, **options)
    flow.solve_steady()
    return flow, norm(flow, flow.velocity - (4 / x**2 - 1) / 3 * turning)


@pytest.mark.parametrize(("scheme", "quadrilaterals"), [("hll", 0), ("hll", 1), ("hdiv", 0)])
def test_curved_cells_raise_the_accuracy_and_its_order(folder, scheme, quadrilaterals):
    options = {"Mesh.RecombineAll": quadrilaterals, "Mesh.RecombinationAlgorithm": 3}
    straight, curved = (
        [
            couette(annulus(folder / "a.msh", size, order, **options), scheme)[1]
            for size in (0.4, 0.2)
        ]
        for order in (1, 2)
    )
    assert curved[1] < straight[1] / 50
    assert straight[0] / straight[1] < 5 < 9 < curved[0] / curved[1]


def test_what_stays_exact_on_curved_cells(folder):
    changes = []
    for size in (0.5, 0.25):
        path = annulus(folder / "a.msh", size, 2)
        (flow, _), (pushed, _) = (couette(path, "hdiv", gradient=g) for g in (1.0, 1e3))
        assert norm(pushed, div(pushed.velocity)) < 1e-12
        points = [(1.1, 0.2), (0.1, -1.5), (-1.9, 0.1)]
        changes.append(abs(pushed.probe(points)[0] - flow.probe(points)[0]).max() / 1e3)
    assert changes[1] < changes[0] / 30 < 1e-8  # no longer exactly pressure-robust
    for scheme in ("hll", "hdiv", "divfree"):
        flow = couette(path, scheme, hho.Slip)[0]
        assert abs(flow.flux_through(lambda x: (np.hypot(x[0], x[1]) > 1.5) & (x[0] > 1))) < 1e-13


@pytest.mark.one_rank
def test_a_curved_wall_with_very_thin_cells_can_be_probed(tmp_path):
    with session(tmp_path / "a.msh", 2, {"Mesh.ElementOrder": 2, "Mesh.RecombineAll": 1}) as model:
        ends = [model.geo.addPoint(r, 0, 0) for r in (1, 1.0005)]
        line = model.geo.addLine(*ends)
        model.geo.revolve([(1, line)], 0, 0, 0, 0, 0, 1, 0.1, numElements=[2], recombine=True)
        model.geo.synchronize()
    flow = hho.NavierStokes(hho.read_mesh(tmp_path / "a.msh"), 0, 1, bcs=[hho.Slip(everywhere)])
    angles = np.linspace(0, 0.1, 9)
    wall = np.column_stack([np.cos(angles), np.sin(angles)])
    assert flow.probe((1 - 2e-6) * wall)[1].shape == (9,)
    with pytest.raises(ValueError, match="outside"):
        flow.probe(0.999 * wall)


@pytest.mark.two_ranks
def test_a_file_with_fewer_cells_than_ranks(folder):
    if COMM.rank == 0:
        points = "NPOIN= 4\n0 0\n1 0\n1 1\n0 1\n"
        (folder / "a.su2").write_text(f"NDIME= 2\nNELEM= 1\n9 0 1 2 3\n{points}NMARK= 0\n")
    assert hho.read_mesh(folder / "a.su2").mesh.topology.index_map(2).size_global == 1
