"""From a user's velocity to a state that time steps can start from."""

import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.regions import Region
from ..common.collective import total
from ..common.notices import warn
from ..physics.boundary.conditions import Periodic, ValueLike
from ..physics.discretisation import Discretisation
from ..physics.equations import Equations
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .solver import Solver
from .state import State
from .transfer import Transferred

_SMALL = 0.1


def initial_state(
    equations: Equations,
    solver: Solver,
    present: State,
    velocity: ValueLike,
    pressure: ValueLike | None,
) -> NDArray:
    """Project onto the discrete mass equation. Other fields stay as they are. Collective."""
    discrete, u, p = equations.discrete, equations.velocity, equations.pressure
    x = discrete.replaced(present.x, u, discrete.projection(u, velocity, "The initial velocity"))
    if pressure is None and _disturbs(present, velocity, x):
        return solver.consistent(x, present.time, is_near=True)
    given = 0 if pressure is None else pressure
    own_pressure = (
        discrete.projection(p, given, "The initial pressure") / equations.parameters.density
    )
    x = discrete.replaced(x, p, own_pressure)
    discrete.global_unknowns.start(x, has_pressure=pressure is not None)
    x = _consistent(equations, solver, x, present.time)
    if pressure is not None:
        x = discrete.replaced(x, p, own_pressure)
        solver.system.prepare_guess(x)
    return x


def taken_over(
    equations: Equations, solver: Solver | None, present: State, source: State
) -> NDArray:
    """The same for another flow's velocity, with its scalars and reservoirs. Collective.

    Without a solver it takes the pressure too, and is only a guess.
    """
    discrete, theirs = equations.discrete, source.equations.discrete
    kinds = [(d.tiles.dim, d.tiles.components, not d.tiles.revolution) for d in (discrete, theirs)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            "The other flow has another dimension, or only one is axisymmetric or swirls."
        )
    own, x = {field.name: field for field in discrete.fields}, present.x
    for field in theirs.fields:
        if (target := own.get(field.name)) is None:
            warn(f"The other flow's scalar {field.name!r} is left out: this one has no such field.")
        elif solver:
            given = Transferred(source, field) if field.evolves else 0
            x = discrete.replaced(x, target, discrete.projection(target, given, ""))
        else:
            x = _guessed(discrete, x, target, Transferred(source, field))
    others = theirs.global_unknowns
    discrete.global_unknowns.take_over(
        x, others.names, others.places, theirs.dofmap.get_globals(source.x), has_pressure=not solver
    )
    return _consistent(equations, solver, x, present.time) if solver else x


def _guessed(discrete: Discretisation, x: NDArray, field: Field, given: Transferred) -> NDArray:
    """From few points, and from none on facets, which are the dearest to find in another mesh."""
    (tiles, sides), degree = discrete.extent(field), 2 * field.space.cell_degree
    region = Region(discrete.shapes, tiles, degree).for_polynomials(degree)
    values = given.evaluate(region).reshape(len(field.dofs), len(region), region.num_points)
    x, places = x.copy(), discrete.dofmap.of_cell[region.wholes[0][:, None, None], field.cell_dofs]
    x[places] = region.project(field.space, View.CELL, values.swapaxes(0, 1))
    return discrete.with_mean_traces(x, field, sides)


def _disturbs(present: State, given: ValueLike, x: NDArray) -> bool:
    """Whether a velocity is the present one and a small change, which a projection would drown."""
    dofmap, symbols = present.equations.dofmap, present.equations.discrete.symbols
    is_own = isinstance(given, Expr) and symbols.frozen(given) is not given
    size = present.equations.velocity.cell_dofs.size
    new, old = (dofmap.by_cell(state)[:, :size] for state in (x, present.x))
    change, whole = np.sqrt(total(dofmap.comm, [((new - old) ** 2).sum(), (old**2).sum()]))
    return (is_own or present.is_steady) and change < _SMALL * whole


def _consistent(equations: Equations, solver: Solver, x: NDArray, time: float) -> NDArray:
    discrete, x = equations.discrete, solver.consistent(x, time)
    if not equations.scheme.needs_viscosity:
        return x
    # Without upwinding, u_F answers the least jump of u_T with a value of order 1/ν.
    between_cells = discrete.fluid_sides & ~discrete.tiles.wetted
    between_cells |= equations.boundary.sides(Periodic)
    return discrete.with_mean_traces(x, equations.velocity, between_cells)
