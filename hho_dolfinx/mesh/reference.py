"""Reference cells: quadrature rules and orthonormal polynomials, from Basix."""

from functools import cache
from itertools import product
from math import comb

import basix
import numpy as np
from basix import CellType
from numpy.typing import NDArray

Derivative = tuple[int, ...]
"""The directions of a partial derivative: () is the value, (0, 1) is d²/dxdy."""

_HIGHEST_COMPACT_RULE = {CellType.triangle: 30, CellType.tetrahedron: 15}


def is_box(cell_type: CellType) -> bool:
    """Whether the cell is a quadrilateral or a hexahedron."""
    return cell_type in (CellType.quadrilateral, CellType.hexahedron)


def dimension(dim: int, degree: int) -> int:
    """The number of polynomials of a total degree in ``dim`` variables."""
    return comb(degree + dim, dim)


@cache
def rule(cell_type: CellType, degree: int) -> tuple[NDArray, NDArray]:
    """Points and positive weights that integrate a degree exactly."""
    compact = degree <= _HIGHEST_COMPACT_RULE.get(cell_type, -1)
    kind = basix.QuadratureType.xiao_gimbutas if compact else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(cell_type, max(degree, 1), rule=kind)
    return np.asarray(points), np.asarray(weights)


@cache
def facet_maps(cell_type: CellType) -> tuple[NDArray, NDArray]:
    """The origin and the axes of each facet of the reference cell."""
    corners = np.asarray(basix.geometry(cell_type))[basix.topology(cell_type)[-2]]
    dim = corners.shape[2]
    return corners[:, 0], corners[:, 1:dim] - corners[:, :1]


@cache
def _exponents(dim: int, degree: int, tensor: bool) -> NDArray:
    powers = [p for p in product(range(degree + 1), repeat=dim) if tensor or sum(p) <= degree]
    return np.array(sorted(powers, key=max if tensor else sum))


def _polynomial_set(cell_type: CellType, degree: int, order: int, points: NDArray) -> NDArray:
    return np.asarray(
        basix.polynomials.tabulate_polynomial_set(
            cell_type, basix.PolysetType.standard, degree, order, np.ascontiguousarray(points)
        )
    )


def polynomials(
    cell_type: CellType, degree: int, points: NDArray, order: int = 0, tensor: bool = False
) -> dict[Derivative, NDArray]:
    """Legendre or Dubiner polynomials with unit mean square, ordered by degree.

    Args:
        cell_type: The cell on which they are orthogonal.
        degree: Their total degree, or with ``tensor`` their degree in each variable.
        points: Shape ``(..., dim)``. They may lie outside the cell.
        order: The order of the derivatives to return.
        tensor: See ``degree``. For quadrilaterals only.

    Returns:
        Each derivative of that order, with shape ``(..., polynomials)``.
    """
    dim = points.shape[-1]
    flat = points.reshape(-1, dim)
    if is_box(cell_type):
        powers = _exponents(dim, degree, tensor).T
        lines = [_polynomial_set(CellType.interval, degree, order, x[:, None]) for x in flat.T]
    else:
        simplex = _polynomial_set(cell_type, degree, order, flat)
        simplex *= np.sqrt(basix.cell.volume(cell_type))
    tables = {}
    for derivative in product(range(dim), repeat=order):
        counts = [derivative.count(axis) for axis in range(dim)]
        if is_box(cell_type):
            table = lines[0][counts[0]][powers[0]]
            for axis in range(1, dim):
                table *= lines[axis][counts[axis]][powers[axis]]
        else:
            table = simplex[basix.index(*counts)]
        tables[derivative] = table.T.reshape(*points.shape[:-1], len(table))
    return tables
