"""Read a Gmsh file, on one rank.

DOLFINx's ``model_to_mesh`` wants each cell in exactly one physical group, a single cell type and
complete elements. Files as people save them often have none of these.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..build.checks import SAVE_ALL
from ..build.mesher import gmsh_model
from ..build.nodes import Placed, blended_edges, lagrange, numbered, weights_at
from ..build.raw import Block, Polyhedra, RawMesh
from .msh_counts import check_counts, check_tags
from .text import decoded

_NAMES = re.compile(rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames")

# Gmsh's reference coordinates are ours times this matrix, plus the last row.
_FRAMES = {
    "triangle": np.eye(3, 2),
    "quadrilateral": np.array([[2, 0], [0, 2], [-1, -1]]),
    "tetrahedron": np.eye(4, 3),
    "hexahedron": np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [-1, -1, -1]]),
    "prism": np.array([[1, 0, 0], [0, 1, 0], [0, 0, 2], [0, 0, -1]]),
    "pyramid": np.array([[2, 0, 0], [0, 2, 0], [1, 1, 1], [-1, -1, 0]]),
}


def is_msh(path: Path) -> bool:
    """Whether a file starts as Gmsh's do, whatever its name."""
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith((b"$MeshFormat", b"$Comments"))


def read_msh(path: Path) -> RawMesh:
    """Read a file, or raise ``ValueError`` with the cause."""
    content = _as_gmsh_wrote_it(path.read_bytes())
    version = _check_sections(content)
    is_legacy = version < 4
    # In MSH 2 each element has its own physical tag, which Gmsh would merge by entity.
    options = {"Mesh.SwitchElementTags": float(is_legacy)}
    with gmsh_model("Reading .msh files", options) as gmsh, tempfile.TemporaryDirectory() as folder:
        check_counts(content, version, lambda kind: _num_nodes(gmsh, kind))
        copy = Path(folder, "mesh.msh")  # Gmsh goes by the name, and runs a .opt beside it
        copy.write_bytes(content)
        try:
            gmsh.merge(str(copy))
            if is_legacy and gmsh.model.getNumberOfPartitions():
                gmsh.model.mesh.unpartition()
        except Exception as error:
            cause = str(error).replace(str(copy), "the file")
            raise ValueError(f"the file is damaged. Gmsh says: {cause}") from error
        return _Reader(gmsh.model, is_legacy).mesh(_names(content))


def _num_nodes(gmsh: Any, kind: int) -> int:
    try:
        return gmsh.model.mesh.getElementProperties(kind)[3]
    except Exception:  # Gmsh raises nothing more specific
        raise ValueError(f"it is damaged, or has unsupported cells (Gmsh type {kind}).") from None


def _as_gmsh_wrote_it(content: bytes) -> bytes:
    """Undo what a text editor or a shell may have done to the encoding and the line ends."""
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content[:4096]):
        return re.sub(rb"\r+\n?", b"\n", decoded(content).encode().lstrip())
    # In a binary file only the names are text.
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    return _NAMES.sub(lambda names: decoded(names[0]).encode(), content, count=1)


def _check_sections(content: bytes) -> float:
    """Gmsh would run any other file as a script, and may crash on one that is cut short."""
    if not content:
        raise ValueError("the file is empty.")
    found = re.match(
        rb"(?:\$Comments.*?\$EndComments\s+)?\$MeshFormat\s+(\d\.?\d*)\s", content, re.S
    )
    if not found:
        raise ValueError("it is not a Gmsh mesh, or is cut short: it has no $MeshFormat section.")
    if b"\n$EndElements" not in content or not re.search(rb"\$End\w+[^$]*$", content[-4096:]):
        raise ValueError("the file is cut short, or has no $Elements section.")
    return float(found[1])


def _names(content: bytes) -> dict[tuple[int, int], str]:
    """From the file itself: Gmsh drops names with an underscore when it joins partitions."""
    section = _NAMES.search(content)
    lines = re.findall(r'(\d)[ \t]+(-?\d+)[ \t]+"(.*)"', section[0].decode() if section else "")
    check_tags([float(tag) for _, tag, _ in lines])
    return {(int(dim), int(tag)): name for dim, tag, name in lines}


class _Reader:
    def __init__(self, model: Any, is_legacy: bool) -> None:
        self._model, self._mesh, self._is_legacy = model, model.mesh, is_legacy
        tags, x, _ = self._mesh.getNodes()
        order = np.argsort(tags)
        self._tags, self._x = tags[order], x.reshape(-1, 3)[order]
        self._dim = max((dim for dim in (2, 3) if len(self._mesh.getElementTypes(dim))), default=0)
        if not self._dim:
            raise ValueError(f"it has no 2D or 3D cells. {SAVE_ALL}")
        self._properties = cache(self._mesh.getElementProperties)

    def mesh(self, names: dict[tuple[int, int], str]) -> RawMesh:
        found = [
            (entity, *elements)
            for _, entity in self._model.getEntities(self._dim)
            for elements in self._elements(self._dim, entity)
        ]
        entities, kinds, labels, nodes = zip(*found, strict=True)
        raw = RawMesh(*self._blocks(kinds, nodes), labels=np.concatenate(labels))
        entity_of_cell = np.repeat(entities, [len(own) for own in labels])
        groups = dict(sorted(self._groups().items(), reverse=True))
        for key in list(groups):
            if name := names.get(key):
                if name in raw.names and raw.names[name][0] == key[0]:  # a new tag stands for both
                    both = groups[key] + groups[raw.names[name]]
                    key = (key[0], max(tag for _, tag in groups) + 1)
                    groups[key] = both
                raw.names[name] = key
        for (dim, tag), members in groups.items():
            if dim == self._dim:
                raw.cell_groups[tag] = np.flatnonzero(np.isin(entity_of_cell, members))
            else:
                raw.facet_groups[tag] = [
                    rows[:, : self._properties(kind)[5]]
                    for entity in members
                    for kind, _, rows in self._elements(dim, entity)
                ]
        return raw

    def _groups(self) -> dict[tuple[int, int], list[int]]:
        dims = (self._dim - 1, self._dim)
        if self._is_legacy:
            return {key: [key[1]] for d in dims for key in self._model.getEntities(d) if key[1] > 0}
        keys = [key for dim in dims for key in self._model.getPhysicalGroups(dim)]
        return {key: list(self._model.getEntitiesForPhysicalGroup(*key)) for key in keys}

    def _elements(self, dim: int, entity: int) -> Iterator[tuple[int, NDArray, NDArray]]:
        for kind, tags, nodes in zip(*self._mesh.getElements(dim, entity), strict=True):
            yield kind, tags, np.searchsorted(self._tags, nodes).reshape(len(tags), -1)

    def _blocks(
        self, kinds: tuple[int, ...], nodes: tuple[NDArray, ...]
    ) -> tuple[NDArray, list[Block | Polyhedra]]:
        """Complete elements of one order. Missing nodes are created."""
        shapes = {kind: self._properties(kind)[0].split()[0].lower() for kind in kinds}
        if unknown := set(shapes.values()) - set(_FRAMES):
            raise ValueError(f"it has unsupported cells ({', '.join(sorted(unknown))}).")
        order = max(self._properties(kind)[2] for kind in shapes)
        weights = {kind: self._weights(kind, shape, order) for kind, shape in shapes.items()}
        x, pairs = self._x, list(zip(kinds, nodes, strict=True))
        picked = [rows[:, weights[kind].argmax(axis=1)] for kind, rows in pairs]
        if any(abs(own - own.round()).max() > 1e-8 for own in weights.values()):
            parts = [
                Placed(shapes[kind], own[:, : self._properties(kind)[5]], weights[kind] @ x[rows])
                for own, (kind, rows) in zip(picked, pairs, strict=True)
            ]
            x, picked = numbered(x, parts, order)
        return x, [Block(shapes[k], own, order) for k, own in zip(kinds, picked, strict=True)]

    def _weights(self, kind: int, shape: str, order: int) -> NDArray:
        """The weight of each of Gmsh's nodes at each of ours."""
        _, dim, own_order, count, local, _ = self._properties(kind)
        points, frame = lagrange(shape, order).points, _FRAMES[shape]
        nodes = (local.reshape(count, dim) - frame[-1]) @ np.linalg.inv(frame[:-1])
        if count == lagrange(shape, own_order).dim:
            inverse = np.linalg.inv(weights_at(shape, own_order, nodes))
            weights = weights_at(shape, own_order, points) @ inverse
        elif dim == 2 or shape == "hexahedron":
            at = np.pad(points @ frame[:-1] + frame[-1], ((0, 0), (0, 3 - dim))).ravel()
            weights = self._mesh.getBasisFunctions(kind, at, "Lagrange")[1].reshape(-1, count)
        else:  # Gmsh's own functions for these are missing or unsound
            weights = blended_edges(shape, nodes, points)
        return np.where(abs(weights - weights.round()) < 1e-9, weights.round(), weights)
