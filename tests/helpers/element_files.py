"""Small meshes in the formats of finite-element codes."""

import base64
import gzip
import lzma
import zlib

import h5py
import numpy as np
from scipy.io import netcdf_file

from mesh_files import words

# A square with a triangle on its right. The left side is tagged.
X = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0.5, 0)])
CELLS = {"quadrilateral": [[0, 1, 3, 2]], "triangle": [[1, 4, 2]]}
CUBE = np.array([(*p, z) for z in (0, 1) for p in X[:4, :2]])


def vtu(path, *pieces, form="ascii", packer=None, header="u4", order="<", version="2.2"):
    tail = bytearray()

    def array(name, values):
        values = np.array(values)
        start = f'<DataArray Name="{name}" type="{values.dtype.name.title()}" format='
        if form == "ascii":
            return f'{start}"ascii">{words(values)}</DataArray>'
        data = values.astype(values.dtype.newbyteorder(order)).tobytes()
        sizes = [len(data)]
        if packer:
            chunks = [packer.compress(data[i : i + 64]) for i in range(0, len(data), 64)]
            sizes, data = [len(chunks), 64, len(data) % 64, *map(len, chunks)], b"".join(chunks)
        encode = bytes if form == "raw" else base64.b64encode
        data = encode(np.array(sizes, order + header).tobytes()) + encode(data)
        if form == "binary":
            return f'{start}"binary">\n{data.decode()}\n</DataArray>'
        tail.extend(data)
        return f'{start}"appended" offset="{len(tail) - len(data)}"/>'

    compressor = {zlib: "vtkZLibDataCompressor", lzma: "vtkLZMADataCompressor", None: ""}[packer]
    text = (
        f'<?xml version="1.0"?>\n<!-- entrée -->\n<VTKFile version="{version}" '
        f'compressor="{compressor}" header_type="UInt{8 * int(header[1])}" '
        f'byte_order="{"Big" if order == ">" else "Little"}Endian">\n<UnstructuredGrid>'
    )
    for x, arrays, data in pieces:
        text += f'<Piece NumberOfPoints="{len(x)}" NumberOfCells="{len(arrays["types"])}">\n'
        for tag, items in (("Points", {"x": x}), ("Cells", arrays), ("CellData", data)):
            text += f"<{tag}>{''.join(array(*item) for item in items.items())}</{tag}>\n"
        text += "</Piece>"
    content = f"{text}</UnstructuredGrid>".encode()
    if tail:
        content += f'<AppendedData encoding="{form}">\n_'.encode() + tail + b"\n</AppendedData>"
    path.write_bytes(content + b"</VTKFile>\n")
    return path


def piece(x, types, rows, data=None, **more):
    lists = {"connectivity": np.concatenate(rows), "offsets": np.cumsum([len(r) for r in rows])}
    return x, {"types": types, **lists, **more}, data or {}


def flat_vtu(folder, **options):
    data = {"gmsh:geometrical": [1, 1, 1], "gmsh:physical": [3, 7, 8]}
    rows = [[3, 0], [0, 1, 2, 3], [1, 4, 2]]
    return vtu(folder / "a.vtu", piece(X, [3, 9, 5], rows, data), **options)


def su2(folder):
    points = "".join(f"{x} {y} {i}\n" for i, (x, y, _) in enumerate(X))
    (folder / "a.su2").write_text(
        f"% a=b\nNDIME= 2\nNELEM= 2\n9 0 1 2 3 0\n5\t1 4 2\n\nNPOIN= 5 5\n{points}"
        "NMARK= 1\nMARKER_TAG= entrée % left\nMARKER_ELEMS= 1\n3 3 0\n",
        encoding="utf-8",
    )
    return folder / "a.su2"


def med(folder, kinds=None):
    kinds = kinds or {
        "QU4": {"NOD": [1, 2, 3, 4], "FAM": [-3]},
        "TR3": {"NOD": [2, 5, 3]},
        "SE2": {"NOD": [4, 1, 1, 2], "FAM": [-1, -2]},
    }
    with h5py.File(folder / "a.med", "w") as file:
        step = file.create_group("ENS_MAA/mesh/-01-01")
        step.create_dataset("NOE/COO", data=X.T.ravel()).attrs["NBR"] = len(X)
        for kind, arrays in kinds.items():
            for name, values in arrays.items():
                step[f"MAI/{kind}/{name}"] = values
        for number, names in {-1: [b"all", b"entr\xe9e"], -2: [b"all"], -3: [b"square"]}.items():
            family = file.create_group(f"FAS/mesh/ELEME/F{number}")
            family.attrs["NUM"] = number
            family["GRO/NOM"] = np.array(names, "S80").view("i1").reshape(-1, 80)
    return folder / "a.med"


def exodus(folder, x=X, blocks=None, sides=((1, 4),), hdf5=False):
    blocks = blocks or {"QUAD4": [[1, 2, 3, 4]], "TRI3": [[2, 5, 3]]}
    arrays = {f"connect{i}": np.int32(rows) for i, rows in enumerate(blocks.values(), 1)}
    kinds = dict(zip(arrays, blocks, strict=True))
    arrays |= {f"coord{axis}": x[:, i] for i, axis in enumerate("xyz"[: x.shape[1]])}
    arrays |= {"eb_prop1": np.int32([10, 20][: len(blocks)]), "ss_prop1": np.int32([3])}
    arrays |= {"elem_ss1": np.int32(sides)[:, 0], "side_ss1": np.int32(sides)[:, 1]}
    arrays["ss_names"] = np.array(["entrée".encode()], "S33").view("S1").reshape(1, 33)
    with (h5py.File if hdf5 else netcdf_file)(folder / "a.exo", "w") as file:
        for name, values in arrays.items():
            kind = np.bytes_(kinds.get(name, "none"))
            if hdf5:
                file.create_dataset(name, data=values).attrs["elem_type"] = kind
                continue
            axes = [f"{name}_{i}" for i in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, bytes(kind)
    return folder / "a.exo"


def dolfin(folder, name="a.xml"):
    points = "".join(f'<vertex index="{i}" x="{p[0]}" y="{p[1]}"/>\n' for i, p in enumerate(X[:4]))
    content = (
        f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">{points}</vertices>'
        '<cells size="2"><triangle index="1" v0="3" v1="0" v2="2"/>'
        '<triangle index="0" v0="0" v1="1" v2="2"/></cells><domains>'
        '<mesh_value_collection dim="1" size="1"><value cell_index="1" local_entity="1" value="3"/>'
        "</mesh_value_collection></domains></mesh></dolfin>"
    ).encode()
    (folder / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    return folder / name


def xdmf(folder, name="a.xdmf", x=X, kind="Mixed", rows=None, tags=(3, 7, 8)):
    def item(values):
        return f'<DataItem Dimensions="{words(np.shape(values))}">{words(values)}</DataItem>\n'

    rows = rows or [2, 2, 3, 0, 5, 0, 1, 2, 3, 4, 1, 4, 2]
    (folder / name).write_text(
        f'<Xdmf><Domain><Grid><Geometry>{item(x)}</Geometry><Topology TopologyType="{kind}">'
        f'{item(rows)}</Topology><Attribute Name="tags" Center="Cell">{item(tags)}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )
    return folder / name
