"""Small meshes in the formats of finite-volume codes, and measures of what is read from them."""

import gzip
from itertools import product

import h5py
import numpy as np
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices

from gmsh_files import on_first_rank
from support import COMM

HEXAHEDRON = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def words(values):
    return " ".join(map(str, np.ravel(values)))


def prism(polygon, low=0, high=1):
    """The faces of an upright cell, by their coordinates and seen from outside."""
    bottom, top = ([(*p, z) for p in polygon] for z in (low, high))
    walls = [[bottom[i - 1], bottom[i], top[i], top[i - 1]] for i in range(len(polygon))]
    return [bottom[::-1], top, *walls]


def boxes(*counts):
    """The unit cube in equal cells."""
    return [
        prism((np.add(SQUARE, (i, j)) / counts[:2]).tolist(), k / counts[2], (k + 1) / counts[2])
        for i, j, k in product(*map(range, counts))
    ]


def by_faces(cells, patch_of, is_wall=lambda centre: False):
    """The points, and (vertices, owner, neighbour, patch) for each face, the inner ones first."""
    numbers, found = {}, {}
    for cell, faces in enumerate(cells):
        for face in faces:
            nodes = list(dict.fromkeys(numbers.setdefault(tuple(p), len(numbers)) for p in face))
            centre = np.mean(face, axis=0)
            key = (frozenset(nodes), cell if is_wall(centre) else None)
            if key in found:
                found[key][2:] = cell, ""
            elif len(nodes) >= min(3, len(centre)):
                found[key] = [nodes, cell, -1, patch_of(centre)]
    return np.array(list(numbers), float), sorted(found.values(), key=lambda face: face[3])


def channel(centre):
    """The patches of the unit square or cube."""
    if len(centre) == 3 and np.isclose(centre[2] % 1, 0):
        return "ends"
    return {0: "inlet", 1: "outlet"}.get(round(centre[0], 9), "walls")


@on_first_rank
def foam(case, x, faces, types=None, zones=None, arch=None, stated=True, zipped=False):
    """``arch`` holds the byte order and the bytes of labels and of scalars, for binary files."""
    folder = case / "constant/polyMesh"
    folder.mkdir(parents=True)
    (case / "a.foam").touch()

    def array(values, width=1):
        if arch:
            kind = f"{arch[0]}i{arch[1]}" if width == 1 else f"{arch[0]}f{arch[2]}"
            return b"\n%d\n(%s)\n" % (len(values), np.array(values, kind).tobytes())
        if width == 1 and len(set(values)) == 1:
            return b"%d{%d}" % (len(values), values[0])
        rows = (f"({words(row)})" if width > 1 else str(row) for row in values)
        return f"\n{len(values)} // (a remark)\n(\n{'\n'.join(rows)}\n)\n".encode()

    def put(name, kind, body):
        header = f"format {'binary' if arch else 'ascii'};\nclass {kind};\nmeta {{ names (a); }}\n"
        if arch and stated:
            order = "LSB" if arch[0] == "<" else "MSB"
            header += f'arch "{order};label={8 * arch[1]};scalar={8 * arch[2]}";'
        content = f"/* a {{banner}} */\nFoamFile\n{{\n{header}}}\n// * * //\n".encode() + body
        path = folder / (name + ".gz" * zipped)
        path.write_bytes(gzip.compress(content) if zipped else content)

    loops, owners, neighbours, names = zip(*faces, strict=True)
    put("points", "vectorField", array(x, 3))
    if arch:
        ends = np.cumsum([0, *map(len, loops)])
        put("faces", "faceCompactList", array(ends) + array(np.concatenate(loops)))
    else:
        rows = "".join(f"{len(loop)}({words(loop)})\n" for loop in loops)
        put("faces", "faceList", f"{len(loops)}\n(\n{rows})\n".encode())
    put("owner", "labelList", array(owners))
    put("neighbour", "labelList", array(neighbours[: names.count("")]))
    patches = [
        f"{name}\n{{\ntype {(types or {}).get(name, 'patch')};\ninGroups 1(all);\n"
        f"more {{ type none; }}\nnFaces {names.count(name)};\nstartFace {names.index(name)};\n}}\n"
        for name in sorted(set(names) - {""})
    ]
    put("boundary", "polyBoundaryMesh", f"{len(patches)}\n(\n{''.join(patches)})\n".encode())
    if zones:
        entries = [
            b"%s\n{\ntype cellZone;\ncellLabels List<label> %s;\n}\n"
            % (name.encode(), array(cells))
            for name, cells in zones.items()
        ]
        put("cellZones", "regIOobject", b"%d\n(\n%s)\n" % (len(zones), b"".join(entries)))


@on_first_rank
def fluent(path, x, faces, binary=False, more=""):
    """Cell 0 is the zone "first". The zones of faces start at 10, where decimal and hex differ."""

    def section(index, head, rows):
        head = " ".join(f"{number:x}" for number in head)
        if binary:
            data = np.concatenate(rows).astype("<f8" if index == 10 else "<i4").tobytes()
            return b"(30%d (%s)\n(%s)\nEnd of Binary Section 30%d)\n" % (
                *(index, head.encode(), data, index),
            )
        form = "{}" if index == 10 else "{:x}"
        text = "\n".join(" ".join(map(form.format, row)) for row in rows)
        return f"({index} ({head})(\n{text}\n))\n".encode()

    dim, cells = x.shape[1], 1 + max(face[1] for face in faces)
    cells = max(cells, 1 + max(face[2] for face in faces))
    start = f'(0 "a :-) remark")\n(2 {dim})\n(37 ((a (10 (1 2))) (b "(")))\n'
    start += f"(10 (0 1 {len(x):x} 0))\n(13 (0 1 {len(faces):x} 0))\n(12 (0 1 {cells:x} 0))\n"
    content = start.encode() + section(10, (1, 1, len(x), 1, dim), x.tolist())
    end = f"(12 (2 1 1 1 0)(4))\n(12 (3 2 {cells:x} 1 4))\n{more}"
    end += "(45 (2 fluid first)())\n(39 (3 fluid rest 1)(\n(material . air)))\n"
    names = [face[3] for face in faces]
    for zone, name in enumerate(dict.fromkeys(names), 10):
        rows = [[len(f), *np.add([*f, a, b], 1)] for f, a, b, own in faces if own == name]
        first = names.index(name) + 1
        content += section(13, (zone, first, first + len(rows) - 1, 3 if name else 2, 0), rows)
        end += f"(45 ({zone} {'wall' if name else 'interior'} {name or 'inside'})())\n"
    content += end.encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


@on_first_rank
def cgns(path, zones, dim=2):
    """Each zone is a list of (name, label, value, children), with the node of the zone first."""

    def add(parent, name, label, value=None, children=()):
        group = parent.create_group(name, track_order=True)
        if isinstance(value, str):
            kind, value = "C1", np.frombuffer(value.encode(), "i1")
        elif value is not None:
            value = np.array(value)
            kind = "R8" if value.dtype.kind == "f" else "I4"
            value = value.astype("f8" if kind == "R8" else "i4")
        if label == "CGNSLibraryVersion_t":
            kind, value = "R4", value.astype("f4")
        describe(group, name, label, "MT" if value is None else kind)
        group.attrs["flags"] = np.int32([1])
        if value is not None:
            group[" data"] = value
        for child in children:
            add(group, *child)

    def describe(group, name, label, kind):
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs.create(key, text.encode(), dtype=f"S{size}")

    with h5py.File(path, "w", track_order=True) as file:
        describe(file, "HDF5 MotherNode", "Root Node of HDF5 File", "MT")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        file[" hdf5version"] = np.frombuffer(b"HDF5 Version 1.10".ljust(33, b"\0"), "i1")
        add(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", [3.3])
        add(file, "Base", "CGNSBase_t", [dim, dim], zones)


def adf(path, zones, version):
    """The same tree in CGNS's older container."""
    content = bytearray(186)

    def number(value, size):
        return b"%0*X" % (size, value) if version == "A" else value.to_bytes(size, "little")

    def pointer(place):
        return number(place // 4096, 8) + number(place % 4096, 4)

    def append(tag, data):
        start = len(content)
        content.extend(tag + pointer(start + 16 + len(data)) + data + b"eNd.")
        return pointer(start)

    def add(name, label, value=None, children=()):
        entries = b"".join(child[0].encode().ljust(32) + add(*child) for child in children)
        values = np.frombuffer(value.encode(), "i1") if isinstance(value, str) else np.ravel(value)
        kind = {"int8": b"C1", "int64": b"I8", "float64": b"R8"}.get(values.dtype.name, b"MT")
        table, data = append(b"SNTb", entries), append(b"DaTa", values.tobytes())
        start = len(content)
        content.extend(b"NoDe%-32s%-32s" % (name.encode(), label.encode()))
        content.extend(b"%08X" % len(children) * 2 + table + kind.ljust(32) + b"01")
        content.extend(number(len(values), 8) + number(0, 8) * 11 + b"0001" + data + b"TaiL")
        return pointer(start)

    root = add("root", "root", None, [("Base", "CGNSBase_t", [2, 2], zones)])
    content[:32], content[100] = b"@(#)ADF Database Version %s02011>" % version.encode(), ord("L")
    content[134:158] = root + pointer(len(content) - 1)
    path.write_bytes(content)
    return path


def cgns_zone(name, kind, sizes, x, conditions, sections=()):
    axes = [
        (f"Coordinate{axis}", "DataArray_t", x[..., i])
        for i, axis in enumerate("XYZ"[: x.shape[-1]])
    ]
    children = [
        ("ZoneType", "ZoneType_t", kind),
        ("GridCoordinates", "GridCoordinates_t", None, axes),
    ]
    for title, code, first, rows in sections:
        span = ("ElementRange", "IndexRange_t", [first, first + len(rows) - 1])
        nodes = ("ElementConnectivity", "DataArray_t", np.concatenate(rows))
        children.append((title, "Elements_t", [code, 0], [span, nodes]))
    nodes = [
        (
            title,
            "BC_t",
            "BCWall",
            [("GridLocation", "GridLocation_t", at), ("PointRange", "IndexRange_t", span)],
        )
        for title, (at, span) in conditions.items()
    ]
    return name, "Zone_t", sizes, children + [("ZoneBC", "ZoneBC_t", None, nodes)] * bool(nodes)


def measure(data, dim, entities):
    """The length, area or volume of some flat simplices or parallelograms, over all ranks."""
    mesh = data.mesh
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    corners = mesh.geometry.x[entities_to_geometry(mesh, dim, entities)]
    is_simplex = mesh.topology.cell_name() in ("triangle", "tetrahedron")
    axes = corners[:, [1, 2, 3 if is_simplex else 4][:dim]] - corners[:, :1]
    sizes = np.sqrt(np.linalg.det(axes @ axes.mT)) / ([1, 1, 2, 6][dim] if is_simplex else 1)
    return round(COMM.allreduce(float(sizes.sum())), 9)


def measures(data):
    """That of each named group."""
    tags = {data.mesh.topology.dim: data.cell_tags, data.mesh.topology.dim - 1: data.facet_tags}
    return {
        name: measure(data, dim, tags[dim].find(tag))
        for name, (dim, tag) in data.physical_groups.items()
    }


def boundary(data):
    topology = data.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return measure(data, topology.dim - 1, exterior_facet_indices(topology))


def volume(data):
    dim = data.mesh.topology.dim
    return measure(data, dim, np.arange(data.mesh.topology.index_map(dim).size_local, dtype="i4"))
