"""Read a mesh with its named parts."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, create_mesh, meshtags, meshtags_from_entities

from ..collective import shared_errors
from ..spaces.tiles import Tiles
from .arrays import MeshArrays, geometry_element
from .msh import read_msh
from .xdmf import read_xdmf


def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_tags: str | PathLike | None = None,
) -> MeshData:
    """Read a Gmsh or XDMF mesh and distribute it.

    Args:
        path: A ``.xdmf`` file, or a Gmsh file of version 2.2 or 4.1.
        comm: The ranks that share the mesh.
        facet_tags: A second XDMF file, if the facet tags are not in the first.

    Returns:
        The mesh, its tags and the names of its physical groups. An entity that is in two groups
        appears twice in the tags.

    Raises:
        ValueError: On all ranks, if the file is not a sound mesh of supported cells.
    """
    paths = [Path(given) for given in (path, facet_tags) if given is not None]
    arrays = None
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                arrays = _read_arrays(paths)
        arrays = _shared(comm, arrays)
        domain = ufl.Mesh(geometry_element(arrays.cell_name, arrays.order, arrays.x.shape[1]))
        mesh = create_mesh(comm, arrays.cells, domain, arrays.x)
        _check_cells(mesh, arrays.is_split)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}") from error
    cell_tags, boundary_tags = (_tags(mesh, mesh.topology.dim - i, arrays) for i in (0, 1))
    names = {name: PhysicalGroup(*key) for name, key in arrays.names.items()}
    return MeshData(mesh, cell_tags, boundary_tags, None, None, names)


def _read_arrays(paths: list[Path]) -> MeshArrays:
    for file in paths:
        if not file.is_file():
            raise FileNotFoundError(f"There is no mesh file {file}.")
    if paths[0].suffix.lower() in (".xdmf", ".xmf"):
        arrays = read_xdmf(*paths)
    elif len(paths) == 1:
        arrays = read_msh(paths[0])
    else:
        raise ValueError("facet_tags= goes with an XDMF mesh only.")
    arrays.tidy()
    return arrays


def _shared(comm: MPI.Comm, arrays: MeshArrays | None) -> MeshArrays:
    """Rank 0's arrays there, and empty ones of the same kind on the other ranks."""
    if arrays is None:
        return comm.bcast(None)
    empty = {key: vertices[:0] for key, vertices in arrays.groups.items()}
    comm.bcast(replace(arrays, x=arrays.x[:0], cells=arrays.cells[:0], groups=empty))
    return arrays


def _check_cells(mesh: Mesh, is_split: bool) -> None:
    try:
        Tiles(mesh)
    except ValueError as error:
        if not is_split:
            raise
        raise ValueError(
            f"{error} They may be halves of thin curved quadrilaterals: mesh with triangles "
            "alone, or curve the cells with Mesh.HighOrderOptimize = 4."
        ) from error


def _tags(mesh: Mesh, dim: int, arrays: MeshArrays) -> MeshTags | None:
    groups = {tag: vertices for (own, tag), vertices in arrays.groups.items() if own == dim}
    if not groups:
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    num_nodes = len(element.entity_closure_dofs[dim][0])
    pairs = []
    for tag, vertices in groups.items():
        nodes = np.pad(vertices, ((0, 0), (0, num_nodes - vertices.shape[1])))
        local, values = distribute_entity_data(mesh, dim, nodes, np.zeros(len(nodes), np.int32))
        found = meshtags_from_entities(mesh, dim, adjacencylist(local), values).indices
        pairs.append(np.column_stack([found, np.full_like(found, tag)]))
    indices, values = np.unique(np.vstack(pairs), axis=0).T.copy()
    result = meshtags(mesh, dim, indices, values)
    result.name = "cell_tags" if dim == mesh.topology.dim else "facet_tags"
    return result
