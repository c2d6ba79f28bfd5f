"""The LU factors of a matrix of blocks, within the blocks that it has."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.native import ffi, pointer
from .block_matrix import Blocks, allocate


class BlockFactors:
    """Where the factors are kept. ``block_factors`` in block_matrix.h says what the parts mean.

    Attributes:
        struct: The factors as the kernels take them.
    """

    def __init__(self, matrix: Blocks, num_pivots: int, **parts: NDArray) -> None:
        """Use ``in_place`` or ``beside``."""
        self._matrix = matrix
        self._members = {name: pointer(part) for name, part in parts.items()}
        self.struct: Any = ffi.new(
            "block_factors *", {"matrix": matrix.struct, "num_pivots": num_pivots, **self._members}
        )

    @classmethod
    def in_place(cls, matrix: Blocks, num_pivots: int) -> "BlockFactors":
        """Factors that overwrite the matrix."""
        graph, blocks = matrix.graph, matrix.blocks
        places = {"lower": graph.starts, "middle": graph.diagonal, "upper": graph.diagonal + 1}
        return cls(matrix, num_pivots, values=blocks, pivots=blocks, **places)

    @classmethod
    def beside(cls, matrix: Blocks) -> "BlockFactors":
        """Factors that leave the matrix, and that a solve reads once from start to end.

        Beside single precision, all but the pivots are rounded to 16 bits. Incomplete factors err
        by far more than that.
        """
        graph, precision, block = matrix.graph, matrix.blocks.dtype, (matrix.size,) * 2
        rows, is_rounded = len(graph.diagonal), precision == np.float32
        before, after = graph.diagonal - graph.starts[:-1], graph.starts[1:] - graph.diagonal - 1
        count = len(graph.columns) - rows
        return cls(
            matrix,
            rows,
            values=allocate((count, *block), np.int16 if is_rounded else precision),
            pivots=allocate((rows, *block), precision),
            lower=np.cumsum(before, dtype=np.int32) - before,
            middle=np.arange(rows, dtype=np.int32),
            upper=count - np.cumsum(after, dtype=np.int32),
            **({"steps": allocate((count,), precision)} if is_rounded else {}),
        )

    def factorise(self, diagonal_shift: ArrayLike = 0.0) -> bool:
        """Follow the matrix, with each pivot's diagonal raised by parts of itself.

        Returns whether the factors exist.
        """
        matrix = self._matrix
        longest = np.diff(matrix.graph.starts).max(initial=0)
        rows = allocate((2, longest + 1, matrix.size, matrix.size), matrix.blocks.dtype)
        parts = np.full(matrix.size, diagonal_shift, float)
        return bool(matrix.library.factorise(self.struct, pointer(parts), *map(pointer, rows)))
