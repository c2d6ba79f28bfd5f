"""What a flow says about its numbers."""

import pytest

import hho_dolfinx as hho
from support import box, everywhere


@pytest.mark.parametrize(
    ("kind", "degree", "nu", "count"),
    [
        (hho.NavierStokes, 0, 0.01, 1),
        (hho.NavierStokes, 1, 0.01, 0),
        (hho.NavierStokes, 0, 0, 0),
        (hho.Stokes, 0, 0.01, 0),
    ],
)
def test_degree_0_gets_a_warning_with_viscosity_and_convection(recwarn, kind, degree, nu, count):
    kind(box("triangle", 2), degree, nu, bcs=[hho.Slip(everywhere)])
    assert sum("At degree 0" in str(warning.message) for warning in recwarn) == count
