"""The native format of SU2."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.raw import RawMesh
from .damage import damage_reported
from .gathering import Part, gathered
from .ordering import dimension
from .text import normalised, numbers
from .vtk_cells import FIXED, vtk_blocks

# Within a marker's name, % starts a comment only after a space.
_COMMENT = re.compile(rb"(MARKER_TAG[ \t]*=[ \t]*\S+(?:[ \t]+[^\s%]\S*)*)|%.*")
# These pair up points, and are no boundaries.
_HALO = re.compile(rb"MARKER_TAG\s*=\s*SEND_RECEIVE\s+MARKER_ELEMS.*\s+SEND_TO.*[-\d\s]*")


@damage_reported("an SU2 mesh")
def read_su2(path: Path) -> RawMesh:
    """The mesh, with its markers tagged 1, 2, ... in the order of the file."""
    text = _COMMENT.sub(rb"\1", normalised(path.read_bytes()))
    text, halos = _HALO.subn(b"", text)
    _, *fields = re.split(rb"\n[ \t]*([A-Z_]+)[ \t]*=(.*)", b"\n" + text)
    keys, values, bodies = [key.decode() for key in fields[::3]], fields[1::3], fields[2::3]
    for key in ("NDIME", "NELEM", "NPOIN", "NMARK"):
        if keys.count(key) > 1:
            raise ValueError("it has several zones. Save each as a file of its own.")
        if key not in keys and key != "NMARK":
            raise ValueError(f"it has no {key}, so it is cut short or not an SU2 mesh.")
    dim = int(values[keys.index("NDIME")])
    parts: list[Part] = []
    tags: dict[str, int] = {}
    for key, value, body in zip(keys, values, bodies, strict=True):
        if key == "NPOIN":
            table, starts, _ = _lines(key, value, body, float, dim)
            x = table[starts[:, None] + np.arange(dim)]
        elif key == "NELEM":
            parts += _cells(key, value, body, None)
        elif key == "MARKER_TAG":
            tag = tags.setdefault(value.decode().strip(), len(tags) + 1)
        elif key == "MARKER_ELEMS":
            if not tags:
                raise ValueError("its first marker has no MARKER_TAG.")
            parts += _cells(key, value, body, tag)
    markers = int(values[keys.index("NMARK")]) if "NMARK" in keys else 0
    if keys.count("MARKER_ELEMS") + halos < markers:
        raise ValueError(f"it is cut short: it lacks some of its {markers} markers.")
    mesh = gathered(x, parts)
    if halos:
        warn(
            f"{path.name} has SEND_RECEIVE markers, so it has a halo of cells that repeat others. "
            "They are read as part of the domain, which is longer than one period by that layer."
        )
    facet_dim = dimension(mesh.blocks[0]) - 1
    mesh.names = {name: (facet_dim, tag) for name, tag in tags.items() if tag in mesh.facet_groups}
    return mesh


def _lines(key: str, value: bytes, body: bytes, dtype: type, least: int) -> tuple[NDArray, ...]:
    """The numbers of a section, and the start and the length of each of its lines."""
    characters = np.frombuffer(body, np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    starts = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    sizes = np.diff(starts, append=len(words))
    starts, sizes = starts[sizes > 0], sizes[sizes > 0]
    table, count = numbers(body, dtype), int(value.split()[0])
    if len(starts) != count or len(table) != len(words) or (sizes < least).any():
        raise ValueError(f"its section {key} should have {count} whole lines, and does not.")
    return table, starts, sizes


def _cells(key: str, value: bytes, body: bytes, tag: int | None) -> list[Part]:
    table, starts, lengths = _lines(key, value, body, np.int64, 2)
    types = table[starts]
    kinds, which = np.unique(types, return_inverse=True)
    sizes = np.array([FIXED.get(kind, ("", 1))[1] for kind in kinds], dtype=np.int64)[which]
    if (short := lengths <= sizes).any():
        raise ValueError(f"its element {short.argmax()} of {key} lacks some of its nodes.")
    blocks = vtk_blocks(types, table, starts + 1, sizes)
    return [Part(block, at, None if tag is None else np.full(len(at), tag)) for block, at in blocks]
