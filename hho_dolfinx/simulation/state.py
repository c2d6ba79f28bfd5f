"""The present solution, and what is read from it."""

import math
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.assembler import CellLoop
from ..assembly.symbols import Operand
from ..assembly.terms import Term
from ..common.collective import total
from ..io.monitor import Monitor
from ..io.snapshots import Run
from ..physics.equations import Equations
from ..physics.turbulent.closure import Closure
from ..solvers.time.history import History
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .expressions import Interpolated, Projected
from .functions import Samplers
from .probe import Probe

_KEPT_FUNCTIONALS = 16


class Follower(Protocol):
    """Keeps a function up to date."""

    function: fem.Function

    def update(self, local: NDArray) -> None:
        """Fill it from the local vectors of all cells. Collective."""


class Observer(Protocol):
    """Takes part in each time step."""

    def _before_step(self) -> None:
        """The present state is the start of one. Collective."""

    def _after_step(self, history: History) -> None:
        """It has ended. Collective."""


class State:
    """The history of a flow, and the functions that follow it. All methods are collective.

    Attributes:
        closure: The turbulence model's part of the equations, if there is one.
        history: The last states. Assign through ``adopt``.
        is_consistent: Whether the present state satisfies the mass equation.
        is_steady: Whether it is the result of a steady solve.
        adaptive_steps: The ``dt`` of the last adaptive march, and the step that it takes next.
        guards: Each is shown a new state, and gives it back within bounds or refuses it.
        has_bounds: Whether one of them may change it.
        solved: The present state as it was before them, whose fluxes balance.
        observers: Called around each time step.
        monitors: The tables that get a row after it, by their paths.
        run: Lets a series tell this run from all others. Each ``load`` begins another.
    """

    def __init__(self, equations: Equations, closure: Closure | None) -> None:
        """Start at rest."""
        self.equations, self._discrete = equations, equations.discrete
        self.closure = closure
        self.comm = equations.dofmap.comm
        self.history = History([self.time], [np.zeros(equations.dofmap.num_owned)])
        self._discrete.global_unknowns.start(self.x)
        self.is_consistent = self.is_steady = False
        self.adaptive_steps: tuple[float, float] | None = None
        self.guards: list[Callable[[NDArray], NDArray]] = []
        self.solved, self.has_bounds = self.x, False
        self.observers: list[Observer] = []
        self.monitors: dict[Path, Monitor] = {}
        self.run = Run()
        self._units = {equations.pressure: equations.parameters.density}
        self.samplers = Samplers(self._discrete.tiles, self._units)
        self.probe = Probe(self._discrete)
        self._functions: dict[Hashable, Follower] = {}
        self._tests: dict[Hashable, Expr] = {}
        self._functionals: dict[Hashable, CellLoop] = {}

    @property
    def time(self) -> float:
        """The value of the flow's time constant."""
        return float(self._discrete.time.value)

    @property
    def x(self) -> NDArray:
        """The owned part of the present state."""
        return self.history.states[-1]

    def local(self) -> NDArray:
        """The local vector of each cell."""
        self._discrete.tiles.warn_if_moved()
        return self._discrete.dofmap.seen(self._discrete.dofmap.to_cells(self.x))

    def adopt(self, history: History) -> None:
        """Make the end of a history the present."""
        self.history, self.is_steady, self.solved = history, False, history.states[-1]
        self._discrete.time.value = history.times[-1]
        self._update(list(self._functions.values()))

    def restart(self, x: NDArray) -> None:
        """Make a state the present, with no past."""
        self.adopt(History([self.time], [x]))
        self.adaptive_steps = None

    def guarded(self, x: NDArray) -> NDArray:
        """A new state, once it has passed the guards."""
        for guard in self.guards:
            x = guard(x)
        return x

    def end_step(self) -> None:
        """Make the step that was added to the history the present, unless a guard refuses it."""
        history, solved = self.history, self.x
        self._discrete.time.value = history.times[-1]
        try:
            history.states[-1] = self.guarded(solved)
        except ValueError:
            self.drop_step()
            raise
        self.adopt(history)
        self.solved = solved

    def drop_step(self) -> None:
        """Forget the step that was added to the history."""
        del self.history.times[-1], self.history.states[-1]
        self._discrete.time.value = self.history.times[-1]

    def synchronise_time(self) -> None:
        """Forget the past if the user has set the clock."""
        if self.history.times[-1] != self.time:
            self.restart(self.x)

    def add_field(self, field: Field) -> None:
        """Extend the state by a field that is zero."""
        local = self._discrete.dofmap.to_cells(self.x)
        local = np.pad(local, ((0, 0), (0, field.end - field.offset)))
        lumped = self.x[self._discrete.dofmap.globals]
        self._discrete.add_field(field)
        x = self._discrete.dofmap.from_cells(local)
        x[self._discrete.dofmap.globals] = lumped
        self.restart(x)

    def function(self, field: Field, view: View) -> fem.Function:
        """A view of a field. In the flow's forms it stands for the unknown itself."""

        def create() -> Follower:
            if view is View.FACET:
                sampler = self.samplers.facet(field, f"facet_{field.name}")
            else:
                name = field.name if view is View.CELL else f"reconstructed_{field.name}"
                sampler = self.samplers.cell(field, view, name)
            self._discrete.symbols.name(sampler.function, field, view, self._units.get(field, 1))
            return sampler

        return self.following((field, view), create)

    def vorticity(self) -> fem.Function:
        """The curl of the reconstructed velocity."""

        def create() -> Follower:
            follower = self._vorticity()
            self._discrete.symbols.aliases[follower.function] = self.equations.vorticity
            return follower

        return self.following("vorticity", create)

    def eddy_viscosity(self) -> fem.Function:
        """That of the turbulence model."""

        def create() -> Follower:
            assert self.closure is not None
            follower = self._eddy_viscosity(self.closure)
            self._discrete.symbols.aliases[follower.function] = self.closure.eddy_viscosity
            return follower

        return self.following("eddy_viscosity", create)

    def viscosity(self) -> fem.Function:
        """That of the fluid."""

        def create() -> Follower:
            follower = self.interpolated(self.equations.viscosity, "viscosity")
            self._discrete.symbols.aliases[follower.function] = self.equations.viscosity
            return follower

        return self.following("viscosity", create)

    def interpolated(self, expression: Expr, name: str, plot_degree: int | None = None) -> Follower:
        """For an expression. Unless it is for plots, it holds Pu, and products of two unknowns."""
        products = math.ceil(
            2 * self.equations.velocity.space.cell_degree / self._discrete.tiles.order
        )
        degree = max(self._discrete.basis.degree, products)
        function = self.samplers.on_tiles(name, expression.ufl_shape, degree, plot_degree)
        return Interpolated(self._discrete, expression, function, lambda: self.history.rate())

    @property
    def plot_degree(self) -> int:
        """The degree at which fields are written for ParaView."""
        return max(self._discrete.basis.degree, self._discrete.tiles.order)

    def plottable(self) -> tuple[list[fem.Function], Callable[[], float]]:
        """All fields in one kind of space, and a function that updates them and gives the time."""
        velocity, pressure, *scalars = self._discrete.fields
        degree = self.plot_degree
        views = [(field, View.CELL, field.name) for field in (velocity, pressure, *scalars)]
        views.append((velocity, View.RECONSTRUCTION, "reconstructed_velocity"))
        samplers: list[Follower] = [self.samplers.cell(*view, degree) for view in views]
        samplers.append(self._vorticity(degree))
        if self.closure is not None:
            samplers.append(self._eddy_viscosity(self.closure, degree))

        def update() -> float:
            self._update(samplers)
            return self.time

        return [sampler.function for sampler in samplers], update

    def test(self, field: Field, view: View) -> Expr:
        """The test function of ``function(field, view)``."""
        if (field, view) not in self._tests:
            space = self.function(field, view).function_space
            operand = Operand(field, view, is_test=True)
            self._tests[field, view] = self._discrete.symbols.declare(operand, space)
        return self._tests[field, view]

    def integral(self, key: Hashable, make_terms: Callable[[], list[Term]]) -> float:
        """The sum over cells of some terms, tested with the constant pressure test function."""
        discrete = self._discrete
        discrete.tiles.warn_if_moved()
        key = key, discrete.dofmap
        loop = self._functionals.pop(key, None)
        self._functionals[key] = loop = loop or CellLoop(
            discrete.dofmap, discrete.compiler, make_terms()
        )
        if len(self._functionals) > _KEPT_FUNCTIONALS:
            del self._functionals[next(iter(self._functionals))]
        shares = loop.cell_residuals(self.x, self.history.rate())
        return float(total(discrete.cells.comm, shares[:, self.equations.pressure.offset].sum()))

    def half_square_norm(self, field: Field) -> float:
        """½∫ of the square of a cell unknown."""
        discrete = self._discrete
        discrete.tiles.warn_if_moved()
        squares = (self.x[discrete.dofmap.of_cell[:, field.cell_dofs]] ** 2).sum(axis=(1, 2))
        return float(total(discrete.cells.comm, discrete.shapes.volumes @ squares)) / 2

    def following(self, key: Hashable, create: Callable[[], Follower]) -> fem.Function:
        """A function that is created at its first use, and from then on follows the state."""
        if key not in self._functions:
            self._update([follower := create()])
            self._functions[key] = follower
        return self._functions[key].function

    def _vorticity(self, plot_degree: int | None = None) -> Follower:
        if self._discrete.tiles.components > self._discrete.tiles.dim:  # it is no polynomial
            return self.interpolated(self.equations.vorticity, "vorticity", plot_degree)
        return self.samplers.curl(self.equations.velocity, "vorticity", plot_degree)

    def _eddy_viscosity(self, closure: Closure, plot_degree: int | None = None) -> Projected:
        what = closure.eddy_viscosity, closure.fields[0], "eddy_viscosity"
        return Projected(self._discrete, self.samplers, *what, plot_degree)

    def _update(self, samplers: Sequence[Follower]) -> None:
        if samplers:
            local = self.local()
            for sampler in samplers:
                sampler.update(local)
