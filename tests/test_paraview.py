from xml.etree import ElementTree

import numpy as np
import pytest

import hho_dolfinx as hho
from support import assert_close, box, everywhere

pytestmark = pytest.mark.two_ranks


@pytest.fixture(params=["quadrilateral", "tetrahedron"])
def flow(request):
    mesh = box(request.param, 2)
    shear = lambda x: (x[1], 0, 0)[: mesh.topology.dim]  # noqa: E731
    flow = hho.NavierStokes(mesh, 1, 1.0, bcs=[hho.Dirichlet(everywhere, shear)], verbose=False)
    flow.add_scalar("dye", diffusivity=1, bcs=[hho.Dirichlet(everywhere, lambda x: x[2] + x[1])])
    flow.solve_steady()
    return flow


def test_a_time_series_holds_every_field_at_every_time(flow, folder):
    with flow.time_series(folder / "new" / "flow.pvd") as series:
        for _ in flow.march(0.1, 0.2):
            series.write()
    index = ElementTree.parse(folder / "new" / "flow.pvd")
    assert [float(entry.get("timestep")) for entry in index.iter("DataSet")] == [0.1, 0.2]
    piece = ElementTree.parse(sorted(folder.glob("new/*.vtu"))[-1])
    arrays = {
        a.get("Name"): np.array(a.text.split(), float) for a in piece.iter("DataArray") if a.text
    }
    x = arrays[None].reshape(-1, 3)
    assert_close(arrays["velocity"][::3], x[:, 1], atol=1e-9)
    assert_close(arrays["dye"], x[:, 1] + x[:, 2], atol=1e-9)
    assert {"pressure", "vorticity", "reconstructed_velocity"} < set(arrays)


def test_one_call_writes_a_bp_file(flow, folder):
    flow.write(folder / "flow.bp")
    assert b"vorticity" in b"".join(path.read_bytes() for path in folder.glob("flow.bp/*md*"))


def test_a_dot_in_the_name_loses_no_snapshot(flow, folder):
    for name in ("nu0.01.pvd", "nu0.02.pvd"):
        with flow.time_series(folder / name) as series:
            series.write()
            series.write()
    indices = [ElementTree.parse(folder / name) for name in ("nu0.01.pvd", "nu0.02.pvd")]
    files = {entry.get("file") for index in indices for entry in index.iter("DataSet")}
    assert sum((folder / file).exists() for file in files) == 4
    assert len(list(folder.glob("*.vtu"))) == 4 * flow.mesh.comm.size
