"""Solve, estimate, mark and refine, until a goal is as accurate as was asked."""

import gc
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..analysis.estimation.estimate import Estimate
from ..analysis.estimation.marking import marks
from ..common.collective import anywhere, require_same, total
from ..common.errors import ConvergenceError
from ..common.notices import Log, warn
from ..mesh.curving.curve import curved
from ..mesh.curving.walls import Projection
from ..mesh.refining.refine import refined
from ..mesh.refining.walls import facets_on
from ..mesh.selection import Parts
from ..physics.parameters import shared_number
from ..simulation.initial import taken_over
from .analysis import FACETED
from .flow import NavierStokes
from .goals import Goal

_DOUBT = 0.3
"""Shares may cancel by chance, so this part of their 2-norm must fit within the tolerance too."""

_PATIENCE = 6
"""A run has stalled if so many meshes in a row are no better than an earlier one."""

_HIGHEST_ORDER = {2: 6, 3: 4}
"""The highest order to which walls are curved. A goal converges at twice the degree."""


@dataclass(frozen=True)
class Adapted:
    """The result of ``hho.adapt``.

    Attributes:
        flow, mesh: The solved flow, and the mesh that ``make_flow`` got for it.
        value, error: The goal, and the true value less that, as ``flow.estimate`` has them.
        history: A record for each mesh, with its ``cells``, ``unknowns``, ``value`` and ``error``.
    """

    flow: NavierStokes = field(repr=False)
    mesh: Mesh | MeshData = field(repr=False)
    value: float
    error: float
    history: np.recarray = field(repr=False)


class _Step(NamedTuple):
    """A solved flow, and its error with a margin."""

    mesh: Mesh | MeshData
    flow: NavierStokes
    estimate: Estimate
    bound: float


def adapt(
    make_flow: Callable[[Mesh | MeshData], NavierStokes],
    mesh: Mesh | MeshData,
    goal: Callable[[NavierStokes], Goal] | Goal,
    *,
    rtol: float,
    atol: float = 0,
    max_unknowns: int | None = None,
    onto: Projection | None = None,
    extra_degrees: int = 2,
    verbose: bool = True,
) -> Adapted:
    """Refine a mesh until the error of a goal in a steady flow is small enough. Collective.

    If something stops it first, it warns and returns the best flow so far.

    Args:
        make_flow: Builds a flow on a mesh. Each is started from the one before.
        mesh: The first mesh, which may be coarse. It stays as it is.
        goal: Takes a flow and gives what ``flow.estimate`` takes. A ``Force``, ``Torque`` or
            ``Flux`` may also be given as it is.
        rtol: The error may be this part of the value.
        atol: It may also be this large.
        max_unknowns: A limit on ``flow.sizes.unknowns``.
        onto: Takes points ``x`` of shape ``(3, n)`` to the nearest ones on a curved wall.
        extra_degrees: As for ``flow.estimate``.
        verbose: Whether rank 0 shows a line for each mesh.

    Raises:
        ConvergenceError: If the first mesh has no steady state.
    """
    comm = Parts(mesh, None, None, is_axisymmetric=False).tiles.comm
    rtol, atol = (shared_number(comm, *each, 0) for each in ((rtol, "rtol"), (atol, "atol")))
    if not (rtol or atol):
        raise ValueError("The tolerance must be positive, but rtol and atol are both 0.")
    if isinstance(goal, ufl.Form):
        raise TypeError("A form belongs to one mesh. Give the goal as lambda flow: form.")
    most = math.inf
    if max_unknowns is not None:
        most = shared_number(comm, max_unknowns, "max_unknowns", 0, strict=True)
    require_same(comm, onto is None, "Whether onto is given")
    run = _Run(make_flow, goal, onto, extra_degrees, Log(comm, verbose))
    best = step = run.solved(*run.first(mesh), None)
    since_best, reason = 0, ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", FACETED)  # the first mesh has told
        while step.bound > (tolerance := max(rtol * abs(step.estimate.value), atol)):
            if reason := _futility(step, since_best):
                break
            try:
                if (following := run.following(step, tolerance, most)) is None:
                    reason = f"a finer mesh has more than max_unknowns = {most:,.0f}."
                    break
                step = run.solved(*following, step.flow)
            except (ConvergenceError, MemoryError, _CannotRefine) as error:
                reason = f"a finer mesh failed. {str(error).splitlines()[0] if str(error) else ''}"
                break
            best, since_best = (step, 0) if step.bound < best.bound else (best, since_best + 1)
    best = best if reason else step
    if reason:
        warn(f"adapt stopped at an error of {best.estimate.error:.1e}, for {reason}".rstrip())
    history = np.rec.fromrecords(run.history, names="cells,unknowns,value,error")
    return Adapted(best.flow, best.mesh, best.estimate.value, best.estimate.error, history)


def _futility(step: _Step, since_best: int) -> str:
    """Why no finer mesh would help, if so."""
    estimate = step.estimate
    if max(abs(estimate.value), abs(estimate.error)) <= estimate._round_off:
        return "the goal is zero but for round-off. Such a goal needs atol."
    if step.bound <= estimate._round_off:
        return "round-off leaves no more digits."
    if since_best >= _PATIENCE:
        return (
            f"the last {_PATIENCE} meshes were no better. Either round-off leaves no more digits, "
            "or the goal is infinite, as is the force on a lid that slides past a corner."
        )
    return ""


class _CannotRefine(Exception):
    """Cells would fold, or be lost in round-off."""


class _Run:
    """Makes and solves the flows. All methods are collective."""

    def __init__(
        self,
        make_flow: Callable[[Mesh | MeshData], NavierStokes],
        goal: Callable[[NavierStokes], Goal] | Goal,
        onto: Projection | None,
        extra_degrees: int,
        say: Log,
    ) -> None:
        self._make_flow, self._goal, self._onto = make_flow, goal, onto
        self._extra_degrees, self._say = extra_degrees, say
        self.history: list[tuple[int, int, float, float]] = []

    def first(self, mesh: Mesh | MeshData) -> tuple[Mesh | MeshData, NavierStokes]:
        """The estimate cannot see the error of the geometry, so that gets an order to spare."""
        flow, onto = self._flow(mesh), self._onto
        if onto is None:
            return mesh, flow

        def wall(parts: Parts) -> NDArray:
            return facets_on(onto, parts) & parts.tiles.exterior

        parts, degree = Parts(mesh, None, None, False), flow._equations.parameters.degree
        order = min(2 * max(degree, 1), _HIGHEST_ORDER[parts.tiles.dim])
        comm = parts.tiles.comm
        can_curve = anywhere(comm, wall(parts)) and not anywhere(comm, parts.cells.corners < 0)
        if order <= parts.tiles.element.degree or not can_curve:
            return mesh, flow
        mesh = curved(mesh, parts, wall, order, onto)
        return mesh, self._flow(mesh)

    def solved(self, mesh: Mesh | MeshData, flow: NavierStokes, last: NavierStokes | None) -> _Step:
        """Solve and estimate."""
        was_verbose, flow.verbose = flow.verbose, False
        if last is not None:
            flow._state.restart(taken_over(flow._equations, None, flow._state, last._state))
        flow.solve_steady()
        goal = self._goal(flow) if callable(self._goal) else self._goal
        estimate = flow.estimate(goal, extra_degrees=self._extra_degrees)
        flow.verbose, (cells, _, unknowns) = was_verbose, flow.sizes
        self.history.append((cells, unknowns, estimate.value, estimate.error))
        self._say(
            f"Mesh {len(self.history):2d}: {cells:9,} cells {unknowns:11,} unknowns   "
            f"value {estimate.value:.10g}   error {estimate.error:+.1e}"
        )
        norm = math.sqrt(total(flow._state.comm, (estimate._cells.errors**2).sum()))
        bound = max(abs(estimate.error) + _DOUBT * norm, estimate._round_off)
        return _Step(mesh, flow, estimate, bound)

    def following(
        self, step: _Step, tolerance: float, most: float
    ) -> tuple[MeshData, NavierStokes] | None:
        """A finer mesh and its flow, unless it would have too many unknowns."""
        discrete, (cells, _, unknowns) = step.flow._equations.discrete, step.flow.sizes
        parts = Parts(step.mesh, None, None, is_axisymmetric=False)
        room = cells * (most / unknowns - 1) / 2  # neighbours are divided too
        if room < cells / 20:
            return None
        chosen = marks(discrete.cells, step.estimate._cells, tolerance / step.bound / 2, room)
        try:
            mesh = refined(step.mesh, parts, chosen, self._onto, discrete.numbering.motions)
        except ValueError as error:
            raise _CannotRefine(str(error)) from error
        gc.collect()  # flows hold their tables in cycles
        flow = self._flow(mesh)
        return (mesh, flow) if flow.sizes.unknowns <= most else None

    def _flow(self, mesh: Mesh | MeshData) -> NavierStokes:
        flow = self._make_flow(mesh)
        if not isinstance(flow, NavierStokes):
            raise TypeError(f"make_flow must return a flow, not {flow!r:.60}.")
        if flow.mesh is not getattr(mesh, "mesh", mesh):
            raise ValueError("make_flow must build its flow on the mesh that it is given.")
        return flow
