"""Find the tiles of one rank that hold points."""

from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common import native
from ..common.compiler import Compiler
from ..common.native import ffi, pointer
from .reference import is_box
from .tiles import Tiles

_HEADER, _SOURCE = (
    Path(__file__).with_suffix(suffix).read_text(encoding="utf-8") for suffix in (".h", ".c")
)
ffi.cdef(_HEADER)

_BULGE = 0.05
"""How far a curved tile may reach out of the box around its nodes, over its diameter."""

TIE = 1e-9
"""A point that is no farther from a tile than from the nearest, by this much, counts for both."""


class Hits(NamedTuple):
    """Pairs of a point's row and a tile, in the order of the rows. Distances are over diameters."""

    rows: NDArray
    tiles: NDArray
    offsets: NDArray
    reference: NDArray
    distances: NDArray
    """For each point, that from the nearest tile, or infinity if none is within reach."""


class TileTree:
    """A tree of boxes. DOLFINx's pads them all alike, which on graded meshes is slow.

    Attributes:
        bounds: The lower corner of the box around all tiles, the upper, and their largest diameter.
    """

    def __init__(self, tiles: Tiles, compiler: Compiler, rounding: float) -> None:
        """Build it. ``rounding`` is the error of coordinates. Collective."""
        self._dim = dim = tiles.dim
        self._library = native.load(compiler.library(_HEADER + _SOURCE, lambda: _HEADER + _SOURCE))
        bulge = (tiles.order > 1) * _BULGE * (tiles.bent * tiles.diameter)[:, None]
        low = tiles.origin + tiles.nodes.min(axis=1) - bulge
        high = tiles.origin + tiles.nodes.max(axis=1) + bulge
        leaves = _halved(low + high)
        own = np.vstack(
            [np.column_stack([-low, high, tiles.diameter]), np.full(2 * dim + 1, -np.inf)]
        )
        own[-1, -1] = 0
        levels = [own[leaves]]
        while len(levels[0]) > 1:
            levels.insert(0, np.maximum(levels[0][::2], levels[0][1::2]))
        boxes = np.vstack([own[-1], *levels])
        boxes[:, :dim] *= -1
        self.bounds = boxes[1]
        powers, coefficients = _monomials(tiles)
        arrays: tuple[NDArray, ...] = (
            boxes,
            leaves.astype(np.int32),
            tiles.origin,
            coefficients,
            powers.astype(np.int32),
        )
        self._members: list[Any] = [dim, is_box(tiles.type), len(leaves), len(powers)]
        self._members += [*(pointer(np.ascontiguousarray(a)) for a in arrays), rounding, TIE]
        self._struct = ffi.new("tile_tree *", self._members)

    def __call__(self, x: NDArray, reach: float) -> Hits:
        """The nearest tiles of some points."""
        x, distances, room, count = np.ascontiguousarray(x), np.zeros(len(x)), len(x) // 2 + 16, -1
        while count < 0:
            room *= 4
            pairs: tuple[NDArray, ...] = (
                np.empty(room, np.int64),
                np.empty(room, np.int32),
                *np.empty((2, room, self._dim)),
            )
            count = self._library.locate(
                self._struct, len(x), pointer(x), reach, room, *map(pointer, (distances, *pairs))
            )
        rows, tiles, offsets, reference = (part[:count] for part in pairs)
        return Hits(rows, tiles, offsets, reference, distances)


def _halved(centres: NDArray) -> NDArray:
    """An order in which halves, quarters and so on are compact. Gaps up to a power of 2 are -1."""
    count, size = len(centres), 1 << max(len(centres) - 1, 0).bit_length()
    if not count:
        return np.array([-1])
    order, coordinates = np.arange(size), centres[np.arange(size) * count // size].T
    is_real = np.diff(order * count // size, prepend=-1) > 0
    while size > 2:
        groups = coordinates[:, order].reshape(len(coordinates), -1, size)
        widest = groups[np.ptp(groups, axis=2).argmax(axis=0), np.arange(groups.shape[1])]
        size //= 2
        order = np.take_along_axis(
            order.reshape(widest.shape), widest.argpartition(size), 1
        ).ravel()
    return np.where(is_real[order], order * count // len(order), -1)


def _monomials(tiles: Tiles) -> tuple[NDArray, NDArray]:
    """The map of each tile as a polynomial. The last term has the highest power."""
    order, dim = tiles.order, tiles.dim
    is_tensor = is_box(tiles.type) and not tiles.affine
    powers = np.array(
        [p for p in product(range(order + 1), repeat=dim) if is_tensor or sum(p) <= order]
    )
    points = powers / order
    values = tiles.element.tabulate(0, points).reshape(len(points), -1)
    return powers, np.linalg.solve((points[:, None] ** powers).prod(axis=2), values) @ tiles.nodes
