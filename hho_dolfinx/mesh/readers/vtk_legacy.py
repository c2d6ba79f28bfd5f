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
from .gathering import Part, gathered
from .limits import check_count
from .text import normalised
from .vtk_grid import grid_parts, tag_name

_OLDEST = (9, 4)  # which changed how polyhedra are held
_COUNTED = rb"POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|CELL_DATA|POINT_DATA|DIMENSIONS"


@damage_reported("a legacy VTK file")
def read_vtk(path: Path) -> RawMesh:
    """The mesh, with groups from the first integer cell data."""
    reader, content = _vtk("IOLegacy").vtkDataSetReader(), path.read_bytes()
    if not re.search(rb"(?i)\nBINARY\s", content[:1024]):
        content = normalised(content).lstrip() + b"\n"
    if not content.lower().startswith(b"# vtk datafile"):
        raise ValueError("it is not a legacy VTK file: it has no header.")
    for keyword, counts in re.findall(rb"(?i)\n[ \t]*(" + _COUNTED + rb")((?: +\d+)+)", content):
        sizes = [int(count) for count in counts.split()]
        total = np.prod(sizes, dtype=object) if keyword.upper() == b"DIMENSIONS" else max(sizes)
        check_count(total, max(len(content), 10**6), keyword.decode())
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
