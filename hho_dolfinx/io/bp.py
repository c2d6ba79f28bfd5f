"""A series in ADIOS2's ``.bp`` folders.

DOLFINx can only create such a folder, not add to one, so a series goes on in further parts.
"""

import json
import os
import shutil
import tempfile
import warnings
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import fem

from ..common.collective import shared_errors
from .snapshots import Run, Snapshot, labels

RESERVED = frozenset(
    {"geometry", "connectivity", "types", "step", "TIME", "vtkGhostType", "vtkOriginalPointIds"}
    | {"NumberOfNodes", "NumberOfCells", "NumberOfEntities"}
)
"""The variables that DOLFINx declares for the mesh and the time, beside the fields."""

_RECORD = "snapshots.jsonl"  # in each part, since DOLFINx cannot read what it wrote
_BYTES_PER_POINT = 64  # for the mesh
_BYTES_PER_RANK = 2**14  # for the metadata and the padding of one step


class BpWriter:
    """Opens a part at the first write of each run."""

    def __init__(self, comm: MPI.Comm, path: Path, functions: list[fem.Function]) -> None:
        """Nothing is written yet."""
        self._comm, self._path, self._functions = comm, path, functions
        self._file: Any = None
        self._run: Run | None = None
        self._part = path
        self._snapshots: list[Snapshot] = []

    def write(self, new: Snapshot, run: Run | None) -> None:
        """Add a snapshot. Without a run, it replaces whatever is there. Collective."""
        if run != self._run:
            self.close()
        self._check_room()
        if self._file is None:
            self._begin(new, run)
        else:
            self._append(new)

    def close(self) -> None:
        """Finish the present part. Collective."""
        file, self._file = self._file, None
        if file is not None:
            file.close()
            self._comm.Barrier()

    def _begin(self, new: Snapshot, run: Run | None) -> None:
        comm, plan = self._comm, None
        aside = self._path.with_name(self._path.name + ".replaced")
        with shared_errors(comm):
            if comm.rank == 0:
                if aside.exists() and not (self._path / _RECORD).exists():
                    self._put_back(aside)  # a run was killed in its first write
                shutil.rmtree(aside, ignore_errors=True)
                plan = self._plan(new.time, run)
                if plan[0] == self._path and self._path.exists():
                    self._path.rename(aside)
        (self._part, self._snapshots), self._run = comm.bcast(plan), run
        if self._part != self._path:
            warnings.warn(
                f"DOLFINx cannot add to {self._path}. It stays as it is, and the series goes on "
                f"in {self._part.name}. A .pvd series would go on in one file.",
                stacklevel=4,
            )
        try:
            self._file = dolfinx.io.VTXWriter(comm, self._part, self._functions)
            self._append(new)
        except Exception:
            self._file = None
            if comm.rank == 0 and aside.exists():
                self._put_back(aside)
            raise
        with shared_errors(comm):
            if comm.rank == 0 and self._part == self._path:
                for part in self._parts()[1:]:
                    if (part / _RECORD).exists():
                        shutil.rmtree(part)
                shutil.rmtree(aside, ignore_errors=True)

    def _append(self, new: Snapshot) -> None:
        new.label = labels([*self._snapshots, new])[-1]
        self._file.write(new.label)
        self._snapshots.append(new)
        with shared_errors(self._comm):
            if self._comm.rank == 0:
                with (self._part / _RECORD).open("a") as record:
                    print(json.dumps([str(self._run), new.time, new.label]), file=record)

    def _plan(self, time: float, run: Run | None) -> tuple[Path, list[Snapshot]]:
        """The part to write next, and the earlier snapshots whose labels it must not repeat."""
        parts = self._parts()
        if run is None or not parts:
            return self._path, []
        author, snapshots = "", list[Snapshot]()
        for record in filter(Path.exists, (part / _RECORD for part in parts)):
            try:
                for line in record.read_text().splitlines():
                    name, when, label = json.loads(line)
                    if name != author:  # a resumed run supersedes what followed its checkpoint
                        author, snapshots = name, [s for s in snapshots if s.time <= when]
                    snapshots.append(Snapshot(float(when), float(label)))
            except (ValueError, TypeError) as error:
                raise ValueError(f"{record} is damaged. Remove it: {error}") from error
        kept = run.inherits(snapshots, author, time)
        return (self._name(len(parts) + 1) if kept or run.resumes(time) else self._path), kept

    def _name(self, number: int) -> Path:
        return self._path.with_suffix(f".part{number}.bp") if number > 1 else self._path

    def _parts(self) -> list[Path]:
        return list(takewhile(Path.exists, map(self._name, count(1))))

    def _put_back(self, aside: Path) -> None:
        shutil.rmtree(self._path, ignore_errors=True)
        aside.rename(self._path)

    def _check_room(self) -> None:
        """Try the space first: a rank that fails inside ADIOS2 leaves the others waiting."""
        first = self._functions[0]
        points = first.x.array.size // first.function_space.dofmap.bs
        numbers = sum(max(3, function.function_space.dofmap.bs) for function in self._functions)
        own = _BYTES_PER_RANK + points * (_BYTES_PER_POINT + 8 * numbers)
        step = self._comm.allreduce(own)
        with shared_errors(self._comm):
            files = self._part.iterdir() if self._file else ()
            end = step + max((file.stat().st_size for file in files), default=0)
            try:
                with tempfile.TemporaryFile(dir=self._path.parent) as trial:
                    trial.seek(end - own)  # as far out as the data go, for limits on a file's size
                    trial.write(bytes(own))
                    trial.flush()
                    os.fsync(trial.fileno())
            except OSError as error:
                message = f"{self._path} could not be written. Is the disk full? {error}"
                raise OSError(message) from None
