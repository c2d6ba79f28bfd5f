"""The present solution, and what is read from it."""

from collections.abc import Callable, Hashable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.assembler import CellLoop
from ..assembly.symbols import Operand
from ..assembly.terms import Term
from ..collective import total
from ..io.snapshots import Run
from ..solvers.history import History
from ..spaces.hybrid import View
from ..spaces.layout import Field
from .equations import Equations
from .functions import Sampler, Samplers
from .probe import Probe

_KEPT_FUNCTIONALS = 16


class State:
    """The history of a flow, and the functions that follow it. All methods are collective.

    Attributes:
        history: The last states. Assign through ``adopt``.
        is_consistent: Whether the present state satisfies the mass equation.
        run: Lets a series tell this run from all others. Each ``load`` begins another.
    """

    def __init__(self, equations: Equations) -> None:
        """Start at rest."""
        self._equations, self._discrete = equations, equations.discrete
        self.comm = equations.layout.comm
        self.history = History([self.time], [np.zeros(equations.layout.num_owned)])
        self.is_consistent = False
        self.run = Run()
        self._samplers, self.probe = Samplers(self._discrete.tiles), Probe(self._discrete.tiles)
        self._functions: dict[Hashable, Sampler] = {}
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
        return self._discrete.layout.to_cells(self.x)

    def adopt(self, history: History) -> None:
        """Make the end of a history the present."""
        self.history = history
        self._discrete.time.value = history.times[-1]
        self._update(list(self._functions.values()))

    def restart(self, x: NDArray) -> None:
        """Make a state the present, with no past."""
        self.adopt(History([self.time], [x]))

    def synchronise_time(self) -> None:
        """Forget the past if the user has set the clock."""
        if self.history.times[-1] != self.time:
            self.restart(self.x)

    def add_field(self, field: Field) -> None:
        """Extend the state by a field that is zero."""
        local = np.pad(self.local(), ((0, 0), (0, field.end - field.offset)))
        self._discrete.add_field(field)
        self.restart(self._discrete.layout.from_cells(local))

    def function(self, field: Field, view: View) -> fem.Function:
        """A view of a field. In the flow's forms it stands for the unknown itself."""
        if (field, view) not in self._functions:
            if view is View.FACET:
                sampler = self._samplers.facet(field, f"facet_{field.name}")
            else:
                name = field.name if view is View.CELL else f"reconstructed_{field.name}"
                sampler = self._samplers.cell(field, view, name)
            self._follow((field, view), sampler)
            self._discrete.symbols.meanings[sampler.function] = Operand(field, view)
        return self._functions[field, view].function

    def vorticity(self) -> fem.Function:
        """The curl of the reconstructed velocity."""
        if "vorticity" not in self._functions:
            sampler = self._samplers.curl(self._equations.velocity, "vorticity")
            self._follow("vorticity", sampler)
            curl = ufl.curl(self._equations.variables.Pu)
            self._discrete.symbols.aliases[sampler.function] = curl
        return self._functions["vorticity"].function

    def plottable(self) -> tuple[list[fem.Function], Callable[[], float]]:
        """All fields in one kind of space, and a function that updates them and gives the time."""
        velocity, pressure, *scalars = self._discrete.fields
        degree = max(self._discrete.basis.degree, self._discrete.tiles.order)
        views = [(field, View.CELL, field.name) for field in (velocity, pressure, *scalars)]
        views.append((velocity, View.RECONSTRUCTION, "reconstructed_velocity"))
        samplers = [self._samplers.cell(*view, degree) for view in views]
        samplers.append(self._samplers.curl(velocity, "vorticity", degree))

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
        key = key, discrete.layout
        loop = self._functionals.pop(key, None)
        self._functionals[key] = loop = loop or CellLoop(
            discrete.layout, discrete.compiler, make_terms()
        )
        if len(self._functionals) > _KEPT_FUNCTIONALS:
            del self._functionals[next(iter(self._functionals))]
        shares = loop.cell_residuals(self.x, self.history.rate())
        return float(total(discrete.cells.comm, shares[:, self._equations.pressure.offset].sum()))

    def side_integral(self, integrand: Expr, sides: NDArray) -> float:
        """The integral over some sides, by the rule of the scheme's fluxes."""
        discrete, q = self._discrete, self._equations.variables.q
        # Ranks must agree on whether the loop is known, so the key holds the masks of all.
        masks = tuple(discrete.cells.comm.allgather(hash(sides.tobytes())))
        return self.integral(
            (integrand, masks), lambda: [discrete.term(integrand * q, sides, discrete.facet_degree)]
        )

    def outflow(self, field: Field, sides: NDArray) -> NDArray:
        """The numerical flux of each component of a field through some boundary sides."""
        shares = self._discrete.interior_loop.cell_residuals(self.x, self.history.rate())
        chosen = self._discrete.cells.sides_in(sides)
        return -total(self.comm, shares[:, field.side_dofs[..., 0]][chosen].sum(axis=0))

    def half_square_norm(self, field: Field) -> float:
        """½∫ of the square of a cell unknown."""
        discrete = self._discrete
        discrete.tiles.warn_if_moved()
        squares = (self.x[discrete.layout.dofmap[:, field.cell_dofs]] ** 2).sum(axis=(1, 2))
        return float(total(discrete.cells.comm, discrete.cells.volumes @ squares)) / 2

    def _follow(self, key: Hashable, sampler: Sampler) -> None:
        self._update([sampler])
        self._functions[key] = sampler

    def _update(self, samplers: list[Sampler]) -> None:
        if samplers:
            local = self.local()
            for sampler in samplers:
                sampler.update(local)
