"""What crosses facets: volume, momentum and scalars, by the scheme's own numerical fluxes."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from ufl import dot
from ufl.classes import Expr

from ..assembly.assembler import CellLoop
from ..assembly.regions import Region
from ..assembly.terms import Term
from ..common.collective import refuse_any, require_same, total
from ..mesh.selection import Where, describe
from ..simulation.state import State
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .transposed import TransposedStress

_GRAZING = 1e-8
"""A facet whose normal has no larger part along a direction is parallel to it."""


class Section(NamedTuple):
    """Some facets, each with a direction.

    Attributes:
        mask: The facets of tiles that make it up.
        cells: The cells beside it.
        weights: For each side of those, the share of its outward flux in that through the section.
    """

    mask: NDArray
    cells: NDArray
    weights: NDArray


class Fluxes:
    """Measures the present state. All methods are collective."""

    def __init__(self, state: State) -> None:
        """Nothing is compiled yet."""
        self.state, self._equations, self._discrete = (
            state,
            state.equations,
            state.equations.discrete,
        )
        self._made_for: object = None
        self._loops: dict[str, CellLoop] = {}
        self._named: dict[str | int, Section] = {}

    def section(self, where: Where, towards: ArrayLike | None = None) -> Section:
        """A part of the fluid's boundary, facing outwards, or any facets that face a direction."""
        self._forget_if_changed()
        if towards is not None:
            return self._facing(where, towards)
        name = where if isinstance(where, str) or type(where) is int else None
        if name is not None and name in self._named:
            require_same(self.state.comm, describe(where), "A `where`")
            return self._named[name]
        section = self.outward(self._equations.parts.wetted(where))
        if name is not None:
            self._named[name] = section
        return section

    def outward(self, sides: NDArray) -> Section:
        """Some sides, which face away from their cells."""
        mask = sides & ~self._discrete.tiles.axis
        return _section(mask, self._discrete.cells.sides_in(mask))

    def volume(self, section: Section) -> float:
        """The volume that crosses a section in unit time."""
        moments = self.moments(self.mass_flux(), self._equations.pressure, section.cells)
        return float(self.summed(moments, section)[0])

    def mass_flux(self) -> CellLoop:
        """The scheme's flux of volume out of each side, tested with q_F."""
        scheme, s = self._equations.scheme, self._equations.variables
        return self.loop("volume", lambda: self._on_sides(scheme.mass_flux(s) - s.sweep))

    def force(self, section: Section) -> NDArray:
        """The force of the fluid on a part of the boundary, with the true stress."""
        moments, transposed = self.tractions(section)
        kinematic = self.summed(moments[..., :1] - transposed[..., None], section)
        return self._equations.parameters.density * self.without_radial(kinematic)

    def tractions(self, section: Section) -> tuple[NDArray, NDArray]:
        """For the sides of its cells: the moments of p n − ν∇u n, and the integrals of ν∇uᵀn."""
        moments = -self.moments(self.balance(), self._equations.velocity, section.cells)
        transposed = self.transposed.by_side(section.mask, self.state.x)[section.cells]
        return moments, self._equations.parameters.nu.value * transposed

    def pressure_moments(self, section: Section) -> NDArray:
        """The share of p_F n in the moments of ``tractions``."""
        return self.moments(self.push(), self._equations.velocity, section.cells)

    def push(self) -> CellLoop:
        """p_F n on each side, tested with v_F."""
        s, discrete = self._equations.variables, self._discrete
        push = s.p_F * dot(s.n, s.v_F)
        return self.loop(
            "push", lambda: [discrete.term(push, discrete.all_sides, discrete.facet_degree)]
        )

    def without_radial(self, vector: NDArray) -> NDArray:
        """Radial forces cancel around an axis."""
        return vector * np.eye(len(vector))[0] if self._discrete.tiles.revolution else vector

    def exchange_rates(self, x: NDArray) -> NDArray:
        """For each side, half the volume that crosses it in unit time, over that of its cell."""
        cells, equations = self._discrete.cells, self._equations
        s = equations.variables  # a frame's own motion is implicit in explicit steps
        speed = abs(s.w if equations.parameters.is_explicit else s.relative.w)
        loop = self.loop("exchange", lambda: self._on_sides(speed / 2))
        exchange = loop.cell_residuals(x, x)[:, equations.pressure.side_dofs[:, 0, 0]]
        return exchange * cells.present / self._discrete.shapes.volumes[:, None]

    def balance(self) -> CellLoop:
        """The cells' share of the facets' equations, which the surroundings balance.

        On the boundary it leaves out the momentum that is carried along, which is no force.
        """

        def terms() -> list[Term]:
            discrete, s = self._discrete, self._equations.variables
            carried = dot(self._equations.scheme.convected_momentum(s), s.v_F)
            found = [
                t for t in discrete.terms.interior if any(o.view is not View.CELL for o in t.tests)
            ]
            return [*found, discrete.term(carried, discrete.tiles.wetted, discrete.facet_degree)]

        return self.loop("balance", terms)

    @cached_property
    def transposed(self) -> TransposedStress:
        """The part of the true stress that the equations do not hold."""
        return TransposedStress(self._equations)

    def _forget_if_changed(self) -> None:
        discrete = self._discrete
        discrete.tiles.warn_if_moved()
        if self._made_for is not discrete.assembler:
            self._made_for, self._loops, self._named = discrete.assembler, {}, {}
            vars(self).pop("transposed", None)

    def loop(self, name: str, make_terms: Callable[[], list[Term]]) -> CellLoop:
        """That of some terms, which is kept until the equations change."""
        discrete = self._discrete
        if self._made_for is not discrete.assembler:
            self._forget_if_changed()
        if name not in self._loops:
            diffusions = discrete.diffusions if name == "balance" else []
            self._loops[name] = CellLoop(
                discrete.dofmap, discrete.compiler, make_terms(), diffusions, holds_absent=True
            )
        return self._loops[name]

    def _on_sides(self, integrand: Expr) -> list[Term]:
        discrete, q_F = self._discrete, self._equations.variables.q_F
        return [discrete.term(integrand * q_F, discrete.all_sides, discrete.facet_degree)]

    def moments(self, loop: CellLoop, field: Field, cells: NDArray) -> NDArray:
        """As ``(cells, sides, components, facet polynomials)``. The first polynomial is 1."""
        x, has_rate = self.state.solved, any(term.has_rate for term in loop.terms)
        rate = self.state.history.rate() if has_rate else x
        return loop.cell_residuals(x, rate, cells)[:, field.side_dofs]

    def summed(self, moments: NDArray, section: Section) -> NDArray:
        """The integral of each component over a section."""
        return total(self.state.comm, np.einsum("cs,csi->i", section.weights, moments[..., 0]))

    def _facing(self, where: Where, towards: ArrayLike) -> Section:
        discrete, cells = self._discrete, self._discrete.cells
        direction = unit_vector(cells.comm, towards, cells.dim, "towards")
        mask = self._equations.parts.section(where) & ~discrete.tiles.axis
        region = Region(discrete.shapes, mask, 2)
        areas = region.summed((region.normals[: cells.dim] * region.weights).sum(axis=2).T)
        slants = areas @ direction / np.linalg.norm(areas, axis=1)
        refuse_any(
            cells.comm,
            discrete.tiles.side_centres.reshape(-1, cells.dim)[cells.leaders[region.wholes]][
                abs(slants) < _GRAZING
            ],
            f"{describe(where)} has no direction at {{point}}: it is parallel to `towards` there.",
        )
        weights = np.zeros(cells.present.shape)
        weights[region.wholes] = np.sign(slants)
        return _section(mask, weights * np.where(cells.sides_in(discrete.tiles.exterior), 1, 1 / 2))


def unit_vector(comm: MPI.Comm, given: ArrayLike, dim: int, name: str) -> NDArray:
    """The direction of a user's vector. Collective."""
    vector = np.asarray(given, dtype=float)
    require_same(comm, repr(vector), name)
    if (
        vector.shape not in ((dim,), (3,))
        or not np.isfinite(vector).all()
        or not vector[:dim].any()
    ):
        raise ValueError(
            f"{name} must be a direction: {dim} finite numbers, not all zero. Got {given!r}."
        )
    return vector[:dim] / np.linalg.norm(vector[:dim])


def _section(mask: NDArray, weights: NDArray) -> Section:
    cells = np.flatnonzero(weights.any(axis=1))
    return Section(mask, cells, weights[cells].astype(float))
