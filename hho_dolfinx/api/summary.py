"""A flow in a few lines of text."""

from ..mesh.selection import describe
from ..physics.boundary.conditions import Condition, Periodic
from ..physics.boundary.located import KINDS
from ..physics.viscosity import Law
from ..simulation.state import State


def summary(kind: str, state: State, law: Law | None) -> str:
    """Its scheme, mesh, fluid, conditions and state. One rank alone may ask."""
    equations = state.equations
    parameters, discrete, sizes = equations.parameters, equations.discrete, equations.dofmap.sizes
    space = "axisymmetric" if equations.axisymmetry else f"{discrete.tiles.dim}D"
    space += " with swirl" * (discrete.tiles.components > discrete.tiles.dim)
    space += ", in a turning frame" * (equations.frames is not None)
    shape = "polytopal" if discrete.cells.is_grouped else discrete.tiles.type.name
    fluid = (
        f"nu = {law or format(float(parameters.nu.value), 'g')}, density = {parameters.density:g}"
    )
    if state.closure is not None:
        fluid += f", turbulence = {type(state.closure._model).__name__}"
    conditions = dict.fromkeys(bc for bc, _ in equations.boundary.of(*KINDS))
    rows = {
        "mesh": f"{sizes.cells:,} {shape} cells, {space}, with {sizes.unknowns:,} coupled unknowns",
        "fluid": fluid,
        "fields": ", ".join(field.name for field in discrete.fields),
        "boundary": "; ".join(map(_placed, conditions)),
        "state": f"t = {state.time:g}" + ", steady" * state.is_steady,
    }
    first = f"{kind}, scheme {parameters.scheme.name!r} of degree {parameters.degree}"
    return "\n".join([first, *(f"  {name:<10}{text}" for name, text in rows.items())])


def _placed(condition: Condition) -> str:
    where = (
        [condition.where, condition.other] if isinstance(condition, Periodic) else condition.where
    )
    return f"{type(condition).__name__} on {describe(where).replace('the locator ', '')}"
