"""Where the nodes of a wall go: on a smooth surface through its vertices, or on the true one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...common.collective import format_point, rounding
from ..build.checks import NEAR
from ..numbering import components
from .elements import Elements, Joints
from .extension import extend
from .fitting import onto_fits

type Projection = Callable[[NDArray], ArrayLike]

_JUMP = 5
"""Graded meshes grow by less. A facet so much wider than the next says nothing of its curvature."""

_RISE = 2 / 3
"""An arc leaves its chord at half the angle that it turns. A dome on obtuse facets needs more."""

_MOST_PROJECTIONS = 200
"""Alternating between surfaces that meet at 30° gains 16 digits in fewer."""


def smooth(wall: Elements, x: NDArray, shifts: NDArray, feature_angle: float) -> None:
    """Set the ``shifts`` that put the nodes of a surface or a line on a smooth one.

    Creases and rims are lines of their own, which depend on no other vertices. So the rim of a
    flat inlet stays in its plane, and periodic rims stay equal.
    """
    joints = Joints(wall, x)
    is_smooth = (joints.angles <= feature_angle) & ~_bounds_flat_part(wall, joints)
    is_fixed = np.zeros(len(x), bool)
    is_fixed[wall.vertices] = True
    if wall.dim == 2 and len(creases := wall.borders[joints.borders_but(is_smooth)].distinct()):
        smooth(creases, x, shifts, feature_angle)
        is_fixed[creases.nodes] = True
        extend(wall, x, shifts, is_fixed, is_local=True)  # layers may lie along a crease
    is_smooth &= joints.widths.max(axis=1) < _JUMP * joints.widths.min(axis=1)
    fitted = onto_fits(wall, _fans(wall, joints, is_smooth), x, (x + shifts)[wall.nodes])
    fitted -= _overshoot(wall, x, fitted, feature_angle)
    is_free = ~is_fixed[wall.nodes]
    nodes, places, counts = np.unique(wall.nodes[is_free], return_inverse=True, return_counts=True)
    shifts[nodes] = 0
    np.add.at(shifts, nodes[places], (fitted - x[wall.nodes])[is_free] / counts[places, None])


def project(
    wall: Elements,
    others: Elements,
    x: NDArray,
    shifts: NDArray,
    feature_angle: float,
    onto: Projection,
) -> None:
    """Move the wall's nodes on to the true surface. Its rim stays in the facets that cut it."""
    nodes = np.unique(wall.nodes)
    shifts[nodes] = projected(onto, x[nodes] + shifts[nodes]) - x[nodes]

    boundary = wall.joined(others)
    joints = Joints(boundary, x)
    is_rim = ((joints.owners < len(wall)).sum(axis=1) == 1) & (joints.angles > feature_angle)
    rims = boundary.borders.nodes[joints.pairs[is_rim, 0]]
    nodes, places = np.unique(rims, return_inverse=True)
    across = np.zeros((len(nodes), x.shape[1], x.shape[1]))
    planes = boundary[joints.owners[is_rim].max(axis=1)].planes(x)
    np.add.at(across, places, np.eye(x.shape[1]) - planes[:, None])
    # At a vertex between facets that meet smoothly, only their mean normal holds.
    across = np.linalg.pinv(across, np.tan(feature_angle / 2) ** 2 + NEAR, hermitian=True) @ across
    for _ in range(_MOST_PROJECTIONS):
        astray = np.einsum("nij,nj->ni", across, shifts[nodes])
        if abs(astray).max(initial=0) <= rounding(x[nodes]):
            break
        shifts[nodes] = projected(onto, x[nodes] + shifts[nodes] - astray) - x[nodes]


def projected(onto: Projection, points: NDArray, may_fail: bool = False) -> NDArray:
    """The user's images of rows of points. They must be finite, unless it ``may_fail``."""
    count, dim = points.shape
    try:
        result = np.array(onto(np.pad(points.T, ((0, 3 - dim), (0, 0)))), dtype=float)
    except Exception as error:
        raise ValueError(f"onto raised {type(error).__name__}: {error}") from error
    if result.shape not in ((dim, count), (3, count)):
        raise ValueError(
            f"For x of shape {(3, count)}, onto must return {(dim, count)}, not {result.shape}."
        )
    if not may_fail and len(spoilt := points[~np.isfinite(result[:dim]).all(axis=0)]):
        raise ValueError(f"onto is not finite at {format_point(spoilt[0])}.")
    return result[:dim].T


def _overshoot(wall: Elements, x: NDArray, fitted: NDArray, feature_angle: float) -> NDArray:
    """How far fits to rough vertices rise above their facets beyond what a smooth wall could."""
    moves = fitted - x[wall.nodes]
    rises = moves - moves @ wall.planes(x)
    distances = np.linalg.norm(x[wall.nodes][:, :, None] - x[wall.vertices][:, None], axis=3)
    limits = np.tan(_RISE * feature_angle) * distances.min(axis=2, keepdims=True)
    heights = np.linalg.norm(rises, axis=2, keepdims=True)
    return rises * (heights - limits).clip(min=0) / np.where(heights > 0, heights, 1)


def _bounds_flat_part(wall: Elements, joints: Joints) -> NDArray:
    """Marks the joints around flat parts, on which a fit to a fillet would leave ripples.

    A part is flat if one of its facets has no bend at any vertex. Less may be an inflection.
    """
    is_level = joints.angles < NEAR
    parts = components(len(wall), *joints.owners[is_level].T)
    is_bent = np.isin(wall.vertices, wall.borders.vertices[joints.pairs[~is_level]])
    return ~is_level & np.isin(parts[joints.owners], parts[~is_bent.any(axis=1)]).any(axis=1)


def _fans(wall: Elements, joints: Joints, is_smooth: NDArray) -> NDArray:
    """A number for each vertex of each facet, which those that meet smoothly there share."""
    vertices, owners = wall.vertices, joints.owners[is_smooth]
    shared = wall.borders.vertices[joints.pairs[is_smooth, 0]]
    places = (vertices[owners][:, :, None] == shared[:, None, :, None]).argmax(axis=3)
    links = (owners[..., None] * vertices.shape[1] + places).swapaxes(0, 1).reshape(2, -1)
    labels = components(vertices.size, *links)
    return np.unique(labels, return_inverse=True)[1].reshape(vertices.shape)
