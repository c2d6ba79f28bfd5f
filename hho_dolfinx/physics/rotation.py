"""Turning frames, in which the unknown is still the absolute velocity u.

With the frame's own velocity g = Ω × (x − c), the momentum equation gains Ω × u − g·∇u. Nothing
jumps between zones, and an Ω that changes in time needs no further term.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl import dot, grad
from ufl.classes import Expr

from ..assembly.regions import Region
from ..assembly.values import Value
from ..common.collective import refuse_any, require_same
from ..mesh.selection import Parts, Where
from ..mesh.tiles import Tiles
from ..schemes import Variables
from .discretisation import Discretisation, Terms
from .symmetry import refuse_unlike_sides

_SLANT = 0.02
"""A frame may cross a facet at this angle, as where a mesher has only nearly met a circle."""


@dataclass(frozen=True, eq=False)
class Rotation:
    """A rigid rotation. It is also a value: the velocity of a wall that turns so.

    Attributes:
        angular_velocity: In radians a unit of time. A number, anticlockwise in 2D and about the
            axis in axisymmetric flow, or a vector in 3D. It may be a ``fem.Constant``, or UFL.
        about: A point on the axis.
        where: The cells that are solved in its frame. By default, all.
    """

    angular_velocity: Any
    _: KW_ONLY
    about: ArrayLike = 0
    where: Where | None = None

    def _spun(self, tiles: Tiles, vector: Expr) -> Expr:
        """Ω × vector."""
        given, shape = self.angular_velocity, (3,) * (tiles.dim == 3)
        if isinstance(given, tuple | list) and any(isinstance(part, Expr) for part in given):
            given = ufl.as_vector(given)
        if not isinstance(given, Expr):
            given = fem.Constant(tiles.mesh, _numbers(tiles, given, "angular_velocity"))
        is_uniform = not (
            ufl.algorithms.extract_coefficients(given)
            or ufl.algorithms.analysis.has_type(given, ufl.SpatialCoordinate)
        )
        if given.ufl_shape != shape or not is_uniform:
            wanted = "a vector along the axis, such as (0, 0, 10)" if shape else "one number"
            raise ValueError(f"In {tiles.dim}D, angular_velocity must be {wanted}.")
        if tiles.revolution:
            return given * ufl.as_vector([0, 0, vector[1]])
        return ufl.cross(given, vector) if shape else given * ufl.perp(vector)

    def _velocity(self, tiles: Tiles) -> Expr:
        """G."""
        centre = _numbers(tiles, self.about, "about")
        if not (centre.shape in ((tiles.dim,), (3,)) or (centre.shape == () and centre == 0)):
            raise ValueError(f"about must be a point with {tiles.dim} coordinates.")
        centre = np.append(centre, [0, 0])[: tiles.dim]
        if tiles.revolution and (tiles.components == 2 or centre[1]):
            raise ValueError("An axisymmetric flow can only turn about its axis, with swirl=True.")
        arm = ufl.SpatialCoordinate(tiles.mesh) - fem.Constant(tiles.mesh, centre)
        return self._spun(tiles, arm)


def _numbers(tiles: Tiles, given: Any, name: str) -> NDArray:
    array = np.asarray(given)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, not {given!r:.60}.")
    require_same(tiles.comm, array.tolist(), name)
    return array.astype(float)


class _Indicator:
    """1 in some tiles and on their sides, and else 0, as a known value."""

    shape: tuple[int, ...] = ()
    is_fixed = True

    def __init__(self, mask: NDArray) -> None:
        self._mask = mask

    def evaluate(self, region: Region) -> NDArray:
        return self._mask[region.tiles, None] * np.ones(region.num_points)


class Frames:
    """The zones that turn. All methods are collective.

    Attributes:
        velocity, value: g, which is zero outside the zones, as UFL and as a ``Value``.
        rims: The sides of the zones at which they meet other cells.
    """

    def __init__(
        self, discrete: Discretisation, parts: Parts, rotations: Sequence[Rotation]
    ) -> None:
        """Locate the zones."""
        self._discrete, tiles = discrete, discrete.tiles
        masks = [
            discrete.all_cells if each.where is None else parts.subdomain(each.where)
            for each in rotations
        ]
        centres, counts = tiles.vertices.mean(axis=1), np.sum(masks, axis=0)
        refuse_any(
            tiles.comm,
            centres[counts > 1],
            "{count} cells are in more than one Rotation, such as the one at {point}.",
        )
        refuse_any(
            tiles.comm,
            centres[tiles.solid & (counts > 0)],
            "A solid cannot turn, but the Rotation holds the one at {point}. Give it a where.",
        )
        self._zones = [
            (each, 1 if each.where is None else discrete.symbols.known(_Indicator(mask)))
            for each, mask in zip(rotations, masks, strict=True)
        ]
        velocities = [inside * each._velocity(tiles) for each, inside in self._zones]
        self.velocity = sum(velocities[1:], velocities[0])
        self.value = discrete.value(self.velocity, (tiles.components,), "The Rotation")
        self.rims = discrete.no_sides.copy()
        for mask in masks:
            own = mask[:, None] & np.ones_like(self.rims)
            is_alone = tiles.sum_over_facets(own[..., None] * 1.0)[..., 0] == 1
            self.rims |= own & is_alone & ~tiles.exterior

    def spin(self, vector: Expr) -> Expr:
        """Ω × vector."""
        parts = (inside * each._spun(self._discrete.tiles, vector) for each, inside in self._zones)
        return sum(parts, 0 * vector)

    def terms(self, s: Variables) -> Terms:
        """They keep the kinetic energy. The scheme upwinds by the relative velocity."""
        discrete = self._discrete
        inside = dot(self.spin(s.u) - grad(s.u) * self.velocity, s.v)
        jumps = s.sweep * dot(s.u - s.u_F, s.v + s.v_F) / 2
        return Terms(
            [
                discrete.term(inside, discrete.fluid_cells, discrete.cell_degree),
                discrete.term(jumps, discrete.fluid_sides, discrete.facet_degree),
            ]
        )

    def check(self) -> None:
        """Refuse zones that do not keep their place as they turn."""
        refuse_any(
            self._discrete.tiles.comm,
            self.crossed(self.rims),
            "The interface of a Rotation must be a surface of revolution about its axis, but "
            "{count} of its facets are not, such as the one at {point}. Check where and about.",
        )
        refuse_unlike_sides(
            self._discrete,
            self.value,
            "The Rotation differs between the periodic sides, as at {point}. They must be a "
            "sector about its axis, or a period along it, and turn alike.",
        )

    def crossed(self, sides: NDArray, motion: Value | None = None) -> NDArray:
        """The centres of those of some sides that the frame crosses, if they have some motion."""
        region = self._discrete.regions(sides, 4)
        g = self.value.evaluate(region)
        speeds = np.linalg.norm(g, axis=0)
        relative = g if motion is None else (g - motion.evaluate(region)) * (speeds > 0)
        net = abs(((relative * region.normals).sum(axis=0) * region.weights).sum(axis=1))
        # A flat facet of a body of revolution is slanted by a part of the angle that it spans.
        directions = g / np.where(speeds > 0, speeds, 1)
        angles = np.linalg.norm(np.ptp(directions, axis=2), axis=0) * (len(region.x) == 3)
        is_crossed = net > (_SLANT + angles / 2) * (speeds * region.weights).sum(axis=1)
        return self._discrete.tiles.side_centres[region.tiles, region.facets][is_crossed]

    def sweeps(self, region: Region) -> NDArray:
        """g·n at the points of some sides."""
        return (self.value.evaluate(region) * region.normals).sum(axis=0)


def rotations_of(given: Any) -> list[Rotation]:
    """Those of a user's argument."""
    found = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    if not all(isinstance(each, Rotation) for each in found):
        raise TypeError(f"rotation must be a Rotation, or a list of them, not {given!r:.60}.")
    return found
