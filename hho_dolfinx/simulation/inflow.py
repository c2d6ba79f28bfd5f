"""Openings with a given pressure, through which inflow brings energy that nothing bounds."""

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop
from ..common.collective import total
from ..common.errors import ConvergenceError
from ..common.ragged import multiply
from ..mesh.selection import describe
from ..physics.boundary.openings import Opening
from ..physics.equations import Equations
from ..spaces.hybrid import View

_REMEDY = "Set backflow=True there, or prescribe the velocity, or move the opening up its duct."


def advice_on_inlets(equations: Equations, x: NDArray) -> str:
    """For a solve that has failed near a state. Collective."""
    inlets = [_name(each) for each, (entering, *_) in _crossings(equations, x) if entering > 0]
    return f"Inflow through {' and '.join(inlets)} can be unstable. {_REMEDY}" if inlets else ""


def refuse_self_feeding(equations: Equations, x: NDArray) -> None:
    """Raise ``ConvergenceError`` if a steady state lives on what circulates through an opening."""
    for opening, (entering, leaving, power) in _crossings(equations, x):
        if 3 * leaving > entering and 2 * power > _dissipation(equations, x) > 0:
            raise ConvergenceError(
                f"The steady state that was found is false: a volume of {entering:.3g} enters and "
                f"{leaving:.3g} leaves through {_name(opening)} in unit time, and the energy of "
                f"that jet drives the flow. {_REMEDY}"
            )


def _name(opening: Opening) -> str:
    return f"the {type(opening.condition).__name__} on {describe(opening.condition.where)}"


def _crossings(equations: Equations, x: NDArray) -> list[tuple[Opening, NDArray]]:
    """The volume that enters and leaves through each, and the net kinetic energy that enters."""
    velocity, found = equations.velocity, []
    openings = [each for each in equations.imposed if isinstance(each, Opening) and each.is_unsafe]
    local = equations.dofmap.to_cells(x) if openings else x
    for opening in openings:
        region = opening.region
        own = local[region.cells[:, None, None], velocity.side_dofs[region.sides]]
        table = velocity.space.table(View.FACET, region.rule.points)
        u = multiply(table, region.rows, own).swapaxes(0, 1)
        inflow = -region.weights * (u * region.normals).sum(axis=0)
        sums = inflow[inflow > 0].sum(), -inflow[inflow < 0].sum(), (inflow * u**2).sum() / 2
        found.append((opening, total(equations.dofmap.comm, sums)))
    return found


def _dissipation(equations: Equations, x: NDArray) -> float:
    discrete = equations.discrete
    loop = CellLoop(discrete.dofmap, discrete.compiler, [], discrete.diffusions[:1])
    work = np.vdot(loop.cell_residuals(x, x), discrete.dofmap.to_cells(x))
    return float(total(discrete.dofmap.comm, work))
