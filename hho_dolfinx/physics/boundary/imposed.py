"""What a boundary condition has to say."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from ...assembly.values import Value
from ...mesh.selection import describe
from ...schemes import Scheme, Variables
from ..discretisation import Discretisation, Terms
from ..parameters import Parameters
from ..rotation import Frames, Rotation
from ..signals import Signal


class Imposed:
    """A condition on its sides. Each kind overrides what it has to say.

    Attributes:
        region: The sides, with a quadrature rule for data.
        velocity: The velocity, if it is prescribed.
        load: The traction or the pressure over the density, if it is prescribed.
        is_open: Whether the flow may cross it freely, which gives the pressure a level.
        holds: The part of u_F that is constrained to zero, if any.
    """

    velocity: Value | None = None
    load: Value | None = None
    is_open = False
    holds: Literal["normal", "tangential"] | None = None

    def __init__(
        self,
        condition: Any,
        sides: NDArray,
        discrete: Discretisation,
        parameters: Parameters,
        scheme: Scheme,
        s: Variables,
        frames: Frames | None,
    ) -> None:
        """Check the condition's values. Collective."""
        self.condition, self.sides = condition, sides
        self._discrete, self._parameters, self.scheme = discrete, parameters, scheme
        self._vector, self._frames = s.u.ufl_shape, frames
        self.locate()
        self._declare(s)

    def locate(self) -> None:
        """Find the region in the present cells."""
        self.region = self._discrete.regions(self.sides, self._discrete.data_degree)

    def check(self) -> None:
        """Refuse present data that do not suit it. Collective."""

    def terms(self, s: Variables) -> Terms:
        """Its terms. Collective."""
        raise NotImplementedError

    def stress_terms(self, s: Variables, stress: Expr, viscosity: Expr, Gv: Expr) -> Terms:
        """The further terms that an added stress needs here. Collective."""
        return Terms()

    def velocities(self) -> NDArray | None:
        """What the data set at the points of ``region``, unless that is rest. Collective."""
        if self.velocity is None or self.velocity.is_zero:
            return None
        return self.velocity.evaluate(self.region)

    def tractions(self) -> NDArray | None:
        """The same for the traction. Collective."""
        if self.load is None:
            return None
        values = self.load.evaluate(self.region)
        return values if self.load.shape else -values * self.region.normals

    def _declare(self, s: Variables) -> None:
        """Create the values and their symbols."""

    def _label(self, name: str) -> str:
        return f"The {name} of {type(self.condition).__name__} on {describe(self.condition.where)}"

    def _value(self, name: str, shape: tuple[int, ...]) -> tuple[Value, Expr]:
        unit = 1 if name == "velocity" else self._parameters.density
        if isinstance(given := getattr(self.condition, name), Rotation) and name == "velocity":
            given = given._velocity(self._discrete.tiles)
        value = self._discrete.value(given, shape, self._label(name), unit)
        return value, self._discrete.symbols.known(value)

    def _signal(self, name: str, lowest: float = -np.inf) -> Signal:
        given, discrete = getattr(self.condition, name), self._discrete
        return Signal(given, self._label(name), discrete.tiles.comm, discrete.time, lowest)

    def _terms(self, boundary: Expr, interior: Expr | None = None) -> Terms:
        term, degree = self._discrete.term, self._discrete.data_degree
        inside = [] if interior is None else [term(interior, self.sides, degree)]
        return Terms(inside, [term(boundary, self.sides, degree)])
