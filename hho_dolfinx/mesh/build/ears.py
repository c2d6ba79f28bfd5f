"""Cut polygons into triangles by clipping ears, many polygons at a time.

Points of a plane are complex numbers here.
"""

import numpy as np
from numpy.typing import NDArray

from .checks import NO_VOLUME, refuse, size_of
from .loops import Loops


def triangulate(x: NDArray, loops: Loops) -> tuple[NDArray, NDArray]:
    """Triangles that go round as their loops do, and the loop of each, in ascending order."""
    subject = "has a face that " if x.shape[1] == 3 else ""
    triangles, owners = [np.zeros((0, 3), int)], [np.zeros(0, int)]
    for chosen, nodes in loops.by_size():
        z, cells = _in_plane(x[nodes]), loops.cells[chosen]
        refuse(cells[_cross_themselves(z)], subject + "crosses itself.")
        rows = np.arange(len(z))[:, None]
        for size in range(nodes.shape[1], 2, -1):
            tips, scores = _best_ears(z)
            refuse(cells[~(scores > NO_VOLUME)], subject + "has zero volume, or touches itself.")
            triangles.append(nodes[rows, (tips[:, None] + [-1, 0, 1]) % size])
            owners.append(chosen)
            rest = (tips[:, None] + np.arange(1, size)) % size
            z, nodes = z[rows, rest], nodes[rows, rest]
    order = np.argsort(np.concatenate(owners), kind="stable")
    return np.vstack(triangles)[order], np.concatenate(owners)[order]


def _cross(a: NDArray, b: NDArray) -> NDArray:
    return a.real * b.imag - a.imag * b.real


def _ratio(a: NDArray, b: NDArray) -> NDArray:
    return a / np.maximum(b, np.finfo(float).tiny)


def _in_plane(points: NDArray) -> NDArray:
    """Each polygon at unit size, seen from the side from which it goes anticlockwise."""
    points = _ratio(points - points[:, :1], size_of(points)[:, None, None])
    if points.shape[2] == 3:
        normals = np.cross(points, np.roll(points, -1, axis=1)).sum(axis=1)
        normals[~normals.any(axis=1)] = 1  # without area, any view shows the fault
        first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
        axes = np.stack([first, np.cross(normals, first)], axis=2)
        points = points @ _ratio(axes, np.linalg.norm(axes, axis=1, keepdims=True))
    z = points[..., 0] + 1j * points[..., 1]
    return np.where(_cross(z, np.roll(z, -1, axis=1)).sum(axis=1, keepdims=True) < 0, z.conj(), z)


def _cross_themselves(z: NDArray) -> NDArray:
    def straddles(start: NDArray, edge: NDArray, other: NDArray, its_edge: NDArray) -> NDArray:
        a, b = _cross(edge, other - start), _cross(edge, other + its_edge - start)
        return (a * b < 0) & (np.minimum(abs(a), abs(b)) > NO_VOLUME * abs(edge))

    edges, crossed = np.roll(z, -1, axis=1) - z, np.zeros(len(z), bool)
    for shift in range(2, z.shape[1] // 2 + 1):
        others = np.roll(z, shift, axis=1), np.roll(edges, shift, axis=1)
        crossed |= (straddles(z, edges, *others) & straddles(*others, z, edges)).any(axis=1)
    return crossed


def _best_ears(z: NDArray) -> tuple[NDArray, NDArray]:
    """The tip of the ear that is plumpest and leaves no sliver behind, and how good it is."""
    ahead, behind = np.roll(z, -1, axis=1) - z, np.roll(z, 1, axis=1) - z
    longest = np.maximum.reduce([abs(ahead), abs(behind), abs(ahead - behind)])
    scores = _ratio(_cross(ahead, behind), longest**2)
    # The clearance is dear and can only lower a score, so it is found for the leaders only.
    is_final = np.full(z.shape, z.shape[1] == 3)
    rows, tips = np.arange(len(z)), scores.argmax(axis=1)
    while len(rows := rows[~is_final[rows, tips[rows]]]):
        at = rows, tips[rows]
        scores[at] = np.minimum(scores[at], _ratio(_clearance(z[rows], tips[rows]), longest[at]))
        is_final[at] = True
        tips[rows] = scores[rows].argmax(axis=1)
    return tips, scores.max(axis=1)


def _clearance(z: NDArray, tips: NDArray) -> NDArray:
    """How far the other vertices stay outside an ear."""
    size = z.shape[1]
    z = np.take_along_axis(z, (tips[:, None] - 1 + np.arange(size)) % size, axis=1)
    ear, others = z[:, :3, None], z[:, None, 3:]
    edges = np.roll(ear, -1, axis=1) - ear
    return _ratio(_cross(others - ear, edges), abs(edges)).max(axis=1).min(axis=1)
