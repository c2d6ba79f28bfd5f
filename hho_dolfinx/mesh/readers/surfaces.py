"""A volume with a file for each named surface, as SimVascular and foamToVTK write them."""

from pathlib import Path
from xml.etree.ElementTree import fromstring

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.keys import find, keys_of, multiplicity
from ..build.raw import RawMesh
from .damage import damage_reported
from .gathering import SAME_POINT, name_groups, rows_by_size
from .text import decoded
from .vtu import XMLFile, read_vtu

SURFACES = "mesh-surfaces"
_NODE_IDS = "PointData/DataArray[@Name='GlobalNodeID']"


@damage_reported("a SimVascular mesh")
def read_simvascular(folder: Path) -> RawMesh:
    """The mesh of a ``mesh-complete`` folder, with a group for each file of its surfaces."""
    volumes = sorted(folder.glob("*.mesh.vtu")) or sorted(folder.glob("*.vtu"))
    if len(volumes) != 1:
        raise ValueError(f"it should hold one .mesh.vtu file, and has {len(volumes)}.")
    file = XMLFile(volumes[0].read_bytes())
    item = file.root.find(f"UnstructuredGrid/Piece/{_NODE_IDS}")
    mesh, ids = read_vtu(volumes[0]), None if item is None else file.values(item)
    files = sorted((folder / SURFACES).glob("*.vtp"))
    return name_groups(mesh, {path.stem: _facets(path, mesh.x, ids) for path in files}, {})


@damage_reported("a VTK multiblock file")
def read_vtm(path: Path) -> RawMesh:
    """Its one unstructured grid, with a group for each of its surfaces."""
    items = fromstring(decoded(path.read_bytes()).lstrip()).findall(".//DataSet[@file]")
    files = {path.parent / item.attrib["file"]: item.get("name") for item in items}
    if missing := [file for file in files if not file.is_file()]:
        raise ValueError(f"its file {missing[0]} is missing.")
    volumes = [file for file in files if file.suffix == ".vtu"]
    if len(volumes) != 1:
        raise ValueError(f"it should name one .vtu file, and names {len(volumes)}.")
    mesh = read_vtu(volumes[0])
    mesh.is_faceted = True
    surfaces = {name or file.stem: file for file, name in files.items() if file.suffix == ".vtp"}
    facets = {name: _facets(file, mesh.x) for name, file in surfaces.items()}
    keys = [keys_of(rows) for own in facets.values() for rows in own]
    if keys and (multiplicity(np.concatenate(keys)) > 1).any():
        warn(
            f"Some surfaces of {path.name} coincide. If they are baffles, the flow passes through "
            "them, for the volume does not tell their sides apart. Read the OpenFOAM case instead."
        )
    return name_groups(mesh, facets, {})


def _facets(path: Path, x: NDArray, ids: NDArray | None = None) -> list[NDArray]:
    try:
        return _polygons(path, x, ids)
    except ValueError as error:
        raise ValueError(f"its surface {path.name} cannot be read: {error}") from error


@damage_reported("a VTP file")
def _polygons(path: Path, x: NDArray, ids: NDArray | None) -> list[NDArray]:
    """The polygons of a surface, or else its lines, in terms of the nodes of the volume."""
    file, facets = XMLFile(path.read_bytes()), []
    for piece in file.root.findall("PolyData/Piece"):
        kind = "Polys" if int(piece.get("NumberOfPolys", 0)) else "Lines"
        if not int(piece.get(f"NumberOf{kind}", 0)):
            continue
        if ids is not None and piece.find(_NODE_IDS) is not None:
            nodes = find(file.array(piece, _NODE_IDS), ids)
            if (nodes < 0).any():
                raise ValueError("its GlobalNodeID has nodes that the volume does not have.")
        else:
            nodes = _nodes_at(x, file.array(piece, "Points/DataArray").reshape(-1, 3))
        own, ends = (
            file.array(piece, f"{kind}/DataArray[@Name='{name}']")
            for name in ("connectivity", "offsets")
        )
        sizes = np.diff(ends, prepend=0)
        facets += [rows for _, rows in rows_by_size(nodes[own], ends - sizes, sizes)]
    return facets


def _nodes_at(x: NDArray, points: NDArray) -> NDArray:
    """The nodes of a mesh that are at the points of one of its surfaces."""
    from scipy.spatial import KDTree  # slow to import

    distances, nearest = KDTree(x).query(points, k=2)
    if (lost := distances[:, 0] >= SAME_POINT * distances[:, 1]).any():
        raise ValueError(f"its point {points[lost][0].tolist()} is not one vertex of the mesh.")
    return nearest[:, 0]
