"""Fill polyhedra with tetrahedra that keep the triangles of their faces."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..numbering import components
from .checks import NEGLIGIBLE, refuse
from .keys import keys_of, multiplicity, scrambled
from .loops import Loops
from .mesher import FILLING, fill, gmsh_model

_DEEP = 1e-3  # an apex is at least this far from all faces, relative to their mean distance
_CELLS_PER_PROGRAM = 100


def open_edges(faces: Loops) -> tuple[NDArray, NDArray]:
    """The edges that do not join exactly two faces of their cell, and those cells."""
    edges, cells = faces.edges(), np.repeat(faces.cells, faces.sizes)
    is_open = multiplicity(_edge_keys(edges, cells)) != 2
    return edges[is_open], cells[is_open]


def tetrahedra(x: NDArray, triangles: NDArray, cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """``x`` with new points, the tiles and their cells, from triangles in the order of cells."""
    numbers, starts, owners = np.unique(cells, return_index=True, return_inverse=True)
    triangles = _aligned(triangles, cells, starts)
    centres = np.add.reduceat(x[triangles].mean(axis=1), starts) / np.bincount(owners)[:, None]
    corners = x[triangles] - centres[owners, None]
    sizes = np.maximum.reduceat(abs(corners).max(axis=(1, 2)), starts)
    corners /= sizes[owners, None, None]
    volumes = np.add.reduceat(np.linalg.det(corners), starts)
    refuse(numbers[abs(volumes) < 1e-12], "has zero volume.")
    is_needle = ~np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).any(axis=1)
    refuse(cells[is_needle], "has a face with a flat corner, and cannot be cut into tetrahedra.")
    is_inward = volumes[owners] < 0
    triangles[is_inward], corners[is_inward] = triangles[is_inward, ::-1], corners[is_inward, ::-1]

    apexes, is_star = _kernel_points(corners, owners, starts)
    turns = np.add.reduceat(_solid_angles(corners - apexes[owners, None]), starts) / (4 * np.pi)
    refuse(numbers[is_star & (turns > 1.5)], "crosses itself.")
    tiles = [np.c_[len(x) + owners, triangles][is_star[owners]]]
    parents, points = [cells[is_star[owners]]], [x, centres + sizes[:, None] * apexes]
    if not is_star.all():
        count, ends = len(x) + len(numbers), np.r_[starts[1:], len(cells)]
        hard = np.flatnonzero(~is_star)
        crossed = [i for i in hard if _crosses_itself(corners[starts[i] : ends[i]])]
        refuse(numbers[crossed], "crosses itself.")
        failed = []
        with gmsh_model("A cell that is not star-shaped", FILLING) as gmsh:
            for i in hard:
                vertices, surface = np.unique(triangles[starts[i] : ends[i]], return_inverse=True)
                new, inside = fill(gmsh, x[vertices], surface)
                if not _is_bounded_by(inside, surface):
                    failed.append(i)
                    continue
                tiles.append(np.r_[vertices, count + np.arange(len(new))][inside])
                parents.append(np.full(len(inside), numbers[i]))
                points.append(new)
                count += len(new)
        refuse(numbers[failed], "touches itself, or cannot be cut into tetrahedra.")
    return np.vstack(points), np.vstack(tiles), np.concatenate(parents)


def _edge_keys(edges: NDArray, cells: NDArray) -> NDArray:
    return keys_of(edges) + scrambled(~cells)


def _aligned(triangles: NDArray, cells: NDArray, starts: NDArray) -> NDArray:
    """The triangles, turned to go round as the first of their cell does."""
    count, edges = len(triangles), Loops.of(triangles, cells).edges()
    keys = _edge_keys(edges, np.repeat(cells, 3))
    a, b = np.argsort(keys).reshape(-1, 2).T
    refuse(cells[a[1:][keys[a[1:]] == keys[b[:-1]]] // 3], "touches itself.")
    # A graph of both sides of each triangle falls into the inside and the outside of each cell.
    disagree = edges[a, 0] == edges[b, 0]
    links = (
        np.r_[a // 3, a // 3 + count],
        np.r_[b // 3 + count * disagree, b // 3 + count * ~disagree],
    )
    front, back = components(2 * count, *links).reshape(2, -1)
    first = np.repeat(front[starts], np.diff(starts, append=count))
    refuse(cells[front == back], "crosses itself.")
    refuse(cells[(front != first) & (back != first)], "has more than one closed surface.")
    return np.where((front == first)[:, None], triangles, triangles[:, ::-1])


def _kernel_points(corners: NDArray, owners: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
    """For each cell a point that sees all its faces from inside, and whether there is one."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = (normals * corners[:, 0]).sum(axis=1)
    counts = np.bincount(owners)
    needed = _DEEP * np.add.reduceat(abs(heights), starts) / counts
    apexes = np.zeros((len(starts), 3))
    hard = np.flatnonzero(np.minimum.reduceat(heights, starts) <= needed)
    for start in range(0, len(hard), _CELLS_PER_PROGRAM):
        chosen = hard[start : start + _CELLS_PER_PROGRAM]
        planes = [slice(starts[i], starts[i] + counts[i]) for i in chosen]
        apexes[chosen] = _deepest([normals[p] for p in planes], [heights[p] for p in planes])
    depths = heights - (normals * apexes[owners]).sum(axis=1)
    return apexes, np.minimum.reduceat(depths, starts) > needed


def _deepest(normals: list[NDArray], heights: list[NDArray]) -> NDArray:
    """The centres of the largest balls behind some sets of planes, by one linear program."""
    from scipy.optimize import linprog  # slow to import, and convex cells do not need it

    matrix = sparse.block_diag([sparse.coo_array(np.c_[n, np.ones(len(n))]) for n in normals])
    costs = np.tile([0, 0, 0, -1], len(normals))
    found = linprog(costs, matrix, np.concatenate(heights), bounds=(-9, 9))
    return found.x.reshape(-1, 4)[:, :3] if found.success else np.zeros((len(normals), 3))


def _solid_angles(corners: NDArray) -> NDArray:
    lengths = np.linalg.norm(corners, axis=2)
    products = (np.roll(corners, 1, axis=1) * np.roll(corners, 2, axis=1)).sum(axis=2)
    cosines = lengths.prod(axis=1) + (lengths * products).sum(axis=1)
    return 2 * np.arctan2(np.linalg.det(corners), cosines)


def _crosses_itself(corners: NDArray) -> bool:
    """Whether an edge pierces a triangle, which Gmsh must be spared."""
    starts, ends = corners.reshape(-1, 3), np.roll(corners, 1, axis=1).reshape(-1, 3)
    for a, b, c in corners:
        frame = np.linalg.inv([b - a, c - a, np.cross(b - a, c - a)])
        p, q = (starts - a) @ frame, (ends - a) @ frame
        through = (p[:, 2] * q[:, 2] < 0) & (np.minimum(abs(p), abs(q))[:, 2] > NEGLIGIBLE)
        p, q = p[through], q[through]
        hits = (p + (q - p) * p[:, 2:] / (p - q)[:, 2:])[:, :2]
        if (np.c_[hits, 1 - hits.sum(axis=1)] > NEGLIGIBLE).all(axis=1).any():
            return True
    return False


def _is_bounded_by(tiles: NDArray, surface: NDArray) -> bool:
    keys = (keys_of(tiles)[:, None] - scrambled(tiles)).ravel()
    return np.array_equal(np.sort(keys[multiplicity(keys) == 1]), np.sort(keys_of(surface)))
