"""The variables of the polynomials of thin curved cells and their facets, at points."""

from dataclasses import replace

import basix
import numpy as np
from numpy.typing import NDArray

from ..common.ragged import chunks
from .chain_rule import Derivatives, composed, inverted, up_to
from .shapes import Points, Shapes


def straightened_rows(shapes: Shapes, points: Points) -> NDArray:
    """Marks the rows whose cells are straightened."""
    if shapes.thin is None:
        return np.zeros(len(points), dtype=bool)
    return shapes.thin.is_straightened[shapes.examples[points.shapes]]


def in_straight_cells(shapes: Shapes, points: Points) -> Points:
    """The points, moved to where the polynomials of their cells take them to be."""
    if shapes.thin is None:
        return points
    return _moved(shapes, points, 1.0 * straightened_rows(shapes, points), shapes.thin.shifts)


def on_straight_facets(shapes: Shapes, points: Points) -> Points:
    """The same for the polynomials of their facets."""
    if shapes.thin is None:
        return points
    shares = shapes.thin.side_shares[shapes.examples[points.shapes], points.sides]
    return _moved(shapes, points, shares, shapes.thin.unbend)


def straightening_derivatives(shapes: Shapes, points: Points, order: int) -> Derivatives:
    """The physical derivatives of ``in_straight_cells``, up to an order."""
    assert shapes.thin is not None
    curved, shifts = _interpolated(shapes, points, order, shapes.tiles.nodes, shapes.thin.shifts)
    straight = {each: curved[each] + shifts[each] for each in curved}
    reference = inverted(curved, order)
    return {each: composed(straight, reference, each) for each in reference}


def _moved(shapes: Shapes, points: Points, shares: NDArray, shifts: NDArray) -> Points:
    offsets = points.offsets.copy()
    if len(rows := np.flatnonzero(shares)):
        offsets[rows] += (
            shares[rows, None, None] * _interpolated(shapes, points[rows], 0, shifts)[0][()]
        )
    return replace(points, offsets=offsets)


def _interpolated(shapes: Shapes, points: Points, order: int, *nodal: NDArray) -> list[Derivatives]:
    """Vectors that are given at the tiles' nodes, and their derivatives in the reference tile."""
    element, dim, tiles = shapes.tiles.element, shapes.tiles.dim, points.tiles.ravel()
    at = np.ascontiguousarray(points.reference).reshape(len(tiles), -1)
    # Most tiles have the same few rules, and tabulating is the dear part.
    first, rules = np.unique(at.view(f"V{at[0].nbytes}").ravel(), True, True)[1:]
    table = element.tabulate(order, at[first].reshape(-1, dim))
    table = table.reshape(len(table), len(first), -1, element.dim)
    values = np.zeros((len(nodal), len(table), len(tiles), table.shape[2], dim))
    for chunk in chunks(len(tiles), table[:, 0].size):
        own = table if len(first) == 1 else table[:, rules[chunk]]
        for target, given in zip(values, nodal, strict=True):
            target[:, chunk] = own @ given[tiles[chunk]]
    places = {each: basix.index(*map(each.count, range(dim))) for each in [(), *up_to(order, dim)]}
    values = values.reshape(len(nodal), len(table), *points.offsets.shape)
    return [{each: part[place] for each, place in places.items()} for part in values]
