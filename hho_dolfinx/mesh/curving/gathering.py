"""Collect a distributed mesh on rank 0, in an order that no partition changes."""

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, entities_to_geometry
from numpy.typing import NDArray

from ..build.checks import NEAR
from ..build.keys import keys_of
from ..build.nodes import Placed, lagrange, numbered, weights_at
from ..build.tiling import Tiling
from ..cells import Cells
from ..straight_cells import standard_cells
from ..tiled import Grouping, TiledMesh
from ..tiles import determinants
from .elements import twins


def gather(
    given: Mesh | MeshData, cells: Cells, order: int, masks: NDArray
) -> tuple[Tiling, NDArray] | None:
    """The mesh with nodes of some order, and some rows for its tiles, on rank 0. Collective."""
    tiles, comm, mesh = cells.tiles, cells.comm, cells.tiles.mesh
    shape, numbers = tiles.type.name, np.asarray(mesh.geometry.input_global_indices)
    vertices = numbers[mesh.geometry.dofmaps[0][: tiles.count, : tiles.vertices.shape[1]]]
    table = tiles.element.tabulate(0, lagrange(shape, order).points)[0, :, :, 0]
    positions = tiles.origin[:, None] + table @ tiles.nodes
    if cells.is_grouped and tiles.element.degree == 1:
        positions = _by_cell_maps(cells, order, positions)
    positions[:, : vertices.shape[1]] = tiles.vertices
    grouping = mesh.grouping if isinstance(mesh, TiledMesh) else ()
    places = mesh.topology.original_cell_index[: tiles.count] if grouping else cells.numbers
    own = places, vertices, positions, masks, *grouping
    whole, groups = [_joined(comm, array) for array in own], _groups(given, comm)
    if comm.rank:
        return None

    sequence = np.argsort(whole[0])
    vertices, positions, masks, *rest = (array[sequence] for array in whole[1:])
    used, vertices = np.unique(vertices, return_inverse=True)
    x = np.zeros((len(used), tiles.dim))
    x[vertices] = positions[:, : vertices.shape[1]]
    x, (nodes,) = numbered(x, [Placed(shape, vertices, positions)], order)
    groups = {key: np.searchsorted(used, rows) for key, rows in groups.items()}
    names = given.physical_groups if isinstance(given, MeshData) else {}
    tiling = Tiling(shape, order, x, nodes, groups, {k: (v[0], v[1]) for k, v in names.items()})
    if grouping:
        tiling.grouping = Grouping(*rest)
        tiling.neighbours = _neighbours(vertices, tiling.grouping)
    return tiling, masks


def _by_cell_maps(cells: Cells, order: int, affine: NDArray) -> NDArray:
    """The nodes of linear tiles, placed by the map of their cell unless that is not convex.

    The polynomials of a thin cell follow that map, and would have kinks between affine tiles.
    """
    tiles, positions = cells.tiles, affine.copy()
    element = lagrange(tiles.type.name, order)
    for shape, members, at, corners in standard_cells(cells, element.points):
        positions[members] = tiles.origin[members, None] + weights_at(shape, 1, at) @ corners
    slopes = element.tabulate(1, tiles.reference_vertices)[1:, :, :, 0].swapaxes(0, 1)
    before, after = (determinants(slopes @ (x - x[:, :1])[:, None]) for x in (affine, positions))
    is_convex = cells.whole((after / before > NEAR).all(axis=1))
    return np.where(is_convex[:, None, None], positions, affine)


def _joined(comm: MPI.Comm, array: NDArray) -> NDArray:
    return np.concatenate(comm.gather(array) or [array[:0]])


def _groups(given: Mesh | MeshData, comm: MPI.Comm) -> dict[tuple[int, int], NDArray]:
    """The vertices of the entities with each tag, in the numbers of the mesh as it was given."""
    if not isinstance(given, MeshData):
        return {}
    mesh = given.mesh
    groups: dict[tuple[int, int], NDArray] = {}
    numbers, dim = np.asarray(mesh.geometry.input_global_indices), mesh.topology.dim
    for tags in (given.cell_tags, given.facet_tags, given.ridge_tags, given.peak_tags):
        if tags is not None:
            mesh.topology.create_connectivity(tags.dim, dim)
            mesh.topology.create_connectivity(dim, tags.dim)
            count = len(lagrange(mesh.topology.cell_name(), 1).entity_closure_dofs[tags.dim][0])
            rows = _joined(comm, numbers[entities_to_geometry(mesh, tags.dim, tags.indices)])
            values = _joined(comm, tags.values)
            groups |= {(tags.dim, int(v)): rows[values == v, :count] for v in np.unique(values)}
    return groups


def _neighbours(vertices: NDArray, grouping: Grouping) -> NDArray:
    """The pairs of cells that share a side. A simplex's facet lies opposite to its vertex."""
    keys = (keys_of(vertices)[:, None] - keys_of(vertices[..., None]))[grouping.leads]
    return grouping.cells[np.nonzero(grouping.leads)[0][twins(keys)]]
