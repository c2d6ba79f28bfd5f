"""Check the counts that a Gmsh file declares, for Gmsh allocates whatever they say."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .damage import damage_reported
from .limits import check_count
from .text import numbers


def check_tags(tags: ArrayLike) -> None:
    """Gmsh would wrap these round without a word."""
    if (largest := np.abs(tags).max(initial=0)) >= 2**31:
        raise ValueError(f"its tag {largest:.0f} does not fit the 32 bits that Gmsh has for it.")


@damage_reported("a Gmsh mesh")
def check_counts(content: bytes, version: float, num_nodes: Callable[[int], int]) -> None:
    """Raise ``ValueError`` if a section declares more than it holds."""
    header = re.search(rb"\$MeshFormat\s+\S+\s+(\d)\s+(\d+)\s+(.)", content, re.S)
    if header is None:
        raise ValueError("its $MeshFormat section is damaged.")
    is_binary, order = header[1] == b"1", "<" if header[3] == b"\1" else ">"
    types = {"int": f"{order}i4", "size": f"{order}u{int(header[2])}", "real": f"{order}f8"}
    for found in re.finditer(rb"\n\$(Entities|(?:Parametric)?Nodes|Elements)[ \t\r]*\n", content):
        name = found[1].decode()
        end = content.find(b"$End" + found[1], found.end())
        body = content[found.end() : end if end >= 0 else None]
        if version >= 4.1:
            section = _Section(body, types if is_binary else None)
            if name == "Entities":
                _check_entities(section)
            else:
                _check_blocks(section, name.lower(), num_nodes)
        elif version < 4 or not is_binary:
            for count in body[:200].partition(b"\n")[0].split():
                check_count(int(count), len(body), name.lower())
            if version < 4 and name == "Elements" and not is_binary:
                tags = re.findall(rb"\n *\d+ +\d+ +[1-9]\d* +(-?\d{10,})", body)
                check_tags([float(tag) for tag in tags])


class _Section:
    """The numbers of a section in turn, from text or from binary data of some types."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._body, self._types, self._place, self.size = body, types, 0, len(body)
        self._numbers = np.zeros(0) if types else numbers(body)

    def take(self, kind: str, count: int, what: str, each: int = 1) -> NDArray:
        start = self._place
        if self._types is None:
            check_count(count, (len(self._numbers) - start) // each, what)
            self._place += count * each
            return self._numbers[start : self._place]
        dtype = np.dtype(self._types[kind])
        check_count(count, (len(self._body) - start) // (each * dtype.itemsize), what)
        self._place += count * each * dtype.itemsize
        return np.frombuffer(self._body, dtype, count * each, start)

    def counts(self, count: int, kind: str = "size") -> list[int]:
        return [int(value) for value in self.take(kind, count, "further numbers")]


def _check_entities(section: _Section) -> None:
    for dim, count in enumerate(section.counts(4)):
        for _ in range(count):
            section.counts(1, "int")
            section.take("real", 6 if dim else 3, "coordinates")
            check_tags(section.take("int", section.counts(1)[0], "physical tags"))
            if dim:
                section.take("int", section.counts(1)[0], "bounding entities")


def _check_blocks(section: _Section, what: str, num_nodes: Callable[[int], int]) -> None:
    blocks, total, _, _ = section.counts(4)
    for _ in range(blocks):
        (dim, _, kind), (count,) = section.counts(3, "int"), section.counts(1)
        if what == "elements":
            section.take("size", count, what, 1 + num_nodes(kind))
        else:  # the third number says whether nodes have parametric coordinates too
            section.take("size", count, what)
            section.take("real", count, what, 3 + (dim if kind else 0))
    check_count(total, section.size, what)
