"""The numbers that define a flow, checked."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..common.collective import require_same, shared_errors
from ..common.notices import warn
from ..mesh.reference import is_box
from ..mesh.tiles import Tiles
from ..schemes import Degrees, Scheme, _resolve

HIGHEST_DEGREE = {2: 16, 3: 8}


def number(given: Any, name: str, lowest: float = -math.inf, strict: bool = False) -> float:
    """A finite number, at least ``lowest`` or with ``strict`` above it."""
    if isinstance(given, fem.Constant):
        given = given.value
    if isinstance(given, np.ndarray) and given.shape == ():
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, Real):
        raise TypeError(f"{name} must be a real number, not {given!r:.60}.")
    value = float(given)
    if not math.isfinite(value) or value < lowest or (strict and value == lowest):
        bound = "" if lowest == -math.inf else f" and {'>' if strict else '>='} {lowest:g}"
        raise ValueError(f"{name} must be finite{bound}, not {given}.")
    return value


def shared_number(comm: MPI.Comm, given: Any, name: str, *bounds: Any, **options: Any) -> float:
    """A ``number`` that all ranks agree on. Collective."""
    with shared_errors(comm):
        value = number(given, name, *bounds, **options)
    require_same(comm, value, name, "Reduce it over the ranks first.")
    return value


def constant(tiles: Tiles, given: Any, name: str) -> fem.Constant:
    """The user's own scalar ``fem.Constant``, or a new one for a number."""
    value = shared_number(tiles.comm, given, name)
    return given if isinstance(given, fem.Constant) else fem.Constant(tiles.mesh, value)


def assign(
    comm: MPI.Comm, target: fem.Constant, given: Any, name: str, check: Callable[[], object]
) -> None:
    """Give a constant a number, if ``check`` then passes. Collective."""
    value, before = shared_number(comm, given, name), float(target.value)
    if isinstance(given, fem.Constant) and given is not target:
        warn(f"{name} takes the value of this Constant, but will not follow it. Assign numbers.")
    target.value = value
    try:
        check()
    except ValueError:
        target.value = before
        raise


class Parameters:
    """The scheme, its degrees, and the constants ``nu``, ``wave_speed`` and ``time``.

    Attributes:
        density: The equations and the state are per unit mass. It scales what goes in and out.
        smoothing: A shear rate that continuation adds to that of a viscosity law.
        onset: The shear rate at which such a law begins to vary, if there is one.
        derived: Constants that follow the user's, each with what gives its value.
    """

    def __init__(
        self,
        tiles: Tiles,
        scheme: str | Scheme,
        degree: Any,
        nu: Any,
        wave_speed: Any,
        time: Any,
        convects: bool,
        density: Any,
    ) -> None:
        """Check the arguments of ``NavierStokes``."""
        self.scheme, self.convects = _resolve(scheme), convects
        self.degree = _checked_degree(degree, tiles.dim)
        self.degrees = _checked_degrees(self.scheme, self.degree, tiles)
        self.nu = constant(tiles, nu, "nu")
        self.density = shared_number(tiles.comm, density, "density", 0, strict=True)
        if isinstance(density, fem.Constant):
            warn("density takes the value of this Constant, but will not follow it. Give a number.")
        wave_speed = self.scheme.default_wave_speed if wave_speed is None else wave_speed
        self.finds_wave_speed = wave_speed is None
        self.wave_speed = constant(tiles, 1.0 if wave_speed is None else wave_speed, "wave_speed")
        if not isinstance(time, fem.Constant | None):
            raise TypeError(f"time must be a fem.Constant, which march advances, not {time!r:.60}.")
        self.time = constant(tiles, 0.0 if time is None else time, "time")
        self.is_explicit = False
        self.softening = constant(tiles, 1.0, "softening")
        self.wall_motion = constant(tiles, 1.0, "wall_motion")
        self.smoothing = constant(tiles, 0.0, "smoothing")
        self.onset: Callable[[], float] | None = None
        self.derived: dict[fem.Constant, Callable[[], float]] = {}
        self.check()
        if self.degree == 0 and convects and self.nu.value > 0:
            warn(
                "At degree 0 the numerical diffusion of convection can exceed the viscosity, and "
                "put forces off by tens of per cent. Use degree 1 or 2, on a coarser mesh."
            )

    def derive(self) -> None:
        """Bring the derived constants up to date."""
        for target, value in self.derived.items():
            target.value = value()

    def check(self) -> None:
        """Check the constants, which users may change at any time."""
        self.derive()
        number(self.wave_speed, "wave_speed", 0, strict=True)
        if number(self.nu, "nu", 0, strict=not self.convects) == 0 and self.scheme.needs_viscosity:
            raise ValueError(
                f"The scheme {self.scheme.name!r} is singular at nu = 0. "
                "For the Euler equations use scheme='hll' or 'hdiv-upwind'."
            )


def _checked_degree(degree: Any, dim: int) -> int:
    wanted = f"degree must be an integer from 0 to {HIGHEST_DEGREE[dim]} in {dim}D, not {degree!r}."
    if isinstance(degree, bool) or not isinstance(degree, Real):
        raise TypeError(wanted)
    if not isinstance(degree, Integral) or not 0 <= int(degree) <= HIGHEST_DEGREE[dim]:
        raise ValueError(wanted)
    return int(degree)


def _checked_degrees(scheme: Scheme, degree: int, tiles: Tiles) -> Degrees:
    degrees = Degrees(*scheme.degrees(degree))
    cell, facet, pressure, facet_pressure, neumann = degrees
    neumann = facet if neumann is None else neumann
    if min(cell, facet, pressure, facet_pressure) < 0 or not (
        0 <= cell - facet <= 1 and 0 <= neumann - facet <= 1
    ):
        raise ValueError(
            f"The scheme {scheme.name!r} has {degrees}. No degree may be negative, and velocity "
            "and neumann_velocity must equal facet_velocity or exceed it by one."
        )
    if tiles.dim == 3 and is_box(tiles.type) and facet_pressure > pressure:
        raise ValueError(
            f"The scheme {scheme.name!r} is over-constrained on hexahedra. "
            "Use scheme='divfree' or 'hll', or a mesh of tetrahedra."
        )
    return degrees
