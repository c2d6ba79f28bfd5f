"""Let the nodes behind a wall follow it, by a harmonic extension of their displacement."""

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...common.ragged import chunks
from .. import reference
from ..build.checks import NEGLIGIBLE
from ..build.nodes import lagrange
from ..numbering import components
from ..tiles import diameter
from .elements import Elements

_DEPTH = 2
"""A displacement reaches so many diameters of its element, which is about where layers end."""

_ROOM = 10
"""And so many times itself further, so that a large one strains the cells by only a tenth."""

_THIN = 30
"""Thinner elements are rigid enough, and more stiffness would only cost digits."""


def extend(
    elements: Elements, x: NDArray, shifts: NDArray, is_fixed: NDArray, is_local: bool
) -> None:
    """Fill in the ``shifts`` of the nodes that are not fixed.

    If it ``is_local``, only those near the ones that move follow. Otherwise all do, and small
    elements are stiffer, so that the large ones bear the strain (Tezduyar et al., 1992).

    Each piece that fixed nodes enclose is treated by itself. So a flat side stays flat, and
    periodic sides with equal rims stay equal.
    """
    if not len(elements):
        return
    is_near = np.ones(len(elements), bool)
    if is_local:
        is_near = _near_moved_nodes(elements, x, shifts, is_fixed)
    is_free = np.zeros_like(is_fixed)
    is_free[elements.nodes[is_near]] = True
    is_free[elements.nodes[~is_near]] = False
    if (is_free := is_free & ~is_fixed).any():
        moduli = diameter(x[elements.vertices[is_near]]) ** (0 if is_local else -1.0)
        rows = _stiffness(elements[is_near], x, moduli)[is_free]
        shifts[is_free] = _solve(rows[:, is_free], -rows[:, is_fixed] @ shifts[is_fixed])


def fanning(
    tiles: Elements, wall: Elements, x: NDArray, shifts: NDArray, plain: NDArray
) -> NDArray:
    """For each node, by what factor a layer through it bulges more than the wall does.

    That is its distance from the wall's centre of curvature, over the radius. Layers that only
    copied the wall would be too thin between their vertices. At ``plain`` vertices it is 1.
    """
    from scipy.spatial import KDTree  # slow to import

    edges = wall.borders if wall.dim == 2 else wall
    ends = edges.vertices
    bulges = shifts[edges.nodes[:, 2:]].mean(axis=1) - shifts[ends].mean(axis=1)
    squares = (np.diff(x[ends], axis=1) ** 2).sum(axis=2)
    bends = bulges / squares * 12 * edges.order / (edges.order + 1)  # as for a parabola
    weights = (bends**2).sum(axis=1, keepdims=True)  # the most curved direction counts
    feet, places = np.unique(ends, return_inverse=True)
    sums = np.zeros((len(feet), 1 + x.shape[1]))
    np.add.at(sums, places, np.hstack([weights, weights * bends])[:, None])
    curvatures = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)

    vertices, factors = np.setdiff1d(tiles.vertices, plain), np.ones(len(x))
    below = KDTree(x[feet]).query(x[vertices])[1]
    factors[vertices] += (curvatures[below] * (x[vertices] - x[feet[below]])).sum(axis=1)
    factors[tiles.nodes] = factors[tiles.vertices].clip(min=0) @ tiles.hats.T
    return factors


def _near_moved_nodes(
    elements: Elements, x: NDArray, shifts: NDArray, is_fixed: NDArray
) -> NDArray:
    from scipy.spatial import KDTree  # slow to import

    count, corners = len(elements), x[elements.vertices]
    moves = (np.linalg.norm(shifts, axis=1) * is_fixed)[elements.nodes].max(axis=1)
    sizes, centres = diameter(corners), corners.mean(axis=1)
    sources, is_near = np.flatnonzero(moves > NEGLIGIBLE * sizes), np.zeros(count, bool)
    owners, places = np.nonzero(~is_fixed[elements.nodes])
    pieces = components(count + len(x), owners, count + elements.nodes[owners, places])
    tree, radii = KDTree(centres), _DEPTH * sizes + _ROOM * moves
    for chunk in chunks(len(sources), 1000):
        own = sources[chunk]
        balls = tree.query_ball_point(centres[own], (1 + NEGLIGIBLE) * radii[own])
        found = np.concatenate(balls)
        is_near[found[pieces[found] == pieces[own].repeat(list(map(len, balls)))]] = True
    return is_near


def _stiffness(elements: Elements, x: NDArray, moduli: NDArray) -> sparse.csr_array:
    """A Laplacian, plus derivatives along short edges that weigh the fourth power of the aspect.

    Thin cells then keep their thickness and bend as one, which their polynomials count on.
    """
    kind, size = basix.CellType[elements.shape], elements.nodes.shape[1]
    points, weights = reference.rule(kind, 2 * (elements.order - (not reference.is_box(kind))))
    slopes, matrices = elements.slopes(points), np.zeros((len(elements), size, size))
    edges = np.diff(np.asarray(basix.geometry(kind))[basix.topology(kind)[1]], axis=1)[:, 0]
    wiggles = _wiggles(kind, elements.order, edges)
    # Periodic sides agree on their vertices, but not on the nodes inside their facets.
    geometry = elements if elements.dim == x.shape[1] else elements.straight()
    for chunk in chunks(len(elements), slopes.size):
        tangents = geometry[chunk].tangents(x, points)
        factors = np.linalg.qr(tangents.mT, mode="r")
        lengths = np.linalg.norm(edges @ tangents, axis=3, keepdims=True)
        shortest, longest = lengths.min(axis=2, keepdims=True), lengths.max(axis=2, keepdims=True)
        along = (np.minimum(longest, _THIN * shortest) / lengths) ** 2 * edges / lengths
        roots = np.linalg.qr(np.concatenate([np.linalg.inv(factors).mT, along], axis=2), mode="r")
        roots *= np.sqrt(abs(np.linalg.det(factors)) * weights)[..., None, None]
        gradients = (roots @ slopes).reshape(len(roots), -1, size)
        sizes = diameter(x[elements.vertices[chunk]]) ** (elements.dim - 2)
        matrices[chunk] = gradients.mT @ gradients + sizes[:, None, None] * wiggles
    matrices *= moduli[:, None, None]
    nodes = elements.nodes.astype(PETSc.IntType)
    places = nodes.repeat(size, axis=1).ravel(), np.tile(nodes, size).ravel()
    return sparse.csr_array((matrices.ravel(), places), shape=(len(x), len(x)))


def _wiggles(kind: basix.CellType, order: int, edges: NDArray) -> NDArray:
    """The mean square of the third derivatives along the edges of the reference cell.

    Polynomials that bend with a cell would follow the wiggles of its map, and lose their order.
    """
    points, weights = reference.rule(kind, 2 * order)
    table, dim = lagrange(kind.name, order).tabulate(3, points)[..., 0], points.shape[1]
    along = sum(
        edges[:, axes].prod(axis=1)[:, None, None]
        * table[basix.index(*map(axes.count, range(dim)))]
        for axes in np.ndindex(dim, dim, dim)
    )
    return np.einsum("q,eqi,eqj->ij", weights / len(edges), along, along, optimize=True)


def _solve(matrix: sparse.csr_array, right_sides: NDArray) -> NDArray:
    """By Cholesky's factors, since the stiffness of the layers spans many orders of magnitude."""
    scales = matrix.diagonal()[:, None] ** -0.5
    matrix = sparse.csr_array(matrix * scales * scales.T)
    matrix.sort_indices()
    indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    operator = PETSc.Mat().createAIJ(
        matrix.shape, csr=(*indices, matrix.data), comm=PETSc.COMM_SELF
    )
    operator.setOption(PETSc.Mat.Option.SPD, True)
    factors, (solution, load) = PETSc.PC().create(PETSc.COMM_SELF), operator.createVecs()
    try:
        factors.setOperators(operator)
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        factors.setUp()
        if factors.getFailedReason():
            raise MemoryError("The cells near the wall are too many to be moved on one rank.")
        result = scales * right_sides
        for column in result.T:
            load.array[:] = column
            factors.apply(load, solution)
            column[:] = solution.array_r
        return scales * result
    finally:
        for each in (factors, operator, solution, load):
            each.destroy()
