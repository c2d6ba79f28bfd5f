"""The mesh and case files of Fluent, as text or binary.

VTK's reader rounds the points to single precision, and fails on TGrid's 2D meshes.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..build.loops import Loops
from ..build.raw import RawMesh
from .baffles import parted
from .damage import damage_reported
from .faces import NO_CELL, FaceMesh, with_cells
from .gathering import joined, record_starts
from .limits import check_count, unpacked
from .text import decoded, normalised, numbers

_DIMENSION, _NODES, _CELLS, _FACES, _FACE_TREE, _NAMES = 2, 10, 12, 13, 59, (39, 45)
_INTERIOR, _WALL = 2, 3
_MIXED, _POLYGONAL = 0, 5
_SECTION = re.compile(rb"\(\s*(\d+)")
_HEAD = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
_BRACKET = re.compile(rb'"(?:[^"\\\n]|\\.)*+"|[()]')
_BINARY_END = b"End of Binary Section"


def is_fluent(path: Path) -> bool:
    """Whether a file starts as Fluent's do. It shares its suffix with Gmsh."""
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(_SECTION.match(start))


@damage_reported("a Fluent mesh")
def read_fluent(path: Path) -> RawMesh:
    """The mesh, with its face and cell zones by name."""
    content = unpacked(path)
    file = _File(content if _BINARY_END in content else normalised(content))
    x = np.vstack(file.in_order(_NODES, file.nodes, "nodes"))
    parts = file.in_order(_FACES, file.faces, "faces")
    faces = Loops.joined([own for own, *_ in parts])
    others = np.concatenate([cells for _, cells, *_ in parts])
    zones, kinds = np.repeat([part[2:] for part in parts], [len(p[0]) for p in parts], axis=0).T
    owners, neighbours = np.maximum(faces.cells, others), np.minimum(faces.cells, others)
    is_kept = owners != NO_CELL
    for first, last in file.parents:  # their children stand for faces that have been refined
        is_kept[first - 1 : last] = False
    if not is_kept.any():
        raise ValueError("it has no cells: it is only a surface mesh.")
    # Fluent gives a wall between two cells a second side.
    walls = np.flatnonzero(is_kept & (kinds == _WALL) & (neighbours != NO_CELL))
    chosen = np.r_[np.flatnonzero(is_kept), walls]
    owners = np.r_[owners[is_kept], neighbours[walls]]
    neighbours[walls] = NO_CELL
    faces, neighbours, zones = faces[chosen], neighbours[chosen], zones[chosen]
    is_named = (kinds[chosen] != _INTERIOR) | (neighbours == NO_CELL)
    patches = {
        file.name(z): np.flatnonzero(zones == z) for z in np.unique(zones[is_named]).tolist()
    }
    cells = {file.name(zone): np.concatenate(own) for zone, own in file.cells.items()}
    mesh = FaceMesh(x, Loops(faces.nodes, faces.sizes, owners), neighbours, patches, cells)
    return with_cells(parted(mesh), first_label=1)


class _File:
    """The zones of a file. Those of nodes and faces are kept by their first and last number."""

    def __init__(self, content: bytes) -> None:
        self.nodes: dict[tuple[int, int], NDArray] = {}
        self.faces: dict[tuple[int, int], tuple[Loops, NDArray, int, int]] = {}
        self.cells: dict[int, list[NDArray]] = {}
        self.parents: list[tuple[int, int]] = []
        self._names: dict[int, str] = {}
        self._totals: dict[int, int] = {}
        self._dim, self._room = 3, len(content)
        for index, head, body in _sections(content):
            if index == _DIMENSION:
                self._dim = int(head)
            elif index in _NAMES:
                zone, _, name, *_ = decoded(head).split()
                self._names[int(zone)] = name  # this number alone is decimal
            else:
                self._add(*divmod(index, 1000), [int(word, 16) for word in head.split()], body)

    def name(self, zone: int) -> str:
        return self._names.get(zone, f"zone-{zone}")

    def in_order[T](self, index: int, zones: Mapping[tuple[int, int], T], what: str) -> list[T]:
        spans = sorted(zones)
        if not spans:
            raise ValueError(f"it has no {what}, so it is cut short or not a Fluent mesh.")
        starts = [first for first, _ in spans] + [self._totals.get(index, spans[-1][1]) + 1]
        if starts != [1] + [last + 1 for _, last in spans]:
            raise ValueError(f"it is cut short or damaged: it lacks some of its {what}.")
        return [zones[span] for span in spans]

    def _add(self, form: int, index: int, head: list[int], body: bytes) -> None:
        """``form`` is 0 for text, and 2 or 3 for binary data in single or double precision."""
        if index == _FACE_TREE:
            self.parents.append((head[0], head[1]))
            return
        zone, first, last, *details = head
        check_count(last, self._room, {_NODES: "nodes", _FACES: "faces", _CELLS: "cells"}[index])
        if zone == 0:
            self._totals[index] = last
        elif not 0 < first <= last:
            return
        elif index == _CELLS:
            self.cells.setdefault(zone, []).append(np.arange(first - 1, last))
        elif index == _NODES and body:
            dim, count = details[1] if len(details) > 1 else self._dim, last - first + 1
            dtype = np.dtype("<f4" if form == 2 else "<f8")
            x = np.frombuffer(body, dtype, len(body) // dtype.itemsize) if form else numbers(body)
            if len(x) != count * dim:
                raise ValueError(f"its zone {zone} does not have the {count} nodes it declares.")
            self.nodes[first, last] = x.reshape(count, dim)
        elif body:
            if form:
                stream = np.frombuffer(body, "<i4", len(body) // 4).astype(np.int64)
            else:
                stream = np.fromiter(map(int, body.split(), repeat(16)), np.int64)
            self.faces[first, last] = (
                *_faces(stream, details[1], last - first + 1),
                zone,
                details[0],
            )


def _faces(stream: NDArray, kind: int, count: int) -> tuple[Loops, NDArray]:
    """Faces with the cell on one side, and the cell on the other."""
    if kind in (_MIXED, _POLYGONAL):
        starts = record_starts(stream + 3) + 1
        sizes = stream[starts - 1]
    else:
        starts = np.arange(0, len(stream), kind + 2)
        sizes = np.full(len(starts), kind)
    ends = starts + sizes
    if len(starts) != count or ends[-1] + 2 != len(stream):
        raise ValueError(f"its zone of {count} faces does not have that many.")
    return Loops(joined(stream, starts, sizes) - 1, sizes, stream[ends] - 1), stream[ends + 1] - 1


def _sections(content: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """The index, the header and the data of each section that describes the mesh."""
    place = 0
    while section := _SECTION.search(content, place):
        index, place = int(section[1]), section.end()
        head = _HEAD.match(content, place)
        is_mesh = index < 4000 and index % 1000 in (_NODES, _CELLS, _FACES, _FACE_TREE)
        if head and head[2] and (is_mesh or 2000 <= index < 4000):
            end = content.find(b")" if index < 2000 else _BINARY_END, head.end())
            if end < 0:
                raise ValueError(f"it is cut short, in a section {index}.")
            if is_mesh:
                yield index, head[1], content[head.end() : content.rfind(b")", place, end + 1)]
            place = _end(content, end + 1, index)
            continue
        place = _end(content, place, index)
        if index == _DIMENSION:
            yield index, content[section.end() : place - 1], b""
        elif head and (is_mesh or index in _NAMES):
            yield index, head[1], b""


def _end(content: bytes, start: int, index: int) -> int:
    """The place after the bracket that closes a section."""
    depth = 1
    for token in _BRACKET.finditer(content, start):
        depth += (token[0] == b"(") - (token[0] == b")")
        if not depth:
            return token.end()
    raise ValueError(f"it is cut short, in a section {index}.")
