"""OpenFOAM's polyMesh.

VTK's reader rounds the points to single precision, and does not tell the types of patches.
"""

import re
from pathlib import Path

import numpy as np

from ...common.notices import warn
from ..build.loops import Loops
from ..build.raw import RawMesh
from .baffles import parted
from .damage import damage_reported
from .faces import NO_CELL, FaceMesh, with_cells
from .foam_file import FoamFile
from .foam_planes import flattened


@damage_reported("an OpenFOAM mesh")
def read_foam(path: Path) -> RawMesh:
    """The mesh of a case, of its ``.foam`` file or of a ``polyMesh`` folder."""
    folder = _mesh_folder(path if path.is_dir() else path.parent)
    x, (nodes, sizes) = _file(folder, "points").points(), _file(folder, "faces").faces()
    count = len(sizes)
    owners, inner = (_file(folder, name).labels(count) for name in ("owner", "neighbour"))
    if len(owners) != count or len(inner) > count:
        raise ValueError(f"its files owner and neighbour do not belong to its {count} faces.")
    neighbours = np.r_[inner, np.full(count - len(inner), NO_CELL)]
    patches, types = {}, {}
    for name, entries in _file(folder, "boundary").patches().items():
        start, size = int(entries["startFace"]), int(entries["nFaces"])
        if not 0 <= start <= start + size <= count:
            raise ValueError(f"its patch {name} has faces beyond the {count} of the mesh.")
        patches[name], types[name] = np.arange(start, start + size), entries["type"]
    zones = dict(_file(folder, "cellZones").zones(count)) if _find(folder, "cellZones") else {}
    last = max(owners.max(initial=0), neighbours.max(initial=0))
    for name in [name for name, at in zones.items() if ((at < 0) | (at > last)).any()]:
        warn(f"The cell zone {name} is left out, for it has cells that the mesh does not have.")
        del zones[name]
    mesh = FaceMesh(x, Loops(nodes, sizes, owners), neighbours, patches, zones)
    return with_cells(parted(flattened(mesh, types)))


def _find(folder: Path, name: str) -> Path | None:
    return next(filter(Path.is_file, (folder / name, folder / f"{name}.gz")), None)


def _file(folder: Path, name: str) -> FoamFile:
    if (path := _find(folder, name)) is None:
        raise ValueError(f"its folder {folder.name} lacks the file {name}.")
    return FoamFile(path)


def _mesh_folder(case: Path) -> Path:
    for folder in (case / "constant/polyMesh", case / "polyMesh", case):
        if any(_find(folder, name) for name in ("points", "faces", "owner")):
            times = [p.parent for p in sorted(case.glob("*/polyMesh/faces*"))]
            if later := [p for p in times if re.fullmatch(r"[-+.e\d]+", p.parent.name)]:
                warn(f"The mesh in {folder} is read. To read another, name it: {later[-1]}")
            return folder
    if regions := sorted(case.glob("constant/*/polyMesh")):
        names = ", ".join(str(region.parent.relative_to(case)) for region in regions)
        raise ValueError(f"it has a mesh for each region. Name one of {names}.")
    if any(case.glob("processor*")):
        raise ValueError("it has only a decomposed mesh. Run reconstructParMesh -constant first.")
    raise ValueError(
        "it is a folder with neither OpenFOAM's polyMesh nor SimVascular's mesh-surfaces. "
        "In an OpenFOAM case, run blockMesh or another mesher first."
    )
