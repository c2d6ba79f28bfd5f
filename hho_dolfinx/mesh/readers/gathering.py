"""Sort the cells of a file by shape, and gather them into a mesh."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..build.raw import Block, Polyhedra, RawMesh
from .ordering import complete, dimension, vertices

# Two points are one if they are this much closer than the next node is.
SAME_POINT = 0.01


class Part(NamedTuple):
    """Cells of one shape and any dimension, with the file's number and the tag of each."""

    block: Block | Polyhedra
    labels: NDArray
    tags: NDArray | None = None


def grouped(values: NDArray) -> dict[int, NDArray]:
    """The places of each value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))


def rows_by_size(
    values: NDArray, starts: NDArray, sizes: NDArray
) -> Iterator[tuple[NDArray, NDArray]]:
    """For each size, which of the lists in ``values`` have it, and those lists as rows."""
    _check_lists(values, starts, sizes)
    for size, which in grouped(sizes).items():
        yield which, values[starts[which, None] + np.arange(size)]


def joined(values: NDArray, starts: NDArray, sizes: NDArray) -> NDArray:
    """Those lists, one after another."""
    _check_lists(values, starts, sizes)
    return values[np.repeat(starts + sizes - sizes.cumsum(), sizes) + np.arange(sizes.sum())]


def _check_lists(values: NDArray, starts: NDArray, sizes: NDArray) -> None:
    if ((sizes < 1) | (starts < 0) | (sizes > len(values) - starts)).any():
        raise ValueError("its lists of nodes are cut short, or their offsets are damaged.")


def record_starts(lengths: NDArray) -> NDArray:
    """Where the records of a stream start, given how long one would be at each place."""
    steps, starts, place = np.maximum(lengths, 1).data, [], 0
    while place < len(steps):  # each start depends on the one before
        starts.append(place)
        place += steps[place]
    return np.array(starts, dtype=np.int64)


def facet_groups(parts: list[Part], dim: int) -> dict[int, list[NDArray]]:
    """The vertices of the tagged facets of a mesh of that dimension."""
    groups: dict[int, list[NDArray]] = {}
    for block, _, tags in parts:
        if isinstance(block, Block) and dimension(block) == dim - 1 and tags is not None:
            for tag, which in grouped(tags).items():
                groups.setdefault(tag, []).append(vertices(block)[which])
    return groups


def name_groups(
    mesh: RawMesh, facets: dict[str, list[NDArray]], cells: dict[str, NDArray]
) -> RawMesh:
    """Add the groups that are not empty, with the next free tags. Facets keep a shared name."""
    dim = dimension(mesh.blocks[0])
    tags = count(max([0, *mesh.facet_groups, *mesh.cell_groups]) + 1)
    for name, arrays in facets.items():
        if any(map(len, arrays)):
            mesh.facet_groups[tag := next(tags)] = arrays
            mesh.names[name] = (dim - 1, tag)
    for name, members in cells.items():
        if len(members):
            mesh.cell_groups[tag := next(tags)] = members
            mesh.names.setdefault(name, (dim, tag))
    return mesh


def gathered(x: NDArray, parts: list[Part]) -> RawMesh:
    """The mesh whose cells are the parts of the highest dimension."""
    parts = [part for part in parts if len(part.block)]
    dim = max((dimension(part.block) for part in parts), default=0)
    if dim < 2:
        raise ValueError("it has no cells of two or three dimensions.")
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError("its nodes do not have two or three coordinates.")
    cells = [part for part in parts if dimension(part.block) == dim]
    blocks = [part.block for part in cells]
    x = x.astype(np.float32 if x.dtype.char == "f" else np.float64, copy=False)
    mesh = RawMesh(complete(x, [block for block in blocks if isinstance(block, Block)]), blocks)
    mesh.labels = np.concatenate([part.labels for part in cells])
    mesh.facet_groups = facet_groups(parts, dim)
    if tags := [part.tags for part in cells if part.tags is not None]:
        tagged = np.repeat([part.tags is not None for part in cells], [len(b) for b in blocks])
        places = np.flatnonzero(tagged)
        mesh.cell_groups = {t: places[which] for t, which in grouped(np.concatenate(tags)).items()}
    return mesh
