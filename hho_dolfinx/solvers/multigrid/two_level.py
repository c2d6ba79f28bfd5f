"""Flexible GMRES with a two-level cycle, for a matrix on the facets.

A cycle is block ILU(0) on overlapping subdomains, a correction on the coarse level, and ILU again.
It solves for all fields together, so scalars and added terms come along.

In a short step a cycle leaves out the first ILU, unless that is damped. Inertia makes the penalty
on the pressure's jumps stiff, and the ILU then overcorrects some modes twofold. GMRES bears that,
but a second ILU would undo the first.
"""

import weakref
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...assembly.condensation import create_matrix
from ...common.callbacks import Guard
from ...common.compiler import Compiler
from ...common.errors import Stalled
from ...common.events import timed
from ...common.memory import MemoryBudget
from ...common.options import Options
from ...la.block_matrix import BlockMatrix
from ...la.null_space import NullSpace
from ...la.overlap import Subdomain
from ...spaces.dofmap import DofMap
from ..linear.direct import REGULARISATION
from ..lu import stalled
from ..protocols import ROUGH
from .coarse_solver import CoarseSolver
from .coarse_space import CoarseSpace
from .smoother import Smoother

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_rtol": ROUGH,
    "ksp_atol": 0.0,
    "ksp_max_it": 150,
    "ksp_gmres_restart": 50,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}

_DAMPING_STEPS = 2
"""So many steps of GMRES go around each smoothing, if that is unstable or the tolerance tight."""

_FILL_LEVELS = {2: 8, 3: 1}
"""Those of the sturdy solver's ILU(k), which in either dimension takes a few times the memory."""

_REMEDY = "Raise ksp_max_it, take a smaller step or a finer mesh, or use solver='direct' if it fits"


class TwoLevelSolver:
    """Solves with a matrix on the facets. Its vectors are the facets' part of a state.

    The matrix is scaled to a unit diagonal, which makes its residual free of units. All methods are
    collective.

    Attributes:
        matrix: Each rank puts its cells' shares into it, and then calls ``set_up``.
        row_scales: The factors on the equations.
        ksp: The PETSc solver, which reads the user's ``ksp_`` and ``mg_`` options.
    """

    def __init__(
        self,
        dofmap: DofMap,
        compiler: Compiler,
        options: Options,
        budget: MemoryBudget,
        is_sturdy: bool = False,
    ) -> None:
        """Allocate all but the coarse factors.

        A sturdy solver has double precision, PETSc's ILU(k) within GMRES, and exact coarse solves.
        """
        self._dofmap, self._options, self._first_facet = dofmap, options, dofmap.num_inner
        precision = np.float64 if is_sturdy else np.float32
        self._subdomain = subdomain = Subdomain(dofmap.numbering)
        self.matrix = BlockMatrix(subdomain, dofmap.block_size, precision, compiler)
        self._smoother = Smoother(self.matrix)
        self._coarse, dim = CoarseSpace(dofmap, subdomain), dofmap.shapes.cells.dim
        self.coarse_solver = CoarseSolver(self._coarse.matrix, dim, options, budget, is_sturdy)
        self._solution, self._right_side = (self.matrix.create_vector() for _ in range(2))
        self._guard, self.iterations = Guard(), 0
        # PETSc's own preconditioners need a matrix of its own.
        is_petscs = is_sturdy or options.chosen("mg_levels_pc_type")
        self._assembled = create_matrix(dofmap) if is_petscs else None
        sturdy = {"ksp_type": "fgmres", "ksp_max_it": _DAMPING_STEPS, "pc_type": "asm"}
        sturdy |= {"sub_pc_factor_levels": _FILL_LEVELS[dim]}
        self._sturdy_options = {f"mg_levels_{name}": v for name, v in sturdy.items() if is_sturdy}
        self._sturdy_options |= {"ksp_max_it": _DEFAULTS["ksp_gmres_restart"]} if is_sturdy else {}
        self.ksp = self._create_ksp()
        self._given_rtol = self.ksp.rtol
        options.excuse("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it")

    def set_up(
        self,
        units: NDArray,
        null_space: NullSpace | None,
        redundant: NDArray,
        has_inertia: bool,
        product: Callable[[NDArray], NDArray] | None = None,
    ) -> None:
        """Follow the matrix, or raise ``LinearFailure``. Three arguments are a ``LinearSystem``'s.

        ``product`` multiplies by the matrix as it was given, if there is a faster way to do that.
        """
        self._null_space, self._redundant, self._product = null_space, redundant, product
        self._has_inertia = has_inertia
        self._subdomain.complete(self.matrix.blocks)
        scales = self._equilibrate(units)
        self._set_up_smoother()
        self._coarse.update(self.matrix, scales, null_space)
        PETSc.garbage_cleanup(self._subdomain.comm)  # on several ranks, nothing else frees scratch
        self.coarse_solver.factorise()

    def solve(self, right_side: NDArray, rtol: float) -> NDArray:
        """Reduce the residual by a factor, or raise ``LinearFailure``."""
        self._right_side.array[:] = self.row_scales * right_side
        self.project(self._right_side.array)
        self._iterate(min(rtol, self._given_rtol) if rtol < ROUGH else self._given_rtol)
        return self._column_scales * self._solution.array_r

    def project(self, residual: NDArray) -> None:
        """From a scaled residual, take each closed piece's net mass, which a multiplier absorbs."""
        if (null_space := self._null_space) is not None:
            rows = null_space.facets - self._first_facet
            net = null_space.sums(null_space.facet_levels, self._balance * residual[rows])
            residual[rows] -= self._balance * net[null_space.facet_levels]

    def _equilibrate(self, units: NDArray) -> NDArray:
        """Scale the matrix, given a factor for each field that brings it to common units."""
        dofmap, graph = self._dofmap, self._subdomain
        diagonal = abs(self.matrix.diagonal())
        scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
        by_unknown = units[dofmap.field_of[dofmap.blocks[0]]]
        left, right = scales * by_unknown, scales / by_unknown
        if not self.matrix.scale(left, right):
            raise Stalled("the facet matrix holds numbers that are not finite")
        own = slice(graph.first, graph.last)
        self.row_scales, self._column_scales = left[own].ravel(), right[own].ravel()
        if (null_space := self._null_space) is not None:
            self._balance = 1 / self.row_scales[null_space.facets - self._first_facet]
            squares = null_space.sums(null_space.facet_levels, self._balance**2)
            self._balance /= np.sqrt(squares)[null_space.facet_levels]
        return scales

    def _set_up_smoother(self) -> None:
        if self._assembled is not None:
            self.matrix.copy_into(self._assembled)
            diagonal, null_space = self._assembled.getDiagonal(), self._null_space
            diagonal.array[self._redundant - self._first_facet] *= 1 + REGULARISATION
            if null_space is not None:  # or factors with much fill would be nearly singular
                diagonal.array[null_space.pins - self._first_facet] *= 2
            self._assembled.setDiagonal(diagonal)
            return
        self._is_stable = self._smoother.set_up()

    @timed("HHOSolveFacets")
    def _iterate(self, rtol: float) -> None:
        ksp, self.ksp.rtol = self.ksp, rtol
        if self._assembled is None and not self._options.chosen("mg_levels_ksp_"):
            smoother, is_damped = ksp.pc.getMGSmoother(1), rtol < ROUGH or not self._is_stable
            smoother.setType("fgmres" if is_damped else "richardson")
            smoother.setPCSide(PETSc.PC.Side.RIGHT if is_damped else PETSc.PC.Side.LEFT)
            smoother.setTolerances(max_it=_DAMPING_STEPS if is_damped else 1)
            if not self._options.chosen("pc_mg_"):
                kinds, is_once = PETSc.PC.MGType, self._has_inertia and not is_damped
                ksp.pc.setMGType(kinds.KASKADE if is_once else kinds.MULTIPLICATIVE)
        with self._options.active(self._sturdy_options if self.iterations == 0 else None):
            try:
                ksp.solve(self._right_side, self._solution)
            except PETSc.Error as error:
                self._guard.release()
                raise self._options.refusal(error) from error
        self.iterations += ksp.its
        self._guard.release()
        if ksp.reason <= 0 and np.isfinite(self._right_side.norm()):
            raise stalled(ksp, _REMEDY)

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._product is None:
            self.matrix.multiply(x, y)
        else:
            y.array[:] = self.row_scales * self._product(self._column_scales * x.array_r)
        self.project(y.array)

    def _create_ksp(self) -> PETSc.KSP:
        comm, prefix = self._dofmap.comm, self._options.prefix
        me = weakref.proxy(self)  # PETSc holds the callbacks, in a cycle that Python cannot see
        sizes = (self._solution.getSizes(),) * 2
        shell = self._guard.shell(mult=lambda _, x, y: me._multiply(x, y))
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
                f"of a matrix in {me.matrix.blocks.dtype}, with the diagonal raised by "
                f"{me._smoother.diagonal_shift:.0%}\n"
            )

        smoother = ksp.pc.getMGSmoother(1)
        smoother.setOperators(operator, self._assembled)
        smoother.pc.setType("python")
        smoother.pc.setPythonContext(
            self._guard.shell(
                apply=lambda _, x, y: me._smoother.apply(x, y), view=describe_smoother
            )
        )

        # The coarse solver has a KSP of its own, which it renews when MUMPS needs more room.
        coarse = ksp.pc.getMGCoarseSolve()
        coarse.setOptionsPrefix(f"{prefix}hho_coarse_")
        coarse.setOperators(self._coarse.matrix)
        coarse.pc.setType("python")
        coarse.pc.setPythonContext(
            self._guard.shell(
                apply=lambda _, x, y: me.coarse_solver.solve(x, y),
                view=lambda _, viewer: me.coarse_solver.sparse.ksp.view(viewer),
            )
        )
        with self._options.active(_DEFAULTS | self._sturdy_options):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise self._options.refusal(error) from error
        return ksp
