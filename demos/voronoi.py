"""Voronoi cells on the unit square, as ``hho.polytopal_mesh`` takes them."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree


def voronoi(n: int, seed: int = 0, shortest: float = 1e-8) -> tuple[NDArray, list[list[int]]]:
    """The points and the n² cells around a shaken grid of seeds.

    Some squares of four seeds are hardly shaken, which gives edges of about ``shortest`` times
    the size of a cell.
    """
    random = np.random.default_rng(seed)
    i, j = np.indices((n, n)).reshape(2, -1)
    shake = np.where((i % 4 < 2) & (j % 4 < 2), shortest, 0.3)[:, None]
    seeds = np.c_[i, j] + 0.5 + shake * random.uniform(-1, 1, (n * n, 2))
    # Mirror images of the outer seeds make the sides of the square edges of cells.
    for axis in (0, 1):
        images = [seeds[abs(seeds[:, axis] - side) < 2] for side in (0, n)]
        for image, side in zip(images, (0, n), strict=True):
            image[:, axis] = 2 * side - image[:, axis]
        seeds = np.vstack([seeds, *images])
    triangles = Delaunay(seeds - n / 2).simplices
    triangles = triangles[(triangles < n * n).any(axis=1)]

    z = seeds @ [1, 1j]
    b, c = (z[triangles[:, 1:]] - z[triangles[:, :1]]).T
    centres = z[triangles[:, 0]] + (abs(b) ** 2 * c - abs(c) ** 2 * b) / (2j * (b.conj() * c).imag)
    points = np.c_[centres.real, centres.imag]
    # Two seeds and their images lie on one circle, whose centre two triangles share.
    is_outer = (triangles >= n * n).any(axis=1)
    for side in (0, n):
        points[is_outer[:, None] & (abs(points - side) < 1e-6)] = side
    outer = np.flatnonzero(is_outer)
    vertices = np.arange(len(points))
    for a, others in zip(
        outer, KDTree(points[outer]).query_ball_point(points[outer], 1e-6), strict=True
    ):
        vertices[a] = outer[min(others)]

    pairs = np.unique(triangles.ravel().astype(np.int64) * len(points) + np.repeat(vertices, 3))
    owners, vertices = np.divmod(pairs[pairs < n * n * len(points)], len(points))
    flat = vertices[np.lexsort((np.angle(centres[vertices] - z[owners]), owners))].tolist()
    ends = np.cumsum(np.bincount(owners)).tolist()
    return points / n, [flat[start:end] for start, end in pairwise([0, *ends])]
