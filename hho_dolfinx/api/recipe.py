"""The calls that have set a flow up, so that it can be set up again at another degree.

Arguments are kept as they came, whatever they mean. A method that adds to the equations needs only
to be marked ``@recorded``.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, NamedTuple, cast

import numpy as np
from dolfinx import fem


class Call(NamedTuple):
    """A method, its arguments by name, and what it returned."""

    method: Callable
    arguments: dict[str, Any]
    result: Any


def recorded[Method: Callable](method: Method) -> Method:
    """Add each call that succeeds to the flow's ``_recipe``."""
    signature = inspect.signature(method)

    @wraps(method)
    def recording(flow: Any, /, *positional: Any, **named: Any) -> Any:
        try:
            _, *given = signature.bind(flow, *positional, **named).arguments.items()
        except TypeError:
            return method(flow, *positional, **named)  # for Python's own message
        arguments, before = {name: _kept(value) for name, value in given}, flow._recipe
        result = method(flow, **arguments)
        flow._recipe = (*before, Call(method, arguments, result))
        return result

    return cast(Method, recording)


def replayed[Flow](flow: Flow, **changes: Any) -> Flow:
    """A flow at rest with the same equations and data, and other arguments for its constructor.

    The unknowns and test functions of the first stand for its own, so forms serve both. Collective.
    """
    twin: Any = object.__new__(type(flow))
    given: Any = flow
    with warnings.catch_warnings(action="ignore"):  # the user has had them
        for method, arguments, result in given._recipe:
            made = method(twin, **arguments | changes)
            twin._recipe += (Call(method, arguments | changes, made),)
            changes, discrete = {}, twin._equations.discrete
            discrete.symbols.adopt(given._equations.discrete.symbols, discrete.fields)
            _copy_constants(result, made)
        _copy_constants(flow, twin)
    return twin


def _copy_constants(source: Any, target: Any) -> None:
    for name in getattr(source, "_settable", ()):
        if isinstance(constant := getattr(source, name), fem.Constant):
            getattr(target, name).value = constant.value


def _kept(value: Any) -> Any:
    """A copy of what the user may use up, or change for the next flow."""
    if isinstance(value, Iterator):
        return list(value)
    return value.copy() if isinstance(value, list | dict | set | np.ndarray) else value
