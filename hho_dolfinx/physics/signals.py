"""Values that vary in time alone."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_type
from ufl.classes import Coefficient, Expr, GeometricQuantity

from ..common.collective import require_same, shared_errors
from .parameters import number


class Signal:
    """A user's ``SignalLike``.

    Attributes:
        constants: The ``fem.Constant``s that it holds.
    """

    def __init__(
        self, given: Any, name: str, comm: MPI.Comm, time: fem.Constant, lowest: float = -np.inf
    ) -> None:
        """Check it, with a lower bound. Collective."""
        self._given, self._name, self._lowest = given, name, lowest
        self._comm, self._time = comm, time
        self.constants = extract_type(given, ufl.Constant) if isinstance(given, Expr) else set()
        if isinstance(given, Expr) and (
            given.ufl_shape or extract_type(given, (Coefficient, GeometricQuantity))
        ):
            raise TypeError(f"{name} must be one number for the whole part, a constant or f(t).")
        with shared_errors(comm):
            value = self._evaluate()
        require_same(comm, value, name, "Reduce it over the ranks first.")

    def __call__(self) -> float:
        """The present value. Collective."""
        if isinstance(self._given, Expr) or not callable(self._given):
            return self._evaluate()
        with shared_errors(self._comm):
            value = self._evaluate()
        return value

    def _evaluate(self) -> float:
        value: NDArray | float = self._given
        if isinstance(self._given, fem.Constant):
            value = self._given.value
        elif isinstance(self._given, Expr):
            value = self._given((), {each: each.value for each in self.constants})
        elif callable(self._given):
            try:
                value = self._given(float(self._time.value))
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise ValueError(f"{self._name}, a function of t alone, raised {cause}") from error
        return number(value, self._name, self._lowest)
