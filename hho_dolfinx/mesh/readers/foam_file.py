"""One file of an OpenFOAM mesh: text or binary, and perhaps gzipped."""

import re
import zlib
from collections.abc import Iterator
from gzip import BadGzipFile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .gathering import joined, record_starts
from .limits import unpacked
from .text import decoded, normalised, numbers

_COMMENT = rb"//[^\n]*|/\*.*?\*/"
_GAP = rb"(?:\s|" + _COMMENT + rb")*+"
_HEADER = re.compile(_GAP + rb"FoamFile" + _GAP + rb"\{((?:[^{}]|\{[^{}]*\})*+)\}", re.S)
_LIST = re.compile(_GAP + rb"(\d*)" + _GAP + rb"([({]?)", re.S)
_ZONE = re.compile(rb'([^\s(){}"]+)"?\s*\{[^{}]*?\bcellLabels\s+(?:List<label>)?')
_BINARY = re.compile(rb"\bformat\s+binary\s*;")
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")


class FoamFile:
    """Its lists, which are read in turn."""

    def __init__(self, path: Path) -> None:
        """Read the header."""
        self._name = path.name
        try:
            content = unpacked(path).removeprefix(b"\xef\xbb\xbf")
        except (EOFError, BadGzipFile, zlib.error) as error:
            raise self._damaged(str(error)) from error
        header = _HEADER.match(content)
        self._is_binary = bool(header and _BINARY.search(header[1]))
        if not self._is_binary:
            content = _without_comments(normalised(content))
        if not (header := _HEADER.match(content)):
            raise self._damaged("it has no FoamFile header")
        self._content, self._header, self._place = content, header[1], header.end()

    def labels(self, most: int) -> NDArray:
        """A list of whole numbers, of which a mesh of this size has at most so many."""
        return self._list(np.int64, most=most)

    def points(self) -> NDArray:
        """A row for each point."""
        return self._list(np.float64, 3).reshape(-1, 3)

    def faces(self) -> tuple[NDArray, NDArray]:
        """The vertices of all faces in turn, and how many each has."""
        if b"faceCompactList" in self._header:
            offsets, nodes = self._list(np.int64), self._list(np.int64)
            starts, sizes = offsets[:-1], np.diff(offsets)
        elif self._is_binary:
            count, _ = self._opening()
            faces = [self._list(np.int64) for _ in range(count or 0)]
            return np.concatenate(faces), np.array([len(face) for face in faces])
        else:
            count, _ = self._opening()
            nodes = self._text(self._content.rfind(b")"), np.int64)
            starts = record_starts(nodes + 1) + 1
            sizes = nodes[starts - 1]
            if count not in (None, len(sizes)):
                raise self._damaged(f"it declares {count} faces, and has {len(sizes)}")
        if ((sizes < 3) | (starts < 0) | (sizes > len(nodes) - starts)).any():
            raise self._damaged("some faces lack vertices")
        return joined(nodes, starts, sizes), sizes

    def patches(self) -> dict[str, dict[str, str]]:
        """The entries of each patch, without those of inner dictionaries."""
        count, _ = self._opening()
        text = decoded(_without_comments(self._content[self._place :]))
        patches: dict[str, dict[str, str]] = {}
        depth, name = 0, ""
        for statement, end in re.findall(r'((?:"[^"]*"|[^{};"])*+)([{};])', text + ";"):
            words = [word.strip('"') for word in statement.split()]
            if end == "{" and depth == 0:
                patches[name := words[-1]] = {}
            elif end == ";" and depth == 1 and words:
                patches[name][words[0]] = words[-1]
            depth += {"{": 1, "}": -1, ";": 0}[end]
        if depth or count not in (None, len(patches)):
            raise self._damaged("it lacks some of its patches")
        return patches

    def zones(self, most: int) -> Iterator[tuple[str, NDArray]]:
        """The name and the cells of each zone."""
        count, _ = self._opening()
        found = 0
        while zone := _ZONE.search(self._content, self._place):
            self._place, found = zone.end(), found + 1
            yield decoded(zone[1]), self.labels(most)
        if count not in (None, found):
            raise self._damaged(f"it declares {count} zones, and has {found}")

    def _opening(self) -> tuple[int | None, bytes]:
        """The length that a list declares, if any, and its bracket."""
        found = _LIST.match(self._content, self._place)
        if not found or not (found[2] or found[1] == b"0"):
            raise self._damaged("a list is missing")
        self._place = found.end()
        return int(found[1]) if found[1] else None, found[2]

    def _list(self, dtype: type, width: int = 1, most: int = 0) -> NDArray:
        count, bracket = self._opening()
        if not bracket:
            return np.zeros(0, dtype)
        if bracket == b"{":  # one value for all
            if count is None or count > max(most, 2):
                raise self._damaged(f"it declares {count} equal entries")
            return np.tile(self._text(self._content.find(b"}", self._place), dtype), count)
        if self._is_binary and count is not None:
            return self._binary(dtype, count * width)
        find = self._content.find if width == 1 else self._content.rfind
        values = self._text(find(b")", self._place), dtype)
        if count is not None and count * width != len(values):
            raise self._damaged(f"it declares {count} entries, and has {len(values) // width}")
        return values

    def _text(self, end: int, dtype: type) -> NDArray:
        if end < self._place:
            raise self._damaged("a list has no end")
        text, self._place = self._content[self._place : end], end + 1
        try:
            return numbers(text.translate(_NO_BRACKETS), dtype)
        except ValueError:
            raise self._damaged("a list holds something other than numbers") from None

    def _binary(self, dtype: type, count: int) -> NDArray:
        kind, word, usual = (
            ("i", b"label", (4, 8)) if dtype is np.int64 else ("f", b"scalar", (8, 4))
        )
        stated = re.search(word + rb"=(32|64)", self._header)
        for size in [int(stated[1]) // 8] if stated else usual:  # not every version states it
            start, end = self._place, self._place + count * size
            if re.fullmatch(rb"\)[\s;)]?", self._content[end : end + 2]):
                self._place, order = end + 1, ">" if b"MSB" in self._header else "<"
                values = np.frombuffer(self._content, f"{order}{kind}{size}", count, start)
                return values.astype(dtype if kind == "i" else values.dtype.char)
        raise self._damaged(f"it lacks the {count} numbers that it declares")

    def _damaged(self, cause: str) -> ValueError:
        return ValueError(f"its file {self._name} is cut short or damaged: {cause}.")


def _without_comments(text: bytes) -> bytes:
    return re.sub(_COMMENT, b" ", text, flags=re.S)
