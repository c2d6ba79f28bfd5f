"""Conditions on inlets and outlets that the flow crosses as it finds best."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from ufl import dot
from ufl.classes import Expr

from ...common.collective import refuse_any, total
from ...la.border import Coupling
from ...schemes import Variables
from ...schemes.common import backflow_traction
from ..discretisation import Terms
from ..global_unknowns import Lumped
from .imposed import Imposed


class Opening(Imposed):
    """What they share."""

    is_open = True

    @property
    def is_unsafe(self) -> bool:
        """Whether inflow can bring in any amount of energy."""
        return self._parameters.convects and not self.condition.backflow

    def _backflow(self, s: Variables) -> Expr:
        is_on = self.condition.backflow and self._parameters.convects
        return backflow_traction(s) if is_on and not self._parameters.is_explicit else 0 * s.u

    def _explicit_backflow(self, s: Variables) -> Expr | None:
        """It acts on the cell, for the facet's equation must stay linear."""
        is_on = self.condition.backflow and self._parameters.convects
        return -dot(backflow_traction(s), s.v) if is_on and self._parameters.is_explicit else None


class Traction(Opening):
    """``Neumann``."""

    def _declare(self, s: Variables) -> None:
        self.load, self._sigma = self._value("traction", self._vector)

    def terms(self, s: Variables) -> Terms:
        traction = self._sigma + self._backflow(s)
        return self._terms(self.scheme.neumann(s, traction), self._explicit_backflow(s))

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        # A scheme that derives the outer pressure from the traction must know of this stress.
        shifted = self.scheme.neumann(s, -stress * s.n) - self.scheme.neumann(s, 0 * s.u)
        return self._terms(shifted - dot(stress * s.n, s.v_F))

    def load_terms(self, s: Variables, traction: Expr) -> Terms:
        """Those of a further traction. Collective."""
        return self._terms(self.scheme.neumann(s, traction) - self.scheme.neumann(s, 0 * s.u))


class GivenPressure(Opening):
    """``Pressure``."""

    holds = "tangential"

    def _declare(self, s: Variables) -> None:
        self.load, self._p = self._value("pressure", ())

    def terms(self, s: Variables) -> Terms:
        load = dot(self._p * s.n - self._backflow(s), s.v_F)
        return self._terms(self.scheme.opening(s) + load, self._explicit_backflow(s))


class Terminal(Opening, Lumped):
    """An opening whose uniform pressure is a global unknown. A functional gives the outflow."""

    holds = "tangential"

    def _declare(self, s: Variables) -> None:
        discrete = self._discrete
        comm, weights, x = discrete.tiles.comm, self.region.weights, self.region.x[: len(s.u)]
        self._area = float(total(comm, weights.sum()))
        centroid = total(comm, (weights * x).sum(axis=(1, 2))) / self._area
        gyration = total(comm, (weights * (x - centroid[:, None, None]) ** 2).sum()) / self._area
        self.place = *centroid.tolist(), float(gyration) ** 0.5
        self.functionals = [discrete.term(dot(s.v_F, s.n), self.sides, discrete.data_degree)]

    def check(self) -> None:
        if self._frames:
            refuse_any(
                self._discrete.tiles.comm,
                self._frames.crossed(self.sides),
                f"A {type(self.condition).__name__} in a turning zone must be on a surface of "
                "revolution about its axis, but is not at {point}. Prescribe the velocity there.",
            )

    def terms(self, s: Variables) -> Terms:
        load = -dot(self._backflow(s), s.v_F)
        return self._terms(self.scheme.opening(s) + load, self._explicit_backflow(s))


class GivenRate(Terminal):
    """``FlowRate``.

    If nothing else is open, the rates leave the pressure's level free and one follows from the
    others. That one then gives the pressure zero mean.
    """

    is_open, is_free_pressure = False, True

    def _declare(self, s: Variables) -> None:
        super()._declare(s)
        self._inflow = self._signal("inflow")
        self.constants = self._inflow.constants

    def take_level(self, s: Variables, tiles: NDArray, is_sealed: Callable[[], bool]) -> None:
        """Hold the mean pressure on some tiles, for as long as they are sealed. Collective."""
        self.functionals[1:] = [self._discrete.term(s.q, tiles, self._discrete.cell_degree)]
        self._is_sealed = is_sealed

    def velocities(self) -> NDArray:
        return -self._inflow() / self._area * self.region.normals

    def coupling(self) -> Coupling:
        functionals, zero = np.eye(len(self.functionals)), np.zeros((1, 1))
        if len(functionals) > 1 and self._is_sealed():
            return Coupling(functionals[:, :1], functionals[1:], zero, zero, np.zeros(1))
        return Coupling(
            functionals[:, :1], functionals[:1], zero, zero, np.array([-self._inflow()])
        )


class Reservoir(Terminal):
    """``Windkessel``. Its second unknown is p_c, and a second functional gives the pressure."""

    evolves = False, True

    def _declare(self, s: Variables) -> None:
        super()._declare(s)
        names = "resistance", "capacitance", "distal_resistance"
        self._signals = [
            *(self._signal(name, 0) for name in names),
            self._signal("distal_pressure"),
        ]
        self.constants = {constant for signal in self._signals for constant in signal.constants}
        self.functionals.append(self._discrete.term(s.q_F, self.sides, self._discrete.data_degree))

    def tractions(self) -> NDArray:
        return -self._signals[-1]() / self._parameters.density * self.region.normals

    def coupling(self) -> Coupling:
        R, C, R_d, p_d = self._kinematic()
        return Coupling(
            pushes=np.array([[1.0, 0], [0, 0]]),
            reads=np.array([[-R, 0], [-R_d, 0]]),
            corner=np.array([[1.0, -1], [0, 1]]),
            inertia=np.array([[0, 0], [0, R_d * C]]),
            known=np.array([0, p_d]),
        )

    def start(self, measured: NDArray, has_pressure: bool) -> NDArray:
        (R, _, R_d, p_d), (outflow, push) = self._kinematic(), measured
        pressure = push / self._area if has_pressure else p_d + (R + R_d) * outflow
        return np.array([pressure, pressure - R * outflow])

    def _kinematic(self) -> tuple[float, float, float, float]:
        """The present parameters, for pressures over the density."""
        (R, C, R_d, p_d), rho = (signal() for signal in self._signals), self._parameters.density
        return R / rho, C * rho, R_d / rho, p_d / rho
