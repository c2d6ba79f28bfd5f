"""Fields as a PyVista grid."""

from typing import Any

import numpy as np
from dolfinx import fem, plot

from ..common.collective import shared_errors


def pyvista_grid(functions: list[fem.Function]) -> Any:
    """The whole mesh on every rank, for functions that share broken Lagrange nodes. Collective."""
    space = functions[0].function_space
    comm, topology = space.mesh.comm, space.mesh.topology
    with shared_errors(comm):
        try:
            import pyvista
        except ImportError as error:
            raise ImportError("to_pyvista needs PyVista: pip install pyvista") from error
    cells, types, points = plot.vtk_mesh(
        space, np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    )
    nodes = cells.reshape(-1, 1 + space.dofmap.dof_layout.num_dofs)[:, 1:]

    def gathered(own: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(own))

    types, points = gathered(types), gathered(points[nodes.ravel()])
    numbers = np.arange(len(points)).reshape(len(types), -1)
    grid = pyvista.UnstructuredGrid(
        np.insert(numbers, 0, nodes.shape[1], axis=1).ravel(), types, points
    )
    for function in functions:
        size = function.function_space.dofmap.bs
        values = gathered(function.x.array.reshape(-1, size)[nodes.ravel()])
        grid.point_data[function.name] = (
            values[:, 0] if size == 1 else np.pad(values, ((0, 0), (0, int(size == 2))))
        )
    return grid
