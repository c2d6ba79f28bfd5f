"""The bridge to compiled code: C declarations, libraries and pointers."""

import math
from functools import cache
from typing import Any

from petsc4py import PETSc

import cffi
import numpy as np
from numpy.typing import DTypeLike, NDArray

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


PETSC_TYPES = f"""
typedef {c_type(PETSc.IntType)} petsc_int;
typedef int (*insertion)(void *matrix, petsc_int m, const petsc_int *rows, petsc_int n,
                         const petsc_int *columns, const double *values, int mode);
"""
"""PETSc's integer, and the signature of its ``MatSetValuesBlocked``."""

ffi = cffi.FFI()
ffi.cdef(PETSC_TYPES)
ffi.cdef("""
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


def pointer(array: NDArray) -> Any:
    """A pointer to a contiguous array. A C struct does not keep the array alive."""
    return ffi.from_buffer(_ARRAY_TYPES[array.dtype], array)


LANES = 4
"""The cell loop reads rows in groups of this many numbers. See dense.h."""


def padded[T: (int, NDArray)](size: T) -> T:
    """The length of a row as the cell loop stores it."""
    return -(-size // LANES) * LANES


def aligned_zeros(*shape: int) -> NDArray:
    """An array that starts on a cache line, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + len(room) - 8].reshape(shape)


def pad(array: NDArray) -> NDArray:
    """A contiguous copy whose rows are padded with zeros."""
    result = np.zeros((*array.shape[:-1], padded(array.shape[-1])))
    result[..., : array.shape[-1]] = array
    return result
