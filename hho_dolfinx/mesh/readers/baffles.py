"""Part the two sides of thin walls. Cells are neighbours wherever they share a face's vertices."""

import numpy as np
from numpy.typing import NDArray

from ..build.keys import multiplicity
from ..build.loops import Loops
from ..numbering import components
from .faces import NO_CELL, FaceMesh


def parted(mesh: FaceMesh) -> FaceMesh:
    """The mesh in which no two boundary faces have the same vertices."""
    if len(doubled := _doubled(mesh)):
        mesh = _with_own_vertices(mesh, mesh.faces[doubled].nodes)
        if len(doubled := _doubled(mesh)):  # all their vertices are on the rim of the wall
            mesh = _with_own_centres(mesh, doubled)
    return mesh


def _doubled(mesh: FaceMesh) -> NDArray:
    outer = np.flatnonzero(mesh.neighbours == NO_CELL)
    return outer[multiplicity(mesh.faces.keys[outer]) > 1]


def _with_own_vertices(mesh: FaceMesh, vertices: NDArray) -> FaceMesh:
    """A copy of each vertex for each set of cells round it that inner faces connect."""
    faces, count = mesh.faces, len(mesh.x)
    at = np.flatnonzero(np.isin(faces.nodes, vertices))
    face = faces.owners()[at]
    owners, neighbours = faces.cells[face], mesh.neighbours[face]
    cells = np.stack([owners, np.where(neighbours == NO_CELL, owners, neighbours)])
    corners, links = np.unique(cells * count + faces.nodes[at], return_inverse=True)
    roots, copies = np.unique(components(len(corners), *links), return_inverse=True)
    nodes = faces.nodes.copy()
    nodes[at] = count + copies[links[0]]
    x, faces = (
        np.vstack([mesh.x, mesh.x[corners[roots] % count]]),
        Loops(nodes, faces.sizes, faces.cells),
    )
    return FaceMesh(x, faces, mesh.neighbours, mesh.patches, mesh.zones)


def _with_own_centres(mesh: FaceMesh, chosen: NDArray) -> FaceMesh:
    """Some boundary faces, each cut about a new vertex."""
    old = mesh.faces[chosen]
    owners = old.owners()
    rims = old.nodes if (old.sizes == 2).all() else old.edges()
    new = Loops.of(np.c_[len(mesh.x) + owners, rims], old.cells[owners])
    kept = np.delete(np.arange(len(mesh.faces)), chosen)
    parents = np.r_[kept, chosen[owners]]
    return FaceMesh(
        np.vstack([mesh.x, old.means(mesh.x)]),
        Loops.joined([mesh.faces[kept], new]),
        mesh.neighbours[parents],
        {name: np.flatnonzero(np.isin(parents, at)) for name, at in mesh.patches.items()},
        mesh.zones,
    )
