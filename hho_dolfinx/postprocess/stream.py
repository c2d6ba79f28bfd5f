"""The stream function of a flow in 2D."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.la.petsc import create_vector_wrap
from numpy.typing import NDArray

from ..common.memory import MemoryBudget
from ..common.options import Options
from ..common.ragged import chunks
from ..mesh import reference
from ..mesh.cells import Cells
from ..mesh.numbering import FacetNumbering
from ..mesh.pieces import find_pieces
from ..mesh.tiles import determinants
from ..physics.equations import Equations
from ..solvers.lu import SparseSolver
from ..spaces.hybrid import View


class StreamFunction:
    """The continuous ψ whose (∂ψ/∂y, −∂ψ/∂x) is nearest to u, or in axisymmetric flow to y u.

    It is zero at the lowest point of each piece of the mesh.

    Attributes:
        function: ψ.
    """

    def __init__(self, equations: Equations, budget: MemoryBudget) -> None:
        """Assemble and factorise the Laplacian. Collective."""
        self._velocity, self._tiles = equations.velocity, equations.discrete.tiles
        tiles = self._tiles
        if tiles.dim != 2:
            raise ValueError("Only a flow in 2D has a stream function.")
        degree = equations.velocity.space.facet_degree + 2 + (tiles.revolution is not None)
        space = fem.functionspace(tiles.mesh, ("Lagrange", degree))
        self.function = fem.Function(space, name="stream_function")
        self._at, self._weights = reference.rule(tiles.type, 2 * degree + tiles.order - 1)
        self._slopes = np.moveaxis(
            space.element.basix_element.tabulate(1, self._at)[1:, ..., 0], 0, 1
        )
        self._dofs, index_map = space.dofmap.list[: tiles.count], space.dofmap.index_map
        self._load = la.vector(index_map)

        numbers = index_map.local_to_global(self._dofs.ravel()).reshape(self._dofs.shape)
        numbers = numbers.astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ(((index_map.size_local, None),) * 2, comm=tiles.comm)
        matrix.setUp()
        for part in self._chunks():
            gradients, weights, _ = self._geometry(part)
            blocks = np.einsum("tq,tqai,tqaj->tij", weights, gradients, gradients, optimize=True)
            for rows, block in zip(numbers[part], blocks, strict=True):
                matrix.setValues(rows, rows, block, PETSc.InsertMode.ADD)
        for pin in self._pins(numbers):  # which a compatible right side does not feel
            matrix.setValue(pin, pin, 1.0, PETSc.InsertMode.ADD)
        matrix.assemble()
        self._solver = SparseSolver(matrix, 2, Options("hho_stream_", None), budget)
        self._solver.factorise()

    def update(self, local: NDArray) -> None:
        """Solve for the local vectors of all cells. Collective."""
        space, load = self._velocity.space, self._load
        load.array[:] = 0
        for part in self._chunks():
            gradients, weights, radii = self._geometry(part)
            table = space.table(View.RECONSTRUCTION, space.shapes.points(part, self._at))
            u = table @ local[space.shapes.cells.of_tile[part]][:, self._velocity.dofs[:2]].mT
            turned = u[..., ::-1] * [-1, 1] * (weights * radii)[..., None]
            np.add.at(load.array, self._dofs[part], np.einsum("tqa,tqai->ti", turned, gradients))
        load.scatter_reverse(la.InsertMode.add)
        self._solver.solve(create_vector_wrap(load), self.function.x.petsc_vec)
        self.function.x.scatter_forward()

    def _chunks(self) -> list[NDArray]:
        every = np.arange(self._tiles.count)
        return [every[chunk] for chunk in chunks(len(every), 2 * self._slopes.size)]

    def _geometry(self, part: NDArray) -> tuple[NDArray, NDArray, NDArray | float]:
        """The gradients of the basis, the weights in the plane, and the factor of u."""
        offsets, jacobians = self._tiles.map(part, self._at)
        radii = self._tiles.origin[part, 1:] + offsets[..., 1] if self._tiles.revolution else 1.0
        gradients = np.linalg.inv(jacobians).mT @ self._slopes
        return gradients, self._weights * abs(determinants(jacobians)), radii

    def _pins(self, numbers: NDArray) -> list[int]:
        """On rank 0, the number of the lowest vertex of each piece."""
        tiles = self._tiles
        pieces = find_pieces(FacetNumbering(Cells(tiles, may_group=False), []))[0]
        corners = tiles.vertices.shape[1]
        x, y = tiles.vertices.reshape(-1, 2).T
        rows = np.column_stack([numbers[:, :corners].ravel(), x, y, pieces.repeat(corners)])

        def lowest(rows: NDArray) -> NDArray:
            rows = rows[np.lexsort(rows.T)]
            return rows[np.unique(rows[:, -1], return_index=True)[1]]

        pins = lowest(np.vstack(tiles.comm.allgather(lowest(rows))))[:, 0].astype(int)
        return pins.tolist() if tiles.comm.rank == 0 else []
