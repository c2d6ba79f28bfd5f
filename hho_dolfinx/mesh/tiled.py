"""A DOLFINx mesh of simplices that carries cells of any shape."""

from typing import Any, NamedTuple

from dolfinx.mesh import Mesh
from numpy.typing import NDArray


class Grouping(NamedTuple):
    """How the owned simplices, the *tiles*, make up cells. All tiles of a cell are on one rank.

    Attributes:
        cells: For each tile, the number of its cell in the mesh as it was given.
        sides: For each facet of each tile, which side of the cell it lies on, or -1 if it is
            inside. A cell's sides are numbered from 0, in a way that no partition changes.
        leads: Marks one facet of a tile on each side. Two neighbours mark the same facet.
        corners: For each vertex of each tile, which vertex of its cell's reference cell it is, or
            -1 in a polygon or polyhedron.
    """

    cells: NDArray
    sides: NDArray
    leads: NDArray
    corners: NDArray


class Placement(NamedTuple):
    """How tiles lie in the reference cells of their cells, which may have hanging nodes.

    Attributes:
        counts: The number of vertices of each tile's reference cell, or 0 if it has none.
        places: For each vertex of each tile, which point of that cell's ``lattice`` it is.
    """

    counts: NDArray
    places: NDArray


class TiledMesh(Mesh):
    """To DOLFINx, and so to users' forms and functions, it is a mesh like any other.

    Attributes:
        placement, pedigree: What ``refine`` has left, if it made the mesh.
    """

    grouping: Grouping
    placement: Placement | None = None
    pedigree: Any = None

    def __init__(self, mesh: Mesh, grouping: Grouping) -> None:
        """Take over a mesh, which must not be used afterwards."""
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.grouping = grouping
