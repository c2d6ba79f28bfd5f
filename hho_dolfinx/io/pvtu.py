"""One snapshot in VTK's XML files: a ``.pvtu`` file that lists a ``.vtu`` piece for each rank."""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..common.collective import shared_errors
from .atomic import replacing

RESERVED = frozenset({"vtkGhostType", "vtkOriginalPointIds"})
"""The point data that DOLFINx writes beside the fields."""

_NUM_CORNERS = {69: 3, 70: 4, 71: 4, 72: 8}  # by VTK's numbers for its Lagrange cells
_SLANT = np.sqrt(np.arange(1, 10))  # a direction along which no symmetry hides a difference


def write(comm: MPI.Comm, folder: Path, functions: list[fem.Function]) -> Path:
    """Write to an empty folder and return the ``.pvtu`` file, or raise ``OSError``. Collective."""
    snapshot = folder / "snapshot000000.pvtu"
    with shared_errors(comm):
        # Keep no reference to the file: when it is freed, it writes an index into the folder.
        dolfinx.io.VTKFile(comm, folder / "snapshot.pvd", "w").write_function(functions)
        _check_whole(folder / f"snapshot_p{comm.rank}_000000.vtu")
        if comm.rank == 0:
            _check_whole(snapshot)
    return snapshot


def transfer(source: Path, target: Path, stem: str, move: Callable[[Path, Path], object]) -> None:
    """Give a snapshot another name, which is ``stem`` and a number."""
    root, number = ElementTree.parse(source).getroot(), target.stem.removeprefix(stem)
    old = _pieces(source)
    for rank, piece in enumerate(root.iter("Piece")):
        piece.set("Source", f"{stem}_p{rank}_{number}.vtu")
    replace(target, root)  # first, so that a kill leaves no piece that nothing lists
    for before, after in zip(old, _pieces(target), strict=True):
        move(before, after)


def remove(snapshot: Path) -> None:
    """Remove a snapshot with those of its pieces that lie beside it."""
    with suppress(FileNotFoundError, ElementTree.ParseError):
        for piece in _pieces(snapshot):
            if piece.parent == snapshot.parent and piece.suffix == ".vtu":
                piece.unlink(missing_ok=True)
    snapshot.unlink(missing_ok=True)


def replace(path: Path, root: ElementTree.Element) -> None:
    """Write an XML file so that a kill or a full disk leaves the old one whole."""
    ElementTree.indent(root)
    with replacing(path) as partial:
        partial.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


class Summary:
    """The sorted cell means of a snapshot, which no partition or numbering changes."""

    def __init__(self, snapshot: Path) -> None:
        """Read the pieces one at a time."""
        centres, fields = [], defaultdict(list)
        for own, means in filter(None, map(_cell_means, _pieces(snapshot))):
            centres.append(own)
            for name, values in means.items():
                fields[name].append(values)
        self._centres = _sorted(centres)
        self._fields = {name: _sorted(parts) for name, parts in fields.items()}

    def has_mesh_of(self, other: "Summary") -> bool:
        """Whether the cells lie in the same places."""
        rounding = 1e-8 * np.ptp(self._centres) + 1e-13 * abs(self._centres).max()
        return _agree(self._centres, other._centres, rounding)

    def has_fields_of(self, other: "Summary") -> bool:
        """Whether the fields are the same, but for the vorticity, which may be all rounding."""
        return self._fields.keys() == other._fields.keys() and all(
            _agree(means, other._fields[name], 1e-10 * float(abs(means).max()))
            for name, means in self._fields.items()
            if name != "vorticity"
        )


def _sorted(parts: list[NDArray]) -> NDArray:
    return np.sort(np.concatenate([rows @ _SLANT[: rows.shape[1]] for rows in parts]))


def _agree(first: NDArray, second: NDArray, tolerance: float) -> bool:
    return first.shape == second.shape and bool(abs(first - second).max() <= tolerance)


def _cell_means(piece: Path) -> tuple[NDArray, dict[str, NDArray]] | None:
    """The mean of the corners, and of each field, in each cell that is not a ghost."""
    root = ElementTree.parse(piece)

    def arrays(group: str) -> dict[str, NDArray]:
        return {
            array.get("Name", ""): np.fromstring(array.text or "", sep=" ")
            for array in root.iterfind(f".//{group}/DataArray")
        }

    topology, is_owned = arrays("Cells"), arrays("CellData")["vtkGhostType"] == 0
    if not is_owned.any():
        return None
    cells = topology["connectivity"].astype(int).reshape(len(is_owned), -1)[is_owned]
    x = arrays("Points")[""].reshape(-1, 3)
    means = {
        name: values.reshape(len(x), -1)[cells].mean(axis=1)
        for name, values in arrays("PointData").items()
        if name not in RESERVED
    }
    return x[cells[:, : _NUM_CORNERS[topology["types"][0]]]].mean(axis=1), means


def _pieces(snapshot: Path) -> list[Path]:
    pieces = ElementTree.parse(snapshot).iter("Piece")
    return [snapshot.parent / piece.attrib["Source"] for piece in pieces]


def _check_whole(path: Path) -> None:
    """DOLFINx does not look whether its writes succeed."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
        file.seek(max(0, path.stat().st_size - 32))
        if not file.read().rstrip().endswith(b"</VTKFile>"):
            raise OSError(f"{path.name} was cut short.")
