"""Check a mesh as a file gives it, and sort its cells by how they can be cut."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from .checks import coordinates, refuse
from .hanging import Joints
from .keys import find, keys_of, multiplicity
from .loops import Loops
from .nodes import lagrange
from .polyhedra import open_edges
from .raw import Block, Polyhedra, RawMesh
from .standard import Standard

_MISSING = "refers to nodes that it does not have: an index is out of range."


class Validation:
    """A conforming mesh without repeated cells. They keep their places in the raw mesh.

    Attributes:
        x, error: The coordinates, and how far off they may be.
        standard: The cells that have a reference cell, by shape and order.
        faces: The faces of all cells. A 2D cell is its only face.
        is_free: Marks the cells that are known only by their faces.
        blocks: The block that each cell came in.
        originals: For each cell the first one with the same vertices, which stands for it.
        facet_groups: The facets with each tag.
        is_faceted: As in ``RawMesh``.
        centred: The keys of the faces that are cut about their centres, not along diagonals.
    """

    def __init__(self, raw: RawMesh) -> None:
        """Raise ``ValueError`` for whatever would crash or mislead the later steps."""
        sizes = [len(block) for block in raw.blocks]
        if not sum(sizes):
            raise ValueError("it has no cells.")
        self.blocks = np.repeat(np.arange(len(sizes)), sizes)
        self.originals, self.is_free = np.arange(sum(sizes)), np.zeros(sum(sizes), bool)
        dims = {_dimension(block) for block in raw.blocks if len(block)}
        if dims not in ({2}, {3}):
            raise ValueError("its cells must be all 2D or all 3D.")
        self.dim = dims.pop()
        self.is_faceted, self.centred = raw.is_faceted, np.zeros(0, np.uint64)
        self.standard: list[Standard] = []
        free = self._sort(raw)

        is_used = np.zeros(len(raw.x), bool)
        for nodes in [part.nodes for part in free] + [part.nodes for part in self.standard]:
            is_used[nodes] = True
        used, self.error = coordinates(np.asarray(raw.x)[is_used], self.dim)
        self.x = np.zeros((len(raw.x), self.dim))
        self.x[is_used] = used
        self.facet_groups = {
            tag: _tagged(rows, len(raw.x)) for tag, rows in raw.facet_groups.items()
        }
        if any(((own < 0) | (own >= sum(sizes))).any() for own in raw.cell_groups.values()):
            raise ValueError("its tags refer to cells that it does not have.")
        self.faces = Loops.joined([*free, *(part.loops() for part in self.standard)])
        self._join()
        if self.dim == 3 and self.is_free.any():
            _, cells = open_edges(self.faces[self.is_free[self.faces.cells]])
            refuse(cells, "is not closed: each edge must join exactly two of its faces.")

    def release(self, cells: NDArray) -> None:
        """Let some straight cells be known by their faces only."""
        self.is_free[cells] = True
        parts = (part[~self.is_free[part.cells]] for part in self.standard)
        self.standard = [part for part in parts if len(part.cells)]

    def recut(self, cells: NDArray) -> bool:
        """Choose another cut for the faces of cells that found no tiles, if one is left.

        A diagonal of a warped face may pierce a thin cell, or belong to a second face as well.
        """
        if self.dim == 2 or any(part.order > 1 for part in self.standard):
            return False
        faces = self.faces[np.isin(self.faces.cells, cells) & (self.faces.sizes > 3)]
        if self.is_faceted and np.isin(faces.keys, self.centred).all():
            return False
        self.is_faceted, self.centred = True, np.union1d(self.centred, faces.keys)
        self.release(self.faces.cells[np.isin(self.faces.keys, faces.keys)])
        return True

    def _sort(self, raw: RawMesh) -> list[Loops]:
        free, kinds, start = [], defaultdict(list), 0
        for block in filter(len, raw.blocks):
            cells, nodes = start + np.arange(len(block)), np.asarray(block.nodes, np.int64)
            start += len(block)
            if isinstance(block, Polyhedra):
                refuse(cells[block.cell_sizes < 4], "is not closed: it has fewer than four faces.")
                sizes = np.asarray(block.face_sizes, np.int64)
                free.append(Loops(nodes, sizes, np.repeat(cells, block.cell_sizes.astype(int))))
            elif block.shape == "polygon":
                free.append(Loops.of(nodes, cells))
            else:
                kinds[block.shape, block.order].append((nodes, cells))
        for loops in free:
            self.is_free[loops.cells] = True
            refuse(loops.cells[loops.sizes < 3], "has zero volume: a polygon needs three vertices.")
            for chosen, rows in loops.by_size():
                _check_nodes(rows, rows, loops.cells[chosen], len(raw.x))
        for (shape, order), found in kinds.items():
            nodes, cells = map(np.concatenate, zip(*found, strict=True))
            part = Standard(shape, order, nodes, cells)
            _check_nodes(nodes, part.vertices, cells, len(raw.x))
            keys = keys_of(part.vertices)
            if (multiplicity(keys) > 1).any():  # MSH 2 repeats a cell for each of its groups
                self.originals[cells] = cells[find(keys, keys)]
            self.standard.append(part[self.originals[cells] == cells])
        return free

    def _join(self) -> None:
        tagged = [np.zeros(0, np.uint64), *(group.keys for group in self.facet_groups.values())]
        joints = Joints(self.x, self.error, self.faces, np.concatenate(tagged), self.is_free)
        before, self.faces = self.faces, joints.faces
        is_vertex, is_changed = np.zeros(len(self.x), bool), np.zeros_like(self.is_free)
        is_vertex[self.faces.nodes] = is_changed[joints.changed] = True
        for part in (part for part in self.standard if part.order > 1):
            is_bad = is_vertex[part.nodes[:, len(part.corners) :]].any(axis=1)
            changed = is_changed[part.cells]
            is_bad[changed] = part[changed].are_curved(self.x, self.error)
            refuse(part.cells[is_bad], "is curved and has a hanging node, which is not supported.")
        if len(joints.changed):
            self.release(joints.changed)
            if self.dim == 3:  # a tagged face may have gained vertices on its edges
                grown = joints.with_inner_vertices(before)
                for tag, group in self.facet_groups.items():
                    self.facet_groups[tag] = grown[np.isin(before.keys, group.keys)]


def _dimension(block: Block | Polyhedra) -> int:
    if isinstance(block, Polyhedra):
        return 3
    return 2 if block.shape == "polygon" else lagrange(block.shape, 1).points.shape[1]


def _check_nodes(nodes: NDArray, vertices: NDArray, cells: NDArray, count: int) -> None:
    refuse(cells[((nodes < 0) | (nodes >= count)).any(axis=1)], _MISSING)
    is_repeated = (np.diff(np.sort(vertices, axis=1)) == 0).any(axis=1)
    refuse(cells[is_repeated], "has zero volume or touches itself: it uses a vertex twice.")


def _tagged(arrays: list[NDArray], count: int) -> Loops:
    arrays = [np.zeros((0, 1), int), *(rows.astype(np.int64) for rows in arrays if rows.size)]
    facets = Loops.joined([Loops.of(rows, np.full(len(rows), -1)) for rows in arrays])
    if ((facets.nodes < 0) | (facets.nodes >= count)).any():
        raise ValueError(f"a tag {_MISSING}")
    return facets
