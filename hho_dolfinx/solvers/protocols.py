"""What the solvers need to know about the equations F(t, x, dx/dt) = 0."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import Assembler, Jacobian
from ..common.compiler import Compiler
from ..la.border import Border
from ..la.null_space import ConservedIntegral, NullSpace
from ..spaces.dofmap import DofMap

ROUND_OFF = 2e-15
"""A backward error below this cannot be improved."""

_EXACT = 1e-13
"""A sum of residuals that cancels so well does so by construction."""

_DISTURBANCE = 1e-7
"""Small enough for a linear response, and large enough for its digits."""

_SHORT_STEP = 0.01
"""Below this Courant number, large terms of the Jacobian cancel and leave few of its digits."""


class System(ABC):
    """Equations, with their units and their known singularities."""

    _conserved: tuple[Assembler, list[ConservedIntegral]] | None = None

    @property
    @abstractmethod
    def dofmap(self) -> DofMap:
        """The layout of the state."""

    @property
    @abstractmethod
    def assembler(self) -> Assembler:
        """The assembler of all present terms."""

    @property
    @abstractmethod
    def null_space(self) -> NullSpace | None:
        """The gauge, if one is needed."""

    @property
    @abstractmethod
    def border(self) -> Border | None:
        """The equations of the layout's extras, with the present data."""

    @property
    @abstractmethod
    def redundant(self) -> NDArray:
        """The positions of facet unknowns whose equations may repeat each other."""

    @property
    @abstractmethod
    def is_anchored(self) -> bool:
        """Whether boundary values rule out a family of steady solutions."""

    @property
    @abstractmethod
    def viscosity(self) -> float:
        """The coefficient of the diffusion that continuation may raise."""

    @abstractmethod
    def more_viscous(self, extra: float) -> AbstractContextManager[None]:
        """Add to all diffusion coefficients for a while. Collective."""

    @abstractmethod
    def softened(self, step: float) -> AbstractContextManager[float]:
        """For a while, scale the penalty on jumps of the pressure to suit a step. Collective.

        It gives the factor.
        """

    @abstractmethod
    def walls_at_rest(self) -> AbstractContextManager[None]:
        """For a while, take all prescribed velocities to be zero. Collective."""

    @abstractmethod
    def move_to(self, time: float) -> None:
        """Set the time, and read and check all data. Collective."""

    @abstractmethod
    def attempt(self) -> AbstractContextManager[None]:
        """Surrounds each solve. If that fails, the time and the wave speed are as before."""

    @abstractmethod
    def follow(self, x: NDArray, step: float = math.inf) -> bool:
        """Before a step, let the wave speed follow a state and the data. Collective.

        Like the next three methods, it says whether that has changed the equations.
        """

    @abstractmethod
    def review(self, x: NDArray, step: float) -> bool:
        """Change the wave speed if the result of a step shows it to be far off. Collective."""

    @abstractmethod
    def retreat(self, x: NDArray, step: float) -> bool:
        """Raise the wave speed if that may be why a step from a state has failed. Collective."""

    @abstractmethod
    def settle(self, x: NDArray) -> bool:
        """Take the wave speed of a steady state. Collective."""

    @abstractmethod
    def levelled(self, x: NDArray) -> NDArray:
        """A first guess that has no pressure yet, with that of the openings. Collective.

        That level may dwarf all differences, and a rough solve for it would stir up the fluid.
        """

    @abstractmethod
    def typical_sizes(self, x: NDArray) -> NDArray:
        """``sizes``, with a speed even if the flow is at rest. Collective."""

    @abstractmethod
    def scales(self, sizes: NDArray, shift: float) -> NDArray:
        """What a change of each field is compared with, given each field's typical size."""

    @abstractmethod
    def units(self, x: NDArray) -> NDArray:
        """For each field, the factor that gives its equations the units of the flow's.

        That is after each has been divided by the root of its diagonal. Collective.
        """

    @abstractmethod
    def crossing_time(self, x: NDArray, length: float) -> float:
        """The time that information takes to travel a length. Collective."""

    @property
    def compiler(self) -> Compiler:
        """What builds kernels."""
        return self.assembler.compiler

    def jacobian(self, x: NDArray, rate: NDArray, shift: float) -> Jacobian:
        """That of the cells' terms."""
        return Jacobian(self.assembler.loop, x, rate, shift)

    def tolerates_rounding(self, x: NDArray, shift: float) -> bool:
        """Whether five digits of the Jacobian are enough for a rough solve. Collective.

        Extras amplify its errors, and so do short steps.
        """
        if self.dofmap.num_globals:
            return False
        return _SHORT_STEP * shift * self.crossing_time(x, self.dofmap.shapes.cells.mean_size) < 1

    @property
    def conserved(self) -> list[ConservedIntegral]:
        """The integrals that nothing but the data can change. Collective."""
        if self.is_anchored:
            return []
        if self._conserved is None or self._conserved[0] is not self.assembler:
            dofmap, rest = self.dofmap, np.zeros(self.dofmap.num_owned)
            scales = dofmap.by_field(self.scales(self.typical_sizes(rest), 0.0))
            x, rate = scales * np.random.default_rng(0).standard_normal((2, len(rest)))
            rate /= self.crossing_time(x, dofmap.shapes.cells.mean_size)
            change = self.residual(x, rate) - self.residual(rest, rest)
            evolving = (field for field in dofmap.fields if field.evolves)
            totals = [
                ConservedIntegral(dofmap, field, i)
                for field in evolving
                for i in range(len(field.dofs))
            ]
            self._conserved = self.assembler, [t for t in totals if t.misfit(rate, change) < _EXACT]
        return self._conserved[1]

    def residual(self, x: NDArray, rate: NDArray) -> NDArray:
        """F, less what the gauge absorbs. Collective."""
        residual = self.assembler.residual(x, rate)
        if self.border is not None:
            self.border.add_residual(x, rate, residual)
        if self.null_space is not None:
            self.null_space.absorb(residual)
        return residual

    def prepare_guess(self, x: NDArray) -> None:
        """Put the undetermined parts of a first guess to zero. Collective."""
        x[self.redundant] = 0
        if self.null_space is not None:
            self.null_space.centre(x)

    def sizes(self, x: NDArray) -> NDArray:
        """The root mean square of each field, over cells and facets. Collective."""
        if len(self.redundant):
            x = x.copy()
            x[self.redundant] = 0
        return self.dofmap.root_mean_squares(x)

    def weights(self, sizes: NDArray, shift: float) -> NDArray:
        """Factors that make the 2-norm of a change a relative size, whatever the units."""
        weights = self.dofmap.by_field(
            1 / self.scales(sizes, shift) / self.dofmap.num_entities**0.5
        )
        weights[self.redundant] = 0
        return weights

    def backward_error(
        self, x: NDArray, residual: Callable[[NDArray], NDArray], shift: float
    ) -> float:
        """By what fraction a state would have to be disturbed to explain its residual."""
        signs = np.random.default_rng(0).standard_normal(len(x))
        scales = self.dofmap.by_field(self.scales(self.sizes(x), shift))
        base = residual(x)
        response = self.sizes(residual(x + _DISTURBANCE * signs * scales) - base)
        return float(_DISTURBANCE * np.max(self.sizes(base) / (response + np.finfo(float).tiny)))
