"""Exodus II, as Cubit and SEACAS write it, in NetCDF 3 or 4."""

import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.raw import Block, RawMesh
from .damage import damage_reported
from .gathering import Part, gathered, grouped, rows_by_size
from .hdf5 import open_hdf5, values_of
from .ordering import VERTICES, VTK_NODES, dimension, ordered
from .text import padded_name

_NODES = VTK_NODES | {
    "prism": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 2376",
}
# The vertices of sides 1, 2, ...
_SIDES = {
    "tetrahedron": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "prism": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
# Only the first three letters of an element's type count.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TRI": "triangle",
    "NSI": "polygon",
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
}
# Results, which may be large, are left in the file.
_NEEDED = re.compile(
    r"coord[xyz]?|(connect|ebepecnt|elem_ss|side_ss)\d+|(eb|ss)_(prop1|names|status)"
)


@damage_reported("an Exodus II file")
def read_exodus(path: Path) -> RawMesh:
    """The mesh, with its blocks as groups of cells and its side sets as groups of facets."""
    arrays, kinds = _variables(path)
    if "eb_prop1" not in arrays:
        raise ValueError("it holds no Exodus element blocks.")
    axes = arrays["coord"] if "coord" in arrays else [arrays.get(f"coord{a}") for a in "xyz"]
    x = np.column_stack([axis for axis in axes if axis is not None])
    parts: list[Part] = []
    are_shells: list[bool] = []
    for number, tag in _entries(arrays, "eb"):
        first = 1 + sum(len(part.block) for part in parts)
        for which, block in _blocks(arrays, number, kinds[f"connect{number}"]):
            parts.append(Part(block, first + which, np.full(len(block), tag)))
            are_shells.append("SHELL" in kinds[f"connect{number}"])
    mesh = gathered(x, parts)
    dim = dimension(mesh.blocks[0])
    sets = {
        tag: np.stack([arrays[f"elem_ss{n}"], arrays[f"side_ss{n}"]]).astype(np.int64)
        for n, tag in _entries(arrays, "ss")
    }
    flat_blocks = mesh.facet_groups
    mesh.facet_groups = _side_sets(sets, parts, dim, are_shells, x.shape[1] == 3)
    # Blocks of facets are boundaries too, unless a side set has their number.
    flat_blocks = {tag: rows for tag, rows in flat_blocks.items() if tag not in sets}
    for prefix, of_dim, tags in (
        ("eb", dim, mesh.cell_groups),
        ("eb", dim - 1, flat_blocks),
        ("ss", dim - 1, mesh.facet_groups),
    ):
        names = map(padded_name, arrays.get(f"{prefix}_names", ()))
        for name, tag in zip(names, arrays.get(f"{prefix}_prop1", ()), strict=False):
            if name and tag in tags:
                mesh.names[name] = (of_dim, int(tag))
    mesh.facet_groups |= flat_blocks
    return mesh


def _variables(path: Path) -> tuple[dict[str, NDArray], dict[str, str]]:
    """The arrays of the mesh, and the element type of each block."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise ValueError("it is in NetCDF's CDF-5 form. Convert it with `nccopy -k nc4`.")
    if magic.startswith(b"CDF"):
        from scipy.io import netcdf_file  # slow to import

        # From memory, where a damaged size cannot ask for more than there is.
        with netcdf_file(BytesIO(path.read_bytes())) as file:
            found = {name: v for name, v in file.variables.items() if _NEEDED.fullmatch(name)}
            arrays = {name: v.data for name, v in found.items()}
            kinds = {name: getattr(v, "elem_type", b"") for name, v in found.items()}
    else:
        with open_hdf5(path) as file:
            names = map(str, file)  # h5py gives bytes for a damaged name
            arrays = {name: values_of(file[name]) for name in names if _NEEDED.fullmatch(name)}
            kinds = {name: file[name].attrs.get("elem_type", b"") for name in arrays}
    texts = {n: k if isinstance(k, str) else padded_name(np.asarray(k)) for n, k in kinds.items()}
    return arrays, {name: text.upper() for name, text in texts.items()}


def _entries(arrays: dict[str, NDArray], prefix: str) -> list[tuple[int, int]]:
    """The place, from 1, and the id of each block or side set that is not empty."""
    ids = arrays.get(f"{prefix}_prop1", np.empty(0))
    status = arrays.get(f"{prefix}_status", np.ones(len(ids)))
    return [(place + 1, int(tag)) for place, tag in enumerate(ids) if status[place]]


def _blocks(arrays: dict[str, NDArray], number: int, kind: str) -> Iterator[tuple[NDArray, Block]]:
    if kind[:3] not in _SHAPES:
        raise ValueError(f"it has unsupported cells ({kind!r}).")
    shape, nodes = _SHAPES[kind[:3]], arrays[f"connect{number}"].astype(np.int64) - 1
    if shape == "polygon":
        sizes = arrays[f"ebepecnt{number}"].astype(np.int64)
        for which, rows in rows_by_size(nodes, sizes.cumsum() - sizes, sizes):
            yield which, ordered(shape, rows)
    else:
        yield np.arange(len(nodes)), ordered(shape, nodes, _NODES)


def _sides(block: Block) -> list[list[int]]:
    """The columns of each side."""
    corners = VERTICES.get(block.shape, list(range(block.nodes.shape[1])))
    if dimension(block) == 2:
        return [[corners[i - 1], corners[i % len(corners)]] for i in range(1, len(corners) + 1)]
    return [[corners[int(vertex)] for vertex in side] for side in _SIDES[block.shape].split()]


def _two_faced(used: dict[str, set[int]], has_shells: bool, in_space: bool) -> set[str]:
    """The shapes whose sides 1 and 2 are their faces, as a shell's are, given the sides in use."""
    shapes = set()
    if not has_shells and max(used.get("quadrilateral", ()), default=0) > 4:
        shapes.add("quadrilateral")
    sides = used.get("triangle", set())
    if max(sides, default=0) > 3 or (in_space and (has_shells or sides == {3})):
        shapes.add("triangle")
    elif in_space and sides:  # some writers add a z to a 2D mesh, and leave its sides alone
        warn(
            "In an Exodus file with three coordinates a triangle has its edges as sides 3 to 5. "
            "These side sets use only 1 to 3, which are read as the edges, as in two dimensions."
        )
    return shapes


def _side_sets(
    sets: dict[int, NDArray], parts: list[Part], dim: int, are_shells: list[bool], in_space: bool
) -> dict[int, list[NDArray]]:
    groups: dict[int, list[NDArray]] = {}
    if not sets:
        return groups
    elements, sides = np.hstack(list(sets.values()))
    tags = np.repeat(list(sets), [pairs.shape[1] for pairs in sets.values()])
    if ((elements < 1) | (elements > sum(len(part.block) for part in parts))).any():
        raise ValueError("its side sets refer to elements that it does not have.")
    used: dict[str, set[int]] = {}
    for block, labels, _ in parts:
        if isinstance(block, Block):
            used.setdefault(block.shape, set()).update(sides[np.isin(elements, labels)].tolist())
    two_faced = _two_faced(used, any(are_shells), in_space) if dim == 2 else set()
    for (block, labels, _), is_shell in zip(parts, are_shells, strict=True):
        if not isinstance(block, Block) or dimension(block) != dim:
            continue
        here, columns = np.flatnonzero(np.isin(elements, labels)), _sides(block)
        skipped = 2 if is_shell or block.shape in two_faced else 0
        for side, which in grouped(sides[here]).items():
            if not 0 < side <= skipped + len(columns):
                raise ValueError(f"its side sets refer to side {side} of a {block.shape}.")
            if side > skipped:
                cells = block.nodes[np.searchsorted(labels, elements[here[which]])]
                for tag, rows in grouped(tags[here[which]]).items():
                    groups.setdefault(tag, []).append(cells[rows][:, columns[side - skipped - 1]])
    return groups
