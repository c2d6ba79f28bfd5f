import sys
import time

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield COMM.bcast(tmp_path)
    COMM.Barrier()


def pytest_collection_modifyitems(items):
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
