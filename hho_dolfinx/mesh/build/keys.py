"""Sets of vertices as single numbers, so that one sort matches faces of any sizes.

A key is a sum of scrambled vertex numbers, modulo 2⁶⁴. Among ten million sets, two share a key
by chance in about one mesh of 400,000.
"""

import numpy as np
from numpy.typing import NDArray


def scrambled(numbers: NDArray) -> NDArray:
    """A number that looks random for each given one."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return bits


def keys_of(rows: NDArray) -> NDArray:
    """The key of each row of vertices, whatever their order."""
    return scrambled(rows).sum(axis=-1)


def find(keys: NDArray, table: NDArray) -> NDArray:
    """The first place of each key in a table, or -1."""
    if not len(table):
        return np.full(keys.shape, -1)
    distinct, first = np.unique(table, return_index=True)
    places = np.searchsorted(distinct, keys) % len(distinct)
    return np.where(distinct[places] == keys, first[places], -1)


def multiplicity(keys: NDArray) -> NDArray:
    """How often each key occurs."""
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse]
