"""Run a case or two of each marked test again under MPI."""

import json

import numpy as np
import pytest

from support import python

pytestmark = pytest.mark.one_rank


@pytest.mark.timeout(1220)
@pytest.mark.parametrize(("ranks", "mark", "cases"), [(2, "two_ranks", 2), (3, "three_ranks", 1)])
def test_marked_tests_pass_on_several_ranks(ranks, mark, cases):
    flags = "-xq", "--tb=short", "-m", mark, "--thin", cases, "-p", "no:cacheprovider", "tests"
    output = python("-m", "pytest", *flags, ranks=ranks, limit=1200)
    assert output.count(" passed") == ranks


ERRORS = """
import json
from support import *
found = []
for scheme, cell, n, closed in (("hll", "quadrilateral", 4, False), ("hdiv", "triangle", 3, True),
                                ("hdiv", "triangle", 1, False), ("hll", "quadrilateral", 1, True)):
    mesh = box(cell, n, ghost_mode=dmesh.GhostMode.shared_facet)
    flow = manufactured(mesh, 2, scheme, closed=closed)
    flow.solve_steady()
    found.append([*flow_errors(flow, *smooth_flow(flow.mesh), closed), *flow.force_on(at(1, 0))])
if COMM.rank == 0:
    print(json.dumps(found))
"""


def test_errors_do_not_depend_on_the_ranks_even_with_more_ranks_than_cells():
    one, two, three = (
        json.loads(python("-c", ERRORS, ranks=n).splitlines()[-1]) for n in (1, 2, 3)
    )
    np.testing.assert_allclose([two, three], [one, one], rtol=1e-8, equal_nan=False)


LOPSIDED = """
import pytest
from support import COMM

@pytest.mark.one_rank
def test_serial():
    assert COMM.size == 1

def test_lopsided():
    assert COMM.rank == 0, "the cause"
    COMM.Barrier()
"""


def test_a_failure_on_one_rank_ends_all_ranks(tmp_path):
    (tmp_path / "test_lopsided.py").write_text(LOPSIDED)
    command = "-m", "pytest", "-p", "conftest", "-p", "no:cacheprovider"
    output = python(*command, ranks=2, cwd=tmp_path, limit=30, check=False)
    assert "FAILED on rank 1: test_lopsided.py::test_lopsided" in output
    assert "the cause" in output
