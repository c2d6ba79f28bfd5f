"""VTK's XML format for unstructured grids."""

import base64
import lzma
import re
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from numpy.typing import NDArray

from ..build.raw import Polyhedra, RawMesh
from .damage import damage_reported
from .gathering import Part, gathered, joined, record_starts
from .ordering import row_numbers
from .text import decoded, numbers
from .vtk_cells import POLYHEDRON, vtk_blocks

_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
# Whole numbers that VTK, DOLFINx and OpenFOAM attach to cells, and that mark no groups.
_BOOKKEEPING = re.compile(r"vtk.*|global_?(cell|element)?_?ids?|cell_?ids?|procid", re.I)


@damage_reported("a VTU file")
def read_vtu(path: Path) -> RawMesh:
    """All pieces as one mesh, with groups from the first integer cell data."""
    file = _File(path.read_bytes())
    pieces = file.root.findall("UnstructuredGrid/Piece")
    pieces = [piece for piece in pieces if int(piece.attrib["NumberOfCells"])]
    if not pieces:
        raise ValueError("it holds no unstructured grid with cells.")
    points = [
        file.array(piece, "Points/DataArray").reshape(int(piece.attrib["NumberOfPoints"]), -1)
        for piece in pieces
    ]
    x = np.vstack(points)
    node_numbers = np.arange(len(x))
    if len(pieces) > 1:  # each has its own copy of the points that they share
        node_numbers = row_numbers(x)
        x = x[np.unique(node_numbers, return_index=True)[1]]
    parts, first = [], 0
    for piece, own in zip(pieces, points, strict=True):
        parts += _parts(file, piece, node_numbers[: len(own)], first)
        node_numbers, first = node_numbers[len(own) :], first + int(piece.attrib["NumberOfCells"])
    return gathered(x, parts)


class _File:
    """The XML tree, and the arrays in it or after it."""

    def __init__(self, content: bytes) -> None:
        raw = re.search(rb"<AppendedData[^>]*raw[^>]*>\s*_", content)
        if raw:  # what follows is neither XML nor text
            tail = content[raw.end() :]
            content = content[: raw.start()] + b"</VTKFile>"
        self.root = root = fromstring(decoded(content).lstrip())
        self._raw = bool(raw)
        if not raw:
            tail = root.findtext("AppendedData", "").strip().removeprefix("_").encode()
        offsets = {int(item.attrib["offset"]) for item in root.iterfind(".//*[@offset]")}
        self._appended = {a: tail[a:b] for a, b in pairwise([*sorted(offsets), len(tail)])}
        self._is_big_endian = root.get("byte_order") == "BigEndian"
        self._header = self._dtype(root.get("header_type", "UInt32"))

    def array(self, piece: Element, where: str) -> NDArray:
        if (item := piece.find(where)) is None:
            raise ValueError(f"it has no {where}.")
        return self.values(item)

    def values(self, item: Element) -> NDArray:
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if form == "ascii":
            return numbers(text, dtype.char if dtype.kind == "f" else np.int64)
        data = self._appended[int(item.attrib["offset"])] if form == "appended" else text.encode()
        if form != "appended" or not self._raw:
            # Some writers encode the header apart from the data, with padding in between.
            data = b"".join(base64.b64decode(run + b"==") for run in data.split(b"=") if run)
        values = np.frombuffer(self._unpacked(data), dtype)
        return values.astype(dtype.char if dtype.kind == "f" else np.int64)

    def _dtype(self, name: str) -> np.dtype:
        try:
            return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")
        except (TypeError, SyntaxError):
            raise ValueError(f"its data are of the unknown type {name!r}.") from None

    def _unpacked(self, data: bytes) -> bytes:
        count, width = int(np.frombuffer(data, self._header, 1)[0]), self._header.itemsize
        if not (compressor := self.root.get("compressor")):
            if len(data) < width + count:
                raise ValueError("its data are cut short.")
            return data[width : width + count]
        if compressor not in _DECOMPRESSORS:
            raise ValueError(f"its data need {compressor}. Save it with zlib or LZMA.")
        _, limit, _, *sizes = np.frombuffer(data, self._header, 3 + count).tolist()
        chunks = []
        for start, end in pairwise(np.cumsum([(3 + count) * width, *sizes])):
            stream = _DECOMPRESSORS[compressor]()
            chunks.append(stream.decompress(data[start:end], limit + 1))
            if not stream.eof:
                raise ValueError("its compressed data are cut short or damaged.")
        return b"".join(chunks)


def _parts(file: _File, piece: Element, node_numbers: NDArray, first: int) -> list[Part]:
    cells = {item.get("Name", ""): file.values(item) for item in piece.iterfind("Cells/DataArray")}
    types, ends = cells["types"], cells["offsets"]
    if not len(types) == len(ends) == int(piece.attrib["NumberOfCells"]):
        raise ValueError("its cell types and offsets do not match its number of cells.")
    data = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
    if "HigherOrderDegrees" in data:
        degrees = file.values(data["HigherOrderDegrees"]).reshape(-1, 3)
        if ((degrees != degrees[:, :1]) & (degrees > 0))[np.isin(types, (70, 72, 73))].any():
            raise ValueError("it has unsupported cells (their degree depends on the direction).")

    def renumbered(nodes: NDArray) -> NDArray:
        if ((nodes < 0) | (nodes >= len(node_numbers))).any():
            raise ValueError("its cells refer to nodes that it does not have.")
        return node_numbers[nodes]

    sizes, old = np.diff(ends, prepend=0), float(file.root.get("version", "0.1")) < 2.1
    own = np.arange(len(types))
    if "vtkGhostType" in data:  # the lowest bit marks a copy of another piece's cell
        own = own[file.values(data["vtkGhostType"]) % 2 == 0]
    nodes = renumbered(cells["connectivity"])
    blocks = vtk_blocks(types[own], nodes, (ends - sizes)[own], sizes[own], old)
    parts = [Part(block, own[which]) for block, which in blocks]
    if len(which := own[types[own] == POLYHEDRON]):
        nodes, face_sizes, cell_sizes = _faces(cells, which)
        parts.append(Part(Polyhedra(renumbered(nodes), face_sizes, cell_sizes), which))
    tags = _tags(file, data, len(types))
    return [Part(b, first + at, None if tags is None else tags[at]) for b, at, _ in parts]


def _faces(cells: dict[str, NDArray], which: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """What ``Polyhedra`` holds, for those cells."""
    if "faces" in cells:  # one stream: the number of faces, and then each face after its size
        ends = np.maximum.accumulate(cells["faceoffsets"].clip(0))
        lengths = np.diff(ends, prepend=0)[which]
        stream = joined(cells["faces"], ends[which] - lengths, lengths)
        heads = lengths.cumsum() - lengths
        cell_sizes, stream = stream[heads], np.delete(stream, heads)
        starts = record_starts(stream + 1)
        if not np.array_equal(np.searchsorted(starts, (lengths - 1).cumsum()), cell_sizes.cumsum()):
            raise ValueError("its polyhedra do not have the faces that they announce.")
        return joined(stream, starts + 1, stream[starts]), stream[starts], cell_sizes
    ends, face_ends = cells["polyhedron_offsets"], cells["face_offsets"]
    cell_sizes = np.diff(ends, prepend=0)[which]
    faces = joined(cells["polyhedron_to_faces"], ends[which] - cell_sizes, cell_sizes)
    sizes = np.diff(face_ends, prepend=0)[faces]
    return joined(cells["face_connectivity"], face_ends[faces] - sizes, sizes), sizes, cell_sizes


def _tags(file: _File, data: dict[str, Element], count: int) -> NDArray | None:
    """The first integers on the cells. Gmsh's physical tags beat the others."""
    for name in sorted(data, key=lambda name: "physical" not in name):
        item = data[name]
        is_scalar = item.get("NumberOfComponents", "1") == "1"
        if is_scalar and "Int" in item.attrib["type"] and not _BOOKKEEPING.fullmatch(name):
            return file.values(item).reshape(count)
    return None
