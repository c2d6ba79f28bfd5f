"""A mesh as a file gives it: arrays on one rank, with cells of any shapes."""

from dataclasses import dataclass, field

from numpy.typing import NDArray


@dataclass(frozen=True)
class Block:
    """Cells of one shape.

    Attributes:
        shape: The name of a Basix cell type, or "polygon".
        nodes: A row for each cell. It has the order of Basix's equispaced Lagrange element, or
            for a polygon goes round it either way.
        order: The degree of that element.
    """

    shape: str
    nodes: NDArray
    order: int = 1

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.nodes)


@dataclass(frozen=True)
class Polyhedra:
    """Cells that are given by their faces.

    Attributes:
        nodes: The vertices of all faces of all cells in turn, going round each face either way.
        face_sizes: The number of vertices of each face.
        cell_sizes: The number of faces of each cell.
    """

    nodes: NDArray
    face_sizes: NDArray
    cell_sizes: NDArray

    def __len__(self) -> int:
        """The number of cells."""
        return len(self.cell_sizes)


@dataclass
class RawMesh:
    """What a reader has found. Nothing has been checked but that the file could be parsed.

    Attributes:
        x: The coordinates of the nodes, in two or three columns, in the file's own precision.
        blocks: The cells of the highest dimension. They are numbered through the blocks in turn.
        cell_groups: For each tag, the numbers of its cells.
        facet_groups: For each tag, arrays with a row of vertices, in any order, for each facet.
        names: The (dimension, tag) of each named group.
        labels: For messages, the file's own number of each cell, if that is not its place.
        is_faceted: Whether, if there are polyhedra, all warped faces are cut into flat triangles.
            Otherwise those between standard cells are bilinear, which takes tiles of higher order.
    """

    x: NDArray
    blocks: list[Block | Polyhedra]
    cell_groups: dict[int, NDArray] = field(default_factory=dict)
    facet_groups: dict[int, list[NDArray]] = field(default_factory=dict)
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    labels: NDArray | None = None
    is_faceted: bool = False
