"""Numbers that can be differentiated: each is a sum of terms, tested with known functions."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray

from ...assembly.assembler import CellLoop
from ...assembly.regions import Region
from ...common.collective import anywhere
from ...common.ragged import multiply
from ...physics.boundary.conditions import Periodic
from ...physics.forms import Forms
from ...postprocess.fluxes import Fluxes, Section
from ...simulation.reference_scales import Slope
from ...spaces.dofmap import Field
from ...spaces.hybrid import View


class Tested(NamedTuple):
    """The residual of a loop, times a test function that is given by each cell's local vector."""

    loop: CellLoop
    tests: NDArray


class Rims(NamedTuple):
    """For each side of each cell, the direction of a force and the part −ν∇uᵀn of that force."""

    fluxes: Fluxes
    directions: NDArray
    forces: NDArray


@dataclass
class Objective:
    """Tested loops, and the parts of a force that no loop holds.

    Attributes:
        by_state, by_nu, by_values: The derivatives of those parts. The first is in local vectors.
    """

    tested: list[Tested]
    by_state: NDArray | None = None
    by_nu: float = 0.0
    by_values: list[Slope] = field(default_factory=list)
    rims: Rims | None = None

    def gradient(self, x: NDArray) -> NDArray:
        """The derivative by the state. Collective."""
        parts = [loop.gradient(x, tests) for loop, tests in self.tested]
        if self.by_state is not None:
            parts.append(self.tested[0].loop.dofmap.summed(self.by_state))
        return np.sum(parts, axis=0)

    def by_cell(self, x: NDArray, first: "Objective") -> NDArray:
        """Shares that each follow one cell's shape, from that of ``first``. Collective."""
        local = self.tested[0].loop.dofmap.to_cells(x)
        parts = [loop.cell_residuals(x, 0 * x) * tests for loop, tests in self.tested]
        shares = np.sum(parts, axis=(0, 2)) + self._linear(local)
        if self.rims and first.rims:  # a side's direction also meets its neighbours' velocities
            fluxes, directions, _ = self.rims
            shares += (directions * first.rims.forces).sum(axis=(1, 2))
            if anywhere(fluxes.state.comm, change := first.rims.directions - directions):
                shares += _on_rims(fluxes, change)._linear(local)
        return shares

    def _linear(self, local: NDArray) -> NDArray:
        shares = (local * (0 if self.by_state is None else self.by_state)).sum(axis=1)
        for value, region, slopes in self.by_values:
            np.add.at(shares, region.cells, (slopes * value.evaluate(region)).sum(axis=(0, 2)))
        return shares


def integral(form: ufl.Form, fluxes: Fluxes, forms: Forms) -> Objective:
    """That of a form. Like the other functions here, it is collective."""
    equations = fluxes.state.equations
    loop = CellLoop(equations.dofmap, equations.discrete.compiler, forms.functional(form))
    ones = np.zeros(equations.dofmap.of_cell.shape)
    ones[:, equations.pressure.offset] = 1
    return Objective([Tested(loop, ones)])


def volume_flux(fluxes: Fluxes, section: Section) -> Objective:
    """That of ``flow.flux_through``."""
    pressure = fluxes.state.equations.pressure
    return Objective([Tested(fluxes.mass_flux(), _on_sides(fluxes, section, pressure, 1))])


def scalar_flux(fluxes: Fluxes, section: Section, scalar: Field, rest: CellLoop) -> Objective:
    """That of ``scalar.flux_through``, with the loop of what the balance leaves out."""
    tests = _on_sides(fluxes, section, scalar, 1)
    return Objective([Tested(fluxes.balance(), -tests), Tested(rest, tests)])


def force(fluxes: Fluxes, section: Section, directions: NDArray) -> Objective:
    """That of the force along a vector, or along one for each side of the section's cells."""
    equations, x = fluxes.state.equations, fluxes.state.x
    dofmap, cells = equations.dofmap, equations.discrete.cells
    directions = equations.parameters.density * directions
    if anywhere(dofmap.comm, section.mask & equations.boundary.sides(Periodic)):
        raise ValueError("A Force or Torque on a periodic side cannot be differentiated.")
    tests = _on_sides(fluxes, section, equations.velocity, -directions)
    by_side = np.zeros((*cells.present.shape, cells.tiles.components))
    by_side[section.cells] = section.weights[..., None] * directions
    integrals = fluxes.transposed.by_side(section.mask, x)
    objective = _on_rims(fluxes, by_side)
    objective.tested, objective.by_nu = (
        [Tested(fluxes.balance(), tests)],
        -np.vdot(by_side, integrals),
    )
    objective.rims = Rims(fluxes, by_side, -float(equations.parameters.nu.value) * integrals)
    return objective


def _on_rims(fluxes: Fluxes, directions: NDArray) -> Objective:
    """That of −ν∇uᵀn along a vector for each side of each cell."""
    equations = fluxes.state.equations
    objective = Objective([], np.zeros(equations.dofmap.of_cell.shape))
    slopes = fluxes.transposed.slopes(-float(equations.parameters.nu.value) * directions)
    for each, slope in zip(equations.imposed, slopes, strict=True):
        if each.velocity is not None:
            objective.by_values.append(Slope(each.velocity, each.region, slope))
        else:
            add_on_facets(objective.by_state, equations.velocity, each.region, slope)
    return objective


def add_on_facets(local: NDArray | None, field: Field, region: Region, factors: NDArray) -> None:
    """Add the derivative of Σ factors·values, with the field's values on a region's facets."""
    assert local is not None
    dofs, table = field.side_dofs[region.sides], field.space.table(View.FACET, region.rule.points)
    slopes = multiply(table.mT, region.rows, factors.swapaxes(0, 1))
    np.add.at(local, (region.cells[:, None, None], dofs), slopes)


def _on_sides(fluxes: Fluxes, section: Section, field: Field, values: NDArray | float) -> NDArray:
    dofmap = fluxes.state.equations.dofmap
    local = np.zeros(dofmap.of_cell.shape)
    local[section.cells[:, None, None], field.side_dofs[..., 0]] = (
        section.weights[..., None] * values
    )
    return dofmap.seen(local)
