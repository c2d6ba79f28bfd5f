"""What a scheme has to say."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ufl import dot
from ufl.classes import Expr


class Degrees(NamedTuple):
    """Total polynomial degrees. ``neumann_velocity`` is that of u_F on Neumann facets."""

    velocity: int
    facet_velocity: int
    pressure: int
    facet_pressure: int
    neumann_velocity: int | None = None


@dataclass(frozen=True)
class Variables:
    """The symbols of docs/method.md, as UFL terminals.

    Attributes:
        u, p, u_F, p_F: The unknowns in a cell and on its facets.
        v, q, v_F, q_F: Their test functions.
        Pu, Pv: The reconstructions.
        n, h: The cell's outward normal and the length in viscous penalties. That is h_F, but with
            `hll` a thin cell's width.
        nu, a: The viscosity and the reference wave speed.
        softening: A factor for penalties on jumps of the pressure. It is 1 but in ``set_state``.
        added_nu: The sum of the viscosities of added stresses.
        misfit: On polygons and polyhedra, p_F less the nearest trace of a cell polynomial. On a
            mesh of one standard cell type it is zero.
        h_T, h_F: The diameters of the cell and of the facet.
        frame: The velocity of a turning frame, if there is one. All other velocities are absolute.
    """

    u: Expr
    p: Expr
    u_F: Expr
    p_F: Expr
    v: Expr
    q: Expr
    v_F: Expr
    q_F: Expr
    Pu: Expr
    Pv: Expr
    n: Expr
    h: Expr
    nu: Expr
    a: Expr
    softening: Expr | float = 1
    added_nu: Expr | float = 0
    misfit: Expr | float = 0
    h_T: Expr | float = 1
    h_F: Expr | float = 1
    frame: Expr | None = None

    @cached_property
    def total_nu(self) -> Expr:
        """The viscosity, with those of added stresses."""
        return self.nu + self.added_nu

    @cached_property
    def w(self) -> Expr:
        """The normal velocity of the facet."""
        return dot(self.u_F, self.n)

    @cached_property
    def sweep(self) -> Expr | float:
        """The normal velocity of the frame."""
        return 0 if self.frame is None else dot(self.frame, self.n)

    @cached_property
    def relative(self) -> "Variables":
        """The same, with u and u_F as the frame sees them. They tell which way is upwind."""
        if self.frame is None:
            return self
        return replace(self, u=self.u - self.frame, u_F=self.u_F - self.frame, frame=None)


class Scheme(ABC):
    """The inviscid part of a discretisation, with momentum and mass residuals added together.

    The time derivative, the body force and the viscous term are common to all schemes. Each
    method returns an integrand. Those of the boundaries come on top of ``facet``.

    Attributes:
        name: Identifies the scheme in messages and checkpoints. The class's name by default.
        needs_viscosity: Whether the scheme is singular at ν = 0.
        default_wave_speed: The a to use unless the user gives one. ``None`` finds it from the flow.
        wave_speed_fraction: The a that is found, over the largest speed of the flow.
    """

    name: str
    needs_viscosity: bool = False
    default_wave_speed: float | None = None
    wave_speed_fraction: float = 1.0
    _adapts_to_thin_cells: bool = False  # see spaces/thin_cells.py

    def __init_subclass__(cls) -> None:
        """Keep a subclass from passing for its parent."""
        cls.name = cls.__dict__.get("name", cls.__name__)

    @abstractmethod
    def degrees(self, k: int) -> Degrees:
        """The degrees of the unknowns, given the user's ``degree``."""

    @abstractmethod
    def cell(self, s: Variables) -> Expr:
        """Integrated over each cell."""

    @abstractmethod
    def facet(self, s: Variables) -> Expr:
        """Integrated over each cell's boundary.

        Minus the factor of ``v_F`` must be the pressure force plus ``convected_momentum``.
        """

    @abstractmethod
    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        """Integrated over Dirichlet facets."""

    @abstractmethod
    def neumann(self, s: Variables, traction: Expr) -> Expr:
        """Integrated over Neumann facets."""

    def opening(self, s: Variables) -> Expr:
        """Integrated over facets with a pressure P, on top of P v_F·n."""
        return self.neumann(s, 0 * s.u)

    @abstractmethod
    def slip(self, s: Variables) -> Expr:
        """Integrated over slip walls. Their normal momentum equation gives way to w = sweep."""

    def given(self, s: Variables, velocity: Expr, pressure: Expr) -> Expr:
        """Integrated over facets with a given outer state."""
        raise ValueError(
            f"The scheme {self.name!r} has no Given condition. "
            "Use scheme='hll', or Dirichlet and Neumann conditions."
        )

    @abstractmethod
    def mass_flux(self, s: Variables) -> Expr:
        """The outward volume flux that the mass equation conserves."""

    @abstractmethod
    def convected_momentum(self, s: Variables) -> Expr:
        """The part of the momentum flux in ``facet`` that is not a force on a boundary."""
