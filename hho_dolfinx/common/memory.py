"""Refuse a problem that would get the process killed."""

import math
import re
import resource
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

GIB = 2**30

_NEGLIGIBLE = 2**25
"""A need of fewer bytes is granted unseen, for looking takes longer than so small a solve."""

_ROOT = Path("/")

_CGROUP_FILES = (
    ("memory.max", "", "anon"),  # version 2
    ("memory.limit_in_bytes", "", "total_rss"),  # version 1
    ("memory.stat", "hierarchical_memory_limit", "total_rss"),  # version 1, of unseen ancestors
)
"""The file and the label of a limit, and the label in ``memory.stat`` of what counts against it."""


def _text(path: str | Path) -> str:
    try:
        return (_ROOT / path).read_text(errors="replace")
    except OSError:
        return ""


def _number(path: str | Path, label: str = "") -> float | None:
    found = re.search(rf"^{label}\b:?\s*(\d+)", _text(path), re.MULTILINE)
    return float(found[1]) if found else None


def _cgroups() -> set[Path]:
    """The folders of this process's control groups, and of their ancestors."""
    memberships, mounts = _text("proc/self/cgroup"), _text("proc/self/mountinfo")
    folders = set()
    for controllers, file_system, usual_place in (
        ("", r"cgroup2 ", "sys/fs/cgroup"),
        (r"[^:]*\bmemory\b[^:]*", r"cgroup .*\bmemory\b", "sys/fs/cgroup/memory"),
    ):
        found = re.search(rf"^\d+:{controllers}:(.*)", memberships, re.MULTILINE)
        own = Path(found[1] if found else "/")
        # A mount shows the groups below some top one, which in a container is not the root.
        places = re.findall(rf"^(?:\S+ ){{3}}(\S+) /(\S*) .* - {file_system}", mounts, re.MULTILINE)
        for top, place in [*places, ("/", usual_place)]:
            visible = (group for group in (own, *own.parents) if group.is_relative_to(top))
            folders |= {Path(place, group.relative_to(top)) for group in visible}
    return folders


def _free_in_cgroup(folder: Path) -> float:
    return min(
        (_number(folder / file, label) or math.inf) - (_number(folder / "memory.stat", used) or 0)
        for file, label, used in _CGROUP_FILES
    )


def _free_on_machine() -> float:
    return 1024 * (_number("proc/meminfo", "MemAvailable") or math.inf)


def _free_in_process() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - 1024 * (_number("proc/self/status", "VmSize") or 0)


class MemoryBudget:
    """The memory that a solver may take on each machine."""

    def __init__(self, comm: MPI.Comm, limit: float | None) -> None:
        """``limit`` is in GiB. The default is what is free at the time of each check."""
        self.comm, self._limit = comm, limit

    @cached_property
    def _neighbours(self) -> dict[int, set[Path]]:
        """The ranks on this machine, each with its control groups."""
        machine = MPI.Get_processor_name()
        places = self.comm.allgather((machine, _cgroups()))
        return {rank: groups for rank, (name, groups) in enumerate(places) if name == machine}

    def shortfall(self, needed: float, freed: float = 0) -> tuple[float, float] | None:
        """If a machine cannot give each rank its bytes: its need and its room. Collective.

        ``freed`` bytes, which the solver holds at present, would be given back first.
        """
        needed -= freed if self._limit is None else 0
        estimate = self.comm.allgather(needed)
        if self._limit is None and sum(estimate) < _NEGLIGIBLE:
            return None
        neighbours = self._neighbours
        together = sum(estimate[rank] for rank in neighbours)
        if self._limit is None:
            demands = [(together, _free_on_machine()), (needed, _free_in_process())]
            for group in neighbours[self.comm.rank]:  # a job's holds all ranks, a task's one
                need = sum(estimate[rank] for rank, groups in neighbours.items() if group in groups)
                demands.append((need, _free_in_cgroup(group)))
        else:
            demands = [(together, self._limit * GIB)]
        unmet = self.comm.allreduce([(need, room) for need, room in demands if need > room])
        return max(unmet, key=lambda demand: demand[0] - demand[1], default=None)

    def require(self, needed: float, subject: str) -> None:
        """Raise ``MemoryError`` on all ranks if there is a shortfall. Collective."""
        if shortfall := self.shortfall(needed):
            need, room = (f"{size / GIB:.3g} GiB" for size in shortfall)
            raise MemoryError(
                f"{subject} {need} of memory, but only {room} can be used. Take a coarser mesh, "
                "a lower degree or more machines, or override the limit with memory_limit=<GiB>."
            )
