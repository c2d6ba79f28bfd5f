"""A mesh as arrays on one rank, whatever file it came from."""

from dataclasses import dataclass, field
from typing import Any

import basix.ufl
import numpy as np
from numpy.typing import NDArray

from ..collective import rounding

SAVE_ALL = (
    "Gmsh saves only physical groups: add one for the domain, or set Mesh.SaveAll = 1 "
    "with format 4.1."
)


@dataclass
class MeshArrays:
    """A mesh in DOLFINx's node ordering.

    Attributes:
        groups: For each (dimension, tag) of cells or facets, the vertices of its entities.
        names: The (dimension, tag) of each named group.
        is_split: Whether some triangles are halves of the file's quadrilaterals.
    """

    cell_name: str
    order: int
    x: NDArray
    cells: NDArray
    groups: dict[tuple[int, int], NDArray]
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    is_split: bool = False

    def tidy(self) -> None:
        """Drop repeated cells and unused nodes, and refuse what would crash DOLFINx."""
        for nodes in (self.cells, *self.groups.values()):
            if ((nodes < 0) | (nodes >= len(self.x))).any():
                raise ValueError("its cells or tags refer to nodes that it does not have.")
        num_vertices, dim = basix.geometry(basix.CellType[self.cell_name]).shape
        corners = np.sort(self.cells[:, :num_vertices], axis=1)
        if (np.diff(corners) == 0).any():
            raise ValueError("some cells have zero volume: they use a vertex twice.")
        distinct = np.sort(np.unique(corners, axis=0, return_index=True)[1])
        used, self.cells = np.unique(self.cells[distinct], return_inverse=True)
        numbers = np.full(len(self.x), -1)
        numbers[used] = np.arange(len(used))
        renumbered = {key: numbers[vertices] for key, vertices in self.groups.items()}
        self.groups = {key: rows[(rows >= 0).all(axis=1)] for key, rows in renumbered.items()}
        self.x = _flattened(self.x[used], dim)


def geometry_element(cell_name: str, order: int, dim: int) -> Any:
    """The element that maps the cells."""
    equispaced = basix.LagrangeVariant.equispaced
    return basix.ufl.element("P", cell_name, order, lagrange_variant=equispaced, shape=(dim,))


def _flattened(x: NDArray, dim: int) -> NDArray:
    """The coordinates without the z of a 2D mesh, which must be constant."""
    if not np.isfinite(x).all():
        raise ValueError("some of its coordinates are not finite.")
    if x.shape[1] > dim and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x, axis=0).max() + rounding(x):
        raise ValueError(
            "it is a surface that is not flat, or not parallel to the x-y plane. "
            f"If it should be a volume: {SAVE_ALL}"
        )
    return np.ascontiguousarray(x[:, :dim], dtype=np.float64)
