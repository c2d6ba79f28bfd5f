"""A smooth surface or line through some vertices.

Each vertex fits a polynomial height over its tangent plane to the vertices around it, and an
element blends the fits of its own vertices: the weighted averaging of local fittings of Jiao and
Wang.
"""

from itertools import product
from math import factorial, prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...common.ragged import batches, chunks, ranges
from .elements import Elements

_DEGREE = 4
"""Five vertices of a line fix a quartic. More would reach round the bends of coarse meshes."""

_NEIGHBOURS = {1: _DEGREE, 2: 18}
"""Rings are added until a vertex has so many: on a surface, two rings of a regular mesh."""

_STEEPEST = np.radians(65)
"""A surface is no height over a plane from which it has turned by 90°, and a poor one near that."""

_DAMPING = np.array([0, 1e-7, 1e-4, 1e-3, 1e-2])
"""By degree. Where the vertices leave a choice, as on a strip one cell wide, the lowest wins.

The last is about the weight of the second ring, which keeps one-sided fits from amplifying noise.
"""


def onto_fits(elements: Elements, fans: NDArray, x: NDArray, positions: NDArray) -> NDArray:
    """Move the ``positions`` of each element's nodes on the surface through the vertices ``x``.

    ``fans`` numbers the vertices of each element, with another number beyond each crease.
    """
    origins = np.zeros((fans.max() + 1, x.shape[1]))
    origins[fans] = x[elements.vertices]
    planes = np.zeros((len(origins), x.shape[1], x.shape[1]))
    np.add.at(planes, fans, elements.planes(x)[:, None])
    normals, tangents = np.split(np.linalg.eigh(planes)[1], [-elements.dim], axis=2)
    to_plane, coefficients = _fits(origins, tangents, normals, _stencils(fans, tangents))

    blend = elements.hats
    result = positions.copy()
    for chunk in chunks(len(elements), blend.size * coefficients.shape[1]):
        own = fans[chunk]
        offsets = positions[chunk, None] - origins[own, None]
        gaps = _monomials(offsets @ to_plane[own]) @ coefficients[own] - offsets @ normals[own]
        result[chunk] += np.einsum("nv,evni->eni", blend, gaps @ normals[own].mT)
    return result


def _stencils(fans: NDArray, tangents: NDArray) -> sparse.csr_array:
    """The vertices that each one fits, itself among them."""
    count, size, dim = len(tangents), fans.shape[1], tangents.shape[2]
    links = fans.repeat(size, axis=1).ravel(), np.tile(fans, size).ravel()
    stencils = ring = sparse.csr_array((np.ones(len(links[0]), bool), links), (count, count))
    for _ in range(_DEGREE - 1):  # a vertex on a rim has all its rings on one side
        is_short = np.diff(stencils.indptr) <= _NEIGHBOURS[dim]
        rows, columns = (stencils @ ring).nonzero()
        rows, columns = rows[is_short[rows]], columns[is_short[rows]]
        is_kept = abs(np.linalg.det(tangents[rows].mT @ tangents[columns])) > np.cos(_STEEPEST)
        stencils = stencils + sparse.csr_array((is_kept, (rows, columns)), (count, count))
        stencils.eliminate_zeros()
    return stencils


def _fits(
    origins: NDArray, tangents: NDArray, normals: NDArray, stencils: sparse.csr_array
) -> tuple[NDArray, NDArray]:
    """For each vertex, the map from offsets to the variables of its fit, and the coefficients."""
    damping = np.diag(_DAMPING[_exponents(tangents.shape[2]).sum(axis=1)])
    to_plane, sizes = tangents.copy(), np.diff(stencils.indptr)
    coefficients = np.zeros((len(origins), len(damping), normals.shape[2]))
    for batch in batches(sizes, lambda size: 4 * size * len(damping)):
        near = stencils.indices[ranges(stencils.indptr[batch], sizes[batch])]
        near = near.reshape(len(batch), -1)
        offsets = origins[near] - origins[batch, None]
        # Along the principal directions, so that damping leaves the lines of a cylinder straight.
        tilts = tangents[batch, None].mT @ normals[near]
        axes = tangents[batch] @ np.linalg.eigh((tilts @ tilts.mT).sum(axis=1))[1]
        to_plane[batch] = axes / np.sqrt(((offsets @ axes) ** 2).mean(axis=1, keepdims=True))
        at = offsets @ to_plane[batch]
        # Distances count in facets, however stretched those are.
        squares = at.shape[1] * (np.linalg.qr(at)[0] ** 2).sum(axis=2, keepdims=True)
        weights = (1 + squares) ** -3  # the next ring counts a tenth as much
        damped = np.broadcast_to(damping, (len(batch), *damping.shape))
        q, r = np.linalg.qr(np.concatenate([weights * _monomials(at), damped], axis=1))
        heights = weights * offsets @ normals[batch]
        coefficients[batch] = np.linalg.solve(r, q[:, : at.shape[1]].mT @ heights)
    return to_plane, coefficients


def _exponents(dim: int) -> NDArray:
    """Without the constant, so that a fit passes through its vertex."""
    return np.array([p for p in product(range(_DEGREE + 1), repeat=dim) if 0 < sum(p) <= _DEGREE])


def _monomials(at: NDArray) -> NDArray:
    """Scaled so that the damping is the same in any turned frame."""
    exponents = _exponents(at.shape[-1])
    scales = np.sqrt([factorial(sum(p)) / prod(map(factorial, p)) for p in exponents])
    return scales * (at[..., None, :] ** exponents).prod(axis=-1)
