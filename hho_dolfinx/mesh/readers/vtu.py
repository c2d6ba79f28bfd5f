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

from ..build.raw import RawMesh
from .damage import damage_reported
from .gathering import Part, gathered
from .limits import check_array
from .ordering import row_numbers
from .text import decoded, numbers
from .vtk_grid import grid_parts, tag_name

_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


@damage_reported("a VTU file")
def read_vtu(path: Path) -> RawMesh:
    """All pieces as one mesh, with groups from the first integer cell data."""
    file = XMLFile(path.read_bytes())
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


class XMLFile:
    """The XML tree, and the arrays in it or after it."""

    def __init__(self, content: bytes) -> None:
        """Parse the tree. Arrays are decoded when they are asked for."""
        self._size = len(content)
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
        """The values at a path below a piece."""
        if (item := piece.find(where)) is None:
            raise ValueError(f"it has no {where}.")
        return self.values(item)

    def values(self, item: Element) -> NDArray:
        """Those of a ``DataArray``, in one row."""
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if form == "ascii":
            return numbers(text, dtype.char if dtype.kind == "f" else np.int64)
        data = self._appended[int(item.attrib["offset"])] if form == "appended" else text.encode()
        if form != "appended" or not self._raw:
            # Some writers encode the header apart from the data, with padding in between.
            data = b"".join(base64.b64decode(run + b"==") for run in data.split(b"=") if run)
        values = np.frombuffer(self._unpacked(data, item.get("Name", "")), dtype)
        return values.astype(dtype.char if dtype.kind == "f" else np.int64)

    def _dtype(self, name: str) -> np.dtype:
        try:
            return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")
        except (TypeError, SyntaxError):
            raise ValueError(f"its data are of the unknown type {name!r}.") from None

    def _unpacked(self, data: bytes, name: str) -> bytes:
        count, width = int(np.frombuffer(data, self._header, 1)[0]), self._header.itemsize
        if not (compressor := self.root.get("compressor")):
            if len(data) < width + count:
                raise ValueError("its data are cut short.")
            return data[width : width + count]
        if compressor not in _DECOMPRESSORS:
            raise ValueError(f"its data need {compressor}. Save it with zlib or LZMA.")
        _, limit, last, *sizes = np.frombuffer(data, self._header, 3 + count).tolist()
        limit = (last or limit) if count == 1 else limit
        check_array(count * limit, self._size, name)
        chunks = []
        for start, end in pairwise(np.cumsum([(3 + count) * width, *sizes])):
            stream = _DECOMPRESSORS[compressor]()
            chunks.append(stream.decompress(data[start:end], limit + 1))
            if not stream.eof:
                raise ValueError("its compressed data are cut short or damaged.")
        return b"".join(chunks)


def _parts(file: XMLFile, piece: Element, node_numbers: NDArray, first: int) -> list[Part]:
    cells = {item.get("Name", ""): file.values(item) for item in piece.iterfind("Cells/DataArray")}
    types, ends = cells["types"], cells["offsets"]
    if not len(types) == len(ends) == int(piece.attrib["NumberOfCells"]):
        raise ValueError("its cell types and offsets do not match its number of cells.")
    data = {item.get("Name", ""): item for item in piece.iterfind("CellData/DataArray")}
    if "HigherOrderDegrees" in data:
        degrees = file.values(data["HigherOrderDegrees"]).reshape(-1, 3)
        if ((degrees != degrees[:, :1]) & (degrees > 0))[np.isin(types, (70, 72, 73))].any():
            raise ValueError("it has unsupported cells (their degree depends on the direction).")
    own, old = np.arange(len(types)), float(file.root.get("version", "0.1")) < 2.1
    if "vtkGhostType" in data:  # the lowest bit marks a copy of another piece's cell
        own = own[file.values(data["vtkGhostType"]) % 2 == 0]
    parts = grid_parts(cells, node_numbers, own, old)
    name = tag_name(
        name
        for name, item in data.items()
        if item.get("NumberOfComponents", "1") == "1" and "Int" in item.attrib["type"]
    )
    tags = None if name is None else file.values(data[name]).reshape(len(types))
    return [Part(b, first + at, None if tags is None else tags[at]) for b, at, _ in parts]
