"""Checkpoints. The format is described in docs/time-stepping.md."""

import json
import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..common.collective import anywhere, shared_errors
from ..mesh.cells import Cells
from ..mesh.tiles import Tiles
from ..solvers.time.history import History
from ..spaces.dofmap import DofMap
from .atomic import replacing
from .migration import Migration

FORMAT_VERSION = 3
_MAGIC = b"hho-dolfinx checkpoint\n"
_FLOAT = np.dtype("<f8")
_TURNING = 1e-12
"""The round-off in turning the vectors of a periodic side."""

_SINCE_3 = {"scalars' averaged times", "walls' averaged time"}


class Stored(NamedTuple):
    """What a checkpoint holds.

    Attributes:
        history: The states. Their global unknowns are not stored with them.
        carried: The rest of the state, as JSON can hold it.
        columns: Further numbers, with a row for each cell.
        table: Numbers that all ranks share, with any count of rows.
    """

    history: History
    carried: dict[str, Any]
    columns: NDArray
    table: NDArray


def save(path: Path, dofmap: DofMap, setup: dict[str, Any], stored: Stored) -> None:
    """Write beside ``path`` and then rename, so that a kill leaves the old file whole."""
    cells, comm, (history, carried, columns, table) = dofmap.shapes.cells, dofmap.comm, stored
    rows = np.hstack([_coordinates(cells), *map(dofmap.to_cells, history.states), columns])
    rows, numbers = rows.astype(_FLOAT), cells.numbers
    content = {"version": 1, "setup": _identity(dofmap, setup), "times": history.times}
    if columns.shape[1]:
        content |= {"version": 2, "columns": columns.shape[1]}
    if dofmap.shapes.thin or cells.tiles.has_solid or carried.keys() & _SINCE_3:
        content["version"] = 3
    appendix = table.astype(_FLOAT).tobytes()
    if appendix:
        content |= {"table": table.shape, "table checksum": zlib.crc32(appendix)}
    content["checksum"] = _checksum(comm, rows, numbers, history.times)
    content |= {"carried": carried, "carried checksum": _text_checksum(carried)}
    header = _MAGIC + json.dumps(content).encode() + b"\n" + appendix

    size = len(header) + cells.global_count * rows.shape[1] * 8
    with shared_errors(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(path, comm, ".partial") as partial:
            with shared_errors(comm):
                if comm.rank == 0:
                    partial.write_bytes(header)
            _write_rows(comm, partial, len(header), rows, numbers)
            with shared_errors(comm):
                if comm.rank == 0 and partial.stat().st_size != size:
                    raise OSError("It was cut short.")
    except OSError as error:
        raise OSError(f"{path} could not be written. Is the disk full? {error}") from None


def load(path: Path, dofmap: DofMap, setup: dict[str, Any]) -> Stored:
    """Read a file, or raise on all ranks if it is not of this flow."""
    cells, comm = dofmap.shapes.cells, dofmap.comm
    expected, numbers = _coordinates(cells), cells.numbers
    identity = _identity(dofmap, setup)
    with shared_errors(comm):
        content, start = _read_header(path)
        for key, value in identity.items():
            if content["setup"].get(key) != value:
                raise ValueError(
                    f"{path} is from a flow with another {key}: {content['setup'].get(key)}, "
                    f"where this one has {value}. Build the flow as it was when it was saved."
                )
        ends = expected.shape[1] + dofmap.local_size * np.arange(len(content["times"]) + 1)
        width = int(ends[-1]) + content.get("columns", 0)
        shape, table_shape = (cells.global_count, width), content.get("table", (0, 0))
        table = np.fromfile(path, _FLOAT, math.prod(table_shape), offset=start)
        start += 8 * math.prod(table_shape)
        if path.stat().st_size != start + 8 * shape[0] * width:
            raise ValueError(f"{path} is cut short or damaged: its size is not what it should be.")
        rows = np.array(np.memmap(path, _FLOAT, "r", start, shape)[numbers])
    carried = content.get("carried", {})
    found = _checksum(comm, rows, numbers, content["times"]), _text_checksum(carried)
    stated = content["checksum"], content.get("carried checksum", _text_checksum({}))
    if found != stated or zlib.crc32(table.tobytes()) != content.get("table checksum", 0):
        raise ValueError(f"{path} is damaged: its checksum does not match.")
    coordinates, *states, columns = np.split(rows, ends, axis=1)
    if anywhere(comm, abs(coordinates - expected) > 1e-8 * cells.diameter[:, None]):
        raise ValueError(f"{path} is from another mesh: the cells lie elsewhere.")
    history = History(content["times"], [dofmap.from_cells(state) for state in states])
    gaps = abs(dofmap.to_cells(history.states[-1]) - states[-1])
    if anywhere(comm, gaps > _TURNING * abs(states[-1]).max(axis=1, keepdims=True)):
        raise ValueError(f"{path} is from a flow with other Periodic sides.")
    if dofmap.shapes.thin and int(content["version"]) < 3:
        migration = Migration(dofmap)
        history = History(history.times, [migration.state(x) for x in history.states])
        columns = migration.statistics(columns)
    return Stored(history, carried, columns, table.reshape(table_shape))


def is_of_tiles(path: Path, cells: Cells, setup: dict[str, Any]) -> bool:
    """Whether a file is from the same flow with these cells split into their tiles. Collective."""
    with shared_errors(cells.comm):
        stored = _read_header(path)[0]["setup"]
    wanted = setup | {"mesh": _description_of_tiles(cells.tiles)}
    return cells.is_grouped and all(stored.get(key) == value for key, value in wanted.items())


def _identity(dofmap: DofMap, setup: dict[str, Any]) -> dict[str, Any]:
    cells = dofmap.shapes.cells
    return {
        "mesh": _description(cells),
        **setup,
        "solid": _description_of_solid(cells),
        "list of fields": [field.name for field in dofmap.fields],
        "number of unknowns in a cell": dofmap.local_size,
        "number of facets (see Periodic)": dofmap.sizes.facets,
    }


def _description(cells: Cells) -> str:
    if cells.is_grouped:
        return f"{cells.global_count} cells of up to {cells.num_sides} sides"
    return _description_of_tiles(cells.tiles)


def _description_of_solid(cells: Cells) -> str | None:
    if not cells.tiles.has_solid:
        return None
    numbers = cells.numbers[cells.solid].astype("<i8")
    checksum = cells.comm.allreduce(sum(zlib.crc32(number.tobytes()) for number in numbers))
    return f"{cells.comm.allreduce(len(numbers))} cells with the checksum {checksum}"


def _description_of_tiles(tiles: Tiles) -> str:
    return f"{tiles.global_count:.0f} {tiles.type.name} cells of {tiles.nodes.shape[1]} nodes"


def _coordinates(cells: Cells) -> NDArray:
    if cells.is_grouped:
        return np.column_stack([cells.origin, cells.side_diameters])
    nodes = cells.origin[:, None] + cells.tiles.nodes
    return nodes.reshape(-1, nodes.shape[1] * cells.dim)


def _checksum(comm: MPI.Comm, rows: NDArray, numbers: NDArray, times: list[float]) -> int:
    own = sum(map(zlib.crc32, rows, numbers.tolist()))
    return comm.allreduce(own) + zlib.crc32(np.array(times, dtype=_FLOAT).tobytes())


def _text_checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    with path.open("rb") as file:
        magic = file.read(len(_MAGIC))
        if not _MAGIC.startswith(magic):
            raise ValueError(f"{path} is not a checkpoint of hho-dolfinx.")
        try:
            content = json.loads(file.readline(2**20))
            version = int(content["version"])
            is_whole = version > FORMAT_VERSION or {"setup", "times", "checksum"} <= set(content)
        except (ValueError, KeyError, TypeError):
            is_whole = False
        if not is_whole:
            raise ValueError(f"{path} is cut short or damaged: its header cannot be read.")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has the newer format version {version}. This release reads versions "
                f"up to {FORMAT_VERSION}. Upgrade hho-dolfinx."
            )
        return content, file.tell()


def _write_rows(
    comm: MPI.Intracomm, path: Path, start: int, rows: NDArray, numbers: NDArray
) -> None:
    order = np.argsort(numbers)
    row = MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit()
    places = row.Create_indexed_block(1, numbers[order].tolist() or [0]).Commit()
    with shared_errors(comm):  # MPI-IO reports its errors and does not wait on them
        try:
            file = MPI.File.Open(comm, os.fspath(path), MPI.MODE_WRONLY)
            try:
                file.Set_view(start, row, places)
                file.Write_all([rows[order], len(rows), row])
                file.Sync()
            finally:
                file.Close()
        except MPI.Exception as error:
            raise OSError(str(error)) from error
        finally:
            places.Free()
            row.Free()
