"""Values at the quadrature points of some facets, as a table or as a surface for ParaView."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from ..common.collective import shared_errors
from . import pvtu
from .atomic import replacing
from .tables import column_names, header

_VTK_TYPES = {2: 3, 3: 5, 4: 9}  # by the number of corners


class Patches(NamedTuple):
    """How facets are drawn: in so many pieces along an edge, with a map to any reference points."""

    facet_type: basix.CellType
    pieces: int
    interpolation: Callable[[NDArray], NDArray]


def write_points(comm: MPI.Comm, path: Path, columns: dict[str, NDArray], patches: Patches) -> None:
    """Write on rank 0. The first column has the positions. Collective."""
    if path.suffix not in (".csv", ".vtu"):
        raise ValueError(f"Cannot write {path}: its name must end in .csv or .vtu.")
    with shared_errors(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write_table(path, columns) if path.suffix == ".csv" else _write_grid(
                path, columns, patches
            )


def _write_table(path: Path, columns: dict[str, NDArray]) -> None:
    names = []
    for name, values in columns.items():
        size = values.shape[1] if values.ndim == 2 else None
        names += list("xyz"[:size]) if name == "points" else column_names(name, size)
    rows = np.column_stack(list(columns.values()))
    with replacing(path) as partial:
        np.savetxt(partial, rows, "%.17g", ",", header=header(names), comments="", encoding="utf-8")


def _lattice(facet_type: basix.CellType, n: int) -> tuple[NDArray, NDArray]:
    """Reference points, and the corners of the pieces between them."""
    if facet_type == basix.CellType.interval:
        return np.linspace(0, 1, n + 1)[:, None], np.arange(n)[:, None] + [0, 1]
    grid = np.indices((n + 1, n + 1)).reshape(2, -1).T
    squares = np.flatnonzero((grid < n).all(axis=1))[:, None] + [0, n + 1, n + 2, 1]
    if facet_type == basix.CellType.quadrilateral:
        return grid / n, squares
    is_inside = grid.sum(axis=1) <= n
    triangles: NDArray = np.vstack([squares[:, [0, 1, 3]], squares[:, 1:]])
    return grid[is_inside] / n, (np.cumsum(is_inside) - 1)[
        triangles[is_inside[triangles].all(axis=1)]
    ]


def _write_grid(path: Path, columns: dict[str, NDArray], patches: Patches) -> None:
    at, corners = _lattice(patches.facet_type, patches.pieces)
    to_lattice = patches.interpolation(at)
    count = len(columns["points"]) // to_lattice.shape[1]
    cells = (len(at) * np.arange(count)[:, None, None] + corners).reshape(-1, corners.shape[1])
    root = ElementTree.Element("VTKFile", type="UnstructuredGrid", version="1.0")
    sizes = {"NumberOfPoints": str(count * len(at)), "NumberOfCells": str(len(cells))}
    piece = ElementTree.SubElement(ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    groups = {
        name: ElementTree.SubElement(piece, name) for name in ("Points", "Cells", "PointData")
    }

    def store(group: str, name: str, values: NDArray) -> None:
        kind = "Float64" if values.dtype.kind == "f" else "Int64"
        array = ElementTree.SubElement(
            groups[group], "DataArray", type=kind, Name=name, format="ascii"
        )
        if values.ndim == 2:
            values = np.pad(values, ((0, 0), (0, int(values.shape[1] == 2))))
            array.set("NumberOfComponents", str(values.shape[1]))
        array.text = " ".join(map(str, values.ravel().tolist()))

    for name, values in columns.items():
        if name != "weights":
            drawn = to_lattice @ values.reshape(count, to_lattice.shape[1], -1)
            store(
                "Points" if name == "points" else "PointData",
                name,
                drawn.reshape(-1, *values.shape[1:]),
            )
    store("Cells", "connectivity", cells.ravel())
    store("Cells", "offsets", cells.shape[1] * np.arange(1, len(cells) + 1))
    store("Cells", "types", np.full(len(cells), _VTK_TYPES[cells.shape[1]]))
    pvtu.replace(path, root)
