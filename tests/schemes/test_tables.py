"""Published values. benchmarks/tables.py reruns every row of the error tables."""

import numpy as np
import pytest

import demo_cavity
import demo_cylinder
import demo_kovasznay
import demo_llms
from hho_dolfinx.scripting import published as reference

ALL_FOUR = ["hdiv", "divfree", "hll", "hll-paper"]


def compare(found, rows, tolerances):
    (row,) = rows
    for name, tolerance in zip(("grad_u", "u", "p"), tolerances, strict=True):
        assert found[name] == pytest.approx(row[name], rel=tolerance), name


@pytest.mark.parametrize("scheme", ["hdiv", "divfree", "hll-paper"])
@pytest.mark.parametrize(("k", "n"), [(1, 16), (2, 16), (3, 8), (4, 8)])
def test_kovasznay_matches_the_paper(scheme, k, n):
    found = demo_kovasznay.solve(demo_kovasznay.rectangle(n, "quadrilateral"), k, scheme)
    key = {"case": "kovasznay", "scheme": scheme, "cell": "quadrilateral", "k": k, "n": n}
    compare(found, reference("botti_massa_errors", **key), (0.05, 0.1, 0.1))


@pytest.mark.parametrize("scheme", ALL_FOUR)
@pytest.mark.parametrize("k", [0, 2])
def test_kovasznay_matches_the_independent_implementation(scheme, k):
    found = demo_kovasznay.solve(demo_kovasznay.rectangle(16, "triangle"), k, scheme)
    key = {"case": "kovasznay", "scheme": scheme, "cell": "triangle", "k": k, "n": 16}
    compare(found, reference("independent_errors", **key), (0.02,) * 3)


@pytest.mark.parametrize("scheme", ["hdiv", "hll-paper"])
@pytest.mark.parametrize("nu", [1, 1e-4])
def test_llms_from_rest_matches_the_paper(scheme, nu):
    found = demo_llms.solve(demo_llms.llms(demo_llms.square(8), 3, scheme, nu), scheme)
    rows = reference("botti_massa_errors", case="llms", scheme=scheme, nu=nu, n=8)
    compare(found, rows, (0.05,) * 3)


@pytest.mark.parametrize("round_off", [0, 1e-13, 3e-13])
def test_the_viscosity_sweep_of_hll_reaches_the_end_and_levels_off(round_off):
    """Its branch ends before ν = 1e-8, and luck must not decide whether another is found."""
    (mesh := demo_llms.square(8)).geometry.x[:] *= 1 + round_off
    errors = list(demo_llms.sweep(mesh, 3, "hll").values())
    assert len(errors) == 15
    assert errors[-1] == pytest.approx(errors[-4], rel=0.01)


@pytest.mark.parametrize("scheme", ["hll", "hdiv"])
def test_cavity_from_rest_matches_botella_and_peyret(scheme):
    flow = demo_cavity.cavity(demo_cavity.graded_square(14), 4, 1e-3, scheme, verbose=False)
    flow.solve_steady()
    for component in "uv":
        positions, values = demo_cavity.tabulated("botella1998", 1000, component)
        assert abs(demo_cavity.centre_line(flow, component, positions) - values).max() < 0.002


@pytest.mark.two_ranks
def test_cylinder_matches_dfg_2d_1(folder):
    mesh = demo_cylinder.channel(folder, 2, 16, 0.1, 3)
    flow = demo_cylinder.cylinder(mesh, "steady", 5, "hll", verbose=False)
    flow.solve_steady()
    published = list(demo_cylinder.PUBLISHED["steady"].values())
    misses = abs(demo_cylinder.coefficients(flow, "steady") / published - 1)
    np.testing.assert_array_less(misses, [1e-5, 1e-3, 1e-3])
