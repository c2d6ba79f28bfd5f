"""Accurate solves with J + σM at a steady state."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total
from ..common.errors import ConvergenceError
from ..common.interrupts import allow_interrupt
from ..la.anderson import Anderson
from ..simulation.system import FlowSystem
from ..solvers.protocols import ROUGH, LinearSolver, LinearSystem
from .pencil import Pencil, product

type SolverFactory = Callable[[LinearSystem], LinearSolver]

_TOLERANCE, _GOOD_ENOUGH = 1e-11, 1e-8
"""The last correction over the solution, and the same where conditioning holds it up."""

_PATIENCE, _MOST_SOLVES = 6, 100
"""Corrections have stalled if so many have not halved."""

_STEADY = 1e-8
"""The backward error of a steady state, unless the user's tolerance is looser."""


def require_steady(system: FlowSystem, x: NDArray, time: float, tolerance: float) -> None:
    """Read the present data, and refuse a state that does not solve the equations. Collective."""
    system.move_to(time)
    # The backward error: by what part the state would have to change to explain its residual
    sizes, noise = system.scales(0, x), np.finfo(float).eps * system.typical_sizes(x)[0]
    sizes[:2] = np.maximum(sizes[:2], [noise, system.field_scales.pressure(noise, 0)])  # at rest
    scales, residual = system.dofmap.by_field(sizes), system.residual(x, 0 * x)
    response = system.product(
        x, 0 * x, 0, scales * np.random.default_rng(0).standard_normal(len(x))
    )
    error = float(max(system.sizes(residual) / (system.sizes(response) + np.finfo(float).tiny)))
    error = max(error, system.border.misfit(x)) if system.border else error
    if not error <= max(_STEADY, tolerance):
        raise ValueError(
            f"The flow is not at a steady state with its present data: it misses the equations by "
            f"{error:.1e} of its size. Call solve_steady first."
        )


def field_sizes(system: FlowSystem, x: NDArray, is_adjoint: bool) -> NDArray:
    """Sizes for the fields of a disturbance, or of a multiplier, that match. Collective."""
    sizes = system.typical_sizes(x)
    sizes[2:] = np.where(sizes[2:] > 0, sizes[2:], 1)
    sizes[1] = max(sizes[1], system.field_scales.pressure(sizes[0], 0))
    if is_adjoint:  # a scalar's multiplier has the inverse of its units
        sizes[2:] = sizes[0] ** 2 / sizes[2:] / [f.capacity for f in system.dofmap.fields[2:]]
    return sizes


class Resolvent:
    """(J + σM)⁻¹, or its transpose. All methods are collective."""

    def __init__(
        self, system: FlowSystem, create: SolverFactory, imaginary: float, is_transposed: bool
    ) -> None:
        """Allocate a solver for one imaginary part of σ."""
        self._system, self._imaginary, self._is_transposed = system, imaginary, is_transposed
        self._pencil = Pencil(system, imaginary, is_transposed)
        self._linear = create(self._pencil)

    def factorise(self, x: NDArray, real: float, anchor: float = 0) -> None:
        """Linearise, or raise ``LinearFailure``. The factors get a further shift of ``anchor``."""
        system, self._shift = self._system, complex(real, self._imaginary)
        sizes = field_sizes(system, x, self._is_transposed)
        sizes[1] = max(sizes[1], system.field_scales.pressure(sizes[0], abs(self._shift)))
        self._weights = self._pencil.packed((1 + 1j) * system.weights(sizes))
        self._x, self._is_exact, self._rtol = x, False, ROUGH
        self._linear.factorise(x, 0 * x, real + anchor)

    def __call__(self, right_side: NDArray) -> NDArray:
        """Solve, or raise ``LinearFailure`` or ``ConvergenceError``."""
        if np.iscomplexobj(right_side) and not self._imaginary:
            return self(right_side.real) + 1j * self(right_side.imag)
        allow_interrupt(self._system.dofmap.comm)
        packed = self._pencil.packed(right_side)
        while (solution := self._refined(packed)) is None:
            self._rtol *= ROUGH**3
            if self._rtol < _TOLERANCE:
                raise ConvergenceError(
                    "The linearised equations could not be solved: they are singular, or nearly so."
                )
        return self._pencil.unpacked(solution)

    def _refined(self, right_side: NDArray) -> NDArray | None:
        """Corrections from the exact product, mixed as those of Newton's method are."""
        pencil, weights, comm = self._pencil, self._weights, self._system.dofmap.comm

        def norm(vector: NDArray) -> float:
            return math.sqrt(total(comm, (scaled := weights * vector) @ scaled))

        solution = self._linear.solve(right_side, self._rtol)
        if self._is_exact or not norm(solution):
            return solution
        mixer, sizes = Anderson(comm, weights * solution, solution), [1.0]
        while len(sizes) < _MOST_SOLVES:
            image = product(
                self._system,
                self._x,
                pencil.unpacked(solution),
                1,
                self._shift,
                self._is_transposed,
            )
            residual = right_side - pencil.packed(image)
            if pencil.null_space is not None:
                pencil.null_space.absorb(residual)
            correction = self._linear.solve(residual, self._rtol)
            sizes.append(norm(correction) / norm(solution))
            mixer.add(weights * correction, solution + correction)
            solution = mixer.predict(0)
            if sizes[-1] <= _TOLERANCE:
                self._is_exact = len(sizes) == 2
                return solution
            if not min(sizes[-_PATIENCE:]) < min(sizes[:-_PATIENCE], default=math.inf) / 2:
                break
        return solution if sizes[-1] < _GOOD_ENOUGH else None
