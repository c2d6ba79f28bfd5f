"""The iterative solver: condense the cells, then flexible GMRES with a two-level cycle.

A cycle is block ILU(0) on overlapping subdomains, a correction on the coarse level, and ILU again.
It solves for all fields together, so scalars and added terms come along.
"""

import math
import weakref
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...assembly.condensation import Condensation, create_matrix
from ...common.callbacks import Guard, Shell
from ...common.collective import anywhere
from ...common.errors import Singular, Stalled, TooHard
from ...common.events import timed
from ...common.memory import MemoryBudget
from ...common.options import Options
from ...la.block_matrix import BlockMatrix
from ...la.overlap import Subdomain
from ..lu import stalled
from ..nonlinear.lagged_jacobian import LinearSystem
from .coarse_solver import CoarseSolver
from .coarse_space import CoarseSpace
from .smoother import Smoother, flat_part, steady_shares

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 0.1,  # Newton's corrections reach the full tolerance all the same
    "ksp_atol": 0.0,
    "ksp_max_it": 150,
    "ksp_gmres_restart": 50,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}

_SLOW = 15
"""More cycles for the first digit are a sign that ILU amplifies some modes, as on thin cells."""

_SLUGGISH = 1 / 3
"""So large a part of those may come of slight amplification, by chance of the facets' order."""

_LAYERED = 0.1
"""With so large a part of flat cells, a mesh has boundary layers, and not just a few slivers.
Rounding or stiffening would drown the weak couplings along them."""

_DAMPING_STEPS = 2
"""So many steps of GMRES around each smoothing then damp them."""

_WARY = 0.01
"""The tolerance of steady solves that need damping. On such meshes the first digit of the residual
comes from a few stiff modes, and leaves the pressure far off."""

_SHARP = 1e-4
"""The tolerance once it has turned out that the residual hides large errors."""

_KEPT = 1e-6
"""The tolerance for a result whose error would enter every later solve, much amplified."""

_REMEDY = "Raise ksp_max_it, take a smaller step or a finer mesh, or use solver='direct' if it fits"


class IterativeSolver:
    """A ``LinearSolver`` that reduces the residual of the facet system tenfold.

    The matrix is scaled to a unit diagonal, which makes that residual free of units.

    Attributes:
        ksp: The PETSc solver, which reads the user's ``ksp_`` and ``mg_`` options.
    """

    cost = 5.0

    def __init__(
        self,
        system: LinearSystem,
        options: Options,
        budget: MemoryBudget,
        precision: DTypeLike,
        is_patient: bool = True,
    ) -> None:
        """Allocate all but the coarse factors. If not patient, it gives up early. Collective."""
        dofmap, compiler = system.dofmap, system.compiler
        self._system, self._options, self._first_facet = system, options, dofmap.num_inner
        self._cells = Condensation(dofmap, compiler, precision)
        self._subdomain = subdomain = Subdomain(dofmap.numbering)
        self._matrix = BlockMatrix(subdomain, dofmap.block_size, precision, compiler)
        self._smoother = Smoother(self._matrix)
        self._is_patient, self._is_hurried, self._has_given_up = is_patient, False, False
        self._coarse = CoarseSpace(dofmap, subdomain)
        dim = dofmap.shapes.cells.dim
        self.coarse_solver = CoarseSolver(self._coarse.matrix, dim, options, budget)
        self._solution, self._right_side = (self._matrix.create_vector() for _ in range(2))
        self._guard, self.iterations = Guard(), 0
        self._is_damped = self._was_damped = bool(options.chosen("mg_levels_ksp_"))
        # PETSc's own preconditioners need a matrix of its own.
        self._assembled = create_matrix(dofmap) if options.chosen("mg_levels_pc_type") else None
        self._is_layered = flat_part(dofmap) > _LAYERED
        self._wants_review = self._assembled is None and not self._is_layered
        self.ksp = self._create_ksp()
        self._first_tolerance = self.ksp.rtol
        options.excuse("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it")

    def factorise(self, x: NDArray, rate: NDArray, shift: float) -> None:
        """Linearise at a state, or raise ``LinearFailure``. Collective."""
        system, matrix = self._system, self._matrix
        if not self._cells.condense(
            *matrix.target(self._subdomain.slots), system.jacobian(x, rate, shift)
        ):
            raise Singular
        self._shift = shift
        self._subdomain.complete(matrix.blocks)
        scales = self._equilibrate(system.units(x))
        self._prepare_smoother()
        self._coarse.update(matrix, scales, system.null_space)
        PETSc.garbage_cleanup(self._subdomain.comm)  # on several ranks, nothing else frees scratch
        self.coarse_solver.factorise()
        if self.ksp.rtol > _WARY and not self._is_layered and system.tolerates_rounding(x, shift):
            matrix.round(1 / scales)  # constants, since smooth errors are amplified the most

    def solve(self, right_side: NDArray, is_kept: bool = False) -> NDArray:
        """Apply an approximate inverse. Collective."""
        null_space = self._system.null_space
        result = self._cells.reduce(
            right_side if null_space is None else null_space.balanced(right_side)
        )
        self._right_side.array[:] = self._row_scales * result[self._first_facet :]
        self._project(self._right_side)
        self._solve_facets(is_kept)
        result[self._first_facet :] = self._column_scales * self._solution.array_r
        self._cells.recover(result)
        if null_space is not None:
            null_space.centre(result)
        for total in self._system.conserved if self._shift else ():
            total.enforce(result, right_side, self._shift)
        return result

    def sharpen(self, gently: bool = False) -> bool:
        """Solve more accurately from now on, unless that is done already."""
        if is_rough := self.ksp.rtol > 2 * _SHARP:
            self.ksp.rtol = max(self.ksp.rtol / 10 if gently else 0, _SHARP)
        return is_rough

    def relax(self) -> bool:
        """Go back to the first tolerance, and to the first smoother."""
        is_sharp, self.ksp.rtol = self.ksp.rtol != self._first_tolerance, self._first_tolerance
        if is_damped := self._is_damped and not self._options.chosen("mg_levels_ksp_"):
            self._damp(False)
        return is_sharp or is_damped

    def hurry(self, is_on: bool) -> None:
        """Give up early, and at once if that has happened before."""
        if is_on and self._has_given_up:
            raise TooHard
        self._is_hurried, self._was_damped = is_on, self._is_damped

    def _equilibrate(self, units: NDArray) -> NDArray:
        """Scale the matrix, given a factor for each field that brings it to common units."""
        dofmap, graph = self._system.dofmap, self._subdomain
        diagonal = abs(self._matrix.diagonal())
        scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        by_unknown = units[dofmap.field_of[dofmap.blocks[0]]]
        left, right = scales * by_unknown, scales / by_unknown
        if not self._matrix.scale(left, right):
            raise Stalled("the facet matrix holds numbers that are not finite")
        own = slice(graph.first, graph.last)
        self._row_scales, self._column_scales = left[own].ravel(), right[own].ravel()
        if (null_space := self._system.null_space) is not None:
            self._balance = 1 / self._row_scales[null_space.facets - self._first_facet]
            squares = null_space.sums(null_space.facet_levels, self._balance**2)
            self._balance /= np.sqrt(squares)[null_space.facet_levels]
        return scales

    def _project(self, residual: PETSc.Vec) -> None:
        """Take out each closed piece's net mass, which the gauge absorbs. Collective."""
        if (null_space := self._system.null_space) is not None:
            rows, values = null_space.facets - self._first_facet, residual.array
            net = null_space.sums(null_space.facet_levels, self._balance * values[rows])
            values[rows] -= self._balance * net[null_space.facet_levels]

    def _prepare_smoother(self) -> None:
        if self._assembled is not None:
            self._matrix.copy_into(self._assembled)
            return
        dofmap = self._system.dofmap
        is_uniform = self._shift or anywhere(dofmap.comm, len(self._system.redundant))
        shares = np.ones(dofmap.block_size) if is_uniform else steady_shares(dofmap)
        if not self._smoother.factorise(shares):
            raise Stalled(f"the incomplete factors of the facet solver do not exist. {_REMEDY}")

    @timed("HHOSolveFacets")
    def _solve_facets(self, is_kept: bool) -> None:
        ksp, limit, usual = self.ksp, self.ksp.max_it, self.ksp.rtol
        ksp.rtol = min(usual, _KEPT) if is_kept else usual
        slow = round(_SLOW * math.sqrt(max(-math.log10(max(ksp.rtol, 1e-16)), 1)))
        try:
            if not self._is_damped and limit > slow:
                if self._converges(slow):
                    if ksp.its >= _SLUGGISH * slow:
                        self._review_smoother()
                    return
                self._damp(True)
                if not (self._shift or self._options.chosen("ksp_rtol")):
                    usual, ksp.rtol = min(usual, _WARY), min(ksp.rtol, _WARY)
            is_patient = self._is_patient and not self._is_hurried
            has_converged = self._converges(limit if is_patient else min(limit, 4 * slow))
            if has_converged or not np.isfinite(self._right_side.norm()):
                return
            if not self._is_hurried:
                raise stalled(ksp, _REMEDY)
            if self._is_damped and not self._was_damped:
                self._damp(False)
            self._has_given_up = True
            raise TooHard
        finally:
            ksp.rtol, ksp.max_it = usual, limit

    def _converges(self, limit: int) -> bool:
        """Iterate, and once more if an unstable smoother was at fault."""
        self._iterate(limit)
        is_ours = self._assembled is None and not self._is_hurried
        if self.ksp.reason <= 0 and is_ours and self._smoother.stabilise(self._right_side):
            self._iterate(limit)
        return self.ksp.reason > 0

    def _review_smoother(self) -> None:
        """Once only, since it can take several factorisations."""
        if self._wants_review and not self._is_hurried:
            self._wants_review = False
            self._smoother.stabilise(self._right_side, limit=1)

    def _damp(self, is_on: bool) -> None:
        smoother, self._is_damped = self.ksp.pc.getMGSmoother(1), is_on
        smoother.setType("fgmres" if is_on else "richardson")
        smoother.setPCSide(PETSc.PC.Side.RIGHT if is_on else PETSc.PC.Side.LEFT)
        smoother.setTolerances(max_it=_DAMPING_STEPS if is_on else 1)

    def _iterate(self, limit: int) -> None:
        self.ksp.max_it = limit
        with self._options.active(_DEFAULTS if self.iterations == 0 else None):
            try:
                self.ksp.solve(self._right_side, self._solution)
            except PETSc.Error as error:
                raise self._options.refusal(error) from error
        self.iterations += self.ksp.its
        self._guard.release()

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.multiply(x, y)
        self._project(y)

    def _create_ksp(self) -> PETSc.KSP:
        comm, prefix = self._system.dofmap.comm, self._options.prefix
        me = weakref.proxy(self)  # PETSc holds the callbacks, in a cycle that Python cannot see
        sizes = (self._solution.getSizes(),) * 2
        shell = Shell(mult=lambda _, x, y: me._multiply(x, y))
        operator = PETSc.Mat().createPython(sizes, shell, comm)
        operator.setUp()
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator, self._assembled)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, self._coarse.prolongation)

        def describe_smoother(_: Any, viewer: PETSc.Viewer) -> None:
            viewer.printfASCII(
                "Restricted additive Schwarz with overlap 1 and block ILU(0), "
                f"of a matrix in {me._matrix.blocks.dtype}, with the diagonal raised by "
                f"{me._smoother.diagonal_shift:.0%}\n"
            )

        smoother = ksp.pc.getMGSmoother(1)
        smoother.setOperators(operator, self._assembled)
        smoother.pc.setType("python")
        smoother.pc.setPythonContext(
            Shell(apply=lambda _, x, y: me._smoother.apply(x, y), view=describe_smoother)
        )

        # The coarse solver has a KSP of its own, which it renews when MUMPS needs more room.
        coarse = ksp.pc.getMGCoarseSolve()
        coarse.setOptionsPrefix(f"{prefix}hho_coarse_")
        coarse.setOperators(self._coarse.matrix)
        coarse.pc.setType("python")
        coarse.pc.setPythonContext(
            Shell(
                apply=lambda _, x, y: me._guard(lambda: me.coarse_solver.solve(x, y)),
                view=lambda _, viewer: me.coarse_solver.sparse.ksp.view(viewer),
            )
        )
        with self._options.active(_DEFAULTS):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise self._options.refusal(error) from error
        return ksp
