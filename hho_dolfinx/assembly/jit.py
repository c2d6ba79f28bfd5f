"""FFCx's code for UFL expressions, built by our compiler.

DOLFINx's own JIT obeys ``ffcx_options.json``, and takes a lock that outlives a killed run. This
is the one module that touches DOLFINx's private parts.
"""

import logging
import re
from typing import Any

import ffcx.compiler
import ffcx.naming
import numpy as np
from dolfinx import cpp, fem
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments, extract_coefficients

from ..common import native
from ..common.compiler import FFCX_OPTIONS, Compiler

_ACCESSORS = """
void *expression(void) {{ return &{name}; }}
int num_coefficients(void) {{ return {name}.num_coefficients; }}
"""
native.ffi.cdef("void *expression(void); int num_coefficients(void);")


def generate_c(expression: Any, points: NDArray, name: str, scalar_type: str = "float64") -> str:
    """FFCx's code for a UFL expression at some reference points."""
    logging.getLogger("ffcx").setLevel(FFCX_OPTIONS["verbosity"])  # as FFCx's own JIT does
    options = FFCX_OPTIONS | {"scalar_type": scalar_type}
    return ffcx.compiler.compile_ufl_objects([(expression, points)], options, namespace=name)[0][1]


class Expression(fem.Expression):
    """A function, a basis or a geometric quantity, or its derivative, at reference points."""

    def __init__(self, compiler: Compiler, operand: Any, points: NDArray) -> None:
        """Compile it, or find it in the cache. Collective."""
        scalar_type = np.dtype(getattr(operand, "dtype", float)).name

        def write_source() -> str:
            code = generate_c(operand, points, "sampled", scalar_type)
            return code + _ACCESSORS.format(name=re.findall(r"ufcx_expression (\w+) =", code)[0])

        # FFCx's signature has the points only as NumPy prints them, rounded and abridged.
        signature = ffcx.naming.compute_signature([(operand, points[:0])], scalar_type)
        key = repr((signature, points.tolist(), _ACCESSORS))
        library = native.load(compiler.library(key, write_source))
        address = int(native.ffi.cast("uintptr_t", library.expression()))
        # A derivative that vanishes has lost its function.
        functions = extract_coefficients(operand)[: library.num_coefficients()]
        create = getattr(cpp.fem, f"create_expression_{scalar_type}")
        spaces = [
            argument.ufl_function_space()._cpp_object for argument in extract_arguments(operand)
        ]
        self._argument_space = space = spaces[0] if spaces else None
        self._cpp_object = create(address, [f._cpp_object for f in functions], [], [], space)
