"""CGNS, with structured and unstructured zones.

VTK's reader drops the boundary conditions that have a type, such as BCWall, and no family.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.hanging import facets_of
from ..build.keys import find, multiplicity
from ..build.loops import Loops
from ..build.raw import Block, Polyhedra, RawMesh
from ..build.sharing import first_copies, renumbered
from ..build.standard import Standard
from .cgns_tree import Node, open_cgns
from .damage import damage_reported
from .gathering import Part, gathered, grouped, joined, name_groups, record_starts, rows_by_size
from .ordering import VTK_NODES, dimension, ordered, vertices

_NODES = VTK_NODES | {
    "prism": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 0123 0154 1265 2376 3047 4567 01234567",
}
# The shape and the number of nodes of each element type.
_TYPES = {
    code: (shape, size)
    for shape, sizes in {
        "point": {2: 1},
        "interval": {3: 2, 4: 3},
        "triangle": {5: 3, 6: 6},
        "quadrilateral": {7: 4, 8: 8, 9: 9},
        "tetrahedron": {10: 4, 11: 10},
        "pyramid": {12: 5, 21: 13, 13: 14},
        "prism": {14: 6, 15: 15, 16: 18},
        "hexahedron": {17: 8, 18: 20, 19: 27},
    }.items()
    for code, size in sizes.items()
}
_MIXED, _NGON, _NFACE = 20, 22, 23


@damage_reported("a CGNS file")
def read_cgns(path: Path) -> RawMesh:
    """The zones of the first base as one mesh, with its boundary conditions and zones by name."""
    with open_cgns(path) as root:
        bases = [base for base in root.all("CGNSBase_t") if base.all("Zone_t")]
        if not bases:
            raise ValueError("it has no zones.")
        if len(bases) > 1:
            warn(f"{path.name} has several bases. Only {bases[0].name!r} is read.")
        zones = [_Zone(node, int(bases[0].values()[0])) for node in bases[0].all("Zone_t")]
    parts: list[Part] = []
    facets: dict[str, list[NDArray]] = defaultdict(list)
    cells: dict[str, list[NDArray]] = defaultdict(list)
    first_node = first_cell = 0
    for zone in zones:
        for block, labels, _ in zone.cells:
            nodes = np.where(block.nodes < 0, block.nodes, block.nodes + first_node)
            parts.append(Part(replace(block, nodes=nodes), labels))
        for name, arrays in zone.facet_groups.items():
            facets[name] += [rows + first_node for rows in arrays]
        for name, members in zone.cell_groups.items():
            cells[name].append(members + first_cell)
        first_node += len(zone.x)
        first_cell += sum(len(part.block) for part in zone.cells)
    mesh = gathered(np.vstack([zone.x for zone in zones]), parts)
    mesh.is_faceted = True
    name_groups(mesh, facets, {name: np.concatenate(own) for name, own in cells.items()})
    # Zones have their own copies of the points between them, and so has the cut of an O-grid.
    if len(zones) > 1 or zones[0].grid is not None:
        return renumbered(mesh, first_copies(mesh.x))
    return mesh


class _Zone:
    """The cells and groups of one zone, in its own numbers. A structured one has a ``grid``."""

    def __init__(self, node: Node, dim: int) -> None:
        axes = node.all("GridCoordinates_t")[0].arrays()
        if "CoordinateX" not in axes:
            raise ValueError("its coordinates are not Cartesian. Convert them.")
        self.x = np.column_stack([axes[key] for a in "XYZ" if (key := f"Coordinate{a}") in axes])
        self._dim, self.grid = dim, None
        if node.text("ZoneType_t") == "Structured":
            self.grid = np.arange(len(self.x)).reshape(node.values()[:dim], order="F")
            block = Block("hexahedron" if dim == 3 else "quadrilateral", _boxes(self.grid))
            sections = {node.name: [Part(block, 1 + np.arange(len(block)))]}
        else:
            sections = _sections(node.all("Elements_t"), len(self.x))
        self._parts = [part for own in sections.values() for part in own]
        self.cells = [part for part in self._parts if dimension(part.block) == dim]
        if not self.cells:
            raise ValueError(f"its zone {node.name} has no {dim}D elements, or no NFACE_n section.")
        labels = np.concatenate([part.labels for part in self.cells])
        numbers = {name: np.concatenate([p.labels for p in own]) for name, own in sections.items()}
        members = {name: np.flatnonzero(np.isin(labels, own)) for name, own in numbers.items()}
        self.cell_groups = dict.fromkeys(_names(node), np.arange(len(labels)))
        self.cell_groups |= {name: own for name, own in members.items() if len(own) < len(labels)}
        self.facet_groups: dict[str, list[NDArray]] = defaultdict(list)
        for condition in (bc for own in node.all("ZoneBC_t") for bc in own.all("BC_t")):
            for name in _names(condition):
                self.facet_groups[name] += self._facets(condition)
        if not self.facet_groups:  # as in SU2, the sections are then the boundaries
            self.facet_groups = {name: self._elements(own) for name, own in numbers.items()}

    def _facets(self, condition: Node) -> list[NDArray]:
        arrays, location = condition.arrays(), condition.text("GridLocation_t") or "Vertex"
        span = arrays.get("PointRange", arrays.get("ElementRange"))
        by_vertex = location == "Vertex" and not arrays.keys() & {"ElementRange", "ElementList"}
        if self.grid is not None:
            if span is None or not (by_vertex or location[0] in "IJK"):
                raise ValueError(f"its condition {condition.name} is not a range of vertices.")
            low, high = np.sort(span.reshape(2, -1), axis=0)
            if not by_vertex:
                high += np.arange(self._dim) != "IJK".index(location[0])
            face = self.grid[tuple(map(slice, low - 1, high))].squeeze()
            return [_boxes(face)] if face.ndim == self._dim - 1 else []
        if span is None:
            members = arrays["PointList" if "PointList" in arrays else "ElementList"]
        else:
            last = max(len(self.x), *(part.labels.max() for part in self._parts))
            members = np.arange(max(span.min(), 1), min(span.max(), last) + 1)
        if not by_vertex:
            return self._elements(members)
        sides = facets_of(Loops.joined([_faces(part.block) for part in self.cells]), self._dim)
        is_inside = np.logical_and.reduceat(np.isin(sides.nodes, members - 1), sides.starts)
        return [rows for _, rows in sides[is_inside & (multiplicity(sides.keys) == 1)].by_size()]

    def _elements(self, members: NDArray) -> list[NDArray]:
        return [
            vertices(block)[np.isin(labels, members)]
            for block, labels, _ in self._parts
            if isinstance(block, Block) and dimension(block) == self._dim - 1
        ]


def _names(node: Node) -> list[str]:
    """Its own, and that of its family."""
    family = node.text("FamilyName_t")
    return [node.name] if family in ("", "Unspecified", node.name) else [node.name, family]


def _boxes(grid: NDArray) -> NDArray:
    """The cells of an array of nodes, with their vertices in Basix's order."""
    ends = product((slice(-1), slice(1, None)), repeat=grid.ndim)
    return np.column_stack([grid[end[::-1]].ravel(order="F") for end in ends])


def _faces(block: Block | Polyhedra) -> Loops:
    cells = np.arange(len(block))
    if isinstance(block, Polyhedra):
        return Loops(block.nodes, block.face_sizes, cells.repeat(block.cell_sizes))
    if block.shape == "polygon":
        return Loops.of(block.nodes, cells)
    return Standard(block.shape, block.order, block.nodes, cells).loops()


def _sections(nodes: list[Node], num_nodes: int) -> dict[str, list[Part]]:
    """The elements of each section that has any, labelled by their numbers."""
    sections: dict[str, list[Part]] = defaultdict(list)
    polygons: list[Loops] = []
    for node in sorted(nodes, key=lambda node: node.values()[0] == _NFACE):
        code, arrays = int(node.values()[0]), node.arrays()
        stream = arrays["ElementConnectivity"].astype(np.int64)
        codes, starts, sizes = _records(code, stream, arrays.get("ElementStartOffset"))
        first, last = arrays["ElementRange"].tolist()
        if len(starts) != last - first + 1:
            raise ValueError(f"its section {node.name} lacks some of the elements it declares.")
        labels = first + np.arange(len(starts))
        if code == _NFACE:
            known = Loops.joined(polygons)
            if ((at := find(abs(joined(stream, starts, sizes)), known.cells)) < 0).any():
                raise ValueError("its polyhedra refer to faces that it does not have.")
            sections[node.name] = [Part(Polyhedra(known[at].nodes, known.sizes[at], sizes), labels)]
            continue
        if code == _NGON:
            polygons.append(Loops(joined(stream, starts, sizes) - 1, sizes, labels))
        for which, block in _blocks(codes, stream - 1, starts, sizes):
            if block.nodes.max() >= num_nodes:
                raise ValueError("its cells refer to nodes that it does not have.")
            sections[node.name].append(Part(block, labels[which]))
    return sections


def _records(code: int, stream: NDArray, offsets: NDArray | None) -> tuple[NDArray, ...]:
    """The type of each element, and the start and the length of its list."""
    if code in (_NGON, _NFACE):
        if offsets is None:  # before version 4, each list follows its length
            starts = record_starts(stream + 1) + 1
            return np.full(len(starts), code), starts, stream[starts - 1]
        return np.full(len(offsets) - 1, code), offsets[:-1], np.diff(offsets)
    widths = np.array([_TYPES.get(kind, ("", 0))[1] for kind in range(_NFACE + 1)])
    if code == _MIXED:
        starts = record_starts(1 + widths.take(stream, mode="clip")) + 1
        codes = stream[starts - 1]
    else:
        starts = np.arange(0, len(stream), _TYPES.get(code, ("", 1))[1])
        codes = np.full(len(starts), code)
    if len(unknown := codes[widths.take(codes, mode="clip") == 0]):
        raise ValueError(f"it has unsupported cells (CGNS type {unknown[0]}).")
    return codes, starts, widths[codes]


def _blocks(
    codes: NDArray, nodes: NDArray, starts: NDArray, sizes: NDArray
) -> Iterator[tuple[NDArray, Block]]:
    for code, at in grouped(codes).items():
        for which, rows in rows_by_size(nodes, starts[at], sizes[at]):
            yield at[which], ordered("polygon" if code == _NGON else _TYPES[code][0], rows, _NODES)
