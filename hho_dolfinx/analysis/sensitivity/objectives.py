"""Numbers that can be differentiated: each is a sum of terms, tested with known functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from ...assembly.assembler import CellLoop
from ...common.collective import anywhere
from ...common.ragged import multiply
from ...mesh.selection import Where
from ...physics.boundary.conditions import Periodic
from ...physics.forms import Forms
from ...postprocess.fluxes import Fluxes, unit_vector
from ...simulation.reference_scales import Slope
from ...spaces.hybrid import View


@dataclass(frozen=True, eq=False)
class Force:
    """The objective ``flow.force_on(where) @ direction``, for ``flow.derivative``."""

    where: Where
    direction: ArrayLike


class Tested(NamedTuple):
    """The residual of a loop, times a test function that is given as an owned state."""

    loop: CellLoop
    test: NDArray


@dataclass
class Objective:
    """A tested loop, and the parts of a force that no loop holds.

    Attributes:
        by_state, by_nu, by_values: The derivatives of those parts.
    """

    tested: Tested
    by_state: NDArray | float = 0.0
    by_nu: float = 0.0
    by_values: Sequence[Slope] = field(default_factory=list)


def objective_of(given: ufl.Form | Force, fluxes: Fluxes, forms: Forms) -> Objective:
    """That of a user's form or ``Force``. Collective."""
    if isinstance(given, Force):
        return _force(given, fluxes)
    if not isinstance(given, ufl.Form):
        raise TypeError(
            f"The objective must be a UFL form or hho.Force, not {type(given).__name__}."
        )
    equations = fluxes.state.equations
    loop = CellLoop(equations.dofmap, equations.discrete.compiler, forms.functional(given))
    ones = equations.dofmap.indicator(equations.pressure.cell_dofs[0, 0]).astype(float)
    return Objective(Tested(loop, ones))


def _force(force: Force, fluxes: Fluxes) -> Objective:
    equations, x = fluxes.state.equations, fluxes.state.x
    dofmap, velocity, section = equations.dofmap, equations.velocity, fluxes.section(force.where)
    length = equations.parameters.density * np.linalg.norm(np.asarray(force.direction, dtype=float))
    direction = fluxes.without_radial(
        length * unit_vector(dofmap.comm, force.direction, velocity.shape[0], "direction")
    )
    if anywhere(dofmap.comm, section.mask & equations.boundary.sides(Periodic)):
        raise ValueError("A Force on a periodic side cannot be differentiated.")
    local = np.zeros(dofmap.of_cell.shape)
    local[section.cells[:, None, None], velocity.side_dofs[..., 0]] = (
        -section.weights[..., None] * direction
    )
    tested = Tested(fluxes.balance(), dofmap.summed(local))

    local[:], nu, by_values = 0, float(equations.parameters.nu.value), []
    for each, slope in zip(
        equations.imposed, fluxes.transposed.slopes(section.mask, -nu * direction), strict=True
    ):
        region = each.region
        if each.velocity is not None:
            by_values.append(Slope(each.velocity, region, slope))
        else:
            dofs = velocity.side_dofs[region.sides]
            table = region.table(velocity.space, View.FACET)[..., : dofs.shape[2]]
            np.add.at(
                local,
                (region.cells[:, None, None], dofs),
                multiply(table.mT, region.rows, slope.swapaxes(0, 1)),
            )
    by_side = fluxes.transposed.by_side(section.mask, x)[section.cells] @ direction
    return Objective(tested, dofmap.summed(local), -np.vdot(section.weights, by_side), by_values)
