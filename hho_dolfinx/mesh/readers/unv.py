"""I-DEAS universal files, as Salome writes them. Gmsh's reader loses their groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..build.keys import find
from ..build.raw import Block, RawMesh
from .damage import damage_reported
from .gathering import Part, gathered, grouped, name_groups, record_starts, rows_by_size
from .ordering import VERTICES, VTK_NODES, dimension, ordered, vertices
from .text import normalised, numbers

_NODES, _ELEMENTS = b"2411", b"2412"
# How many numbers each member takes, in each dataset of groups.
_GROUPS = dict.fromkeys((b"2417", b"2429", b"2430", b"2432"), 2)
_GROUPS |= dict.fromkeys((b"2435", b"2452", b"2467", b"2477"), 4)
_ELEMENT_MEMBER = 8
_LAST_BEAM, _LAST_SURFACE, _SOLIDS = 39, 99, [*range(101, 120), 312]
# By dimension and number of nodes. Quadratic cells go round with their middle nodes in between.
_SHAPES = {
    (1, 2): ("interval", "0 1"),
    (1, 3): ("interval", "0 01 1"),
    (2, 3): ("triangle", "0 1 2"),
    (2, 4): ("quadrilateral", "0 1 2 3"),
    (2, 6): ("triangle", "0 01 1 12 2 20"),
    (2, 8): ("quadrilateral", "0 01 1 12 2 23 3 30"),
    (2, 9): ("quadrilateral", "0 01 1 12 2 23 3 30 0123"),
    (3, 4): ("tetrahedron", "0 1 2 3"),
    (3, 5): ("pyramid", "0 1 2 3 4"),
    (3, 6): ("prism", "0 1 2 3 4 5"),
    (3, 8): ("hexahedron", "0 1 2 3 4 5 6 7"),
    (3, 10): ("tetrahedron", "0 01 1 12 2 20 03 13 23 3"),
    (3, 13): ("pyramid", "0 01 1 12 2 23 3 30 04 14 24 34 4"),
    (3, 15): ("prism", "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53"),
    (3, 20): ("hexahedron", "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74"),
}


@damage_reported("an I-DEAS universal file")
def read_unv(path: Path) -> RawMesh:
    """The mesh, with its groups of elements by name."""
    pieces = re.split(rb"(?m)^[ \t]*-1$", normalised(path.read_bytes()))
    if len(pieces) % 2 == 0:
        raise ValueError("it is cut short: its last dataset has no end.")
    datasets = [piece.lstrip().partition(b"\n")[::2] for piece in pieces[1::2]]
    nodes, elements = (b"".join(b for n, b in datasets if n == k) for k in (_NODES, _ELEMENTS))
    if not nodes or not elements:
        raise ValueError("it lacks the dataset 2411 of nodes or 2412 of elements.")
    table = numbers(nodes.translate(bytes.maketrans(b"Dd", b"ee"))).reshape(-1, 7)
    parts = list(_parts(numbers(elements, np.int64), table[:, 0].astype(np.int64)))
    mesh = gathered(table[:, 4:], parts)
    assert mesh.labels is not None
    groups: dict[str, NDArray] = {}
    for number, body in datasets:
        for name, members in _groups(body, _GROUPS[number]) if number in _GROUPS else ():
            groups[name] = np.r_[groups.get(name, members[:0]), members]
    dim = dimension(mesh.blocks[0]) - 1
    sides = [
        (vertices(b), at) for b, at, _ in parts if isinstance(b, Block) and dimension(b) == dim
    ]
    return name_groups(
        mesh,
        {name: [rows[np.isin(at, own)] for rows, at in sides] for name, own in groups.items()},
        {name: np.flatnonzero(np.isin(mesh.labels, own)) for name, own in groups.items()},
    )


def _parts(stream: NDArray, node_labels: NDArray) -> Iterator[Part]:
    # Six numbers, of which the second is the type and the last the size. Beams have three more.
    heads = np.where(np.roll(stream, -1) <= _LAST_BEAM, 9, 6)
    starts = record_starts(heads + np.roll(stream, -5))
    kinds = stream[starts + 1]
    dims = np.select(
        [kinds <= _LAST_BEAM, kinds <= _LAST_SURFACE, np.isin(kinds, _SOLIDS)], [1, 2, 3]
    )
    for dim, chosen in grouped(dims[dims > 0]).items():
        at = starts[dims > 0][chosen]
        for which, rows in rows_by_size(stream, at + heads[at], stream[at + 5]):
            if (dim, width := rows.shape[1]) not in _SHAPES:
                kind = stream[at[which[0]] + 1]
                raise ValueError(f"it has unsupported cells (type {kind} with {width} nodes).")
            shape, given = _SHAPES[dim, width]
            wanted = [*map(str, range(len(VERTICES[shape]))), *VTK_NODES[shape].split()][:width]
            columns = [given.split().index(word) for word in wanted]
            yield Part(ordered(shape, find(rows[:, columns], node_labels)), stream[at[which]])


def _groups(body: bytes, width: int) -> Iterator[tuple[str, NDArray]]:
    """The name and the elements of each group."""
    lines = iter(body.split(b"\n"))
    for line in filter(None, lines):
        count, name = int(line.split()[7]), next(lines, b"").decode().strip()
        words: list[bytes] = []
        while len(words) < count * width:
            if (more := next(lines, None)) is None:
                raise ValueError(f"its group {name} lacks some of its {count} members.")
            words += more.split()
        members = numbers(b" ".join(words), np.int64).reshape(-1, width)
        yield name, members[members[:, 0] == _ELEMENT_MEMBER, 1]
