"""The text format of Medit, as Mmg, FreeFEM and TetGen write it.

Gmsh's reader goes by lines, where the format goes by words.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..build.raw import RawMesh
from .damage import damage_reported
from .gathering import Part, gathered
from .ordering import ordered
from .text import normalised, numbers

_CELLS = {
    "Edges": ("interval", 2),
    "EdgesP2": ("interval", 3),
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle", 6),
    "Quadrilaterals": ("quadrilateral", 4),
    "QuadrilateralsQ2": ("quadrilateral", 9),
    "Tetrahedra": ("tetrahedron", 4),
    "TetrahedraP2": ("tetrahedron", 10),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("prism", 6),
    "Pentahedra": ("prism", 6),
    "Hexahedra": ("hexahedron", 8),
}
_HIGHER_ORDER = re.compile(r"(Tri|Quad|Tet|Pyr|Pri|Hex)[a-z]+[PQ]\d(Ordering)?")


@damage_reported("a Medit mesh")
def read_medit(path: Path) -> RawMesh:
    """The mesh, with the references of its cells and facets as tags."""
    text = re.sub(rb'#.*|"[^"\n]*"', b"", normalised(path.read_bytes()))
    _, *fields = re.split(rb"\s([A-Za-z]\w+)", b" " + text)
    sections = dict(zip(map(bytes.decode, fields[::2]), fields[1::2], strict=True))
    if "MeshVersionFormatted" not in sections:
        raise ValueError("it is not a Medit mesh: it has no MeshVersionFormatted.")
    if "End" not in sections:
        raise ValueError("it is cut short: it has no End.")
    for key in sections:
        if key not in _CELLS and _HIGHER_ORDER.fullmatch(key):
            raise ValueError(f"it has unsupported cells ({key}).")
    x = _table(sections, "Vertices", int(sections["Dimension"]), float)[:, :-1]
    parts = []
    for key in (key for key in sections if key in _CELLS):
        shape, size = _CELLS[key]
        rows = _table(sections, key, size, np.int64)
        parts.append(Part(ordered(shape, rows[:, :-1] - 1), 1 + np.arange(len(rows)), rows[:, -1]))
    return gathered(x, parts)


def _table(sections: dict[str, bytes], key: str, width: int, dtype: type) -> NDArray:
    """The rows of a section, each of which ends in a reference."""
    values = numbers(sections[key], dtype)
    if len(values) != 1 + int(values[0]) * (width + 1):
        raise ValueError(f"its section {key} does not have the {values[0]:.0f} rows it declares.")
    return values[1:].reshape(-1, width + 1)
