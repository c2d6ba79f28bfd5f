"""The memory limits of control groups, on mock file trees."""

import pytest

from hho_dolfinx.common import memory
from hho_dolfinx.common.memory import GIB, MemoryBudget
from support import COMM

pytestmark = pytest.mark.two_ranks

V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"


@pytest.fixture
def budget(tmp_path, monkeypatch):
    def on_a_machine_with(files):
        for name, text in {"proc/meminfo": f"MemAvailable: {64 * 2**20} kB", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(memory, "_ROOT", tmp_path)
        return MemoryBudget(COMM, None)

    return on_a_machine_with


MACHINES = {
    "no groups": {"proc/meminfo": f"MemAvailable: {3 * 2**20} kB"},
    "a container": {"proc/self/cgroup": "0::/", f"{V2}/memory.max": 3 * GIB},
    "a job, version 2": {
        "proc/self/cgroup": "0::/slurm/job/step/task",
        f"{V2}/slurm/job/step/task/memory.max": "max",
        f"{V2}/slurm/job/step/memory.max": 4 * GIB,
        f"{V2}/slurm/job/memory.max": 5 * GIB,
        f"{V2}/slurm/job/memory.stat": f"anon_thp 0\nanon {2 * GIB}\nfile {GIB}",
        f"{V2}/slurm/other/memory.max": GIB,
    },
    "a job, version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/",
        f"{V1}/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
        f"{V1}/slurm/job/memory.limit_in_bytes": 4 * GIB,
        f"{V1}/slurm/job/memory.stat": f"rss 0\ntotal_rss {GIB}",
        f"{V1}/other/memory.limit_in_bytes": GIB,
    },
    "a subtree mounted elsewhere": {
        "proc/self/cgroup": "4:cpu,memory:/pod/job",
        "proc/self/mountinfo": "31 25 0:27 /pod /groups rw shared:9 - cgroup none rw,cpu,memory",
        "groups/job/memory.limit_in_bytes": 3 * GIB,
    },
    "an ancestor out of sight": {
        "proc/self/cgroup": "4:memory:/pod/container",
        f"{V1}/memory.stat": f"hierarchical_memory_limit {3 * GIB}",
    },
}


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_is_found(budget, name):
    found = budget(MACHINES[name])
    assert found.shortfall(3 * GIB / COMM.size) is None
    assert found.shortfall(6 * GIB / COMM.size) == (6 * GIB, 3 * GIB)
    with pytest.raises(MemoryError, match="It needs 6 GiB of memory, but only 3 GiB"):
        found.require(6 * GIB / COMM.size, "It needs")


def test_the_limit_of_a_task_is_not_shared_with_other_ranks(budget):
    task = f"job/task_{COMM.rank}"
    found = budget({"proc/self/cgroup": f"0::/{task}", f"{V2}/{task}/memory.max": 3 * GIB})
    assert found.shortfall(2 * GIB) is None
    assert found.shortfall(4 * GIB) == (4 * GIB, 3 * GIB)
