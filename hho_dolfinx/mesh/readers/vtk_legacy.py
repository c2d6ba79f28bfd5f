"""Legacy VTK files, through VTK's own reader."""

import re
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.installation import remedy
from ..build.raw import RawMesh
from .damage import damage_reported
from .gathering import Part, gathered, record_starts
from .limits import check_count
from .text import normalised, numbers
from .vtk_cells import POLYHEDRON
from .vtk_grid import grid_parts, tag_name

_OLDEST = (9, 4)  # which changed how polyhedra are held
_COUNTED = rb"POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|CELL_DATA|POINT_DATA|DIMENSIONS"


@damage_reported("a legacy VTK file")
def read_vtk(path: Path) -> RawMesh:
    """The mesh, with groups from the first integer cell data."""
    reader, content = _vtk("IOLegacy").vtkDataSetReader(), path.read_bytes()
    if not (is_binary := bool(re.search(rb"(?i)\nBINARY\s", content[:1024]))):
        content = normalised(content).lstrip() + b"\n"
    if not content.lower().startswith(b"# vtk datafile"):
        raise ValueError("it is not a legacy VTK file: it has no header.")
    for keyword, counts in re.findall(rb"(?i)\n[ \t]*(" + _COUNTED + rb")((?: +\d+)+)", content):
        sizes = [int(count) for count in counts.split()]
        total = np.prod(sizes, dtype=object) if keyword.upper() == b"DIMENSIONS" else max(sizes)
        check_count(total, max(len(content), 10**6), keyword.decode())
    _check_cells(content, is_binary)
    reader.ReadAllScalarsOn()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(content)
        reader.SetFileName(str(Path(folder, path.name)))
        if complaint := _complaint(reader):
            raise ValueError(f"it is cut short or damaged. VTK says: {complaint}")
    grid = _unstructured(reader.GetOutput())
    x, data = _values(grid.GetPoints().GetData()), grid.GetCellData()
    arrays = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    values = {name: _values(array) for name, array in arrays.items() if array is not None}
    name = tag_name(name for name, v in values.items() if v.ndim == 1 and v.dtype.kind in "iu")
    parts = _parts(grid, np.arange(len(x)))
    mesh = gathered(x, [p._replace(tags=values[name][p.labels]) if name else p for p in parts])
    mesh.is_faceted = True
    return mesh


def _check_cells(content: bytes, is_binary: bool) -> None:
    """VTK believes the counts within lists of cells, and allocates what they say."""

    def integers(keyword: bytes) -> NDArray:
        found = re.search(rb"(?i)\n[ \t]*" + keyword + rb" ([^\n]*)\n", content)
        if found is None:
            return np.zeros(0, np.int64)
        if not is_binary:
            return numbers(re.split(rb"[A-Za-z]", content[found.end() :], maxsplit=1)[0], np.int64)
        dtype = np.dtype(">i8" if b"int64" in found[1] else ">i4")
        return np.frombuffer(
            content, dtype, (len(content) - found.end()) // dtype.itemsize, found.end()
        )

    types = re.search(rb"(?i)\n[ \t]*CELL_TYPES +(\d+)", content)
    cells = re.search(rb"(?i)\n[ \t]*CELLS +(\d+) +(\d+)", content)
    if not cells:
        return
    count, size = int(cells[1]), int(cells[2])
    if len(offsets := integers(b"OFFSETS")[:count]):  # since version 5
        stream, starts, ends = integers(b"CONNECTIVITY")[:size], offsets[:-1], offsets[1:]
        count -= 1
    else:
        stream = integers(b"CELLS")[:size].astype(np.int64)
        starts = record_starts(stream + 1) + 1
        ends = starts + stream[starts - 1]
    kinds = integers(b"CELL_TYPES")[: int(types[1]) if types else 0]
    if not len(starts) == len(kinds) == count or (ends <= starts).any() or (ends > size).any():
        raise ValueError(f"it is cut short or damaged: it lacks some of its {count} cells.")
    is_polyhedron = kinds == POLYHEDRON
    for start, end in zip(starts[is_polyhedron], ends[is_polyhedron], strict=True):
        count, *faces = stream[start:end].tolist()
        place = 0
        while 0 <= place < len(faces) and faces[place] > 0:
            place, count = place + faces[place] + 1, count - 1
        if count or place != len(faces):
            raise ValueError("its polyhedra do not have the faces that they announce.")


def _vtk(module: str) -> Any:
    try:
        version = import_module("vtkmodules.vtkCommonCore").vtkVersion
        if (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) < _OLDEST:
            raise ImportError(f"this is {version.GetVTKVersion()}")
        return import_module(f"vtkmodules.vtk{module}")
    except ImportError as error:
        advice = remedy("vtk", "", "Run `pip install --upgrade vtk`.")
        raise ImportError(
            f"Reading .vtk files needs VTK 9.4 or newer ({error}). {advice}"
        ) from error


def _complaint(reader: Any) -> str:
    """Read, and return VTK's first message. It raises no errors."""
    core = _vtk("CommonCore")
    previous, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    is_shown = core.vtkObject.GetGlobalWarningDisplay()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkObject.SetGlobalWarningDisplay(True)
    try:
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(previous)
        core.vtkObject.SetGlobalWarningDisplay(is_shown)
    output = window.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    found = re.search(r"(?:ERROR|Warning): In .*\n(?:\w+ \(\w+\): )?(.*)", text)
    return found[1][:200] if found else ""


def _unstructured(data: Any) -> Any:
    if data is None or not data.GetNumberOfCells() or not data.GetNumberOfPoints():
        raise ValueError("it is cut short, or has a grid with no cells.")
    if data.IsA("vtkUnstructuredGrid"):
        return data
    converter = _vtk("FiltersCore").vtkAppendFilter()
    if not data.IsA("vtkPointSet"):
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(data)
    converter.Update()
    return converter.GetOutput()


def _values(array: Any) -> NDArray:
    return np.array(import_module("vtkmodules.util.numpy_support").vtk_to_numpy(array))


def _parts(grid: Any, node_numbers: NDArray) -> list[Part]:
    count = grid.GetNumberOfCells()
    cells = {"types": np.fromiter(map(grid.GetCellType, range(count)), np.int64, count)}
    for lists, offsets, entries in (
        (grid.GetCells(), "offsets", "connectivity"),
        (grid.GetPolyhedronFaces(), "face_offsets", "face_connectivity"),
        (grid.GetPolyhedronFaceLocations(), "polyhedron_offsets", "polyhedron_to_faces"),
    ):
        if lists is not None:
            cells[offsets] = _values(lists.GetOffsetsArray())[1:].astype(np.int64)
            cells[entries] = _values(lists.GetConnectivityArray()).astype(np.int64)
    return grid_parts(cells, node_numbers, np.arange(count))
