"""The parts of a Gmsh script that are always the same."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Any

import numpy as np
from numpy.typing import NDArray


@contextmanager
def meshed(path: str | PathLike, dim: int, order: int) -> Iterator[Any]:
    """An empty ``gmsh.model``, which is meshed and saved when the block ends. For one rank."""
    import gmsh

    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        yield gmsh.model
        if not gmsh.model.getPhysicalGroups(dim):
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        if dim == 3:
            gmsh.model.mesh.optimize("HighOrder")
        gmsh.write(fspath(path))
    finally:
        gmsh.finalize()


def name_boundary(model: Any, name_of: Callable[[NDArray], str]) -> None:
    """Name each curve or surface of an OpenCASCADE boundary by its centre of mass, to 9 places."""
    model.occ.synchronize()
    dim, groups = model.getDimension(), defaultdict(list)
    for _, tag in model.getBoundary(model.getEntities(dim), oriented=False):
        groups[name_of(np.round(model.occ.getCenterOfMass(dim - 1, tag), 9))].append(tag)
    for name, tags in groups.items():
        model.addPhysicalGroup(dim - 1, tags, name=name)
