"""The cell loop's C code, and its declarations."""

from pathlib import Path
from typing import Any

from ..common import native
from ..common.compiler import Compiler

_DENSE, _HEADER, *_PARTS = (
    Path(__file__).with_name(name).read_text(encoding="utf-8")
    for name in (
        "dense.h",
        "cell_loop.h",
        "elimination.h",
        "local.h",
        "batch.h",
        "cell_loop.c",
        "condensation.c",
        "product.c",
    )
)
CELL_LOOP_SOURCE = _DENSE + native.PETSC_TYPES + _HEADER + "".join(_PARTS)
native.ffi.cdef(_HEADER)


def cell_loop_library(compiler: Compiler) -> Any:
    """The compiled cell loop. Collective."""
    return native.load(compiler.library(CELL_LOOP_SOURCE, lambda: CELL_LOOP_SOURCE))
