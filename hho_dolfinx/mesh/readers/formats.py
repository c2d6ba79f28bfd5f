"""The reader of each kind of file."""

from collections.abc import Callable
from pathlib import Path

from ..build.raw import RawMesh
from .dolfin import read_dolfin
from .exodus import read_exodus
from .med import read_med
from .su2 import read_su2
from .vtu import read_vtu
from .xdmf import read_xdmf

__all__ = ["READERS", "read_xdmf"]

READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".vtu": read_vtu,
    ".su2": read_su2,
    ".med": read_med,
    **dict.fromkeys((".g", ".e", ".exo", ".ex2", ".gen"), read_exodus),
    **dict.fromkeys((".xml", ".xml.gz"), read_dolfin),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
}
