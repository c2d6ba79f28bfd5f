"""A mesh is read, located and probed alike at any size and in any place."""

import numpy as np
import pytest
from dolfinx.io import XDMFFile

import hho_dolfinx as hho
from gmsh_files import SIDES, named, square
from hho_dolfinx.common.collective import format_point
from support import COMM, assert_close, box, everywhere

pytestmark = pytest.mark.three_ranks

PLACES = [(1e-9, 0), (1e6, 0), (1e-9, 1e-3), (1, 5e6), (1e-3, -1e6)]


def dyed(mesh, degree, colour):
    """A flow and a scalar in it, whose state is set without a solve."""
    flow = hho.NavierStokes(mesh, degree, 1, bcs=[hho.Slip(everywhere)], verbose=False)
    dye = flow.add_scalar("dye", diffusivity=1, bcs=[hho.Neumann(everywhere)])
    dye.set_state(colour)
    return flow, dye


def turned(x):
    """Rotated, so that no side has coordinates that round alike."""
    return x @ np.array([[0.8, 0.6], [-0.6, 0.8]])


@pytest.mark.parametrize(("size", "offset"), PLACES)
@pytest.mark.parametrize(
    "form",
    [
        {"MshFileVersion": 2.2},
        {"RecombineAll": 1, "RecombinationAlgorithm": 3},
        {"RecombineAll": 1, "RecombinationAlgorithm": 3, "ElementOrder": 2},
    ],
)
def test_files_are_read_and_probed(folder, form, size, offset):
    def moved(model):
        named(model)
        model.mesh.generate(2)
        for tag in model.mesh.getNodes()[0]:
            z = offset * (1 + 1e-15 * (tag % 2))  # flat but for rounding
            x = offset + size * turned(model.mesh.getNode(tag)[0][:2])
            model.mesh.setNode(tag, [*x, z], [])

    source = hho.read_mesh(square(folder / "a.msh", moved, **form))
    with XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
    tolerance = 1e-12 + 1e-13 * abs(offset) / size
    rim = np.array([(s, t) for s in np.linspace(0, 1, 14) for t in (0, 0.37, 1)])
    for mesh, sides in ((source, SIDES), (hho.read_mesh(folder / "a.xdmf"), [1, 2, 3, 4])):
        flow, dye = dyed(mesh, 1, lambda x: (x[0] - offset) / size)
        assert_close([flow.integrate(1 * flow.ds(side)) / size for side in sides], 1, tolerance)
        assert_close(dye.probe(offset + size * turned(rim)), turned(rim)[:, 0], tolerance)
        with pytest.raises(ValueError, match="outside"):
            flow.probe(offset + size * turned(np.array([0.5, 1.002])))


@pytest.mark.parametrize(("size", "offset"), PLACES)
def test_a_point_on_a_facet_gets_the_mean_of_both_cells(size, offset):
    mesh = box("quadrilateral", (2, 1), distortion=0)
    mesh.geometry.x[:, :2] = offset + size * turned(mesh.geometry.x[:, :2])
    _, dye = dyed(mesh, 0, lambda x: 0.8 * (x[0] - offset) + 0.6 * (x[1] - offset) > size / 2)
    seam = np.array([(0.5, t) for t in np.linspace(0, 1, 14)])
    assert_close(dye.probe(offset + size * turned(seam)), 0.5, atol=1e-12)


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0), (1, 5e6)])
def test_a_locator_that_is_too_coarse_is_named_as_the_cause(size, offset):
    mesh = box("triangle", 2, size=size)
    mesh.geometry.x[:, :2] += offset

    def walls(**tolerances):
        return [
            hho.Slip(lambda x, i=i, end=end: np.isclose(x[i], end, **tolerances))
            for i in (0, 1)
            for end in (offset, offset + size)
        ]

    with pytest.raises(ValueError, match=r"np\.isclose, give it rtol=0"):
        hho.NavierStokes(mesh, 0, 1, bcs=walls())
    hho.NavierStokes(mesh, 0, 1, bcs=walls(rtol=0, atol=1e-6 * size))


def test_points_in_messages_can_be_found():
    assert format_point(np.array([1.23456789e-9, -1e-26])) == "(1.23456789e-09, 0)"
    assert format_point(np.array([5e6 + 0.25, 0.1 + 0.2])) == "(5000000.25, 0.3)"
    assert format_point(np.array([np.inf, -0.0, 2])) == "(inf, 0, 2)"
