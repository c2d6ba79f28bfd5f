"""The values that users give: numbers, constants, functions, UFL expressions and callables."""

import inspect
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ..common.collective import format_point, shared_errors
from ..common.compiler import Compiler
from .data import evaluator
from .regions import Region
from .symbols import Symbols


class Foreign(ABC):
    """A value that evaluates itself, such as a field of another flow."""

    @abstractmethod
    def evaluate(self, region: Region) -> NDArray:
        """As for a ``Value``."""


class Value:
    """A user's value, checked and evaluated straight at quadrature points.

    Attributes:
        is_fixed, is_zero: Whether it is given as numbers, and whether those are all zero.
        expression: Its UFL, if it is given so.
    """

    def __init__(
        self,
        given: Any,
        shape: tuple[int, ...],
        name: str,
        symbols: Symbols,
        compiler: Compiler,
        time: fem.Constant,
        is_state: bool = False,
        unit: float = 1,
    ) -> None:
        """Check what can be checked without evaluating. ``name`` starts each message.

        Only a value that ``is_state`` may hold the unknowns, and it takes them as they are now.
        What the user gives is divided by ``unit``.
        """
        self.shape, self._name, self._unit = shape, name, unit
        self._symbols, self._compiler, self._time = symbols, compiler, time
        if isinstance(given, np.ndarray) and given.dtype == object:  # a NumPy number times UFL
            given = given.tolist()
        if isinstance(given, tuple | list) and any(isinstance(x, Expr) for x in given):
            given = ufl.as_tensor(list(given))
        if isinstance(given, Expr):
            self._check_shape(given.ufl_shape)
            given = symbols.frozen(given) if is_state else symbols.resolved(given)
            given = given if unit == 1 else given / unit
        elif callable(given):
            self._takes_time = _takes_time(given)
        else:
            given = self._as_real(given)
            if given.shape == () and given == 0:
                given = np.zeros(shape)
            self._check_shape(given.shape)
            given /= unit
        self._given = given
        self.is_fixed = isinstance(given, np.ndarray)
        self.is_zero = self.is_fixed and not given.any()
        self.expression = given if isinstance(given, Expr) else None

    def evaluate(self, region: Region) -> NDArray:
        """The present values, of shape ``(*shape, entities, points)``. Collective."""
        given, shape = self._given, (*self.shape, len(region), region.num_points)
        if isinstance(given, fem.Constant):
            given = given.value
        elif isinstance(given, Expr):
            values = self._evaluator(region)()
        with shared_errors(self._compiler.comm):
            if isinstance(given, np.ndarray):
                values = np.broadcast_to(given[..., None, None], shape)
            elif not isinstance(given, Expr):
                values = self._call(region).reshape(shape) if len(region) else np.zeros(shape)
                values /= self._unit
            if not np.isfinite(values).all():
                *_, entity, point = np.argwhere(~np.isfinite(values))[0]
                where = format_point(region.x[:, entity, point])
                raise ValueError(f"{self._name} is not finite at {where}, t = {self._now:g}.")
        return values

    @property
    def _now(self) -> float:
        return float(self._time.value)

    def _evaluator(self, region: Region) -> Callable[[], NDArray]:
        if self not in region.memos:
            try:
                owner = weakref.proxy(region)  # a cycle would keep its tables until a collection
                made = evaluator(self._given, owner, self._symbols, self._compiler)
            except ValueError as error:
                raise ValueError(f"{self._name} cannot be used: {error}") from error
            region.memos[self] = made
        return region.memos[self]

    def _call(self, region: Region) -> NDArray:
        x = np.zeros((3, len(region) * region.num_points))
        x[: len(region.x)] = region.x.reshape(len(region.x), -1)
        try:
            result = self._given(x, self._now) if self._takes_time else self._given(x)
        except Exception as error:
            raise ValueError(f"{self._name} raised {type(error).__name__}: {error}") from error
        if self.shape and isinstance(result, tuple | list):
            parts = [self._as_real(part) for part in result]
        else:
            result = self._as_real(result)
            parts = list(result) if self.shape and result.ndim else [result]
        fits = all(part.shape in ((), (1,), x[0].shape, x[:1].shape) for part in parts)
        if len(parts) != (self.shape or (1,))[0] or not fits:
            raise ValueError(
                f"{self._name} has the wrong shape. For x of shape {x.shape} it must return "
                f"{(*self.shape, x.shape[1])}, not {len(parts)} of shape {np.shape(parts[:1])[1:]}."
            )
        return np.array([np.broadcast_to(part.ravel(), x[0].shape) for part in parts])

    def _as_real(self, given: Any) -> NDArray:
        try:
            array = np.asarray(given)
        except ValueError as error:
            raise ValueError(f"{self._name} has components of different shapes.") from error
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{self._name} must be real numbers, a fem.Constant, a fem.Function, a UFL "
                f"expression or a callable that returns real numbers, not {given!r:.60}."
            )
        return array.astype(np.float64)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            wanted = f"have {self.shape[0]} components" if self.shape else "be a scalar"
            raise ValueError(f"{self._name} has shape {shape}, but must {wanted}.")


def _takes_time(function: Callable) -> bool:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return False
    if len(parameters) < 2:
        return False
    second = parameters[1]
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name in ("t", "time"))
