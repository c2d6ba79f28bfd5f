"""A series as a ``.pvd`` index, which lists only whole snapshots at every moment."""

import math
import os
import re
import shutil
from contextlib import suppress
from html import unescape
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem

from ..common.collective import shared_errors
from . import pvtu
from .snapshots import Run, Snapshot, coincide, labels


class PvdWriter:
    """Writes each snapshot to a folder of its own, from where rank 0 moves it into the series."""

    def __init__(self, comm: MPI.Comm, path: Path, functions: list[fem.Function]) -> None:
        """Nothing is written yet."""
        self._comm, self._path, self._functions = comm, path, functions
        self._staging = path.with_name(path.name + ".partial")
        self._has_tried = self._has_written = False

    def write(self, new: Snapshot, run: Run | None) -> None:
        """Add a snapshot. Without a run, it replaces whatever is there. Collective."""
        self._has_tried = True
        try:
            with shared_errors(self._comm):
                if self._comm.rank == 0:
                    shutil.rmtree(self._staging, ignore_errors=True)  # left by a kill
                    self._staging.mkdir()
            staged = pvtu.write(self._comm, self._staging, self._functions)
            with shared_errors(self._comm):
                if self._comm.rank == 0:
                    self._add(new, staged, run)
        except OSError as error:
            raise OSError(f"{self._path} could not be written. Is the disk full? {error}") from None
        finally:
            if self._comm.rank == 0:
                shutil.rmtree(self._staging, ignore_errors=True)
            self._comm.Barrier()
        self._has_written = True

    def close(self) -> None:
        """Leave an empty index if there was nothing to write. Collective."""
        with shared_errors(self._comm):
            if self._comm.rank == 0 and not self._has_tried and not self._path.exists():
                pvtu.replace(self._path, _index([], None))

    def _add(self, new: Snapshot, staged: Path, run: Run | None) -> None:
        earlier, author = read_index(self._path, run) if run else ([], "")
        is_under_way = self._has_written and author == str(run)
        kept = earlier
        if run and not is_under_way:
            kept = self._take_up(earlier, author, run, new, staged)
        kept = [s for s in kept if new.label is None or s.label != new.label]
        first = self._free_name(kept)
        self._publish(staged, first, kept, new, run)
        if is_under_way and len(kept) == len(earlier):
            return
        # Earlier snapshots whose index was lost may be all that is left of a resumed run's past.
        is_fresh = not (run and run.resumes(new.time)) or (earlier and not kept)
        start = 0 if is_fresh else _number([*kept, new][0].file)
        with suppress(OSError):  # the snapshot is safe, and the rest is only tidying
            self._remove_unlisted(start)
            # Take the number that was in use until now, for scripts that know pieces by name.
            if (second := self._free_name(kept)) < first:
                self._publish(first, second, kept, new, run, copy=True)
                pvtu.remove(first)

    def _take_up(
        self, earlier: list[Snapshot], author: str, run: Run, new: Snapshot, staged: Path
    ) -> list[Snapshot]:
        """The snapshots that stay at the first write after an opening or a ``load``."""
        kept = run.inherits(earlier, author, new.time)
        if not earlier or not (kept or run.resumes(new.time)):
            return []
        last = kept[-1] if kept else earlier[0]
        is_repeat = [s for s in kept if coincide(s.time, new.time)] == [last]
        is_repeat &= coincide(last.wanted, new.wanted)
        if author == str(run) and not is_repeat:
            return kept
        try:
            before = pvtu.Summary(self._path.parent / last.file)
        except (OSError, ValueError, LookupError, ElementTree.ParseError) as error:
            raise _refusal(self._path, f"is damaged: cannot read {last.file} ({error})") from error
        now = pvtu.Summary(staged)
        if not now.has_mesh_of(before):
            raise _refusal(self._path, "belongs to another mesh")
        # Only the fields tell the checkpoint's own state from the next one of a steady sweep.
        return kept[:-1] if is_repeat and now.has_fields_of(before) else kept

    def _free_name(self, kept: list[Snapshot]) -> Path:
        numbers = count(max(len(kept), _number(kept[-1].file) + 1) if kept else 0)
        names = (self._path.with_name(f"{self._path.stem}{n:06d}.pvtu") for n in numbers)
        return next(name for name in names if not name.exists())

    def _publish(
        self,
        source: Path,
        target: Path,
        kept: list[Snapshot],
        new: Snapshot,
        run: Run | None,
        copy: bool = False,
    ) -> None:
        new.file = target.name
        try:
            pvtu.transfer(source, target, self._path.stem, shutil.copyfile if copy else os.replace)
            pvtu.replace(self._path, _index([*kept, new], run))
        except OSError:
            pvtu.remove(target)
            raise

    def _remove_unlisted(self, start: int) -> None:
        """Remove this series' snapshots, from a number on, that no index in the folder lists."""
        folder, stem = self._path.parent, self._path.stem
        # Release 0.1 wrote a "p" for each dot, so that two of its series may share a name.
        stems = "|".join(map(re.escape, (stem, stem.replace(".", "p"))))
        files = os.listdir(folder)
        own = filter(re.compile(rf"({stems})\d{{6}}\.pvtu").fullmatch, files)
        unlisted = {file for file in own if _number(file) >= start}
        others = [folder / file for file in files if file.endswith(".pvd")]
        for index in (self._path, *others):
            if unlisted:  # by pattern, so that a damaged index protects its snapshots too
                text = index.read_text("utf-8", "replace")
                unlisted -= set(map(unescape, re.findall(r'file="([^"]*)"', text)))
        for file in unlisted:
            pvtu.remove(folder / file)


def read_index(path: Path, run: Run) -> tuple[list[Snapshot], str]:
    """The snapshots and the run that wrote the last, or ``ValueError`` if it is damaged."""
    if not path.exists() or (run.resumed_from is None and not path.stat().st_size):
        return [], ""
    try:
        (collection,) = ElementTree.parse(path).iterfind("Collection")
        return [_snapshot(entry.attrib) for entry in collection], collection.get("run", "")
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise _refusal(path, f"is damaged, or not the index of a series ({error})") from error


def _number(file: str) -> int:
    digits = re.search(r"(\d{6})\.pvtu$", file)
    return int(digits[1]) if digits else 0


def _snapshot(entry: dict[str, str]) -> Snapshot:
    shown = float(entry["timestep"])
    time = float(entry.get("clock", shown))
    if not (math.isfinite(shown) and math.isfinite(time)):
        raise ValueError("a time is not finite")
    return Snapshot(time, shown if entry.get("label") == "given" else None, entry["file"])


def _index(snapshots: list[Snapshot], run: Run | None) -> ElementTree.Element:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection", run=str(run or ""))
    for snapshot, label in zip(snapshots, labels(snapshots), strict=True):
        entry = {"timestep": repr(label), "part": "0", "file": snapshot.file}
        entry["clock"] = repr(snapshot.time)
        entry["label"] = "default" if snapshot.label is None else "given"
        ElementTree.SubElement(collection, "DataSet", entry)
    return root


def _refusal(path: Path, reason: str) -> ValueError:
    return ValueError(f"The series {path} {reason}. Move it away, or choose another name.")
