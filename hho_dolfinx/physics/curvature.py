"""Derivatives along facets, from values at their quadrature points."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from ..assembly.regions import Region
from ..mesh import reference

_FLAT = 1e-9
"""Normals of one facet that differ by less do so by round-off."""


@cache
def _fit(facet_type: basix.CellType, degree: int) -> tuple[int, NDArray]:
    """The highest degree that a rule can project on, and the map from values to coefficients."""
    points, weights = reference.rule(facet_type, degree)
    basis = _polynomials(facet_type, degree // 2, points)[()]
    return degree // 2, basis.T * weights / weights.sum()


def _polynomials(facet_type: basix.CellType, degree: int, points: NDArray, order: int = 0) -> dict:
    return reference.polynomials(facet_type, degree, points, order, reference.is_box(facet_type))


def interpolation(region: Region, points: NDArray, order: int = 0) -> NDArray:
    """Maps values at a region's points to values, or derivatives, at points of the reference facet.

    The result has the shape ``(derivatives, points, the region's points)``.
    """
    facet_type = region.shapes.tiles.facet_type
    degree, coefficients = _fit(facet_type, region.shapes.rule_degree(True, region.degree))
    return np.array(list(_polynomials(facet_type, degree, points, order).values())) @ coefficients


def surface_gradient(region: Region, values: NDArray) -> NDArray:
    """The gradient along the sides of ``(components, sides, points)``, as a new second axis."""
    shapes = region.shapes
    own = reference.rule(shapes.tiles.facet_type, shapes.rule_degree(True, region.degree))[0]
    slopes = interpolation(region, own, order=1)
    tangents = np.einsum("apq,rqi->rpai", slopes, region.rule.points.offsets, optimize=True)
    duals = np.linalg.solve(tangents @ tangents.mT, tangents)[region.rows]
    along = np.einsum("apq,csq->cspa", slopes, values - values[..., :1], optimize=True)
    return np.einsum("cspa,spai->cisp", along, duals)


class Curvature:
    """∇n on the sides of the mesh, as a known value."""

    is_fixed = True

    def __init__(self, dim: int) -> None:
        """Nothing is evaluated yet."""
        self.shape: tuple[int, ...] = (dim, dim)

    @staticmethod
    def bends(region: Region) -> bool:
        """Whether any of this rank's sides of a region is curved."""
        normals = region.rule.normals
        return bool((abs(normals - normals[:, :1]) > _FLAT).any())

    def evaluate(self, region: Region) -> NDArray:
        """The values, of shape ``(dim, dim, sides, points)``."""
        if self not in region.memos:
            slopes, size = surface_gradient(region, region.normals), self.shape[0]
            region.memos[self] = np.pad(
                slopes, [(0, 0), (0, size - slopes.shape[1]), (0, 0), (0, 0)]
            )
        return region.memos[self]
