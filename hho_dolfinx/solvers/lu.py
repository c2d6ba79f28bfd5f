"""A PETSc solver for a sparse matrix: LU by MUMPS, unless the options say otherwise."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..common import native
from ..common.errors import Singular, Stalled, reason_name
from ..common.memory import MemoryBudget
from ..common.notices import warn
from ..common.options import Options

# The values of INFOG(1), from the manual of MUMPS
_SINGULAR = (-6, -10)
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_ALLOCATION_FAILED = (-5, -7, -13)
_OVER_USERS_LIMIT = -19
_CAUSES = {
    -38: "parallel analysis was asked for, but it lacks PT-SCOTCH or ParMETIS",
    -51: "the graph is too large for the 32-bit integers of the ordering",
    -90: "its out-of-core files cannot be used",
}

_FIRST_MARGIN, _LARGEST_MARGIN = 30, 10_000
"""Workspace beyond MUMPS's estimate, in per cent. Pivoting needs it."""

_LARGEST_FILL = 100
"""Factors are taken to be at most so many times the matrix, to skip the estimate if that fits."""

_USEFUL_REDUCTION = 0.5
"""A user's Krylov method that gets this far within its limit still makes Newton converge."""

_APPROXIMATE_MINIMUM_FILL = 2
_DIAGONAL, _ROWS_AND_COLUMNS = 1, 7
_TAKE_BLOCKS = ("ilu", "asm", "bjacobi", "pbjacobi", "none")

_has_package = PETSc.Sys.hasExternalPackage


def _best_package(comm: PETSc.Comm) -> str:
    if _has_package("mumps"):
        return "mumps"
    if _has_package("superlu_dist"):
        package = "superlu_dist"
    elif comm.size == 1:
        package = "umfpack" if _has_package("suitesparse") else "petsc"
    else:
        raise RuntimeError(
            "This PETSc has no parallel direct solver. "
            "Install one with MUMPS or SuperLU_DIST, or run on one rank."
        )
    warn(f"This PETSc has no MUMPS. Using {package!r} instead.")
    return package


def _raise_for(status: int, detail: int) -> None:
    if status in _SINGULAR:
        raise Singular
    if status == _OVER_USERS_LIMIT:
        raise MemoryError("MUMPS needs more than mat_mumps_icntl_23, its ICNTL(23), allows.")
    if status in _ALLOCATION_FAILED:
        raise MemoryError(f"MUMPS ran out of memory (its error {status}).")
    cause = "its workspace stays too small" if status in _WORKSPACE_TOO_SMALL else ""
    raise RuntimeError(
        f"MUMPS failed with INFOG(1) = {status} and INFOG(2) = {detail}: "
        f"{_CAUSES.get(status, cause) or 'see its manual'}. Check the mat_mumps options."
    )


class SparseSolver:
    """Factorises one block matrix again and again, and reuses its analysis.

    Attributes:
        ksp: The PETSc solver, which reads the user's ``ksp_``, ``pc_`` and ``mat_`` options.
        iterations: Its Krylov iterations so far, if it makes any.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        dim: int,
        options: Options,
        budget: MemoryBudget,
        level: str = "",
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        """``dim`` is that of the mesh, and ``level`` a further prefix of the options."""
        self._matrix, self._options, self._budget, self._level = matrix, options, budget, level
        self._operator = matrix
        self._defaults = {"ksp_type": "preonly", "pc_type": "lu", **(defaults or {})}
        self._forced: dict[str, Any] = {}
        self.ksp: PETSc.KSP | None = None
        self.iterations = 0
        preconditioner = options.get(f"{level}pc_type", self._defaults["pc_type"])
        if preconditioner in ("lu", "cholesky"):
            self._defaults |= {
                "pc_factor_mat_solver_type": _best_package(matrix.comm),
                # Scaling removes the units. Of a distributed matrix, MUMPS has no diagonal one.
                "mat_mumps_icntl_8": _DIAGONAL if matrix.comm.size == 1 else _ROWS_AND_COLUMNS,
                "mat_mumps_icntl_14": _FIRST_MARGIN,
                "mat_mumps_icntl_20": 0,  # distributed right-hand sides crash some MPI libraries
            }
            if dim == 2 and matrix.comm.size == 1:
                # Minimum fill beats nested dissection here, but its trees do not share out well.
                self._defaults["mat_mumps_icntl_7"] = _APPROXIMATE_MINIMUM_FILL
        else:
            self._defaults["ksp_type"] = "gmres"
            if preconditioner == "ilu" and matrix.comm.size > 1:
                self._forced["pc_type"] = "asm"  # PETSc's ILU is serial, so each rank has its own
        if options.get(f"{level}ksp_type", self._defaults["ksp_type"]) == "preonly":
            names = [f"{level}ksp_{name}" for name in ("rtol", "atol", "divtol", "max_it")]
            options.dismiss(names, "the solver is direct, and does not iterate")

    @property
    def mumps(self) -> PETSc.Mat | None:
        """The factors, if they are those of MUMPS."""
        if self.ksp is None or not _is_mumps(self.ksp.pc):
            return None
        return self.ksp.pc.getFactorMatrix()

    def factorise(self) -> None:
        """Factorise the matrix as it is now, or raise with the cause. Collective."""
        while True:
            with self._active():
                self._set_up()
            assert self.ksp is not None
            if self.mumps is not None and self.mumps.getMumpsInfog(1) < 0:
                self._recover()
            elif self.ksp.comm.tompi4py().allreduce(self.ksp.pc.getFailedReason() != 0):
                self._discard()
                raise Singular
            else:
                return

    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with the last factorisation, or raise with the cause. Collective."""
        assert self.ksp is not None
        try:
            self.ksp.solve(right_side, solution)
        except PETSc.Error:
            if self.mumps is None or self.mumps.getMumpsInfog(1) >= 0:
                raise
            self._recover()
            self.factorise()
            self.solve(right_side, solution)
        if self.ksp.getType() != "preonly":
            self.iterations += self.ksp.its
            self._check_convergence(self.ksp, right_side, solution)

    def _check_convergence(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        reasons = PETSc.KSP.ConvergedReason
        if ksp.reason >= 0 or not np.isfinite(size := b.norm()):
            return
        residual = b.copy()
        self._operator.mult(x, residual)
        residual.axpy(-1, b)
        if ksp.reason != reasons.DIVERGED_MAX_IT or residual.norm() > _USEFUL_REDUCTION * size:
            raise stalled(ksp, "Change its ksp_ and pc_ options, or leave them out")

    def _active(self) -> Any:
        defaults, forced = (
            {self._level + name: value for name, value in options.items()}
            for options in (self._defaults, self._forced)
        )
        return self._options.active(defaults, forced)

    def _set_up(self) -> None:
        try:
            if self.ksp is None:
                self._create()
            elif self._operator is not self._matrix:
                self._matrix.convert("aij", self._operator)
            assert self.ksp is not None
            self.ksp.setOperators(self._operator)  # or setUp would put the work off
            self.ksp.setUp()
            self.ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            if self.ksp is not None:
                self.ksp.incRef()  # PETSc crashes when it frees a half-made MUMPS, so it is kept
            self.ksp = None
            raise self._options.refusal(error) from error

    def _recover(self) -> None:
        """After an error of MUMPS, prepare another try if more workspace helps, or else raise."""
        assert self.mumps is not None
        status, detail = self.mumps.getMumpsInfog(1), self.mumps.getMumpsInfog(2)
        margin = self.mumps.getMumpsIcntl(14)
        self._discard()
        if status not in _WORKSPACE_TOO_SMALL or margin > _LARGEST_MARGIN:
            _raise_for(status, detail)
        self._forced["mat_mumps_icntl_14"] = 2 * max(margin, 0) + _FIRST_MARGIN

    def _discard(self) -> None:
        """PETSc does not recover from a failed factorisation, so start afresh."""
        if self.ksp is not None:
            self.ksp.destroy()
            self.ksp = None

    def _create(self) -> None:
        self.ksp = ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(self._options.prefix + self._level)
        ksp.setOperators(self._matrix)
        ksp.setFromOptions()
        if _is_mumps(ksp.pc):
            entries = self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            if self._budget.shortfall(_LARGEST_FILL * 8 * entries):
                self.ksp = None  # until it is known to fit
                subject = "MUMPS estimates that the factorisation needs"
                self._budget.require(self._estimate(ksp.getOptionsPrefix() or ""), subject)
                self.ksp = ksp
        elif ksp.pc.getType() not in _TAKE_BLOCKS:
            self._operator = self._matrix.convert("aij", PETSc.Mat())

    def _estimate(self, prefix: str) -> float:
        """The bytes that MUMPS expects to need on this rank, from its analysis alone."""
        pc = PETSc.PC().create(self._matrix.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(self._matrix)
        pc.setFromOptions()
        pc.setFactorSetUpSolverType()
        factors, library = pc.getFactorMatrix(), native.petsc_library()
        default_info = native.pointer(np.zeros(64))
        pair = map(native.handle, (factors, self._matrix))
        if code := library.MatLUFactorSymbolic(*pair, *[native.ffi.NULL] * 2, default_info):
            pc.incRef()
            raise PETSc.Error(code)
        status, detail = factors.getMumpsInfog(1), factors.getMumpsInfog(2)
        megabytes = factors.getMumpsInfo(15)
        factors.destroy()
        pc.destroy()
        if status < 0:
            _raise_for(status, detail)
        return 1e6 * megabytes


def stalled(ksp: PETSc.KSP, remedy: str) -> Stalled:
    """The failure of a Krylov method, with PETSc's reason."""
    reason = reason_name(PETSc.KSP.ConvergedReason, ksp.reason).replace("MAX_IT", "ITS")
    return Stalled(f"the facet solver stopped with {reason} after {ksp.its} iterations. {remedy}")


def _is_mumps(pc: PETSc.PC) -> bool:
    return pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"
