"""The XML format of legacy DOLFIN."""

from array import array
from operator import itemgetter
from pathlib import Path
from xml.parsers.expat import ParserCreate

import numpy as np
from numpy.typing import NDArray

from ..build.raw import Block, RawMesh
from .damage import damage_reported
from .gathering import grouped
from .limits import unpacked
from .ordering import row_numbers
from .text import decoded

_CELLS = {"triangle": 3, "tetrahedron": 4}
_FIELDS = {
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "value": ("cell_index", "local_entity", "value"),
    "entity": ("index", "value"),
}
_MARKERS = ("mesh_value_collection", "mesh_function", "meshfunction")
# DOLFIN marks with the largest number of a type what has no marker. The last two are rounded.
_UNMARKED = (2**31 - 1, 2**32 - 1, 2**63, 2**64)


@damage_reported("a DOLFIN mesh")
def read_dolfin(path: Path) -> RawMesh:
    """The mesh, with the markers in it, or those that ``dolfin-convert`` leaves beside it."""
    file = _File(path)
    if file.shape not in _CELLS:
        raise ValueError("it holds no DOLFIN mesh of triangles or tetrahedra.")
    x, cells = file.by_index("vertices"), file.by_index("cells").astype(np.int64)
    mesh, dim = RawMesh(x, [Block(file.shape, cells)]), _CELLS[file.shape] - 1
    markers = file.markers
    stem = path.name[: path.name.lower().rfind(".xml")]
    for kind in ("facet", "physical"):
        beside = (path.with_name(f"{stem}_{kind}_region.xml{end}") for end in ("", ".gz"))
        if other := next(filter(Path.is_file, beside), None):
            try:
                markers |= _File(other).markers
            except ValueError as error:
                raise ValueError(f"its markers in {other.name} cannot be read: {error}") from error
    for of_dim in markers.keys() & {dim - 1, dim}:
        table = markers[of_dim].rows()
        places, tags = table[:, :-1].astype(np.int64), table[:, -1]
        if places.shape[1] == 2 and ((places < 0) | (places >= cells.shape)).any():
            raise ValueError("its markers refer to cells or facets that it does not have.")
        groups = {t: at for t, at in grouped(tags).items() if t not in _UNMARKED}
        if of_dim == dim:
            if places.shape[1] == 1:
                _check_count(places, len(cells), "cells")
            mesh.cell_groups = {tag: places[at, 0] for tag, at in groups.items()}
        elif groups:
            facets = _marked_facets(cells, places, tags)
            mesh.facet_groups = {tag: [facets[at]] for tag, at in groups.items()}
    return mesh


class _Table:
    def __init__(self, attributes: dict[str, str]) -> None:
        self.size, self.width, self.values = int(attributes.get("size", -1)), 2, array("d")

    def rows(self) -> NDArray:
        rows = np.array(self.values).reshape(-1, self.width)
        if self.size not in (-1, len(rows)):
            raise ValueError(f"it announces {self.size} entries in a list that has {len(rows)}.")
        return rows


class _File:
    """The tables of a file. They are streamed, since a tree takes a kilobyte for each cell."""

    @damage_reported("DOLFIN XML")
    def __init__(self, path: Path) -> None:
        self.shape = ""
        self.markers: dict[int, _Table] = {}
        self._tables: dict[str, _Table] = {}
        self._table, self._in_data = _Table({}), False
        self._fields = {name: itemgetter(*fields) for name, fields in _FIELDS.items()}
        parser = ParserCreate()
        parser.StartElementHandler = self._start
        parser.Parse(decoded(unpacked(path)).lstrip(), True)

    def by_index(self, name: str) -> NDArray:
        rows = self._tables[name].rows()
        _check_count(rows[:, 0], len(rows), name)
        return rows[np.argsort(rows[:, 0], kind="stable"), 1:]

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if name in self._fields:
            row = self._fields[name](attributes)
            self._table.values.extend(map(float, row))
            self._table.width = len(row)
        elif name == "mesh":
            self.shape = attributes["celltype"]
            self._fields["vertex"] = itemgetter("index", *"xyz"[: int(attributes["dim"])])
        elif name in ("vertices", "cells"):
            self._table = self._tables[name] = _Table(attributes)
        elif name in ("data", "domains"):  # functions in <data> are not markers
            self._table, self._in_data = _Table({}), name == "data"
        elif name in _MARKERS and "dim" in attributes and not self._in_data:
            self._table = self.markers[int(attributes["dim"])] = _Table(attributes)


def _check_count(indices: NDArray, count: int, what: str) -> None:
    if not np.array_equal(np.sort(indices.ravel()), np.arange(count)):
        raise ValueError(f"its indices do not number its {count} {what} once each.")


def _marked_facets(cells: NDArray, places: NDArray, tags: NDArray) -> NDArray:
    """The vertices of facets that are given by cell and side, or by DOLFIN's own numbers."""
    # DOLFIN sorts the vertices of each cell. Facet i is then opposite vertex i.
    width = cells.shape[1]
    facets = np.sort(cells)[:, [np.delete(np.arange(width), i) for i in range(width)]]
    if places.shape[1] == 2:
        return facets[places[:, 0], places[:, 1]]
    facets = facets.reshape(-1, width - 1)
    first = np.unique(row_numbers(facets), return_index=True)[1]
    _check_count(places, len(first), "facets")

    def scatter(rows: NDArray) -> int:
        return row_numbers(np.column_stack([rows.ravel(), tags.repeat(width - 1)])).max()

    # Later versions number the facets by their vertices, and earlier ones as they meet them. The
    # file does not tell which, but the wrong way scatters each group over many more vertices.
    return min((facets[order[places[:, 0]]] for order in (first, np.sort(first))), key=scatter)
