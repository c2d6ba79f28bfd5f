"""The results that can be differentiated, and whose errors can be estimated."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from ..analysis.sensitivity import objectives
from ..analysis.sensitivity.objectives import Objective
from ..analysis.sensitivity.torque import torque
from ..mesh.selection import Where
from ..postprocess.fluxes import unit_vector
from .scalar import Scalar


@dataclass(frozen=True, eq=False)
class Force:
    """The goal ``flow.force_on(where) @ direction``."""

    where: Where
    direction: ArrayLike

    def _value(self, flow: Any) -> float:
        return float(flow.force_on(self.where) @ _vector(flow, self.direction, "direction"))

    def _objective(self, flow: Any) -> Objective:
        fluxes = flow._fluxes
        direction = fluxes.without_radial(_vector(flow, self.direction, "direction"))
        return objectives.force(fluxes, fluxes.section(self.where), direction)


@dataclass(frozen=True, eq=False)
class Torque:
    """The goal ``flow.torque_on(where, about)``. In 3D, it is that times the vector ``axis``."""

    where: Where
    about: ArrayLike = 0
    axis: ArrayLike | None = None

    def _value(self, flow: Any) -> float:
        moment, axis = flow.torque_on(self.where, self.about), self._axis(flow)
        return float(moment @ axis if np.ndim(moment) else moment * (axis @ _own_axis(flow)))

    def _objective(self, flow: Any) -> Objective:
        self._value(flow)  # which checks the arguments
        centre = np.append(np.asarray(self.about, dtype=float), [0, 0])[:3]
        return torque(flow._fluxes, flow._fluxes.section(self.where), centre, self._axis(flow))

    def _axis(self, flow: Any) -> NDArray:
        if self.axis is None and flow.mesh.topology.dim == 3:
            raise ValueError("In 3D a Torque needs an axis, such as axis=(0, 0, 1).")
        return _vector(flow, _own_axis(flow) if self.axis is None else self.axis, "axis", 3)


def _own_axis(flow: Any) -> NDArray:
    """That of a torque in 2D: the normal of the plane, or with swirl the axis of symmetry."""
    return np.eye(3)[2 if flow._equations.velocity.shape == (2,) else 0]


@dataclass(frozen=True, eq=False)
class Flux:
    """The goal ``flow.flux_through(where, towards)``, or the same of a scalar or its name."""

    where: Where
    scalar: Scalar | str | None = None
    _: KW_ONLY
    towards: ArrayLike | None = None

    def _value(self, flow: Any) -> float:
        return (self._scalar(flow) or flow).flux_through(self.where, self.towards)

    def _objective(self, flow: Any) -> Objective:
        if (scalar := self._scalar(flow)) is not None:
            return scalar._flux_objective(self.where, self.towards)
        return objectives.volume_flux(flow._fluxes, flow._fluxes.section(self.where, self.towards))

    def _scalar(self, flow: Any) -> Scalar | None:
        if self.scalar is None:
            return None
        name = self.scalar.name if isinstance(self.scalar, Scalar) else self.scalar
        own = {c.result.name: c.result for c in flow._recipe if isinstance(c.result, Scalar)}
        if not isinstance(name, str) or name not in own:
            raise ValueError(f"The flow has no scalar {name!r:.60}. It has {list(own) or 'none'}.")
        return own[name]


@dataclass(frozen=True, eq=False)
class _Integral:
    form: ufl.Form

    def _value(self, flow: Any) -> float:
        return flow.integrate(self.form)

    def _objective(self, flow: Any) -> Objective:
        return objectives.integral(self.form, flow._fluxes, flow._forms)


type Goal = Force | Torque | Flux | ufl.Form


def checked(goal: Goal) -> Force | Torque | Flux | _Integral:
    """What gives a user's goal a value and an objective, on any flow of its mesh."""
    if isinstance(goal, ufl.Form):
        return _Integral(goal)
    if not isinstance(goal, Force | Torque | Flux):
        raise TypeError(
            "The objective must be a UFL form or hho.Force, Torque or Flux, "
            f"not {type(goal).__name__}."
        )
    return goal


def _vector(flow: Any, given: ArrayLike, name: str, size: int | None = None) -> NDArray:
    unit = unit_vector(flow._state.comm, given, size or flow.mesh.topology.dim, name)
    vector = unit * np.linalg.norm(np.asarray(given, dtype=float)[: len(unit)])
    return np.append(vector, 0)[: size or flow._equations.velocity.shape[0]]
