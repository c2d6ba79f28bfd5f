"""The tree of nodes in a CGNS file, which is stored in HDF5 or in the older ADF."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .hdf5 import open_hdf5, values_of
from .limits import check_count
from .text import padded_name

_ADF_TYPES = {"C1": "i1", "I4": "i4", "I8": "i8", "R4": "f4", "R8": "f8"}
_ADF_BLOCK = 4096


class Node(NamedTuple):
    """Its data and its children are read when asked for, for a file may hold large results."""

    name: str
    label: str
    values: Callable[[], NDArray]
    children: Callable[[], list["Node"]]

    def all(self, label: str) -> list["Node"]:
        """The children of one kind."""
        return [child for child in self.children() if child.label == label]

    def arrays(self) -> dict[str, NDArray]:
        """The data of all children, by name, each in one row."""
        return {child.name: child.values() for child in self.children()}

    def text(self, label: str) -> str:
        """The string in a child of one kind, if there is one."""
        return next((padded_name(child.values()) for child in self.all(label)), "")


@contextmanager
def open_cgns(path: Path) -> Iterator[Node]:
    """The root, for a ``with`` statement."""
    with path.open("rb") as stream:
        is_adf = b"ADF Database" in stream.read(32)
    if is_adf:
        yield _ADF(path.read_bytes()).root()
    else:
        with open_hdf5(path) as file:
            yield _hdf5_node(file)


def _hdf5_node(group: Any) -> Node:
    def children() -> list[Node]:
        if " link" in group:
            raise ValueError(f"its node {name} is a link. Resolve it with `cgnsconvert -l`.")
        return [_hdf5_node(group[key]) for key in map(str, group) if not key.startswith(" ")]

    def values() -> NDArray:
        return values_of(group[" data"]).ravel() if " data" in group else np.zeros(0, int)

    name, label = (padded_name(np.array(group.attrs[key], "S")) for key in ("name", "label"))
    return Node(name, label, values, children)


class _ADF:
    """Records at fixed offsets. Version A writes places and sizes in hex, and B in binary."""

    def __init__(self, content: bytes) -> None:
        self._content, self._is_hex = content, content[25:26] == b"A"
        self._order = ">" if content[100:101] == b"B" else "<"

    def root(self) -> Node:
        if self._pointer(146) >= len(self._content):
            raise ValueError("it is cut short: it ends before the end that it declares.")
        return self._node(self._pointer(134))

    def _number(self, at: int, size: int) -> int:
        field = self._content[at : at + size]
        if self._is_hex:
            return int(field, 16)
        return int(np.frombuffer(field, f"{self._order}u{size}")[0])

    def _pointer(self, at: int) -> int:
        return self._number(at, 8) * _ADF_BLOCK + self._number(at + 8, 4)

    def _node(self, at: int) -> Node:
        header = self._content[at : at + 246]
        if header[:4] != b"NoDe" or header[242:] != b"TaiL":
            raise ValueError("it is cut short or damaged: a node is not where it should be.")
        name, label, kind = (padded_name(np.array(header[i : i + 32])) for i in (4, 36, 96))

        def children() -> list[Node]:
            if not (count := int(header[68:76], 16)):
                return []
            table = self._pointer(at + 84) + 16
            return [self._node(self._pointer(table + 44 * i + 32)) for i in range(count)]

        def values() -> NDArray:
            if kind not in _ADF_TYPES:
                return np.zeros(0, int)
            rank, chunks = int(header[128:130], 16), int(header[226:230], 16)
            count = math.prod(self._number(at + 130 + 8 * i, 8) for i in range(rank))
            data = self._data(self._pointer(at + 230), chunks)
            return np.frombuffer(data, self._order + _ADF_TYPES[kind], count)

        if kind == "LK":
            raise ValueError(f"its node {name} is a link. Resolve it with `cgnsconvert -l`.")
        return Node(name, label, values, children)

    def _data(self, at: int, chunks: int) -> bytes:
        starts = [at] if chunks == 1 else [self._pointer(at + 16 + 24 * i) for i in range(chunks)]
        spans = [(start + 16, self._pointer(start + 4)) for start in starts]
        check_count(sum(abs(b - a) for a, b in spans), len(self._content), "bytes in one array")
        return b"".join(self._content[a:b] for a, b in spans)
