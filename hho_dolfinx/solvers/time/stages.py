"""Data for the stages of a Runge-Kutta method, such that the pressure keeps the method's order.

The pressure answers to the time derivative of the boundary values, which stages know only to
first order. So the part m(t) of the residual that varies with the data is replaced by a further
unknown y, with dy/dt = dm/dt. The method integrates y with its own errors, and these cancel those
of the velocity. The idea is that of Carpenter, Gottlieb, Abarbanel and Don (1995).
"""

from functools import cache
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...common.collective import anywhere
from ..protocols import System

_POWERS = np.arange(1, 10)
"""More than any method of PETSc integrates exactly."""

_EXACT = 1e-10
"""Allows for the digits to which tableaux are published."""


class Stages(NamedTuple):
    """What a method does to the data of a step from 0 to 1.

    Attributes:
        nodes: The times at which m is sampled.
        weights: For each stage, the factors of the samples in y − m.
        ends_on_stage: Whether the last stage is the result, which then meets the constraints.
    """

    nodes: NDArray
    weights: NDArray
    ends_on_stage: bool


@cache
def stages_of(dirk_type: str) -> Stages:
    """PETSc does not show its tableaux, so let it integrate the powers of t."""
    stages: list[tuple[float, NDArray]] = []

    def residual(_: Any, t: float, y: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = rate.array_r - _POWERS * t ** (_POWERS - 1)

    def jacobian(_: Any, t: float, y: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: Any) -> None:
        stages.append((t, y.array_r - (rate.array_r - _POWERS * t ** (_POWERS - 1)) / shift))
        matrix.zeroEntries()
        matrix.shift(shift)

    matrix = PETSc.Mat().createDense(len(_POWERS), comm=PETSc.COMM_SELF)
    matrix.setUp()
    matrix.assemble()
    y, work = matrix.createVecs()
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    ts.setOptionsPrefix("hho_tableau_")
    ts.setType("dirk")
    ts.setDIRKType(dirk_type)
    ts.setIFunction(residual, work)
    ts.setIJacobian(jacobian, matrix)
    ts.getSNES().setType("ksponly")
    ts.getSNES().ksp.pc.setType("jacobi")
    ts.setTolerances(rtol=1e100)
    ts.setSolution(y)
    ts.setTimeStep(1.0)
    ts.setMaxTime(2.0)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    ts.step()
    end = y.array_r.copy()
    ts.destroy()

    # With no more than the powers that it gets right, y and m agree at the end of the step.
    degree = int(np.argmax(abs(end - 1) > _EXACT))
    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    errors = np.array([values - t**_POWERS for t, values in stages])[:, :degree]
    weights = errors @ np.linalg.inv(np.vander(nodes, increasing=True))[1:]
    ends_on_stage = bool(abs(stages[-1][1] - end).max() < _EXACT)
    if ends_on_stage:
        weights[-1] = 0
    return Stages(nodes, weights, ends_on_stage)


class StageData:
    """The changes to the residuals of one attempt at a step.

    Attributes:
        step: Its size.
    """

    def __init__(
        self, system: System, stages: Stages, start: NDArray, time: float, step: float
    ) -> None:
        """Sample the data, which leaves the system at some time within the step. Collective."""

        def sample(node: float) -> NDArray:
            system.move_to(time + node * step)
            return system.residual(start, np.zeros_like(start))

        self.step, self._weights = step, iter(stages.weights[:, 1:])
        first = sample(0.0)
        inner, last = sample(stages.nodes[1]) - first, sample(1.0) - first
        self._changes = None
        if anywhere(system.dofmap.comm, inner.any() or last.any()):
            others = (sample(node) - first for node in stages.nodes[2:-1])
            self._changes = np.array([inner, *others, last])

    def following(self) -> NDArray | float:
        """What to add to the residual of the next stage."""
        weights = next(self._weights)
        return 0.0 if self._changes is None else weights @ self._changes
