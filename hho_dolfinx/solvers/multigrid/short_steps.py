"""The iterative solver of explicit steps, in which only the pressure is global.

In a short step, inertia keeps the velocity from spreading. So its facet equations are nearly
diagonal, as are those of scalars, and what is left is a Laplacian of the pressure. Flexible GMRES
is preconditioned by that diagonal, before and after a rough two-level solve for the pressure. The
Jacobian holds no convection, so like cells share their factors and their matrix.
"""

import math
import weakref
from dataclasses import replace
from functools import partial
from itertools import chain

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...assembly.condensation import Condensation
from ...common.callbacks import Guard
from ...common.collective import anywhere
from ...common.errors import Singular, Stalled
from ...common.memory import MemoryBudget
from ...common.options import Options
from ...la.cell_matrices import CellMatrices, Kinds
from ...la.null_space import NullSpace
from ...spaces.dofmap import DofMap, Field
from ..lu import stalled
from ..protocols import ROUGH, LinearSystem
from .krylov import solve_condensed
from .two_level import TwoLevelSolver

_MOST_FOR_A_DIGIT = 5
"""A short step takes one iteration. Where diffusion needs more, ``IterativeSolver`` wins."""


class _Jacobi:
    """The part of a matrix that couples the components of one polynomial on one facet.

    Attributes:
        diagonal: The sizes of its diagonal, with a row for each facet.
    """

    def __init__(self, matrix: CellMatrices, fields: list[Field]) -> None:
        """Invert it. Collective."""
        self._inverses, diagonals, self._width = [], [], 0
        for field in fields:
            shape = len(field.dofs), field.space.shared_size
            places = self._width + np.arange(math.prod(shape)).reshape(shape)
            blocks = matrix.on_facets(places.T[:, :, None], places.T[:, None, :])
            diagonal = abs(np.einsum("fmii->fim", blocks))
            is_regular = diagonal.all() and np.isfinite(np.linalg.slogdet(blocks)[1]).all()
            if anywhere(field.space.shapes.cells.comm, not is_regular):
                raise Stalled(f"the facets' equations of the {field.name} have no diagonal")
            diagonals.append(diagonal.reshape(-1, places.size))
            inverses = np.ascontiguousarray(np.moveaxis(np.linalg.inv(blocks), 1, 3))
            self._inverses.append((slice(self._width, self._width + places.size), inverses))
            self._width += places.size
        self.diagonal = np.hstack(diagonals)

    def solve(self, right_side: NDArray) -> NDArray:
        """Apply the inverse."""
        given = right_side.reshape(-1, self._width)
        solution = np.empty_like(given)
        for part, inverses in self._inverses:
            shape = inverses[:, 0].shape
            own, out = given[:, part].reshape(shape), solution[:, part].reshape(shape)
            np.einsum("fijm,fjm->fim", inverses, own, out=out)
        return solution.ravel()


class ShortStepSolver:
    """A ``LinearSolver``. Its vectors have the facets' evolving fields first, then the pressure."""

    cost = 5.0

    def __init__(self, system: LinearSystem, options: Options, budget: MemoryBudget) -> None:
        """Allocate what the pressure needs. Collective."""
        self._system, dofmap = system, system.dofmap
        (pressure,) = (field for field in dofmap.fields if not field.evolves)
        is_pressure = dofmap.field_of[dofmap.blocks[0]] == pressure.number
        self._parts = np.flatnonzero(~is_pressure), np.flatnonzero(is_pressure)
        self._alone = DofMap([replace(pressure, offset=0, number=0)], dofmap.numbering)
        self._pressure = TwoLevelSolver(self._alone, system.compiler, options, budget)
        places = np.arange(dofmap.num_owned - dofmap.num_inner).reshape(-1, dofmap.block_size)
        self._order = np.concatenate([places[:, part].ravel() for part in self._parts])
        self._split = len(places) * len(self._parts[0])
        self._guard, self.iterations = Guard(), 0
        self._ksp = self._create_ksp()
        self._solution, self._right_side = self._ksp.getOperators()[0].createVecs()

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        system, dofmap, self._shift = self._system, self._system.dofmap, shift
        self._blocks: list[list[CellMatrices]] = []  # the old ones go before the new ones come
        with system.jacobian(x, rate, shift) as jacobian:
            kinds = Kinds(dofmap.numbering, jacobian.like_cells())
            self._cells = Condensation(dofmap, system.compiler, np.float32, kinds.example_of)
            self._blocks = [[CellMatrices(kinds, i, j) for j in self._parts] for i in self._parts]
            self._laplacian = CellMatrices(kinds, self._parts[1], self._parts[1])
            store = partial(self._store, kinds.outer_sides())
            if not self._cells.condense_apart(jacobian, kinds.examples, store):
                raise Singular
        self._set_up_pressure()
        self._jacobi = _Jacobi(self._blocks[0][0], [f for f in dofmap.fields if f.evolves])
        units = system.units(x)[dofmap.field_of[dofmap.blocks[0, self._parts[0]]]]
        self._scales = np.append(self._jacobi.diagonal**-0.5 * units, self._pressure.row_scales)

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Apply an approximate inverse, or raise ``LinearFailure``. Collective."""
        on_facets = partial(self._iterate, rtol=rtol)
        return solve_condensed(self._system, self._shift, self._cells, on_facets, right_side)

    def _store(self, outer_sides: NDArray, kinds: slice, complements: NDArray) -> None:
        """An opening holds the pressure through its velocity's equation, so that is eliminated."""
        for block in chain(*self._blocks):
            block.store(kinds, complements)
        is_evolving = np.isin(np.arange(self._system.dofmap.block_size), self._parts[0])
        for matrix, sides in zip(complements, outer_sides[kinds], strict=True):
            outer = np.flatnonzero(sides[:, None] & is_evolving)
            if len(outer) and np.isfinite(matrix).all():
                rows = matrix[outer]
                matrix -= matrix[:, outer] @ (np.linalg.pinv(rows[:, outer]) @ rows)
        self._laplacian.store(kinds, complements)

    def _set_up_pressure(self) -> None:
        system, alone = self._system, self._alone
        self._laplacian.assemble_into(self._pressure.matrix)
        whole = system.null_space
        null_space = None if whole is None else NullSpace(alone, alone.fields, whole.pieces)
        places = system.dofmap.num_inner + self._order[self._split :]
        redundant = alone.num_inner + np.flatnonzero(np.isin(places, system.redundant))
        self._pressure.set_up(np.ones(1), null_space, redundant, True, self._laplacian.times)

    def _iterate(self, right_side: NDArray, rtol: float) -> NDArray:
        ksp = self._ksp
        ksp.setTolerances(rtol, 0, max_it=math.ceil(-_MOST_FOR_A_DIGIT * math.log10(rtol)))
        self._right_side.array[:] = self._scales * right_side[self._order]
        self._pressure.project(self._right_side.array[self._split :])
        ksp.solve(self._right_side, self._solution)
        self.iterations += ksp.its
        self._guard.release()
        if ksp.reason <= 0 and np.isfinite(self._right_side.norm()):
            raise stalled(ksp, "Take a smaller step")
        solution = np.empty_like(right_side)
        solution[self._order] = self._solution.array_r
        return solution

    def _multiply(self, x: NDArray, y: NDArray) -> None:
        evolving, pressure = np.split(x, [self._split])
        for part, (left, right) in zip(np.split(y, [self._split]), self._blocks, strict=True):
            np.add(left.times(evolving), right.times(pressure), out=part)
        y *= self._scales
        self._pressure.project(y[self._split :])

    def _precondition(self, x: NDArray, y: NDArray) -> None:
        evolving, mass = np.split(x / self._scales, [self._split])
        mass -= self._blocks[1][0].times(self._jacobi.solve(evolving))
        y[self._split :] = pressure = self._pressure.solve(mass, ROUGH)
        y[: self._split] = self._jacobi.solve(evolving - self._blocks[0][1].times(pressure))

    def _create_ksp(self) -> PETSc.KSP:
        comm, me = self._alone.comm, weakref.proxy(self)
        shell = self._guard.shell(mult=lambda _, x, y: me._multiply(x.array_r, y.array))
        operator = PETSc.Mat().createPython(((len(self._order), None),) * 2, shell, comm)
        operator.setUp()
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator)
        ksp.setType("fgmres")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(
            self._guard.shell(apply=lambda _, x, y: me._precondition(x.array_r, y.array))
        )
        return ksp
