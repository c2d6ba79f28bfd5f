"""Closed pieces of the domain: their pressure needs a level, and their mass must balance."""

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..assembly.regions import Region
from ..assembly.terms import Term
from ..common.collective import total
from ..la.null_space import NullSpace
from ..mesh.pieces import find_pieces
from ..spaces.dofmap import DofMap, Field
from .discretisation import Discretisation

_IMBALANCE = 1e-3
"""A smaller part of the flux in and out is put down to quadrature or geometry."""

_SLANT = 1e-6
"""The same, as a part of the motion along a wall, whose normals may be slightly off."""

_ROUND_OFF = 1e-14


class ClosedComponents:
    """Knows which pieces are closed. All methods are collective."""

    def __init__(
        self, discrete: Discretisation, pressure: Field, open_sides: NDArray, rated_sides: NDArray
    ) -> None:
        """A piece with no open side is *sealed*, and *closed* if it has no flow rate either."""
        self._discrete, self._pressure = discrete, pressure
        self._pieces, self._count = find_pieces(discrete.numbering, discrete.cells.solid)
        self._is_sealed, self._is_rated = ~self._reached(open_sides), self._reached(rated_sides)
        self.mass_terms: list[Term] = []
        self._null_space: tuple[DofMap, NullSpace | None] | None = None

    @property
    def null_space(self) -> NullSpace | None:
        """That of the pressure in the closed pieces, if there are any."""
        dofmap = self._discrete.dofmap
        if self._null_space is None or self._null_space[0] is not dofmap:
            closed = self._is_sealed & ~self._is_rated
            numbers = np.append(np.where(closed, np.cumsum(closed) - 1, -1), -1)[self._pieces]
            self._null_space = (
                dofmap,
                NullSpace(dofmap, [self._pressure], numbers) if closed.any() else None,
            )
        return self._null_space[1]

    def is_sealed(self, sides: NDArray) -> bool:
        """Whether the pieces at some sides are all sealed."""
        return bool(self._is_sealed[self._reached(sides)].all())

    def tiles_at(self, sides: NDArray) -> NDArray:
        """The tiles of the pieces at some sides."""
        return np.append(self._reached(sides), False)[self._pieces[self._discrete.cells.of_tile]]

    def reaches_every_piece(self, sides: NDArray) -> bool:
        """Whether each piece has one of some sides."""
        return bool(self._reached(sides).all())

    def review(self, added: list[Term]) -> None:
        """Terms in the mass equation that depend on the pressure's level fix that level."""
        self.mass_terms += [t for t in added if any(o.field is self._pressure for o in t.tests)]
        if self._is_sealed.any() and self.mass_terms:
            change = self._added_mass(pressure=1) - self._added_mass(pressure=0)
            net, gross = self._sums(change.sum(axis=1)), self._sums(abs(change).sum(axis=1))
            self._is_sealed &= abs(net) <= 1e-8 * gross
            self._null_space = None

    def check_balance(self, walls: list[tuple[NDArray, Region]], speed: float, time: float) -> None:
        """Refuse data that pump fluid in or out, which a Lagrange multiplier would hide.

        ``walls`` holds prescribed velocities, and ``speed`` is what they are round-off beside.
        """
        if not self._is_sealed.any():
            return
        sums = np.zeros((2, self._count))
        for velocity, region in walls:
            outflow = (velocity * region.normals).sum(axis=0)
            slack = _IMBALANCE * abs(outflow) + _SLANT * abs(velocity).sum(axis=0)
            for row, density in zip(sums, (outflow, slack + _ROUND_OFF * speed), strict=True):
                by_side = (density * region.weights).sum(axis=1)
                row += np.bincount(self._pieces[region.cells], by_side, self._count)
        if net := self._excess(*total(self._discrete.cells.comm, sums)):
            raise ValueError(
                f"The Dirichlet values{' and flow rates' * bool(self._is_rated.any())} have a net "
                f"outward flux of {net:.4g} at t = {time:g}, but "
                f"{self._subject} is closed and the fluid incompressible. Balance inflow and "
                "outflow, or give the outflow a Neumann or Pressure condition."
            )
        if self.mass_terms:
            sources = self._added_mass(pressure=0)
            gross = self._sums(abs(sources).sum(axis=1))
            if net := self._excess(self._sums(sources.sum(axis=1)), _IMBALANCE * gross):
                raise ValueError(
                    f"The added terms are a net source or sink of {abs(net):.4g}, but "
                    f"{self._subject} is closed. Balance them, or give a part of the boundary a "
                    "Neumann condition."
                )

    @property
    def _subject(self) -> str:
        return "the domain" if self._count == 1 else "that piece of the mesh"

    def _excess(self, net: NDArray, allowed: NDArray) -> float:
        """The first net value of a closed piece that is beyond what is allowed, or zero."""
        return float(next(iter(net[self._is_sealed & (abs(net) > allowed)]), 0))

    def _reached(self, sides: NDArray) -> NDArray:
        return self._sums(self._discrete.cells.sides_in(sides).any(axis=1)) > 0

    def _sums(self, by_cell: NDArray) -> NDArray:
        """For each piece of fluid. Solid cells count as one more, which is left out."""
        sums = np.bincount(self._pieces, by_cell, self._count + 1)[:-1]
        return total(self._discrete.cells.comm, sums)

    def _added_mass(self, pressure: float) -> NDArray:
        """The mean of each mass equation of the added terms, at rest under a uniform pressure."""
        dofmap, field = self._discrete.dofmap, self._pressure
        means = np.append(field.cell_dofs[0, 0], field.side_dofs[:, 0, 0])
        loop = CellLoop(dofmap, self._discrete.compiler, self.mass_terms)
        x = dofmap.indicator(means) * float(pressure)
        return loop.cell_residuals(x, 0 * x)[:, means]
