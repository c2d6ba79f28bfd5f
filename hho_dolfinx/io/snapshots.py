"""Which snapshots a run keeps, and how they are labelled, in any format."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from uuid import uuid4

_ROUNDING = 1e-14  # two runs may reach the same time by different sums
_NUDGE = 1e-6  # of the time, between the labels of snapshots that share it


@dataclass
class Snapshot:
    """An entry of a series.

    Attributes:
        time: The flow's time, which decides whether it comes after a checkpoint.
        label: The time that ParaView shows, if that is fixed.
        file: Where it is, relative to the index.
    """

    time: float
    label: float | None
    file: str = ""

    @property
    def wanted(self) -> float:
        """The label that it gets if no other snapshot has it."""
        return self.time if self.label is None else self.label


@dataclass(frozen=True)
class Run:
    """A flow from its creation or a ``load`` until the next ``load``."""

    name: str = field(default_factory=lambda: uuid4().hex)
    resumed_from: float | None = None

    def __str__(self) -> str:
        """What a series records of the run that wrote it last."""
        return self.name if self.resumed_from is None else f"{self.name}@{self.resumed_from}"

    def resumes(self, time: float) -> bool:
        """Whether it continues a checkpoint. It starts anew if its clock was set back."""
        return self.resumed_from is not None and time >= self.resumed_from

    def inherits(self, snapshots: list[Snapshot], author: str, time: float) -> list[Snapshot]:
        """What stays of a series when this run takes it up at some time."""
        if author == str(self) and snapshots and snapshots[-1].time <= time:
            return snapshots
        if self.resumed_from is None or not self.resumes(time):
            return []
        end = self.resumed_from
        return [s for s in snapshots if s.time < end or coincide(s.time, end)]


def coincide(first: float, second: float) -> bool:
    """Whether two times differ by rounding at most."""
    return math.isclose(first, second, rel_tol=_ROUNDING)


def labels(snapshots: list[Snapshot]) -> list[float]:
    """The fixed labels, and distinct ones for the rest.

    Snapshots of one time follow each other closely, and all come before the next time. Time zero
    gives no scale, so there they count 0, 1, 2 as long as that leaves room.
    """
    taken = {s.label for s in snapshots}
    counts = Counter(s.time for s in snapshots if s.label is None)
    room = {time: (later - time) / counts[time] for time, later in pairwise(sorted(counts))}
    latest, result = {time: time for time in counts}, []
    for snapshot in snapshots:
        time, label = snapshot.time, snapshot.label
        if label is None:
            label, step = latest[time], min(_NUDGE * abs(time) or 1, room.get(time, math.inf))
            while label in taken:
                label = max(label + step, math.nextafter(label, math.inf))
            latest[time] = label
            taken.add(label)
        result.append(label)
    return result
