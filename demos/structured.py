"""Meshes of quadrilaterals from structured grids, graded towards walls."""

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.optimize import brentq

from common import COMM


def graded(first: float, length: float, cells: int) -> np.ndarray:
    """Lines from 0 to ``length``, whose spacing starts at ``first`` and grows by one ratio."""
    powers = np.arange(max(cells, 2))
    ratio = brentq(lambda ratio: first * (ratio**powers).sum() - length, 1e-3, 1e3)
    return np.r_[0, first * np.cumsum(ratio**powers)[:-1], length]


def joined(*parts: np.ndarray) -> np.ndarray:
    """The lines of several stretches, in order and each once."""
    return np.unique(np.concatenate(parts).round(12))


def subdivided(lines: np.ndarray, order: int) -> np.ndarray:
    """The lines, with the evenly spaced nodes that cells of some order have between them."""
    return np.interp(np.arange((len(lines) - 1) * order + 1) / order, range(len(lines)), lines)


def tensor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The grid where two sets of lines cross."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)


def numbered(*grids: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct points of some grids of shape (i, j, 2), and for each grid their numbers."""
    rows = np.vstack([grid.reshape(-1, 2) for grid in grids])
    points, numbers = np.unique(rows.round(12) + 0.0, axis=0, return_inverse=True)  # -0.0 is 0.0
    parts = np.split(numbers, np.cumsum([grid.size // 2 for grid in grids])[:-1])
    return points, [part.reshape(grid.shape[:2]) for part, grid in zip(parts, grids, strict=True)]


def quadrilaterals(*grids: np.ndarray, order: int = 1) -> Mesh:
    """Cells that span ``order`` intervals of a grid each way. Points that coincide are merged."""
    points, numbers = numbered(*grids)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", "quadrilateral", order, variant, shape=(2,))
    nodes = np.rint(element.basix_element.points * order).astype(int)
    blocks = [
        np.column_stack([each[i::order, j::order][:m, :n].ravel() for i, j in nodes])
        for each in numbers
        for m, n in [np.subtract(each.shape, 1) // order]
    ]
    own = slice(None if COMM.rank == 0 else 0)
    return create_mesh(COMM, np.vstack(blocks)[own], ufl.Mesh(element), points[own])
