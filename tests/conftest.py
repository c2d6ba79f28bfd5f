import sys
import time
from itertools import groupby

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield COMM.bcast(tmp_path)
    COMM.Barrier()


def pytest_addoption(parser):
    parser.addoption("--thin", type=int, help="run at most so many cases of each test")


def pytest_collection_modifyitems(config, items):
    if most := config.getoption("thin"):
        groups = [list(cases) for _, cases in groupby(items, lambda item: item.function)]
        spread = [0.618 * i % 1 for i in range(most)]
        items[:] = [
            cases[i] for cases in groups for i in sorted({int(x * len(cases)) for x in spread})
        ]
    for item in items:
        if COMM.size > 1 and item.get_closest_marker("one_rank"):
            item.add_marker(pytest.mark.skip(reason="meant for one rank"))


def pytest_exception_interact(node, report):
    """End all ranks at the first failure, for the others may be waiting for this one."""
    if COMM.size > 1:
        if capture := node.config.pluginmanager.getplugin("capturemanager"):
            capture.suspend_global_capture()
        print(f"\nFAILED on rank {COMM.rank}: {report.nodeid}\n{report.longrepr}", file=sys.stderr)
        time.sleep(0.5)  # mpirun drops the output that it has not yet passed on
        COMM.Abort(1)
