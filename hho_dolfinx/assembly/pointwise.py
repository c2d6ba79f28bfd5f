"""Compile UFL expressions into kernels that act at quadrature points.

An integrand is linear in the test functions and their derivatives. Its kernel takes the values
of the unknowns at a point and returns the factor of each of those, and the derivatives of the
factors. The cell loop multiplies by the bases. So a kernel depends on neither degree nor mesh.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import (
    ConstantValue,
    Expr,
    FormArgument,
    Grad,
    Label,
    MultiIndex,
    RealValue,
    Variable,
    Zero,
)

from ..common import native
from ..common.compiler import Compiler
from .jit import generate_c

_GENERATOR = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
"""Keeps the kernels of other releases apart in the cache."""

native.ffi.cdef("""
    void residual(int, const double *const *, const double *, const double *, double *);
    void jacobian(int, const double *const *, const double *, const double *, double *);
    extern const char description[];
""")

_CONSTANT_GEOMETRY: dict[tuple, bool] = {}

_LOOP = """
__attribute__((flatten))
void {name}(int n, const double *const *inputs, const double *restrict constants,
            const double *restrict weights, double *restrict out) {{
  {pointers}
  #pragma GCC ivdep
  for (int q = 0; q < n; q++) {{
    const double arguments[] = {{{arguments}}};
    double result[{size}] = {{0}};
    {function}(result, 0, arguments, 0, 0, 0, 0);
    {stores}
  }}
}}
"""


class Role(StrEnum):
    """What a terminal is to a kernel."""

    TRIAL = "trial"
    DATUM = "datum"
    CONSTANT = "constant"
    TEST = "test"


class Slot(NamedTuple):
    """One scalar: a component of a derivative of a terminal."""

    terminal: Any
    component: tuple[int, ...]
    derivative: tuple[int, ...]


class Kernel:
    """A compiled expression.

    Attributes:
        slots: For each role, the scalars in the order in which the compiled code has them.
        couplings: The (test, trial) pair of each output of ``library.jacobian``.
        library: Has ``residual``, with an output for each test slot, and ``jacobian``.
    """

    def __init__(
        self, compiler: Compiler, expression: Expr, role: Callable[[Any], Role], tested: bool
    ) -> None:
        """Compile an integrand or, if not ``tested``, the components of an expression."""
        signature, roles = _signature(expression, role)
        path = compiler.library(
            repr((signature, tested, _GENERATOR)), lambda: _generate(expression, roles, tested)
        )
        self.library = native.load(path)
        slots, self.couplings = _description(path)
        terminals = list(roles)
        self.slots = {
            kind: [Slot(terminals[i], *place) for i, *place in found]
            for kind, found in slots.items()
        }


@cache
def _description(path: str) -> tuple[dict[Role, list[Slot]], list[list[int]]]:
    """What ``_generate`` has said of a library. Its slots hold the numbers of terminals."""
    slots, couplings = json.loads(native.ffi.string(native.load(path).description))
    numbered = {kind: [Slot(i, tuple(c), tuple(d)) for i, c, d in slots[kind]] for kind in Role}
    return numbered, couplings


def _is_symbol(node: Expr) -> bool:
    return node._ufl_is_terminal_ and not isinstance(node, ConstantValue | MultiIndex | Label)


def _is_constant(node: Expr) -> bool:
    """Whether UFL drops the gradient of a terminal. It builds a reference cell to find out."""
    if not isinstance(node, ufl.classes.GeometricQuantity):
        return node.is_cellwise_constant()
    key = type(node), ufl.domain.extract_unique_domain(node).ufl_coordinate_element()
    if key not in _CONSTANT_GEOMETRY:
        _CONSTANT_GEOMETRY[key] = node.is_cellwise_constant()
    return _CONSTANT_GEOMETRY[key]


def _signature(expression: Expr, role: Callable[[Any], Role]) -> tuple[list, dict[Any, Role]]:
    """What identifies the code, and the terminals in order of appearance.

    UFL's own signature includes the elements and the mesh, which do not matter here. Its traversal
    hashes every node, which is a noticeable part of setting up a small problem.
    """
    numbers: dict[int, int] = {}
    tokens: dict[tuple, int] = {}
    indices: dict[int, int] = {}
    symbols: dict[Expr, Any] = {}
    roles: dict[Any, Role] = {}

    def renumber(index: int) -> int:
        return indices.setdefault(index, len(indices))

    def describe(node: Expr) -> Any:
        """A terminal."""
        if isinstance(node, MultiIndex):
            return tuple(
                (renumber(i.count()),) if isinstance(i, ufl.Index) else int(i) for i in node
            )
        if _is_symbol(node):
            if node not in symbols:
                roles[node] = role(node)
                symbols[node] = len(symbols), roles[node].value, node.ufl_shape, _is_constant(node)
            return symbols[node]
        if isinstance(node, Zero):
            return node.ufl_shape, tuple(map(renumber, node.ufl_free_indices))
        if isinstance(node, Label):
            return symbols.setdefault(node, len(symbols))
        if isinstance(node, RealValue) and not math.isfinite(node):
            raise ValueError(f"The expression holds the number {node}, which is not finite.")
        return repr(node)

    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if id(node) in numbers:
            continue
        token = type(node).__name__, *map(numbers.get, map(id, node.ufl_operands))
        if None in token:
            waiting += node, *node.ufl_operands
            continue
        if node._ufl_is_terminal_:
            token = "" if isinstance(node, FormArgument) else token[0], describe(node)
        numbers[id(node)] = tokens.setdefault(token, len(tokens))
    return list(tokens), roles


class _Scalariser:
    """Rewrites an expression with a scalar symbol in place of each slot."""

    def __init__(self, roles: dict[Any, Role]) -> None:
        self.domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
        self._space = ufl.FunctionSpace(self.domain, basix.ufl.element("DG", "interval", 0))
        self._roles = roles
        self._done: dict[Expr, Expr] = {}
        self.symbols: dict[Role, dict[Slot, Expr]] = {kind: {} for kind in Role}

    def __call__(self, node: Expr) -> Expr:
        if node not in self._done:
            if isinstance(node, Variable):
                self._done[node] = self(node.ufl_operands[0])
            elif isinstance(node, Grad) or _is_symbol(node):
                self._done[node] = self._tensor(node)
            elif node._ufl_is_terminal_:
                self._done[node] = node
            else:
                self._done[node] = node._ufl_expr_reconstruct_(*map(self, node.ufl_operands))
        return self._done[node]

    def _tensor(self, node: Expr) -> Expr:
        terminal = node
        while isinstance(terminal, Grad):
            terminal = terminal.ufl_operands[0]
        rank, symbols = len(terminal.ufl_shape), self.symbols[self._roles[terminal]]
        position = list(self._roles).index(terminal)
        entries = np.empty(node.ufl_shape, dtype=object)
        for index in np.ndindex(*node.ufl_shape):
            slot = Slot(position, index[:rank], tuple(sorted(index[rank:])))
            entries[index] = symbols.setdefault(slot, ufl.Coefficient(self._space))
        return ufl.as_tensor(entries.tolist()) if node.ufl_shape else entries.item()

    def check_linear(self, integrand: Expr) -> None:
        tests = list(self.symbols[Role.TEST].values())
        element = basix.ufl.element("DG", "interval", 0, shape=(len(tests) + 1,))
        argument = ufl.TestFunction(ufl.FunctionSpace(self.domain, element))
        joined = ufl.replace(integrand, {test: argument[i] for i, test in enumerate(tests)})
        try:
            if not isinstance(joined, Zero):
                check_integrand_arity(joined, [argument])
        except ArityMismatch as error:
            raise ValueError(
                "The form is not linear in the test functions. Each of its terms must hold "
                "exactly one of flow.tests, and not inside a nonlinear function."
            ) from error


def _derivative(expression: Expr, symbol: Expr) -> Expr:
    return expand_derivatives(ufl.derivative(expression, symbol, ufl.as_ufl(1.0)))


def _generate(expression: Expr, roles: dict[Any, Role], tested: bool) -> str:
    scalarise = _Scalariser(roles)
    scalar = scalarise(remove_complex_nodes(expand_derivatives(expression)))
    if tested:
        scalar = expand_indices(scalar)
        scalarise.check_linear(scalar)
        outputs = [scalar]
    else:
        outputs = [
            expand_indices(scalar[i] if i else scalar) for i in np.ndindex(*scalar.ufl_shape)
        ]
    used = {symbol for output in outputs for symbol in extract_coefficients(output)}
    symbols = {
        kind: {slot: symbol for slot, symbol in found.items() if symbol in used}
        for kind, found in scalarise.symbols.items()
    }
    if tested:
        outputs = [_derivative(scalar, test) for test in symbols[Role.TEST].values()]
    slopes = {}
    for i, output in enumerate(outputs):
        present = set(extract_coefficients(output))
        for j, trial in enumerate(symbols[Role.TRIAL].values()):
            if trial in present and not isinstance(slope := _derivative(output, trial), Zero):
                slopes[i, j] = slope

    fields = [*symbols[Role.TRIAL].values(), *symbols[Role.DATUM].values()]
    inputs = [*fields, *symbols[Role.CONSTANT].values()]
    packed = ufl.Constant(scalarise.domain, shape=(len(inputs) + 1,))
    packing = {symbol: packed[i] for i, symbol in enumerate(inputs)}
    source = ""
    for name, values in (("residual", outputs), ("jacobian", list(slopes.values()))):
        # The extra entry gives FFCx a domain, and a vector, even if nothing else does.
        vector = ufl.as_vector([*(ufl.replace(v, packing) for v in values), packed[len(inputs)]])
        source += _c_function(name, vector, len(fields), len(inputs) - len(fields))
    description = json.dumps([{kind: list(found) for kind, found in symbols.items()}, list(slopes)])
    return f"{source}\nconst char description[] = {json.dumps(description)};\n"


def _c_function(name: str, vector: Expr, num_fields: int, num_constants: int) -> str:
    """FFCx's code for one point, inside a loop over points that the compiler can vectorise."""
    code = generate_c(vector, np.zeros((1, 1)), name)
    function = re.findall(r"void (tabulate_tensor_\w+)", code)[0]
    arguments = [f"input{i}[q]" for i in range(num_fields)]
    arguments += [f"constants[{i}]" for i in range(num_constants)]
    # At rest the slope of |u| u is 0/0. Any finite slope serves Newton's method there.
    result = "(isfinite(result[{0}]) ? result[{0}] : 0)" if name == "jacobian" else "result[{0}]"
    return code.replace(f"void {function}", f"static inline void {function}") + _LOOP.format(
        name=name,
        function=function,
        size=len(vector),
        arguments=", ".join([*arguments, "0"]),
        pointers=" ".join(f"const double *input{i} = inputs[{i}];" for i in range(num_fields)),
        stores="\n    ".join(
            f"out[{j} * (long)n + q] = weights[q] * {result.format(j)};"
            for j in range(len(vector) - 1)
        ),
    )
