"""The nodes of the coarse level: the vertices, or among polyhedra groups of them.

A mesh of polyhedra may have six vertices for each cell, each with eighty neighbours. A group's
function is the sum of its vertices' hats, and there are fewer groups than cells.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...common.collective import Exchange, anywhere
from ...mesh.cells import Cells
from ...mesh.numbering import FacetNumbering


def coarse_nodes(numbering: FacetNumbering) -> tuple[NDArray, int]:
    """The global node of each vertex of each tile, or -1, and how many are owned. Collective."""
    (vertices, count), cells, comm = numbering.vertices, numbering.cells, numbering.comm
    in_polyhedra = (cells.corners < 0) & (cells.dim == 3)
    if not anywhere(comm, in_polyhedra):
        return vertices, count
    ends = np.cumsum(comm.allgather(count))
    own = vertices - (first := ends[comm.rank] - count)
    roots = _roots(cells, own, in_polyhedra & (own >= 0) & (own < count), count)
    is_root = roots == np.arange(count)
    num_owned = int(is_root.sum())
    nodes = comm.scan(num_owned) - num_owned + np.cumsum(is_root)[roots] - 1

    wanted, places = np.unique(vertices[vertices >= 0], return_inverse=True)
    exchange = Exchange(comm, np.searchsorted(ends, wanted, side="right"))
    result = vertices.copy()
    result[vertices >= 0] = exchange.reply(nodes[exchange.send(wanted) - first])[places]
    return result, num_owned


def _roots(cells: Cells, vertices: NDArray, is_member: NDArray, count: int) -> NDArray:
    """Choose roots, no two in one polyhedron, and for each vertex the nearest in its polyhedra."""
    owners = cells.of_tile[np.nonzero(is_member)[0]]
    keys, first = np.unique(vertices[is_member] * cells.count + owners, return_index=True)
    members, owners = np.divmod(keys, max(cells.count, 1))
    x = cells.tiles.vertices[is_member][first]

    starts, of_members = np.searchsorted(members, np.arange(count + 1)), owners.tolist()
    places: dict[int, int] = {}  # of each cell's root among the members
    for start, end in pairwise(starts.tolist()):
        if places.keys().isdisjoint(of_members[start:end]):
            places.update(zip(of_members[start:end], range(start, end), strict=True))
    rooted = np.array([places.get(cell, -1) for cell in of_members], dtype=int)
    distances = np.where(rooted < 0, np.inf, np.linalg.norm(x - x[rooted], axis=1))
    nearest = np.lexsort((distances, members))[starts[:-1][np.diff(starts) > 0]]
    roots = np.arange(count)
    roots[members[nearest]] = members[rooted[nearest]]
    return roots
