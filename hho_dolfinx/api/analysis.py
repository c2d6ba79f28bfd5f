"""Whether a steady flow is stable, what its results depend on, and how wrong they are."""

import cmath
import warnings
from collections.abc import Iterable
from functools import partial
from itertools import compress
from numbers import Complex, Integral
from typing import Any

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike, NDArray

from ..analysis.estimation.estimate import Estimate, estimate
from ..analysis.estimation.nesting import Nesting
from ..analysis.estimation.shares import Level
from ..analysis.resolvent import Resolvent, require_steady
from ..analysis.sensitivity.adjoint import Adjoint, adjoint_state
from ..analysis.sensitivity.controls import Control
from ..analysis.stability.modes import Mode
from ..analysis.stability.spectrum import Spectrum
from ..common.collective import format_point, require_same
from ..common.errors import ConvergenceError
from ..common.interrupts import deferred_interrupts
from ..common.notices import warn
from ..physics.faceting import faceted_place
from ..physics.parameters import HIGHEST_DEGREE
from ..solvers import choice
from ..solvers.linear.memory_estimate import MemoryEstimate
from ..solvers.protocols import LinearSolver, LinearSystem
from .core import Core
from .goals import Goal, checked
from .recipe import replayed

FACETED = "A wall looks faceted"


class Analysis(Core):
    """All methods need a steady state, and leave the flow as it was."""

    _adjoint: tuple[object, Resolvent] | None = None

    def eigenmodes(self, count: int, near: complex = 0, *, adjoint: bool = False) -> list[Mode]:
        """The modes e^{λt} with λ nearest to a complex number, the fastest growing first.

        Raises:
            ValueError: If the state is not steady, or fewer modes exist.
            ConvergenceError: If the modes do not converge.
        """
        require_same(self._state.comm, repr((count, near, adjoint)), "The arguments of eigenmodes")
        if (
            isinstance(count, bool)
            or not isinstance(count, Integral)
            or not isinstance(near, Complex)
        ):
            raise TypeError(
                f"count must be an integer and near a number, not {count!r} and {near!r}."
            )
        if count < 1 or not cmath.isfinite(near):
            raise ValueError(f"count must be positive and near finite, not {count} and {near}.")
        x, system = self._steady_state(), self._system
        spectrum = Spectrum(
            system, x, bool(adjoint), partial(self._linear_solver, precision=float), self._options
        )
        with deferred_interrupts(self._state.comm):
            pairs = spectrum.nearest(int(count), complex(near))
        return [Mode(self._state, pair, spectrum.sizes) for pair in pairs]

    def derivative(
        self, objective: Goal, controls: Iterable[Control | Mesh] | Control | Mesh
    ) -> list[float | NDArray]:
        """The total derivative of an objective by each control, from one adjoint solve.

        Args:
            objective: A form that ``integrate`` takes, or a ``Force``, ``Torque`` or ``Flux``.
            controls: Each ``fem.Constant`` gives a number or an array of its shape. Each
                ``fem.Function`` gives an array like its ``x.array``. The flow's mesh gives one with
                a row for each node of ``geometry.x``, and a column for each direction.
        """
        is_one = isinstance(controls, ufl.classes.Expr | MeshData) or not isinstance(
            controls, Iterable
        )
        given: list = [controls] if is_one else list(controls)
        is_mesh = [isinstance(each, Mesh | MeshData) for each in given]
        if any(
            getattr(each, "mesh", each) is not self._equations.discrete.tiles.mesh
            for each in compress(given, is_mesh)
        ):
            raise ValueError("A mesh that is a control must be the flow's own.")
        wanted = [each for each, flag in zip(given, is_mesh, strict=True) if not flag]
        adjoint, goal = Adjoint(self._state, self._system, wanted, any(is_mesh)), checked(objective)
        target = goal._objective(self)
        self._steady_state()
        with deferred_interrupts(self._state.comm):
            results = iter(adjoint(target, self._transposed()))
            if any(is_mesh):
                twin = self._twin()
                twin._state.restart(self._state.x)
                twin._system.move_to(self._state.time)
                del twin._solver
                by_nodes = adjoint.by_nodes(twin._equations, partial(goal._objective, twin))
        return [by_nodes if flag else next(results) for flag in is_mesh]

    def estimate(self, goal: Goal, *, extra_degrees: int = 2) -> Estimate:
        """The value of a goal, its error, and each cell's share of that.

        Args:
            goal: What ``derivative`` takes as an objective.
            extra_degrees: The flow is solved again at a degree that is higher by this. One costs
                less, but may be off by a factor of two or more.

        Raises:
            ValueError: If the state is not steady, or the goal does not depend on the flow.
            ConvergenceError: If the higher degree finds no steady state.
        """
        measured, degree = checked(goal), self._richer_degree(extra_degrees)
        objective = measured._objective(self)
        if all(term.is_load for loop, _ in objective.tested for term in loop.terms):
            raise ValueError(
                "The goal does not depend on the flow. Write it with flow.velocity, flow.pressure "
                "or other unknowns, and not with copies of them."
            )
        coarse = Level(self._system, self._steady_state(), objective)
        if (place := faceted_place(self._equations)) is not None:
            warn(
                f"{FACETED} near {format_point(place)}, and the estimate does not see the error of "
                "that. If the true wall is smooth, use hho.curve, or give hho.adapt an onto."
            )
        with deferred_interrupts(self._state.comm):
            twin = self._solved_at(degree)
            rich = Level(twin._system, twin._state.x, measured._objective(twin))
            gradient, values = (
                objective.gradient(coarse.x),
                (measured._value(self), measured._value(twin)),
            )
            del twin._solver  # its factors make room for those of the adjoint
            z = adjoint_state(self._system, coarse.x, gradient, self._transposed())
            return estimate(coarse, rich, z, values)

    def _richer_degree(self, extra: int) -> int:
        require_same(self._state.comm, repr(extra), "extra_degrees")
        if isinstance(extra, bool) or not isinstance(extra, Integral) or extra < 1:
            raise ValueError(f"extra_degrees must be a whole number from 1, not {extra!r}.")
        degree, highest = (
            self._equations.parameters.degree,
            HIGHEST_DEGREE[self._equations.discrete.tiles.dim],
        )
        if degree + extra > highest:
            raise ValueError(
                f"An estimate needs the degree {degree} + {extra}, but the highest is {highest}."
            )
        return degree + int(extra)

    def _twin(self, **changes: Any) -> Any:
        twin: Any = replayed(self, verbose=False, **changes)
        if self._equations.discrete.cells.is_grouped != twin._equations.discrete.cells.is_grouped:
            raise ValueError(
                "A checkpoint has split this flow's cells. Read the mesh with split=True."
            )
        return twin

    def _solved_at(self, degree: int) -> Any:
        """The same flow at a higher degree, started from this one."""
        twin = self._twin(degree=degree)
        own, other = self._equations.discrete, twin._equations.discrete
        speed = self._system.wave_speed
        twin._system.wave_speed.set_automatic(speed.is_automatic)
        twin._system.wave_speed.resume(speed.found, speed.boost)
        twin._state.restart(Nesting(own, other).prolonged(self._state.x))
        try:
            with warnings.catch_warnings(action="ignore"):  # this flow's solve has given them
                twin.solve_steady()
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The estimate needs the flow at degree {degree}. {error}"
            ) from None
        return twin

    def _transposed(self) -> Resolvent:
        system = self._system
        if self._adjoint is None or self._adjoint[0] is not system.assembler:
            self._adjoint = system.assembler, Resolvent(system, self._linear_solver, 0, True)
        return self._adjoint[1]

    def _steady_state(self) -> NDArray:
        state, tolerance = self._state, self._solver.snes.getTolerances()[0]
        try:
            with self._equations.implicit():
                require_steady(self._system, state.x, state.time, tolerance)
        except ValueError as error:
            if state.is_steady and state.solved is not state.x:
                error.add_note("Bounds have changed a scalar since the solve. Leave them out.")
            raise
        return state.x

    def _linear_solver(
        self, system: LinearSystem, precision: DTypeLike = np.float32
    ) -> LinearSolver:
        estimate = MemoryEstimate(system.dofmap.fields, system.dofmap.numbering)
        wanted, parts = self._wanted_solver, (self._options, self._budget)
        chosen = choice.choose(wanted, estimate, 0, self._equations.discrete.tiles.dim, *parts)
        return choice.create(chosen, wanted, system, *parts, precision)
