"""Vectorised work on groups of unequal size, such as the sides of cells."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

_CHUNK_ENTRIES = 2**19


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Split a range so that the temporaries of vectorised work stay small."""
    step = max(1, _CHUNK_ENTRIES // entries_each)
    return (slice(start, start + step) for start in range(0, count, step))


def collect(shape: tuple[int, ...], work: int, compute: Callable[[slice], NDArray]) -> NDArray:
    """Fill an array chunk by chunk. Columns that ``compute`` leaves out stay zero."""
    result = np.zeros(shape)
    for chunk in chunks(shape[0], work):
        values = compute(chunk)
        result[chunk, ..., : values.shape[-1]] = values
    return result


def multiply(matrices: NDArray, rows: NDArray, vectors: NDArray) -> NDArray:
    """``matrices[rows[i]] @ vectors[i, j]`` for all i and j."""
    return collect(
        (*vectors.shape[:2], matrices.shape[1]),
        matrices.shape[1] * matrices.shape[2],
        lambda chunk: vectors[chunk] @ matrices[rows[chunk]].mT,
    )


def batches(sizes: NDArray, work: Callable[[int], int]) -> Iterator[NDArray]:
    """The indices of equal sizes, in chunks. ``work`` gives the temporaries of one of a size."""
    order = np.argsort(sizes, kind="stable")
    for same in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        if len(same):
            yield from (same[chunk] for chunk in chunks(len(same), work(int(sizes[same[0]]))))


def distinct(*arrays: NDArray) -> NDArray:
    """All their values in order, each once. ``np.unique`` hashes, which is far slower."""
    values = np.sort(np.concatenate(arrays, axis=None))
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def ranges(starts: NDArray, sizes: NDArray) -> NDArray:
    """Some ranges of integers, one after the other."""
    return np.repeat(starts + sizes - np.cumsum(sizes), sizes) + np.arange(sizes.sum())


def pairs(values: NDArray, sizes: NDArray, count: int) -> NDArray:
    """``i * count + j`` for all i and j of each group of consecutive values, row by row."""
    lengths, starts = sizes.repeat(sizes), (np.cumsum(sizes) - sizes).repeat(sizes)
    return values.astype(np.int64).repeat(lengths) * count + values[ranges(starts, lengths)]


class Groups:
    """Members that belong to groups.

    Attributes:
        sizes: The number of members of each group.
    """

    def __init__(self, members: NDArray, groups: NDArray, count: int) -> None:
        """Each member goes into the group beside it."""
        self._members = members[np.argsort(groups, kind="stable")]
        self.sizes = np.bincount(groups, minlength=count)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def table(self, groups: NDArray) -> tuple[NDArray, NDArray]:
        """A row of members for each group, filled up with its last, and which are no filling."""
        places, sizes = np.arange(self.sizes[groups].max(initial=1)), self.sizes[groups, None]
        return self._members[
            self._starts[groups, None] + np.minimum(places, sizes - 1)
        ], places < sizes


def row_labels(rows: NDArray) -> NDArray:
    """A number for each row, which is the same for rows with the same bytes."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    return np.unique(keys, return_inverse=True)[1]
