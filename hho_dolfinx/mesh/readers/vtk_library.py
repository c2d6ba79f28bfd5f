"""Legacy VTK files and CGNS, through VTK's own readers."""

import re
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.installation import remedy
from ...common.notices import warn
from ..build.raw import Block, RawMesh
from ..build.sharing import first_copies
from .damage import damage_reported
from .gathering import Part, gathered, name_groups, nodes_at
from .limits import check_count
from .ordering import dimension, vertices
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
        if complaint := _complaint(reader, "Update", ("ERROR", "Warning")):
            raise ValueError(f"it is cut short or damaged. VTK says: {complaint}")
    grid = _unstructured(reader.GetOutput())
    x, data = _points(grid), grid.GetCellData()
    arrays = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    values = {name: _values(array) for name, array in arrays.items() if array is not None}
    name = tag_name(name for name, v in values.items() if v.ndim == 1 and v.dtype.kind in "iu")
    parts = _parts(grid, np.arange(len(x)))
    mesh = gathered(x, [p._replace(tags=values[name][p.labels]) if name else p for p in parts])
    mesh.is_faceted = True
    return mesh


@damage_reported("a CGNS file")
def read_cgns(path: Path) -> RawMesh:
    """The zones of the first base as one mesh, with its boundary conditions and zones by name."""
    reader = _vtk("IOCGNSReader").vtkCGNSReader()
    reader.SetFileName(str(path))
    reader.SetLoadBndPatch(True)
    complaint = _complaint(reader, "UpdateInformation", ("ERROR",))
    reader.EnableAllFamilies()
    if complaint := complaint or _complaint(reader, "Update", ("ERROR",)):
        raise ValueError(f"it is cut short, damaged or not CGNS. VTK says: {complaint}")
    if reader.GetNumberOfBaseArrays() > 1:
        warn(f"{path.name} has several bases. Only {reader.GetBaseArrayName(0)!r} is read.")
    grids, patches = {}, []
    for _, base in _members(reader.GetOutput()):
        for name, zone in _members(base):
            inside = dict(_members(zone)) or {"Internal": zone}
            grids[name] = _unstructured(inside["Internal"])
            patches += [(name, *patch) for patch in _members(inside.get("Patches"))]
    if not grids:
        raise ValueError("it has no zones.")

    points = {name: _points(grid) for name, grid in grids.items()}
    x = np.vstack(list(points.values()))
    # Zones have their own copies of the points between them, and so have the cuts of O-grids.
    is_whole = len(grids) == 1 and inside["Internal"].IsA("vtkUnstructuredGrid")
    copies = np.arange(len(x)) if is_whole else first_copies(x)
    ends = np.cumsum([len(own) for own in points.values()])
    numbers = dict(zip(grids, np.split(copies, ends[:-1]), strict=True))
    parts, spans, first = [], {}, 1
    for name, grid in grids.items():
        parts += [p._replace(labels=first + p.labels) for p in _parts(grid, numbers[name])]
        spans[name] = first, (first := first + grid.GetNumberOfCells())
    mesh = gathered(x, parts)
    assert mesh.labels is not None
    mesh.is_faceted, dim = True, dimension(mesh.blocks[0])
    facets: dict[str, list[NDArray]] = {}
    for zone, name, patch in patches:
        patch = _unstructured(patch)
        nodes = numbers[zone]
        if not np.array_equal(_points(patch), points[zone]):
            nodes = np.unique(nodes)
            nodes = nodes[nodes_at(x[nodes], _points(patch))]
        for block, _, _ in _parts(patch, nodes):
            if isinstance(block, Block) and dimension(block) == dim - 1:
                facets.setdefault(name, []).append(vertices(block))
    labels = mesh.labels
    cells = {name: np.flatnonzero((a <= labels) & (labels < b)) for name, (a, b) in spans.items()}
    return name_groups(mesh, facets, cells)


def _vtk(module: str) -> Any:
    try:
        version = import_module("vtkmodules.vtkCommonCore").vtkVersion
        if (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) < _OLDEST:
            raise ImportError(f"this is {version.GetVTKVersion()}")
        return import_module(f"vtkmodules.vtk{module}")
    except ImportError as error:
        advice = remedy("vtk", "", "Run `pip install --upgrade vtk`.")
        raise ImportError(f"This format needs VTK 9.4 or newer ({error}). {advice}") from error


def _complaint(reader: Any, step: str, kinds: tuple[str, ...]) -> str:
    """Run a step, and return VTK's first message of some kinds. It raises no errors."""
    core = _vtk("CommonCore")
    previous, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    is_shown = core.vtkObject.GetGlobalWarningDisplay()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkObject.SetGlobalWarningDisplay(True)
    try:
        getattr(reader, step)()
    finally:
        core.vtkOutputWindow.SetInstance(previous)
        core.vtkObject.SetGlobalWarningDisplay(is_shown)
    output = window.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    found = re.search(rf"(?:{'|'.join(kinds)}): In .*\n(?:\w+ \(\w+\): )?(.*)", text)
    return found[1][:200] if found else ""


def _members(blocks: Any) -> Iterator[tuple[str, Any]]:
    if blocks is not None and blocks.IsA("vtkMultiBlockDataSet"):
        for i in range(blocks.GetNumberOfBlocks()):
            if (block := blocks.GetBlock(i)) is not None:
                yield blocks.GetMetaData(i).Get(blocks.NAME()), block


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


def _points(grid: Any) -> NDArray:
    return _values(grid.GetPoints().GetData())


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
