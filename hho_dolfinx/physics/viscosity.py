"""Kinematic viscosities that depend on the shear rate γ = √(2 D:D), with D = sym ∇u."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from .boundary.openings import Traction
from .diffusion import add_stress
from .equations import Equations
from .parameters import constant, number

type Number = float | fem.Constant

_RATES = np.append(0, np.logspace(0, 12, 49))
"""The shear rates that a flow may have, over that at which its law begins to vary."""

_TINY = 1e-100
"""Gives a fractional power of the shear rate a finite slope at rest."""


@dataclass(frozen=True)
class Law(ABC):
    """A viscosity for ``nu=``. Each parameter is a number or a ``fem.Constant``."""

    _may_vanish: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """Check the parameters."""
        self._numbers()

    def __call__(self, rate: ArrayLike) -> NDArray:
        """The viscosity at some shear rates."""
        return self._formula(np.square(rate, dtype=float), **self._numbers())

    @staticmethod
    @abstractmethod
    def _formula(square: Any, *_: Any, **parameters: Any) -> Any:
        """The viscosity for the square of the shear rate, in numbers or in UFL."""

    def _onset(self) -> float:
        """The shear rate below which the viscosity is about constant."""
        return self._numbers()["least_rate"]

    def _least(self) -> float:
        return float(self(self._onset() * _RATES).min())

    def _numbers(self) -> dict[str, float]:
        return self._each(lambda given, name, strict: number(given, name, 0, strict))

    def _each[T](self, convert: Callable[[Number, str, bool], T]) -> dict[str, T]:
        return {
            name: convert(
                getattr(self, name),
                f"The parameter {name!r} of {type(self).__name__}",
                name not in self._may_vanish,
            )
            for name in (field.name for field in fields(self))
        }


@dataclass(frozen=True)
class CarreauYasuda(Law):
    """ν = infinite + (zero − infinite) (1 + (time γ)^a)^((index − 1)/a), as for blood."""

    zero: Number
    infinite: Number
    time: Number
    index: Number
    a: Number = 2

    _may_vanish = "infinite", "time", "index"

    @staticmethod
    def _formula(square: Any, zero: Any, infinite: Any, time: Any, index: Any, a: Any) -> Any:
        thinning = (1 + (time**2 * square + _TINY) ** (a / 2)) ** ((index - 1) / a)
        return infinite + (zero - infinite) * thinning

    def _onset(self) -> float:
        return 1 / (self._numbers()["time"] or 1)


@dataclass(frozen=True)
class PowerLaw(Law):
    """ν = consistency × γ^(index − 1). It has √(γ² + least_rate²) for γ, to be finite at rest."""

    consistency: Number
    index: Number
    _: KW_ONLY
    least_rate: Number = 1e-3

    @staticmethod
    def _formula(square: Any, consistency: Any, index: Any, least_rate: Any) -> Any:
        return consistency * (square + least_rate**2) ** ((index - 1) / 2)


@dataclass(frozen=True)
class HerschelBulkley(Law):
    """ν = yield_stress / γ + the power law. With an index of 1 it is a Bingham fluid.

    Like the viscosity, the yield stress and the consistency are over the density.
    """

    yield_stress: Number
    consistency: Number
    index: Number = 1
    _: KW_ONLY
    least_rate: Number = 1e-3

    _may_vanish = ("yield_stress",)

    @staticmethod
    def _formula(
        square: Any, yield_stress: Any, consistency: Any, index: Any, least_rate: Any
    ) -> Any:
        square = square + least_rate**2
        return yield_stress / square**0.5 + consistency * square ** ((index - 1) / 2)


def add_law(equations: Equations, law: Law) -> None:
    """The scheme's own viscous term has the law's least value. Add the rest. Collective."""
    discrete, parameters = equations.discrete, equations.parameters
    constants = law._each(lambda given, name, _: constant(discrete.tiles, given, name))
    least = constant(discrete.tiles, law._least(), "nu")  # unlike nu, continuation leaves it alone
    parameters.derived |= {parameters.nu: law._least, least: law._least}
    parameters.onset = law._onset

    gradient = equations.gradient(equations.velocity)
    strain = ufl.sym(gradient)
    square = 2 * ufl.inner(strain, strain) + parameters.smoothing**2
    equations.viscosity = law._formula(square, **constants)
    excess: Expr = equations.viscosity - least
    add_stress(equations, 2 * excess * strain, excess)

    # Neumann prescribes ν∇u n − p n. With the symmetric stress, developed flow could not leave.
    s, dim = equations.variables, discrete.tiles.dim
    transposed = ufl.as_vector(
        [sum(gradient[j, i] * s.n[j] for j in range(dim)) for i in range(dim)]
    )
    for imposed in equations.imposed:
        if isinstance(imposed, Traction):
            discrete.add_terms(imposed.load_terms(s, excess * transposed))
