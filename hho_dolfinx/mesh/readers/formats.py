"""The reader of each kind of file."""

from collections.abc import Callable
from pathlib import Path

from ..build.raw import RawMesh
from .cgns import read_cgns
from .dolfin import read_dolfin
from .exodus import read_exodus
from .fluent import is_fluent, read_fluent
from .foam import read_foam
from .med import read_med
from .medit import read_medit
from .msh import is_msh, read_msh
from .su2 import read_su2
from .surfaces import SURFACES, read_simvascular, read_vtm
from .unv import read_unv
from .vtk_legacy import read_vtk
from .vtu import read_vtu
from .xdmf import read_xdmf

READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_msh,
    ".vtu": read_vtu,
    ".vtm": read_vtm,
    ".vtk": read_vtk,
    ".cgns": read_cgns,
    ".su2": read_su2,
    ".med": read_med,
    ".unv": read_unv,
    ".mesh": read_medit,
    **dict.fromkeys((".foam", ".openfoam"), read_foam),
    **dict.fromkeys((".cas", ".cas.gz", ".msh.gz"), read_fluent),
    **dict.fromkeys((".g", ".e", ".exo", ".ex2", ".gen"), read_exodus),
    **dict.fromkeys((".xml", ".xml.gz"), read_dolfin),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
}


def read(path: Path, *tag_files: Path) -> RawMesh:
    """The mesh in a file or a folder."""
    for file in (path, *tag_files):
        if not file.exists():
            raise FileNotFoundError(f"There is no mesh file {file}.")
    name = path.name.lower()
    if name.endswith((".xdmf", ".xmf")):
        return read_xdmf(path, *tag_files)
    if tag_files:
        raise ValueError("facet_tags= goes with an XDMF mesh only.")
    if path.is_dir():
        return read_simvascular(path) if (path / SURFACES).is_dir() else read_foam(path)
    if is_msh(path):
        return read_msh(path)
    if name.endswith(".msh") and is_fluent(path):
        return read_fluent(path)
    if name.endswith((".cas.h5", ".msh.h5")):
        raise ValueError("it is in Fluent's HDF5 format. Write it as a legacy .cas or .msh file.")
    for suffix, reader in READERS.items():
        if name.endswith(suffix):
            return reader(path)
    known = ", ".join(sorted(READERS))
    raise ValueError(f"its suffix {path.suffix!r} is unknown. The known ones are {known}.")
