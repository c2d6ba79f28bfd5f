"""Total derivatives at a steady state, by the discrete adjoint.

With F(x, c) = 0 and Jᵀλ = ∂G/∂x, the derivative of an objective G is ∂G/∂c − λ·∂F/∂c.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.corealg.traversal import traverse_unique_terminals

from ...assembly.assembler import CellLoop
from ...assembly.symbols import Operand
from ...assembly.terms import Diffusion, Term
from ...common.errors import ConvergenceError, LinearFailure
from ...physics.discretisation import Discretisation
from ...physics.equations import Equations
from ...simulation.state import State
from ...simulation.system import FlowSystem
from ...spaces.hybrid import View
from ..resolvent import Resolvent
from . import beyond_cells
from .controls import Control, Controls
from .objectives import Objective
from .shape import ShapeDerivative, at_nodes

_ANCHOR = 1e-7
"""Steady states that come in families have a singular J. Its factors are shifted by this part."""

_STEP = 1e-5
"""Balances round-off and truncation in the central differences of a few cheap numbers."""


def adjoint_state(
    system: FlowSystem, x: NDArray, gradient: NDArray, resolvent: Resolvent
) -> NDArray:
    """The multiplier −λ, with which G + multiplier·F is stationary. Collective."""
    rate = 1 / system.crossing_time(x, system.dofmap.shapes.tiles.length)
    try:
        resolvent.factorise(x, 0.0, 0 if system.is_anchored else _ANCHOR * rate)
        return -resolvent(gradient)
    except LinearFailure as failure:
        raise ConvergenceError(f"The adjoint equations could not be solved: {failure}.") from None


def unconstrained(discrete: Discretisation, local: NDArray) -> NDArray:
    """Local multipliers, without those of the equations that constraints have replaced.

    Solid cells have none for the flow.
    """
    local, held = discrete.dofmap.seen(local).copy(), discrete.constraints
    if held is not None:
        own = local[:, : held.vectors.shape[1]]
        parts = (own[held.cells] * held.vectors).sum(axis=1, keepdims=True) * held.vectors
        np.subtract.at(own, held.cells, parts)
    return local


class Adjoint:
    """One derivative. All methods are collective."""

    def __init__(
        self, state: State, system: FlowSystem, wanted: Sequence[Any], has_shape: bool
    ) -> None:
        """Check the controls. With ``has_shape``, ``by_nodes`` may be asked afterwards."""
        equations, x, self._closure = state.equations, state.x, state.closure
        self._equations, self._discrete, self._system = equations, equations.discrete, system
        self._x, self._wanted, self._speed = x, wanted, system.wave_speed.constant
        self._local = equations.dofmap.seen(equations.dofmap.to_cells(x))
        self._finds_speed = system.wave_speed.is_automatic and self._discrete.uses(self._speed)
        followers = [*equations.parameters.derived, *[self._speed] * self._finds_speed]
        if has_shape:
            followers += [
                equations.length,
                *([state.closure.distance.function] if state.closure else []),
            ]
        self._controls = Controls(self._discrete, [*wanted, *followers])

    def __call__(self, objective: Objective, resolvent: Resolvent) -> list[float | NDArray]:
        """The derivative by each control."""
        controls, discrete = self._controls, self._discrete
        self._gradient = objective.gradient(self._x)
        self._z = multiplier = adjoint_state(self._system, self._x, self._gradient, resolvent)
        for loop, tests in objective.tested:
            self._add_terms(loop.terms, loop.diffusions, tests)
        free = unconstrained(discrete, discrete.dofmap.to_cells(multiplier))
        self._add_terms(discrete.terms.all, discrete.diffusions, free)
        for slope in objective.by_values:
            controls.add_value(*slope)
        if (nu := self._equations.parameters.nu) in controls:
            controls.add(nu, (), objective.by_nu)
        self._add_global_unknowns(multiplier)
        self._add_constraints(discrete.dofmap.to_cells(multiplier))
        for control in self._wanted:
            if control not in controls.reached:
                raise ValueError(
                    f"Neither the flow nor the objective depends on the control {control}. It must "
                    "be a value itself or a part of a UFL expression, and not hidden in a callable."
                )
        results = [self._with_derived(control) for control in self._wanted]
        if not self._finds_speed:
            return results
        factor = self._by_logarithm(self._speed)
        return [
            result + factor * slope
            for result, slope in zip(results, self._speed_slopes(), strict=True)
        ]

    def by_nodes(self, twin: Equations, objective: Callable[[], Objective]) -> NDArray:
        """The derivative by the mesh, from a twin of the equations and its own objective."""
        system, controls, x, z = self._system, self._controls, self._x, self._z
        tiles, speed = self._discrete.tiles, system.assembler.loop.struct.constraint_speed
        shape, by_tile = ShapeDerivative(twin, objective, x, z, speed), np.zeros(tiles.nodes.shape)
        shape.parts.append(beyond_cells.through_size(self._by_logarithm(self._equations.length)))
        shape.parts.append(beyond_cells.through_means(system, x, z, self._gradient))
        if self._finds_speed:
            shape.parts.append(
                beyond_cells.through_speed(system, x, self._by_logarithm(self._speed))
            )
        if self._closure is not None:
            distance = self._closure.distance
            by_tile, by_heights = distance.pulled_back(
                np.asarray(controls.result(distance.function))
            )
            shape.parts.append(beyond_cells.through_heights(by_heights))
        return at_nodes(tiles.mesh, tiles.node_numbers, by_tile + shape())

    def _by_logarithm(self, constant: fem.Constant) -> float:
        return float(constant.value * self._controls.result(constant))

    def _with_derived(self, control: Control) -> float | NDArray:
        result = self._controls.result(control)
        if isinstance(control, fem.Constant) and not control.ufl_shape:
            for derived, value in self._equations.parameters.derived.items():
                ((_, slope),) = _differences(control, value)
                result += slope * self._controls.result(derived)
        return result

    def _add_terms(
        self, terms: Sequence[Term], diffusions: Sequence[Diffusion], test: NDArray
    ) -> None:
        discrete, controls = self._discrete, self._controls

        def states(operand: Operand) -> NDArray:
            return test if operand.is_test else self._local * (operand.view is not View.RATE)

        for term in terms:
            controls.add_expression(term.integrand, term.region, term.region.weights, states)
        for field, coefficient in ((d.field, d.coefficient) for d in diffusions):
            if coefficient in controls:
                unit = Diffusion(field, fem.Constant(discrete.tiles.mesh, 1.0))
                loop = CellLoop(discrete.dofmap, discrete.compiler, [], [unit])
                controls.add(coefficient, (), np.vdot(loop.cell_residuals(self._x, self._x), test))
                controls.reached.add(coefficient)

    def _add_global_unknowns(self, multiplier: NDArray) -> None:
        global_unknowns = self._discrete.global_unknowns

        def tested() -> float:
            border, residual = global_unknowns.border(), np.zeros_like(self._x)
            assert border is not None
            border.add_residual(self._x, 0 * self._x, residual)
            return float(multiplier @ residual)

        for constant in self._controls.constants:
            if any(constant in part.constants for part in global_unknowns.parts):
                self._controls.reached.add(constant)
                for index, slope in _differences(constant, tested):
                    self._controls.add(constant, index, slope)

    def _add_constraints(self, multipliers: NDArray) -> None:
        """Slip walls in a turning zone move with it."""
        held, frames = self._discrete.constraints, self._equations.frames
        if held is None or frames is None:
            return
        own = multipliers[held.cells, : held.vectors.shape[1]]
        speed = self._discrete.assembler.loop.struct.constraint_speed
        for constant in self._controls.constants:
            if constant in traverse_unique_terminals(frames.velocity):
                for each in _differences(constant, lambda: float(np.vdot(own, held.loads(speed)))):
                    self._controls.add(constant, *each)

    def _speed_slopes(self) -> list[float | NDArray]:
        """The derivatives of log a. An automatic a is a fixed multiple of a speed of the data."""
        system, reference = self._system, self._system.reference

        def read() -> None:
            self._equations.parameters.derive()
            reference.read()

        def logarithm() -> float:
            read()
            return float(np.log(system.speeds(self._x).base() or 1))

        functions = Controls(
            self._discrete, [c for c in self._wanted if isinstance(c, fem.Function)]
        )
        seen = system.speeds(self._x)
        is_moved, share = seen.is_moved(seen.driven()), seen.elasticity()
        for value, region, slope in (
            reference.speed_slopes() if is_moved else reference.pressure_slopes()
        ):
            functions.add_value(value, region, slope * (1 if is_moved else share))

        def slopes(control: Control) -> float | NDArray:
            if control in functions:
                return functions.result(control)
            found = [slope for _, slope in _differences(control, logarithm)]
            return np.reshape(found, control.ufl_shape) if control.ufl_shape else found[0]

        try:
            return list(map(slopes, self._wanted))
        finally:
            read()


def _differences(
    constant: fem.Constant, number: Callable[[], float]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """The slope of a number by each component. At zero it goes one way, as a resistance must."""
    kept = constant.value.copy()
    step = _STEP * (np.linalg.norm(kept) or _STEP)
    for index in np.ndindex(*kept.shape):
        ends, values = (kept[index] - step * kept.any(), kept[index] + step), []
        try:
            for end in ends:
                constant.value[index] = end
                values.append(number())
        finally:
            constant.value = kept
        yield index, (values[1] - values[0]) / (ends[1] - ends[0])
