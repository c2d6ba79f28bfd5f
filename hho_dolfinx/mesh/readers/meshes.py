"""Meshes with cells of any shape, from files or from arrays."""

from collections.abc import Callable, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from numpy.typing import ArrayLike, NDArray

from ...common.collective import shared_errors
from ..build.distribution import distribute
from ..build.loops import Loops
from ..build.raw import Block, Polyhedra, RawMesh
from ..build.tiling import tile
from .formats import read


def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_tags: str | PathLike | None = None,
    split: bool = False,
) -> MeshData:
    """Read a mesh with cells of any shape, and distribute it.

    Args:
        path: A Gmsh, XDMF, VTK, Fluent, CGNS, SU2, MED, I-DEAS, Medit, Exodus II or DOLFIN XML
            file, an OpenFOAM case or its ``polyMesh``, or SimVascular's mesh folder.
        comm: The ranks that share the mesh.
        facet_tags: A second XDMF file, if the facet tags are not in the first.
        split: Whether to cut the cells into simplices that are cells of their own. A mesh of
            only quadrilaterals stays as it is.

    Returns:
        The mesh, its tags and the names of its physical groups. An entity that is in two groups
        appears twice in the tags.

    Raises:
        ValueError: On all ranks, if the file is not a sound mesh, or needs Gmsh or VTK and that is
            not installed.
    """
    paths = [Path(given) for given in (path, facet_tags) if given is not None]
    return _build(lambda: read(*paths), comm, split, f"Cannot read the mesh {path}")


def polytopal_mesh(
    points: ArrayLike | None, cells: Sequence | NDArray | None, comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshData:
    """Distribute a mesh of polygons or polyhedra. Only rank 0's arguments are used.

    Args:
        points: A row of coordinates for each vertex.
        cells: In 2D, each is a list of vertices in order, either way round. In 3D, each is a list
            of such faces.
        comm: The ranks that share the mesh.

    Raises:
        ValueError: On all ranks, if the cells are not a sound mesh.
    """
    return _build(lambda: _from_lists(points, cells), comm, False, "Cannot build the mesh")


def _build(source: Callable[[], RawMesh], comm: MPI.Comm, split: bool, failure: str) -> MeshData:
    try:
        with shared_errors(comm):
            tiling = tile(source(), split) if comm.rank == 0 else None
        return distribute(comm, tiling)
    except (ValueError, RuntimeError, ImportError) as error:
        raise ValueError(f"{failure}: {error}") from error


def _from_lists(points: ArrayLike | None, cells: Sequence | NDArray | None) -> RawMesh:
    x = np.asarray(points)
    if x.ndim != 2 or x.shape[1] not in (2, 3) or x.dtype.kind not in "fiu":
        raise ValueError("points must have a row of two or three coordinates for each vertex.")
    if cells is None or not len(cells):
        raise ValueError("it has no cells.")
    try:
        sizes, items = _flattened(cells)
        if items and np.iterable(items[0]):
            face_sizes, items = _flattened(items)
            return RawMesh(x, [Polyhedra(_indices(items), face_sizes, sizes)])
    except TypeError:
        raise ValueError("each cell must be a list of vertices, or in 3D of faces.") from None
    batches = list(Loops(_indices(items), sizes, np.arange(len(sizes))).by_size())
    labels = np.concatenate([numbers for numbers, _ in batches])
    return RawMesh(x, [Block("polygon", rows) for _, rows in batches], labels=labels)


def _flattened(lists: Sequence | NDArray) -> tuple[NDArray, list]:
    return np.fromiter(map(len, lists), int), list(chain.from_iterable(lists))


def _indices(items: list) -> NDArray:
    indices = np.array(items)
    if indices.size and (indices.ndim != 1 or indices.dtype.kind not in "iu"):
        raise ValueError("the vertices of cells must be whole numbers.")
    return indices.astype(np.int64)
