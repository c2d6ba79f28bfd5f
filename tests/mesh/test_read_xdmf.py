"""XDMF files as DOLFINx and meshio write them."""

import h5py
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags

import hho_dolfinx as hho
from common import at
from gmsh_files import cube, on_first_rank, solves_poiseuille, square
from support import COMM, everywhere

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("quadrilaterals", [0, 1])
def test_facet_tags_in_the_same_file_or_another(folder, separate, quadrilaterals):
    options = {"ElementOrder": 2, "RecombineAll": quadrilaterals, "RecombinationAlgorithm": 3}
    source = hho.read_mesh(square(folder / "a.msh", **options))
    source.mesh.name = "any name"
    for name in ("a.xdmf", "tags.xdmf"):
        with XDMFFile(COMM, folder / name, "w") as file:
            file.write_mesh(source.mesh)
            if separate == (name == "tags.xdmf"):
                file.write_meshtags(source.facet_tags, source.mesh.geometry)
    mesh = hho.read_mesh(folder / "a.xdmf", facet_tags=folder / "tags.xdmf" if separate else None)
    assert solves_poiseuille(mesh, 4, 2, [1, 3])


def test_a_file_of_tags_beats_those_that_came_with_the_mesh(folder):
    source = hho.read_mesh(square(folder / "a.msh"))
    tags = source.facet_tags
    for name, shift in (("a.xdmf", 0), ("tags.xdmf", 10)):
        with XDMFFile(COMM, folder / name, "w") as file:
            file.write_mesh(source.mesh)
            shifted = meshtags(source.mesh, 1, tags.indices, tags.values + shift)
            file.write_meshtags(shifted, source.mesh.geometry)
    mesh = hho.read_mesh(folder / "a.xdmf", facet_tags=folder / "tags.xdmf")
    assert solves_poiseuille(mesh, 14, 12, [11, 13])


@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_solids(folder, hexahedra, order):
    options = {"Mesh.ElementOrder": order}
    source = hho.read_mesh(cube(folder / "a.msh", hexahedra, hexahedra, **options))
    with XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
    mesh, outlet = hho.read_mesh(folder / "a.xdmf"), source.physical_groups["outlet"].tag
    assert solves_poiseuille(mesh, at(0, 0) + at(2, 0, 1), outlet, at(1, 0, 1))


@on_first_rank
def two_triangles(path, cells=((1, 2, 3), (2, 4, 3)), compressed=False):
    """The unit square with an unused node, and with the two attributes that meshio keeps."""

    def item(name, values):
        values = np.array(values)
        form, text = "XML", " ".join(map(str, values.ravel()))
        if compressed:
            with h5py.File(path.with_suffix(".h5"), "a") as file:
                file.create_dataset(name, data=values, compression="gzip")
            form, text = "HDF", f"{path.stem}.h5:/{name}"
        size = " ".join(map(str, values.shape))
        return f'<DataItem Dimensions="{size}" Format="{form}">{text}</DataItem>'

    x = [(9, 9, 9), (0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)]
    attributes = "".join(
        f'<Attribute Name="gmsh:{name}" Center="Cell">{item(name, tags)}</Attribute>'
        for name, tags in (("geometrical", [1, 1]), ("physical", [7, 8]))
    )
    path.write_text(
        f'<Xdmf><Domain><Grid Name="Grid"><Geometry>{item("x", x)}</Geometry>'
        f'<Topology TopologyType="Triangle">{item("cells", cells)}</Topology>'
        f"{attributes}</Grid></Domain></Xdmf>"
    )


@pytest.mark.parametrize("compressed", [False, True])
def test_text_or_compressed_data_with_an_unused_node(folder, compressed):
    mesh = hho.read_mesh(two_triangles(folder / "a.xdmf", compressed=compressed))
    flow = hho.NavierStokes(mesh, 0, 1, bcs=[hho.Slip(everywhere)])
    assert flow.integrate(1 * flow.dx(7) + 2 * flow.dx(8)) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: two_triangles(path, [(1, 2, 3), (2, 2, 3)]), "zero volume"),
        (lambda path: two_triangles(path, [(1, 2, 3), (2, 5, 3)]), "nodes that it does not have"),
        (on_first_rank(lambda path: path.write_text("<Xdmf><Dom")), "not XDMF"),
        (on_first_rank(lambda path: path.write_text("<Xdmf/>")), "holds no mesh"),
    ],
)
def test_broken_files_are_named_with_the_cause(folder, write, message):
    with pytest.raises(ValueError, match=rf"a\.xdmf.*{message}"):
        hho.read_mesh(write(folder / "a.xdmf"))
