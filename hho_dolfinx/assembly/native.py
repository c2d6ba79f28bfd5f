"""The bridge to compiled code: C declarations, libraries and pointers."""

from functools import cache
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import cffi
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..spaces.reference import padded
from .jit import Compiler

_C_TYPES: dict[np.dtype, str] = {
    np.dtype(np.float64): "double",
    np.dtype(np.float32): "float",
    np.dtype(np.int16): "short",
    np.dtype(np.int32): "int",
    np.dtype(np.int64): "long long",
    np.dtype(np.uint8): "unsigned char",
}


def c_type(dtype: DTypeLike) -> str:
    """The name in C of a NumPy type."""
    return _C_TYPES[np.dtype(dtype)]


def _read(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


PETSC_TYPES = f"""
typedef {c_type(PETSc.IntType)} petsc_int;
typedef int (*insertion)(void *matrix, petsc_int m, const petsc_int *rows, petsc_int n,
                         const petsc_int *columns, const double *values, int mode);
"""
"""PETSc's integer, and the signature of its ``MatSetValuesBlocked``."""

_HEADER = PETSC_TYPES + _read("cell_loop.h")
_PARTS = "elimination.h", "cell_loop.c", "condensation.c", "product.c"
CELL_LOOP_SOURCE = _read("dense.h") + _HEADER + "".join(map(_read, _PARTS))

ffi = cffi.FFI()
ffi.cdef(_HEADER)
ffi.cdef("""
    void residual(int, const double *const *, const double *, const double *, double *);
    void jacobian(int, const double *const *, const double *, const double *, double *);
    extern const char description[];

    int MatSetValuesBlocked(
        void *, petsc_int, const petsc_int *, petsc_int, const petsc_int *, const double *, int);
    int MatFactorInfoInitialize(void *);
    int MatLUFactorSymbolic(void *, void *, void *, void *, const void *);
""")
_ARRAY_TYPES = {dtype: ffi.typeof(f"{name}[]") for dtype, name in _C_TYPES.items()}


@cache
def load(path: str) -> Any:
    """A shared library, which stays loaded."""
    return ffi.dlopen(path)


def petsc_library() -> Any:
    """PETSc's C functions, found through petsc4py so that they belong to the same PETSc."""
    return load(PETSc.__file__)


def handle(petsc_object: PETSc.Object) -> Any:
    """The C pointer behind a petsc4py object."""
    return ffi.cast("void *", petsc_object.handle)


def cell_loop_library(compiler: Compiler) -> Any:
    """The compiled cell loop. Collective."""
    return load(compiler.library(CELL_LOOP_SOURCE, lambda: CELL_LOOP_SOURCE))


def pointer(array: NDArray) -> Any:
    """A pointer to a contiguous array. A C struct does not keep the array alive."""
    return ffi.from_buffer(_ARRAY_TYPES[array.dtype], array)


def pad(array: NDArray) -> NDArray:
    """A contiguous copy whose rows are padded with zeros."""
    result = np.zeros((*array.shape[:-1], padded(array.shape[-1])))
    result[..., : array.shape[-1]] = array
    return result
