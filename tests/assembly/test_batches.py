"""Cells in batches give what they give one by one."""

import numpy as np
import pytest
import ufl

import hho_dolfinx as hho
from hho_dolfinx.spaces import shapes
from support import COMM, assert_close, box, everywhere


@pytest.mark.three_ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle", "hexahedron"])
def test_residuals_and_products_do_not_depend_on_the_batches(cell, degree, monkeypatch):
    mesh = box(cell, 4 if cell == "hexahedron" else 8, distortion=0)

    def found():
        flow = hho.NavierStokes(
            mesh, degree, 0.1, bcs=[hho.Dirichlet(everywhere, 0)], verbose=False
        )
        dye = flow.add_scalar("dye", diffusivity=0.3, bcs=[hho.Neumann(everywhere)])
        source = ufl.SpatialCoordinate(mesh)[0] * dye.unknowns[0] ** 2  # differs from cell to cell
        flow.add_residual(source * flow.tests[0][1] * flow.dx)
        (system := flow._system).move_to(0.0)
        x, rate, direction = np.random.default_rng(0).normal(size=(3, system.dofmap.num_owned))
        results = system.residual(x, rate), system.product(x, rate, 2.0, direction)
        return COMM.allreduce(system.dofmap.shapes.count), results

    few, batched = found()
    monkeypatch.setattr(shapes, "_congruent", lambda tiles, _: [np.arange(tiles.count)] * 2)
    many, alone = found()
    assert few < many
    assert_close(batched, alone, atol=1e-10)
