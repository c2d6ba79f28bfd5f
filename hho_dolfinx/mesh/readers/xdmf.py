"""XDMF, as DOLFINx and meshio write it.

DOLFINx's reader aborts on unused nodes and on damaged cells, and its HDF5 library may lack the
compression that meshio uses by default.
"""

import re
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
from numpy.typing import NDArray

from ..build.raw import Block, RawMesh
from .damage import damage_reported
from .gathering import SAME_POINT, Part, facet_groups, gathered, grouped, record_starts
from .hdf5 import open_hdf5, values_of
from .ordering import dimension, row_numbers, vertices
from .text import decoded, numbers
from .vtk_cells import FIXED, lagrange_block, vtk_blocks

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "polygon": "polygon",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyr": "pyramid",
    "wedge": "prism",
    "hex": "hexahedron",
}
# VTK's type for each code of a mixed topology. After the first three comes the number of nodes.
_VTK_TYPES = {1: 2, 2: 4, 3: 7, 4: 5, 5: 9, 6: 10, 7: 14, 8: 13, 9: 12}
_VTK_TYPES |= {34: 21, 35: 28, 36: 22, 37: 23, 38: 24, 39: 27, 40: 26, 41: 32, 48: 25, 50: 29}


@damage_reported("XDMF")
def read_xdmf(path: Path, *tag_files: Path) -> RawMesh:
    """The first grid, with the first tags of cells and the first tags of facets."""
    first, *others = _grids(path)
    x = first.array("Geometry")
    mesh = gathered(x, first.parts)
    dim = dimension(mesh.blocks[0])
    # A file of its own beats the tags that came with the mesh.
    grids = [*(grid for file in tag_files for grid in _grids(file)), first, *others]
    if grid := next((grid for grid in grids if grid.tagged(dim - 1)), None):
        mesh.facet_groups = facet_groups(_on_mesh(grid, dim - 1, x, mesh), dim)
    if (grid := next((grid for grid in grids if grid.tagged(dim)), first)) is not first:
        mesh.cell_groups = _cell_groups(_on_mesh(grid, dim, x, mesh), mesh)
    return mesh


class _Grid:
    def __init__(self, path: Path, element: Element, domain: list[Element]) -> None:
        self.path, self._element = path, element
        topology = next(element.iterfind("Topology"))
        self._kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        self._width = int(topology.get("NodesPerElement", 0))
        self._shape = next((s for key, s in _SHAPES.items() if self._kind.startswith(key)), "")
        if element.find("Geometry") is None:  # DOLFINx's tags point to the nodes of their mesh
            links = " ".join(child.get("xpointer", "") for child in element)
            names = re.findall(r"@Name=['\"](.*?)['\"]", links)
            owner = next((grid for grid in domain if grid.get("Name") in names), domain[0])
            element.extend(owner.findall("Geometry"))
        # Legacy DOLFIN refers to a mesh that may be in another file.
        self.has_points = any("Reference" not in g.attrib for g in element.findall("Geometry"))

    @cached_property
    def parts(self) -> list[Part]:
        if self._kind != "mixed" and not self._shape:
            raise ValueError(f"it has unsupported cells ({self._kind}).")
        nodes = self.array("Topology").astype(np.int64)
        if self._kind == "mixed":
            blocks = _mixed(nodes.ravel())
        else:
            if nodes.shape[1] == 1 and self._width:
                nodes = nodes.reshape(-1, self._width)
            blocks = [(lagrange_block(self._shape, nodes), np.arange(len(nodes)))]
        tags = self._tags(sum(len(at) for _, at in blocks))
        return [Part(block, at, None if tags is None else tags[at]) for block, at in blocks]

    def tagged(self, dim: int) -> list[Part]:
        if self._element.find("Attribute[@Center='Cell']") is None:
            return []
        if self._shape in ("", "point") and self._kind != "mixed":
            return []
        return [
            p
            for p in self.parts
            if p.tags is not None and len(p.tags) and dimension(p.block) == dim
        ]

    def _tags(self, count: int) -> NDArray | None:
        """The first whole numbers on its cells. Gmsh's physical tags beat its others."""
        attributes = self._element.findall("Attribute[@Center='Cell']")
        for attribute in sorted(attributes, key=lambda a: "physical" not in a.get("Name", "")):
            tags = self._data(attribute).ravel()
            if len(tags) == count and np.isfinite(tags).all() and (tags == tags.round()).all():
                return tags
        return None

    def array(self, name: str) -> NDArray:
        owner = self._element.find(name)
        return self._data(Element(name) if owner is None else owner)

    def _data(self, owner: Element) -> NDArray:
        item = owner.find("DataItem")
        if any(element is not None and "Reference" in element.attrib for element in (owner, item)):
            raise ValueError(f"its {owner.tag} refers to something that is not in the file.")
        if item is None:
            raise ValueError(f"its grid has no {owner.tag} data.")
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        if form == "XML":
            is_single = owner.tag == "Geometry" and item.get("Precision") == "4"
            values = numbers(text, np.float32 if is_single else float)
        elif form == "HDF":
            file, _, name = text.rpartition(":")
            values = _read_hdf5(self.path.parent / file, name)
        else:
            raise ValueError(f"its data are in the format {form!r}. Save them as HDF or XML.")
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        if values.size != np.prod(shape):
            raise ValueError(f"its {owner.tag} has {values.size} numbers, but should have {shape}.")
        return values.reshape(shape[0], int(np.prod(shape[1:])))


def _grids(path: Path) -> list[_Grid]:
    try:
        root = fromstring(decoded(path.read_bytes()).lstrip())
    except ParseError as error:
        raise ValueError(
            f"its file {path.name} is empty, cut short or not XDMF ({error})."
        ) from error
    for element in root.findall(".//*[@Reference]"):
        _follow(root, element)
    elements = root.findall("Domain/Grid[Topology]")
    if not (
        elements := elements or [g for top in root.findall("Domain/Grid") for g in _first(top)]
    ):
        raise ValueError(f"its file {path.name} holds no mesh.")
    return [_Grid(path, element, elements) for element in elements]


def _follow(root: Element, element: Element) -> None:
    """Give an element the content of the one that it refers to, if that is in the file."""
    target, seen = element, set()
    while (link := target.get("Reference")) is not None:
        link = ((target.text or "") if link == "XML" else link).strip()
        try:
            found = root.find(re.sub(r"^(/Xdmf)?(?=/)", ".", link))
        except (SyntaxError, TypeError):  # more of XPath than ElementTree knows
            return
        if found is None or link in seen:
            return
        target = found
        seen.add(link)
    element.attrib, element.text, element[:] = dict(target.attrib), target.text, list(target)


def _first(grid: Element) -> list[Element]:
    """The grid with the mesh of a collection, at its first time."""
    while grid.find("Topology") is None:
        if not (members := grid.findall("Grid")):
            return []
        if len(members) > 1 and grid.get("CollectionType") != "Temporal":
            raise ValueError("its mesh is a spatial collection of grids. Merge them into one.")
        grid = members[0]
    return [grid]


def _read_hdf5(path: Path, name: str) -> NDArray:
    if not path.is_file():
        raise ValueError(f"its data file {path} is missing.")
    try:
        with open_hdf5(path) as file:
            return values_of(file[name])
    except (OSError, KeyError) as error:
        raise ValueError(f"its data file {path} is damaged, or lacks {name}: {error}") from error


def _mixed(stream: NDArray) -> list[tuple[Block, NDArray]]:
    """The blocks of a stream in which each cell follows the code of its type."""
    types, sizes = np.zeros((2, max(_VTK_TYPES) + 2), dtype=np.int64)
    for code, kind in _VTK_TYPES.items():
        types[code], sizes[code] = kind, FIXED.get(kind, ("", 0))[1]
    codes = stream.clip(0, len(types) - 1)
    lengths = np.where(sizes[codes] == 0, 2 + np.roll(stream, -1), 1 + sizes[codes])
    starts = record_starts(lengths)
    codes = codes[starts]
    if len(unknown := starts[types[codes] == 0]):
        raise ValueError(f"it has unsupported cells (XDMF type {stream[unknown[0]]}).")
    heads = 1 + (sizes[codes] == 0)
    return list(vtk_blocks(types[codes], stream, starts + heads, lengths[starts] - heads))


def _corners(blocks: list) -> list[NDArray]:
    return [vertices(block) for block in blocks]


def _on_mesh(grid: _Grid, dim: int, x: NDArray, mesh: RawMesh) -> list[Part]:
    """The grid's tagged parts of one dimension, in terms of the vertices of the mesh."""
    parts = grid.tagged(dim)
    points = grid.array("Geometry") if grid.has_points else x
    if np.array_equal(points, x):
        return parts
    from scipy.spatial import KDTree  # slow to import

    blocks = [part.block for part in parts if isinstance(part.block, Block)]
    used = np.unique(np.concatenate([vertices(block) for block in blocks], axis=None))
    corners = np.unique(np.concatenate(_corners(mesh.blocks), axis=None))
    if used[-1] >= len(points) or corners[-1] >= len(x):
        raise ValueError("its cells or tags refer to nodes that it does not have.")
    axes = min(x.shape[1], points.shape[1])
    x, wanted = x[:, :axes], points[used, :axes]
    if used[-1] < len(x) and np.array_equal(x[used], wanted) and np.isin(used, corners).all():
        return parts  # this also tells apart the two sides of a slit
    distances, nearest = KDTree(x[corners]).query(wanted, k=2)
    if (lost := distances[:, 0] >= SAME_POINT * distances[:, 1]).any():
        if len(points) == len(x):  # the same nodes, since moved or scaled
            return parts
        raise ValueError(
            f"its tags in {grid.path.name} have the point {wanted[lost][0].tolist()}, "
            "which is not one vertex of the mesh."
        )
    node = np.zeros(len(points), dtype=np.int64)
    node[used] = corners[nearest[:, 0]]
    moved = [Block(block.shape, node[vertices(block)]) for block in blocks]
    return [part._replace(block=block) for part, block in zip(parts, moved, strict=True)]


def _cell_groups(parts: list[Part], mesh: RawMesh) -> dict[int, NDArray]:
    """Find the cells of another grid by their vertices."""
    rows = _corners([*mesh.blocks, *(part.block for part in parts)])
    width, count = max(r.shape[1] for r in rows), sum(map(len, mesh.blocks))
    padded = [np.pad(r, ((0, 0), (0, width - r.shape[1])), constant_values=-1) for r in rows]
    keys = row_numbers(np.sort(np.vstack(padded)))
    cell = np.full(len(keys), -1)
    cell[keys[:count]] = np.arange(count)
    if ((cells := cell[keys[count:]]) < 0).any():
        raise ValueError("its tags mark cells that are not in the mesh.")
    tags = np.concatenate([part.tags for part in parts if part.tags is not None])
    return {tag: cells[which] for tag, which in grouped(tags).items()}
