"""What the solvers know of the equations F(t, x, dx/dt) = 0, and of each other.

All methods are collective.
"""

from contextlib import AbstractContextManager
from typing import Protocol

from numpy.typing import NDArray

from ..assembly.assembler import Jacobian
from ..common.compiler import Compiler
from ..la.border import Border
from ..la.null_space import ConservedIntegral, NullSpace
from ..spaces.dofmap import DofMap

ROUGH = 0.1
"""The loosest tolerance of a linear solve. Corrections from the true residual gain the rest."""

CAREFUL = 1e-3
"""With this one, Newton's method takes the path that it would take with a direct solver."""


class LinearSystem(Protocol):
    """What a linear solver needs."""

    @property
    def dofmap(self) -> DofMap:
        """Where each unknown is."""

    @property
    def compiler(self) -> Compiler:
        """What builds kernels."""

    @property
    def null_space(self) -> NullSpace | None:
        """The constants that the equations leave free, if any."""

    @property
    def border(self) -> Border | None:
        """The equations of the global unknowns, with the present data."""

    @property
    def redundant(self) -> NDArray:
        """The positions of facet unknowns whose equations may repeat each other."""

    @property
    def conserved(self) -> list[ConservedIntegral]:
        """The integrals that nothing but the data can change."""

    @property
    def is_explicit(self) -> bool:
        """Whether the equations are those of explicit steps, whose Jacobian is the one at rest."""

    def is_short(self, x: NDArray, shift: float) -> bool:
        """Whether a shift is that of a step in which a state does not cross a cell."""

    def units(self, x: NDArray) -> NDArray:
        """For each field, a factor that makes its equations comparable with the others.

        That is after each has been divided by the root of its diagonal.
        """

    def jacobian(self, x: NDArray, rate: NDArray, shift: float) -> AbstractContextManager[Jacobian]:
        """∂F/∂x + shift ∂F/∂rate of the cells' terms, for use within the block."""


class System(LinearSystem, Protocol):
    """What Newton's method and the time steps need as well."""

    def move_to(self, time: float) -> None:
        """Set the time, and read and check all data."""

    def residual(self, x: NDArray, rate: NDArray) -> NDArray:
        """F, less what the multipliers of the null space absorb."""

    def product(
        self, x: NDArray, rate: NDArray, shift: float, direction: NDArray, of_state: float = 1
    ) -> NDArray:
        """The whole Jacobian times a direction, with a factor on ∂F/∂x."""

    def prepare_guess(self, x: NDArray) -> None:
        """Put the undetermined parts of a first guess to zero."""

    def levelled(self, x: NDArray) -> NDArray:
        """A first guess whose fields without a time derivative are zero, with their known level."""

    def sizes(self, change: NDArray) -> NDArray:
        """The root mean square of each field."""

    def describe(self, worst: tuple[NDArray, int] | None) -> str:
        """For a change and the number of a field: its name, and where it changes the most."""

    def typical_sizes(self, x: NDArray) -> NDArray:
        """How much each field varies in a state. Zero for one that is uniform."""

    def scales(self, shift: float, *states: NDArray) -> NDArray:
        """What a change of each field is compared with, near some states. All are positive."""

    def weights(self, scales: NDArray) -> NDArray:
        """Factors on the unknowns that make the 2-norm of a change that of ``sizes / scales``."""


class LinearSolver(Protocol):
    """An inverse of the Jacobian, which may be approximate."""

    @property
    def cost(self) -> float:
        """About how many solves take as long as one ``factorise``.

        It comes from operation counts and not from a clock, so that runs repeat exactly.
        """

    @property
    def iterations(self) -> int:
        """The Krylov iterations so far."""

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``."""

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Reduce the residual by ``rtol`` or more, or raise ``LinearFailure``."""
