"""Spread rank 0's tiling over the ranks, with whole cells on each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags,
    meshtags_from_entities,
)
from numpy.typing import NDArray
from scipy import sparse

from ...common.collective import shared_errors
from ..tiled import Grouping, TiledMesh
from ..tiles import Tiles
from .tiling import Tiling


def distribute(comm: MPI.Comm, tiling: Tiling | None) -> MeshData:
    """The checked mesh with its tags. Collective: only rank 0 has a tiling."""
    tiling = _shared(comm, tiling)
    variant, dim = basix.LagrangeVariant.equispaced, tiling.x.shape[1]
    element = basix.ufl.element("P", tiling.shape, tiling.order, variant, shape=(dim,))
    partitioner = _partitioner(comm, tiling) if comm.size > 1 else None
    mesh = create_mesh(comm, tiling.tiles, ufl.Mesh(element), tiling.x, partitioner)
    Tiles(mesh)
    if tiling.grouping is not None:
        wanted = comm.gather(np.asarray(mesh.topology.original_cell_index)) or []
        shares = [Grouping(*(array[rows] for array in tiling.grouping)) for rows in wanted]
        mesh = TiledMesh(mesh, comm.scatter(shares or None))
    names = {name: PhysicalGroup(*key) for name, key in tiling.names.items()}
    cells, facets, ridges, peaks = (_tags(mesh, dim - below, tiling) for below in range(4))
    return MeshData(mesh, cells, facets, ridges, peaks, names)


def _shared(comm: MPI.Comm, tiling: Tiling | None) -> Tiling:
    """Rank 0's arrays there, and empty ones of the same kind on the other ranks."""
    if tiling is None:
        return comm.bcast(None)
    groups = {key: vertices[:0] for key, vertices in tiling.groups.items()}
    empty = replace(tiling, x=tiling.x[:0], tiles=tiling.tiles[:0], groups=groups, neighbours=None)
    if tiling.grouping is not None:
        empty.grouping = Grouping(*(array[:0] for array in tiling.grouping))
    comm.bcast(empty)
    return tiling


def _partitioner(comm: MPI.Comm, tiling: Tiling) -> Callable[..., Any]:
    """Rank 0 has the whole mesh and divides it alone, so no other can be left waiting."""

    def destinations(ranks: NDArray) -> Any:
        return graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object

    if tiling.grouping is None:
        return create_cell_partitioner(
            lambda _, parts, dual, __: destinations(_partition(dual.array, dual.offsets, parts)),
            GhostMode.none,
            2,
        )
    ranks = cells = tiling.grouping.cells
    with shared_errors(comm):
        if tiling.neighbours is not None:
            pairs, shape = tuple(tiling.neighbours.T), (cells.max() + 1,) * 2
            links = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=shape)
            links = (links + links.T).tocsr()
            ranks = _partition(links.indices, links.indptr, comm.size)[cells]
    return lambda *_: destinations(ranks)


def _partition(neighbours: NDArray, starts: NDArray, parts: int) -> NDArray:
    """The part of each node of a graph. ParMETIS fails on one with few nodes or with no edges."""
    count = len(starts) - 1
    if count <= parts or not len(neighbours):
        return np.arange(count) % parts
    adjacency = graph.adjacencylist(neighbours.astype(np.int64), starts.astype(np.int32))
    return np.array(graph.partitioner()(MPI.COMM_SELF, parts, adjacency._cpp_object, False).array)


def _tags(mesh: Mesh, dim: int, tiling: Tiling) -> MeshTags | None:
    groups = {tag: vertices for (own, tag), vertices in tiling.groups.items() if own == dim}
    if not groups:
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    num_nodes = len(element.entity_closure_dofs[dim][0])
    pairs = []
    for tag, vertices in groups.items():
        nodes = np.pad(vertices, ((0, 0), (0, num_nodes - vertices.shape[1])))
        local, values = distribute_entity_data(mesh, dim, nodes, np.zeros(len(nodes), np.int32))
        found = meshtags_from_entities(mesh, dim, graph.adjacencylist(local), values).indices
        pairs.append(np.column_stack([found, np.full_like(found, tag)]))
    indices, values = np.unique(np.vstack(pairs), axis=0).T.copy()
    result = meshtags(mesh, dim, indices, values)
    result.name = ("cell", "facet", "ridge", "peak")[mesh.topology.dim - dim] + "_tags"
    return result
