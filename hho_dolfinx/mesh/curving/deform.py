"""Move a part of the boundary, and let the rest of the mesh follow."""

import copy
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, create_geometry
from numpy.typing import NDArray

from ...common.collective import format_point, shared_errors
from ..build.checks import NEAR
from ..build.nodes import lagrange
from ..selection import Parts, Where, describe
from ..tiled import Grouping
from ..tiles import Tiles
from .elements import Elements
from .following import folded, follow, with_both_diagonals

_CREASE = np.radians(30) + NEAR
"""Where the rest of the boundary turns by more, its nodes slide only along that edge."""


def deform(mesh: Mesh | MeshData, where: Where, displacement: Any) -> MeshData:
    """A mesh whose boundary has moved, with the same cells, groups and order of nodes. Collective.

    Flat parts of the other boundary slide within themselves, and the rest of it stays. The change
    in ``geometry.x`` is linear in the displacement, so it can be multiplied by a shape derivative.

    Args:
        mesh: The mesh, which stays as it is.
        where: The part of the boundary to move.
        displacement: A vector, a function of ``x`` that gives one, or an array with a row for each
            node of ``geometry.x``. It counts only on that part.

    Raises:
        ValueError: On all ranks, if a cell would fold.
    """
    parts = Parts(mesh, None, None, is_axisymmetric=False)
    tiles, comm, sides = parts.tiles, parts.tiles.comm, parts.boundary(where)
    if tiles.element.dim != lagrange(tiles.type.name, tiles.element.degree).dim:
        raise ValueError("Serendipity cells cannot be deformed. Pass the mesh through curve first.")
    geometry, index_map = tiles.mesh.geometry, tiles.mesh.geometry.index_map()
    numbers = index_map.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    is_moved = np.isin(numbers, tiles.nodes_on(sides)[0])
    with shared_errors(comm):
        shifts = _evaluated(displacement, geometry.x, is_moved, tiles.dim)

    owned = geometry.x[: index_map.size_local, : tiles.dim], shifts[: index_map.size_local]
    grouping = tiles.mesh.grouping if parts.cells.is_grouped else ()
    own = *owned, numbers[tiles.node_numbers], sides, tiles.exterior & ~sides, *grouping
    whole, moved = [comm.gather(array) or [] for array in own], None
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                moved = _moved(tiles, *(np.concatenate(each) for each in whole))
        result = _with_nodes(tiles.mesh, comm.bcast(moved)[numbers])
        Tiles(result)
    except ValueError as error:
        raise ValueError(f"Cannot move {describe(where)}: {error}") from error
    if isinstance(mesh, MeshData):
        return mesh._replace(mesh=result)
    return MeshData(result, None, None, None, None, {})


def _evaluated(given: Any, x: NDArray, is_moved: NDArray, dim: int) -> NDArray:
    shifts, rule = np.zeros((len(x), dim)), f"displacement must give {dim} finite numbers"
    try:
        if callable(given):
            given = np.transpose(np.broadcast_arrays(*given(x[is_moved].T)))
        elif np.ndim(given) == 2:
            given = np.asarray(given)[is_moved]
        rows = np.asarray(given, dtype=float)
        if rows.shape[-1] not in (dim, 3) or not np.isfinite(rows).all():
            raise ValueError(f"Got {rows!r:.60}")
        shifts[is_moved] = rows[..., :dim]
    except Exception as error:
        raise ValueError(f"{rule} for each node. {type(error).__name__}: {error}") from error
    return shifts


def _moved(kind: Tiles, x: NDArray, shifts: NDArray, nodes: NDArray, *columns: NDArray) -> NDArray:
    tiles, (is_wall, is_other, *grouping) = (
        Elements(kind.type.name, kind.element.degree, nodes),
        columns,
    )
    others, is_fixed = tiles.borders[is_other.ravel()], np.zeros(len(x), bool)
    is_fixed[tiles.borders[is_wall.ravel()].nodes] = True
    cuts = with_both_diagonals(others, x, Grouping(*grouping), is_other) if grouping else others
    follow(tiles, others, cuts, x, shifts, is_fixed, _CREASE, is_local=False)
    if len(lost := folded(tiles, x, shifts)):
        point = format_point(x[lost.vertices[0]].mean(axis=0), np.ptp(x, axis=0).max())
        raise ValueError(f"the cell at {point} would fold. Move it less, or make a new mesh.")
    return x + shifts


def _with_nodes(mesh: Mesh, x: NDArray) -> Mesh:
    """It shares the topology, so tags hold for both."""
    old = mesh.geometry
    new = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
    )
    inner = cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, new._cpp_object)
    result = copy.copy(mesh)  # with any grouping of its tiles
    Mesh.__init__(result, inner, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))
    return result
