"""What counts as zero in a mesh, and how a bad cell is reported."""

import numpy as np
from numpy.typing import NDArray

from ...common.collective import rounding

NEGLIGIBLE = 1e-9  # of a cell's size: meshers place nodes on lines and planes no better
NEAR = 1e-5  # of a facet's size: text files may have only six digits
NO_VOLUME = 1e-13  # of the cube on a tile's longest edge
SAVE_ALL = (
    "Gmsh saves only physical groups: add one for the domain, or set Mesh.SaveAll = 1 "
    "with format 4.1."
)


class BadCellError(ValueError):
    """A fault of some cells, which only the caller can name as the file does."""

    def __init__(self, cells: NDArray, fault: str) -> None:
        """``fault`` completes a sentence that starts with one cell."""
        super().__init__(fault)
        self.cells = cells


def refuse(cells: NDArray, fault: str) -> None:
    """Raise for some cells, if there are any."""
    if len(cells):
        raise BadCellError(cells, fault)


def coordinates(x: NDArray, dim: int) -> tuple[NDArray, float]:
    """Checked coordinates in double precision, without the z of a 2D mesh, and their error."""
    if not np.isfinite(x).all():
        raise ValueError("some of its coordinates are not finite.")
    if x.shape[1] < dim:
        raise ValueError(f"it has {dim}D cells, but its points have {x.shape[1]} coordinates.")
    is_single, x = x.dtype == np.float32, x.astype(np.float64)
    extent, largest = np.ptp(x, axis=0).max(), abs(x).max()
    single = 4 * float(np.finfo(np.float32).eps) * largest
    # Single precision may have been saved as double. But so may round numbers far from the origin.
    if single < 1e-4 * extent and largest < 1e38:
        is_single = is_single or np.array_equal(x, x.astype(np.float32))
    if x.shape[1] > dim and np.ptp(x[:, 2]) > NEGLIGIBLE * extent + max(
        rounding(x), is_single * single
    ):
        raise ValueError(
            "it is a surface that is not flat, or not parallel to the x-y plane. "
            f"If it should be a volume: {SAVE_ALL}"
        )
    x = np.ascontiguousarray(x[:, :dim])
    return x, max(rounding(x), float(is_single * single * abs(x).max() / (largest or 1)))


def size_of(points: NDArray) -> NDArray:
    """The extent of each set of points, of shape ``(sets, points, dim)``."""
    return np.ptp(points, axis=1).max(axis=1)
