"""The MED format of Salome and Code_Saturne."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.notices import warn
from ..build.raw import Polyhedra, RawMesh
from .damage import damage_reported
from .gathering import Part, gathered, name_groups, rows_by_size
from .hdf5 import open_hdf5, values_of
from .ordering import VTK_NODES, ordered
from .text import padded_name

_NODES = VTK_NODES | {
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 3047 4567 01234567"
}
# Each name ends in the number of nodes.
_SHAPES = {
    name: shape
    for shape, names in {
        "point": "PO1",
        "interval": "SE2 SE3",
        "triangle": "TR3 TR6 TR7",
        "quadrilateral": "QU4 QU8 QU9",
        "tetrahedron": "TE4 T10",
        "pyramid": "PY5 P13",
        "prism": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for name in names.split()
}
_NAME_LENGTH = 80
_CYLINDRICAL = 1


@damage_reported("a MED file")
def read_med(path: Path) -> RawMesh:
    """The first mesh. Groups of facets, then of cells, are tagged 1, 2, ... alphabetically."""
    with open_hdf5(path) as file:
        if not file.get("ENS_MAA"):
            raise ValueError("it holds no MED mesh.")
        name, *others = sorted(file["ENS_MAA"], key=str)  # h5py gives bytes for a damaged name
        if others:
            warn(
                f"{path.name} holds several meshes. {name!r} is read, and not "
                f"{', '.join(map(repr, others))}. To read another, export it alone."
            )
        whole = file["ENS_MAA"][name]
        step = whole if "NOE" in whole else whole[min(whole, key=str)]  # MED 2 has no time steps
        if "MAI" not in step:
            raise ValueError("it has no cells, or is a structured grid.")
        coordinates = step["NOE/COO"]
        x = values_of(coordinates).reshape(-1, int(coordinates.attrs["NBR"])).T
        x = _cartesian(x, whole.attrs if "REP" in whole.attrs else coordinates.attrs)
        parts = [part for kind in step["MAI"] for part in _parts(kind, step["MAI"][kind])]
        groups = _groups(file.get(f"FAS/{name}/ELEME") or whole.get("FAS/ELEME") or {})
    # So far the tags are families: sets of entities that are in just the same groups.
    mesh = gathered(np.ascontiguousarray(x), parts)
    cells, facets, named = mesh.cell_groups, mesh.facet_groups, sorted(groups.items())
    mesh.cell_groups, mesh.facet_groups = {}, {}
    members = {name: [cells[f] for f in families if f in cells] for name, families in named}
    return name_groups(
        mesh,
        {name: [rows for f in families for rows in facets.get(f, [])] for name, families in named},
        {name: np.sort(np.concatenate(own)) for name, own in members.items() if own},
    )


def _cartesian(x: NDArray, attributes: Any) -> NDArray:
    if (system := int(attributes.get("REP", 0))) == 0:
        return x
    if system != _CYLINDRICAL:
        raise ValueError("its coordinates are neither Cartesian nor cylindrical. Convert them.")
    in_degrees = "deg" in str(attributes.get("UNI", "")).lower()
    angles = np.radians(x[:, 1]) if in_degrees else x[:, 1]
    return np.column_stack([x[:, 0] * np.cos(angles), x[:, 0] * np.sin(angles), x[:, 2:]])


def _parts(kind: str, group: Any) -> Iterator[Part]:
    def array(name: str) -> NDArray:
        return values_of(group[name]).astype(np.int64)

    nodes = array("NOD") - 1
    blocks: list[tuple[Any, Any]]
    if kind == "POE":
        face_sizes, cell_sizes = np.diff(array("INN")), np.diff(array("IFN"))
        if face_sizes.sum() != len(nodes) or cell_sizes.sum() != len(face_sizes):
            raise ValueError("its polyhedra do not have the faces that they announce.")
        blocks = [(slice(None), Polyhedra(nodes, face_sizes, cell_sizes))]
    elif kind == "POG":
        polygons = rows_by_size(nodes, array("INN")[:-1] - 1, np.diff(array("INN")))
        blocks = [(which, ordered("polygon", rows)) for which, rows in polygons]
    elif kind in _SHAPES:
        width = int("".join(filter(str.isdigit, kind)))
        blocks = [(slice(None), ordered(_SHAPES[kind], nodes.reshape(width, -1).T, _NODES))]
    else:
        raise ValueError(f"it has unsupported cells (MED type {kind}).")
    count = sum(len(block) for _, block in blocks)
    labels = array("NUM").reshape(count) if "NUM" in group else np.arange(1, count + 1)
    families = array("FAM").reshape(count) if "FAM" in group else np.zeros(count, dtype=int)
    return (Part(block, labels[which], families[which]) for which, block in blocks)


def _groups(families: Any) -> dict[str, list[int]]:
    """The families of each group."""
    groups: dict[str, list[int]] = {}
    for family in (families[key] for key in families):
        if "GRO" in family:
            for name in values_of(family["GRO/NOM"]).view(np.uint8).reshape(-1, _NAME_LENGTH):
                groups.setdefault(padded_name(name), []).append(int(family.attrs["NUM"]))
    return groups
