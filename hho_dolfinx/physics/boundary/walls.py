"""Conditions on the velocity."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import SpatialCoordinate, as_vector, dot, grad
from ufl.classes import Expr, Zero

from ...assembly.regions import Region
from ...assembly.values import Value
from ...common.collective import anywhere, format_point, largest
from ...common.notices import warn
from ...mesh.selection import describe
from ...schemes import Variables
from ...schemes.common import along, dirichlet_flux, dirichlet_lifting
from ..curvature import Curvature
from ..discretisation import Discretisation, Terms
from ..rotation import Frames
from . import wall_law
from .conditions import Wall
from .imposed import Imposed

_SLANT = 0.1
"""The normals of a faceted wall may be so far from those of the true one."""


class GivenVelocity(Imposed):
    """``Dirichlet``: a wall or an inlet."""

    def _declare(self, s: Variables) -> None:
        self.velocity, given = self._value("velocity", self._vector)
        self._g = self._discrete.symbols.known(self._parameters.wall_motion) * given

    def check(self) -> None:
        is_wall = isinstance(self.condition, Wall) or getattr(self.condition, "is_at_rest", False)
        if self._frames and is_wall:
            _check_turning(self, self._frames, self.velocity)

    def terms(self, s: Variables) -> Terms:
        gap = s.u_F - self._g
        viscous = dirichlet_flux(s.nu * along(grad(s.Pu), s.n), s.nu, gap, s.v_F, s.h)
        lifting = dirichlet_lifting(s.nu, gap, grad(s.Pv), s.n)
        return self._terms(self._inviscid(s) + viscous, lifting)

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        gap = s.u_F - self._g
        flux = dirichlet_flux(stress * s.n, viscosity, gap, s.v_F, s.h)
        return self._terms(flux, dirichlet_lifting(viscosity, gap, Gv, s.n))

    def _inviscid(self, s: Variables) -> Expr:
        return self.scheme.dirichlet(s, self._g)


class FarField(GivenVelocity):
    """``Given``: the whole outer state."""

    is_open = True

    def _declare(self, s: Variables) -> None:
        super()._declare(s)
        self.load, self._p = self._value("pressure", ())

    def _inviscid(self, s: Variables) -> Expr:
        return self.scheme.given(s, self._g, self._p)


class SlipWall(Imposed):
    """``Slip``: a wall without friction."""

    holds = "normal"

    def terms(self, s: Variables) -> Terms:
        discrete, curvature = self._discrete, Curvature(len(s.u))
        terms = Terms([], [discrete.term(self.scheme.slip(s), self.sides, discrete.facet_degree)])
        # The true stress also holds ν∇uᵀn. As u·n = 0 along the wall, its tangential part is
        # −ν (∇n) u. That is symmetric, and leaves flat walls exact planes of symmetry.
        transposed = 0 * s.u
        if not discrete.tiles.affine and anywhere(
            discrete.cells.comm, curvature.bends(self.region)
        ):
            transposed -= discrete.symbols.known(curvature) * s.relative.u_F
        if len(s.u) > discrete.tiles.dim:
            radius = SpatialCoordinate(discrete.symbols.domain)[1]
            transposed -= as_vector([0, 0, s.n[1] / radius * s.u_F[2]])
        if self._frames:
            transposed -= self._frames.spin(s.n)
        return (
            terms + self._terms(s.nu * dot(transposed, s.v_F))
            if not isinstance(transposed, Zero)
            else terms
        )

    def velocities(self) -> NDArray | None:
        return self._frames.sweeps(self.region) * self.region.normals if self._frames else None


class FirstHeight:
    """The height of the cell over each side, as a known value."""

    shape: tuple[int, ...] = ()
    is_fixed = True

    def __init__(self, discrete: Discretisation) -> None:
        """Nothing is evaluated yet."""
        self._discrete = discrete

    def evaluate(self, region: Region) -> NDArray:
        heights = self._discrete.side_heights()[region.cells, region.sides]
        return np.broadcast_to(heights[:, None], (len(region), region.num_points))


class ModelledWall(SlipWall):
    """A ``Wall`` with a wall function: a surface within the wall layer, on which the fluid slips.

    Attributes:
        offset: Its distance from the true wall.
    """

    def _declare(self, s: Variables) -> None:
        self._motion, self._g = self._value("velocity", self._vector)
        mesh, known = self._discrete.tiles.mesh, self._discrete.symbols.known
        part = fem.Constant(mesh, wall_law.offset(self._parameters.degree))
        self.offset = known(part) * known(FirstHeight(self._discrete))

    def slip(self, s: Variables) -> Expr:
        """The velocity relative to the wall."""
        return s.u_F - self._g

    def friction_velocity(self, s: Variables) -> Expr:
        """u_τ."""
        return wall_law.friction_velocity(self.slip(s), self.offset, s.nu)

    def terms(self, s: Variables) -> Terms:
        shear = wall_law.friction(self.slip(s), self.offset, s.nu) * self.slip(s)
        return super().terms(s) + self._terms(dot(shear, s.v_F))

    def velocities(self) -> NDArray | None:
        if self._motion.is_zero:
            return None
        values, comm = self._motion.evaluate(self.region), self._discrete.tiles.comm
        sweeps = self._frames.sweeps(self.region) if self._frames else 0
        crossing = largest(comm, abs((values * self.region.normals).sum(axis=0) - sweeps))
        if crossing > _SLANT * largest(comm, abs(values)):
            raise ValueError(f"{self._label('velocity')} must be tangential with a wall function.")
        return values

    def check(self) -> None:
        if self._frames:
            _check_turning(self, self._frames, self._motion)


def _check_turning(wall: Imposed, frames: Frames, velocity: Value | None) -> None:
    """In a turning zone, only a surface of revolution can move otherwise than the frame."""
    comm = wall.region.shapes.cells.comm
    crossed = np.vstack(comm.allgather(frames.crossed(wall.sides, velocity)))
    if len(crossed):
        message = (
            f"The wall on {describe(wall.condition.where)} lies in a turning zone, but does not "
            f"turn with it, so fluid crosses it near {format_point(crossed[0])}. Velocities are "
            "absolute: give it as Wall(where, rotation), or leave it out of the zone."
        )
        if isinstance(wall.condition, Wall):
            raise ValueError(message)
        warn(message)  # it may be the far field of a fluid at rest
