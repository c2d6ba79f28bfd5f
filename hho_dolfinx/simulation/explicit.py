"""What explicit steps ask of a flow."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import CellLoop, Jacobian
from ..common.errors import ConvergenceError
from .system import FlowSystem

_LINEAR = 1e-9
"""Equations that are this near to linear are so but for round-off."""

_BLOWN_UP = 10
"""No stable step makes a flow so many times faster than it and its data were."""


def refuse_nonlinear_facets(system: FlowSystem, time: float) -> None:
    """Raise unless all equations without a time derivative are linear. Collective."""
    dofmap, rest = system.dofmap, np.zeros(system.dofmap.num_owned)
    system.move_to(time)
    speed = system.typical_sizes(rest)[0]
    sizes = dofmap.by_field(np.append([speed, speed**2], np.ones(len(dofmap.fields) - 2)))
    x = sizes * np.random.default_rng(0).standard_normal(len(rest))
    base, once, twice = (
        system.residual(each, rest) * ~dofmap.evolving for each in (rest, x, 2 * x)
    )
    bends, slopes = system.sizes(twice - 2 * once + base), system.sizes(once - base)
    for field, bend, slope in zip(dofmap.fields, bends, slopes, strict=True):
        if not bend <= _LINEAR * slope:
            raise ValueError(
                f"explicit=True cannot take these equations, for those of the {field.name} are "
                "nonlinear on the facets. So they are with a turbulence model, a viscosity law, a "
                "diffusivity or a stress that depends on the unknowns, or a nonlinear term with "
                "the facets' test functions. Take implicit steps."
            )


def refuse_blow_up(system: FlowSystem, before: NDArray, after: NDArray, time: float) -> None:
    """Raise ``ConvergenceError`` if a step from a time has gone wild. Collective."""
    sizes, earlier = system.sizes(after), max(system.sizes(before)[0], system.wave_speed.speed)
    if not (np.isfinite(sizes).all() and sizes[0] <= _BLOWN_UP * earlier):
        raise ConvergenceError(
            f"The explicit step from t = {time:.9g} blew up. The flow is still there and can be "
            "saved. A stiff added term needs a smaller dt or cfl, or implicit steps."
        )


class Coefficients:
    """Tells when the linear part of a flow's equations changes."""

    def __init__(self, system: FlowSystem) -> None:
        """Nothing is compiled."""
        self._system = system
        self._probe: tuple[object, Jacobian, NDArray] | None = None

    def __call__(self) -> Hashable:
        """A key, with the answer of the user's terms to a random vector. Collective."""
        system, discrete = self._system, self._system.equations.discrete
        if self._probe is None or self._probe[0] is not system.assembler:
            own = system.equations.scheme_terms
            others = [term for term in system.assembler.loop.terms if term not in own]
            loop, rest = (
                CellLoop(system.dofmap, discrete.compiler, others),
                np.zeros(system.dofmap.num_owned),
            )
            vector = np.random.default_rng(0).standard_normal(len(rest))
            self._probe = system.assembler, Jacobian(loop, rest, rest, 1.0), vector
        _, jacobian, vector = self._probe
        answer = system.sizes(jacobian.times(vector)) if jacobian.loop.terms else ()
        lumped = [part.tobytes() for part in system.border.coupling[:4]] if system.border else []
        constants = [system.wave_speed.constant, *(d.coefficient for d in discrete.diffusions)]
        return system.assembler, *answer, *lumped, *(float(each.value) for each in constants)
