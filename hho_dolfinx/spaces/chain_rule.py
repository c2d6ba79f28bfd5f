"""Derivatives of any order of composed and inverse maps, at many points."""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from ..mesh.reference import Derivative

type Derivatives = dict[Derivative, NDArray]
"""The partial derivatives of a map, each with its components along the last axis."""


def up_to(order: int, dim: int) -> list[Derivative]:
    """All partial derivatives from the first order to some order."""
    return [each for count in range(1, order + 1) for each in product(range(dim), repeat=count)]


def composed(outer: Derivatives, inner: Derivatives, derivative: Derivative) -> NDArray:
    """A derivative of outer ∘ inner, by Faà di Bruno's formula."""
    total = np.zeros(outer[0,].shape)
    for blocks in _partitions(derivative):
        for axes in product(range(inner[0,].shape[-1]), repeat=len(blocks)):
            pairs = zip(blocks, axes, strict=True)
            total += outer[axes] * prod(inner[block][..., axis, None] for block, axis in pairs)
    return total


def inverted(forward: Derivatives, order: int) -> Derivatives:
    """The derivatives of the inverse map, up to an order."""
    dim = forward[0,].shape[-1]
    inverse = np.linalg.inv(np.stack([forward[axis,] for axis in range(dim)], axis=-1))
    backward: Derivatives = {(axis,): inverse[..., axis] for axis in range(dim)}
    for derivative in up_to(order, dim)[dim:]:  # those of forward ∘ backward vanish
        backward[derivative] = np.zeros(inverse.shape[:-1])
        rest = composed(forward, backward, derivative)
        backward[derivative] = -(inverse @ rest[..., None])[..., 0]
    return backward


def _partitions(derivative: Derivative) -> Iterator[list[Derivative]]:
    if not derivative:
        yield []
        return
    first = derivative[:1]
    for blocks in _partitions(derivative[1:]):
        yield [first, *blocks]
        for i, block in enumerate(blocks):
            yield [*blocks[:i], first + block, *blocks[i + 1 :]]
