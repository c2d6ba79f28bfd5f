"""The fields that go into files and pictures."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from ..common.collective import require_same
from ..simulation.state import State
from .statistics import Statistics

type Plottable = tuple[list[fem.Function], Callable[[], float]]
"""Functions in one kind of space, and what updates them and gives the time."""


def plottable(state: State, statistics: Statistics | None, own: dict[str, Expr]) -> Plottable:
    """The unknowns, a user's fields, and under names that are still free the rest. Collective."""
    require_same(state.comm, list(own), "The names of the fields")
    (functions, update_unknowns), degree = state.plottable(), state.plot_degree
    taken = {function.name for function in functions}
    if clashes := sorted(taken & own.keys()):
        raise ValueError(f"The flow already has a field {clashes[0]!r}. Choose another name.")
    equations = state.equations
    if equations.viscosity is not equations.parameters.nu and "viscosity" not in taken:
        own = {"viscosity": equations.viscosity} | own
    followers = [state.interpolated(_padded(e, name), name, degree) for name, e in own.items()]
    means, update_means = statistics._plottable(degree) if statistics else ([], lambda: None)
    functions += [follower.function for follower in followers]
    functions += [mean for mean in means if mean.name not in taken | own.keys()]

    def update() -> float:
        for follower in followers:
            follower.update(state.local())
        update_means()
        return update_unknowns()

    return functions, update


def _padded(expression: Expr, name: str) -> Expr:
    """VTK's vectors have three components, and its tensors three rows and columns."""
    shape = expression.ufl_shape
    if len(shape) > 2 or max(shape, default=0) > 3:
        raise ValueError(
            f"The field {name!r} has shape {shape}. A file takes scalars, and vectors and tensors "
            "of up to three rows. Give its parts names of their own."
        )
    entries = np.zeros((3,) * len(shape), dtype=object)
    for index in np.ndindex(*shape) if shape else ():
        entries[index] = expression[index]
    return ufl.as_tensor(entries.tolist()) if shape else expression
