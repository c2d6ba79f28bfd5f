"""Families of meshes of the unit square and cube, shuffled, for ``polytopal_mesh``."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree, Voronoi

import demo_any_cells as demo

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def shuffled(points, cells):
    """With new numbers, and with each loop from any start and either way round."""
    random = np.random.default_rng(1)
    numbers = random.permutation(len(points))

    def mixed(items):
        if np.iterable(items[0]):
            return [mixed(items[i]) for i in random.permutation(len(items))]
        return np.roll(numbers[items], random.integers(9))[:: random.choice([1, -1])].tolist()

    return np.asarray(points, float)[numbers.argsort()], mixed(cells)


def indexed(cells, size=1):
    """From cells that list the coordinates of their vertices."""
    numbers = {}

    def number(items):
        if np.iterable(items[0]):
            return [number(item) for item in items]
        return numbers.setdefault(tuple(np.round(items, 12)), len(numbers))

    cells = number(cells)
    return shuffled(np.array(list(numbers)) / size, cells)


def extruded(polygon, bottom=0, top=1):
    low, high = ([(*point, z) for point in polygon] for z in (bottom, top))
    return [low, high, *([low[i - 1], low[i], high[i], high[i - 1]] for i in range(len(low)))]


def voronoi(n):
    """Convex cells, some with edges of 1e-8 of their size."""
    return shuffled(*demo.voronoi(n))


def chevrons(n):
    """Rows with zigzags between them. The cells of the inner rows are not star-shaped."""

    def zigzag(i, j):
        heights = np.array([0, 0.6, -0.6, 0]) * (0 < j < n)
        return list(zip(i + np.array([0, 0.3, 0.7, 1]), j + heights, strict=True))

    return indexed([zigzag(i, j) + zigzag(i, j + 1)[::-1] for i, j in np.ndindex(n, n)], n)


def hanging(n):
    """A chessboard whose black squares are quartered. The white ones list the hanging nodes."""
    cells = []
    for i, j in np.ndindex(n, n):
        corners = SQUARE + np.array([i, j])
        if (i + j) % 2:
            cells += [(corners + corner) / 2 for corner in corners]
            continue
        cells.append([])
        for corner, middle in zip(corners, (corners + np.roll(corners, -1, 0)) / 2, strict=True):
            cells[-1] += [corner, middle] if (middle % n).all() else [corner]
    return indexed(cells, n)


def prisms(n):
    """Layers of shaken triangles."""
    grid = np.moveaxis(np.indices((n + 1, n + 1), float), 0, 2)
    grid[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.15, 0.15, (n - 1, n - 1, 2))
    squares = [grid[tuple((SQUARE + corner).T)] for corner in np.ndindex(n, n)]
    halves = [square[half] for square in squares for half in ([0, 1, 2], [0, 2, 3])]
    return indexed([extruded(half, k, k + 1) for half in halves for k in range(n)], n)


def with_pyramids(n):
    """A chessboard of cubes, and of cubes that are cut into six pyramids."""
    cells = []
    for i, j, k in np.ndindex(n, n, n):
        cube, apex = extruded(SQUARE + np.array([i, j]), k, k + 1), np.add((i, j, k), 0.5)
        pyramids = [[base, *([base[m - 1], base[m], apex] for m in range(4))] for base in cube]
        cells += [cube] if (i + j + k) % 2 else pyramids
    return indexed(cells, n)


def voronoi_3d(n):
    """The n³ cells around a shaken grid of seeds."""
    seeds = np.indices((n, n, n)).reshape(3, -1).T + 0.5
    seeds += np.random.default_rng(0).uniform(-0.25, 0.25, seeds.shape)
    images = [seeds]
    for axis, side in product(range(3), (0, n)):
        images.append(seeds[abs(seeds[:, axis] - side) < 2])
        images[-1][:, axis] = 2 * side - images[-1][:, axis]
    diagram = Voronoi(np.vstack(images))
    points = diagram.vertices
    for side in (0, n):
        points[abs(points - side) < 1e-9] = side
    first = np.array([min(near) for near in KDTree(points).query_ball_point(points, 1e-9)])
    cells = [[] for _ in seeds]
    for pair, ridge in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True):
        face = np.unique(first[ridge])
        if pair.min() < len(seeds) and len(face) > 2:
            spokes = points[face] - points[face].mean(axis=0)
            u, v = np.linalg.svd(spokes)[2][:2] @ spokes.T
            for cell in pair[pair < len(seeds)]:
                cells[cell].append(face[np.arctan2(v, u).argsort()])
    return shuffled(points / n, cells)
