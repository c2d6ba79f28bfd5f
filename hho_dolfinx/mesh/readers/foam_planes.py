"""The 2D meshes that OpenFOAM holds as one layer of 3D cells: slabs and wedges."""

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.loops import Loops
from .faces import NO_CELL, FaceMesh

_ALIGNED = 1e-4  # six digits of a wedge's points fix its axis no better


def flattened(mesh: FaceMesh, types: dict[str, str]) -> FaceMesh:
    """The plane mesh if there are ``empty`` or ``wedge`` patches, or else the mesh itself."""
    wedges, empty = (
        [at for name, at in mesh.patches.items() if types[name] == kind and len(at)]
        for kind in ("wedge", "empty")
    )
    if not wedges and not empty:
        return mesh
    plane = _wedge(mesh, wedges) if wedges else _slab(mesh, np.concatenate(empty))
    if plane is None:
        warn(
            f"The mesh has {'wedge' if wedges else 'empty'} patches, but is not one layer of cells "
            "between two planes. It is read as 3D, and those patches need a condition too."
        )
    return plane or mesh


def _slab(mesh: FaceMesh, empty: NDArray) -> FaceMesh | None:
    areas = mesh.faces[empty].area_vectors(mesh.x)
    directions = abs(areas).argmax(axis=1)
    normal = directions.max()  # a 1D mesh has two, and keeps the first
    ends = empty[directions == normal]
    heights = mesh.faces[ends].means(mesh.x)[:, normal]
    is_front = heights < (heights.min() + heights.max()) / 2
    return _layer(mesh, np.delete(mesh.x, normal, axis=1), ends[is_front], ends[~is_front])


def _wedge(mesh: FaceMesh, wedges: list[NDArray]) -> FaceMesh | None:
    ends = np.concatenate(wedges)
    areas = mesh.faces[ends].area_vectors(mesh.x)
    is_front = areas @ areas[0] > 0
    if is_front.all():
        return None
    front, back = (np.unique(mesh.faces[ends[side]].nodes) for side in (is_front, ~is_front))
    normals = np.array([areas[is_front].sum(axis=0), areas[~is_front].sum(axis=0)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    axis = np.cross(*normals)
    if np.linalg.norm(axis) < _ALIGNED**2:
        return None
    axis /= axis[abs(axis).argmax()]
    axis[abs(axis) < _ALIGNED] = 0
    axis /= np.linalg.norm(axis)
    if len(on_axis := np.intersect1d(front, back)):
        origin = mesh.x[on_axis[0]]
    else:  # where the two planes meet
        offsets = [normals[0] @ mesh.x[front].mean(axis=0), normals[1] @ mesh.x[back].mean(axis=0)]
        origin = np.linalg.solve([*normals, axis], [*offsets, 0])
        origin[abs(origin) < _ALIGNED * np.linalg.norm(np.cross(mesh.x, axis), axis=1).max()] = 0
    radii = np.linalg.norm(np.cross(mesh.x - origin, axis), axis=1)
    radii[on_axis] = 0
    return _layer(mesh, np.c_[mesh.x @ axis, radii], ends[is_front], ends[~is_front])


def _layer(mesh: FaceMesh, x: NDArray, front: NDArray, back: NDArray) -> FaceMesh | None:
    """The edges that the other faces have on the front, if each cell reaches the back."""
    faces, cells = mesh.faces, np.unique(mesh.sides().cells)
    if not all(np.array_equal(np.sort(faces.cells[end]), cells) for end in (front, back)):
        return None
    in_front, in_back = np.zeros((2, len(x)), bool)
    in_front[faces[front].nodes] = in_back[faces[back].nodes] = True
    others = np.delete(np.arange(len(faces)), np.r_[front, back])
    edges, parents = faces[others].edges(), others[faces[others].owners()]
    is_kept = in_front[edges].all(axis=1) & ~in_back[edges].all(axis=1)
    edges, parents = edges[is_kept], parents[is_kept]
    patches = {name: np.flatnonzero(np.isin(parents, at)) for name, at in mesh.patches.items()}

    # A wedge has no faces on its axis.
    rims = Loops.of(faces[front].edges(), faces.cells[front].repeat(faces.sizes[front]))
    axis = rims[in_back[rims.nodes].reshape(-1, 2).all(axis=1)]
    patches["axis"] = np.r_[patches.get("axis", parents[:0]), len(edges) + np.arange(len(axis))]
    sides = Loops.joined([Loops.of(edges, faces.cells[parents]), axis])
    neighbours = np.r_[mesh.neighbours[parents], np.full(len(axis), NO_CELL)]
    return FaceMesh(x, sides, neighbours, patches, mesh.zones)
