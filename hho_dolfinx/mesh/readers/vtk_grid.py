"""The cells and tags of an unstructured grid, from its arrays as VTK names them."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..build.loops import Loops
from ..build.raw import Block, Polyhedra
from ..build.standard import Standard
from .gathering import Part, joined, record_starts
from .vtk_cells import POLYHEDRON, vtk_blocks

# Whole numbers that VTK, DOLFINx and OpenFOAM attach to cells, and that mark no groups.
_BOOKKEEPING = re.compile(r"vtk.*|global_?(cell|element)?_?ids?|cell_?ids?|procid", re.I)


def tag_name(integer_arrays: Iterable[str]) -> str | None:
    """The first cell data that marks groups. Gmsh's physical tags beat the others."""
    names = sorted(integer_arrays, key=lambda name: "physical" not in name)
    return next((name for name in names if not _BOOKKEEPING.fullmatch(name)), None)


def grid_parts(
    cells: dict[str, NDArray], node_numbers: NDArray, own: NDArray, before_vtk_9: bool = False
) -> list[Part]:
    """The cells at the places ``own``, which become their labels, with their nodes renumbered."""

    def renumbered(nodes: NDArray) -> NDArray:
        if ((nodes < 0) | (nodes >= len(node_numbers))).any():
            raise ValueError("its cells refer to nodes that it does not have.")
        return node_numbers[nodes]

    types, ends = cells["types"], cells["offsets"]
    nodes, sizes = renumbered(cells["connectivity"]), np.diff(ends, prepend=0)
    blocks = vtk_blocks(types[own], nodes, (ends - sizes)[own], sizes[own], before_vtk_9)
    parts = [part for block, which in blocks for part in _with_collapsed(block, own[which])]
    if len(which := own[types[own] == POLYHEDRON]):
        nodes, face_sizes, cell_sizes = _faces(cells, which)
        parts.append(Part(Polyhedra(renumbered(nodes), face_sizes, cell_sizes), which))
    return parts


def _with_collapsed(block: Block, labels: NDArray) -> Iterator[Part]:
    """OpenFOAM writes some polyhedra as hexahedra or prisms that repeat a vertex."""
    repeats = np.zeros(len(block), bool)
    if block.shape in ("hexahedron", "prism") and block.order == 1:
        repeats = (np.diff(np.sort(block.nodes)) == 0).any(axis=1)
    if not repeats.any():
        yield Part(block, labels)
        return
    yield Part(Block(block.shape, block.nodes[~repeats]), labels[~repeats])
    faces = Standard(block.shape, 1, block.nodes[repeats], np.arange(repeats.sum())).loops()
    is_kept = np.not_equal(*faces.edges().T)
    sizes = np.bincount(faces.owners()[is_kept], minlength=len(faces))
    faces, order = Loops(faces.nodes[is_kept], sizes, faces.cells), faces.cells.argsort(stable=True)
    faces = faces[order[sizes[order] > 2]]
    cell_sizes = np.bincount(faces.cells, minlength=repeats.sum())
    yield Part(Polyhedra(faces.nodes, faces.sizes, cell_sizes), labels[repeats])


def _faces(cells: dict[str, NDArray], which: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """What ``Polyhedra`` holds, for those cells."""
    if "faces" in cells:  # one stream: the number of faces, and then each face after its size
        ends = np.maximum.accumulate(cells["faceoffsets"].clip(0))
        lengths = np.diff(ends, prepend=0)[which]
        stream = joined(cells["faces"], ends[which] - lengths, lengths)
        heads = lengths.cumsum() - lengths
        cell_sizes, stream = stream[heads], np.delete(stream, heads)
        starts = record_starts(stream + 1)
        if not np.array_equal(np.searchsorted(starts, (lengths - 1).cumsum()), cell_sizes.cumsum()):
            raise ValueError("its polyhedra do not have the faces that they announce.")
        return joined(stream, starts + 1, stream[starts]), stream[starts], cell_sizes
    ends, face_ends = cells["polyhedron_offsets"], cells["face_offsets"]
    cell_sizes = np.diff(ends, prepend=0)[which]
    faces = joined(cells["polyhedron_to_faces"], ends[which] - cell_sizes, cell_sizes)
    sizes = np.diff(face_ends, prepend=0)[faces]
    return joined(cells["face_connectivity"], face_ends[faces] - sizes, sizes), sizes, cell_sizes
