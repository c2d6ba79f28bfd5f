"""The problem classes: how a flow is set up and solved. Its other methods are in ``api``."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from ..common.compiler import Compiler
from ..common.events import timed
from ..common.interrupts import deferred_interrupts
from ..common.memory import MemoryBudget
from ..common.notices import Log, yielding_property
from ..common.options import Options
from ..mesh.selection import Parts, Where
from ..physics.boundary.conditions import Condition, SignalLike, ValueLike, Wall
from ..physics.boundary.located import Boundary
from ..physics.equations import Equations
from ..physics.forms import Forms
from ..physics.parameters import Parameters, assign, number
from ..physics.rotation import Rotation, rotations_of
from ..physics.turbulent.closure import Closure
from ..physics.viscosity import Law, add_law
from ..postprocess.fluxes import Fluxes
from ..postprocess.wall_resolution import warn_of_thick_wall_cells
from ..schemes import Scheme
from ..simulation.initial import initial_state, taken_over
from ..simulation.marching import march
from ..simulation.pace import Pace
from ..simulation.state import State
from ..simulation.steady import SteadyReport
from ..simulation.system import FlowSystem
from ..spaces.dofmap import Sizes
from ..turbulence import Model
from .analysis import Analysis
from .extending import Extending
from .files import Files
from .recipe import recorded
from .results import Results
from .summary import summary


class NavierStokes(Results, Files, Extending, Analysis):
    """∂u/∂t + div(u⊗u) − νΔu + ∇p/ρ = f and div u = 0, by a Hybrid High-Order scheme.

    Every method and property is collective, and gives the same result on all ranks.

    Attributes:
        mesh: The DOLFINx mesh.
        dx, ds: Measures of the domain and its boundary. Call them with a ``where`` for a part.
        ds_cell: The measure of every cell's own boundary.
    """

    _settable = ("nu", "wave_speed", "time", "verbose")
    _convects = True

    @timed("HHOSetUp")
    @recorded
    def __init__(
        self,
        mesh: Mesh | MeshData,
        degree: int,
        nu: float | fem.Constant | Law,
        scheme: str | Scheme = "hll",
        bcs: Iterable[Condition] = (),
        *,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        density: float = 1,
        body_force: ValueLike | None = None,
        bulk_velocity: SignalLike | None = None,
        axisymmetric: bool = False,
        swirl: bool = False,
        rotation: Rotation | Sequence[Rotation] | None = None,
        solid: Where | None = None,
        turbulence: Model | None = None,
        wave_speed: float | fem.Constant | None = None,
        time: fem.Constant | None = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "",
        jit_options: dict[str, Any] | None = None,
        memory_limit: float | None = None,
        verbose: bool = True,
    ) -> None:
        """Set up a flow at rest.

        Args:
            mesh: A DOLFINx mesh, or what ``read_mesh`` or ``polytopal_mesh`` returns.
            degree: The degree k of the facet velocity: up to 16 in 2D, and 8 in 3D.
            nu: The kinematic viscosity, or a law like ``PowerLaw``. Zero gives the Euler equations.
            scheme: "hll", "hll-paper", "hdiv", "divfree", "hdiv-upwind", or a ``Scheme``.
            bcs: Exactly one condition for each boundary facet.
            facet_tags: Tags for ``where``, if ``mesh`` does not bring them.
            cell_tags: Likewise, for ``dx(where)``.
            density: ρ. Pressures and forces, given or returned, are then the physical ones.
            body_force: f, on a unit of mass.
            bulk_velocity: A mean velocity along a periodic direction, which a uniform force holds.
            axisymmetric: Whether the mesh is a half plane, with x the axis and y the radius.
            swirl: Whether such a flow also turns about the axis, as its third component.
            rotation: Zones that are solved in a turning frame. All velocities stay absolute.
            solid: Cells without flow. Their interface is a wall at rest, which scalars cross.
            turbulence: A model, such as ``SpalartAllmaras()``, for the Reynolds-averaged equations.
            wave_speed: The speed that scales the upwinding. By default it is found from the flow.
            time: A constant that ``march`` advances, for use in UFL values.
            solver: "direct", "iterative", or "auto" for whichever should be faster and fits.
            petsc_options: Options for SNES, TS and the facet solver, without their prefix.
            petsc_options_prefix: The prefix of this flow's options on the command line.
            jit_options: As for ``dolfinx.fem.form``.
            memory_limit: GiB that the solver may take on each machine. By default, what is free.
            verbose: Whether rank 0 shows progress.
        """
        parts = Parts(mesh, facet_tags, cell_tags, axisymmetric, solid, swirl)
        self._comm = parts.tiles.comm
        self._law = nu if isinstance(nu, Law) else None
        if isinstance(nu, Law):
            if turbulence is not None or degree == 0:
                raise ValueError("A viscosity law needs laminar flow, and a degree of 1 or more.")
            nu = nu._least()
        parameters = Parameters(
            parts.tiles, scheme, degree, nu, wave_speed, time, self._convects, density
        )
        if memory_limit not in (None, np.inf):
            memory_limit = number(memory_limit, "memory_limit", 0, strict=True)
        self._budget = MemoryBudget(self._comm, memory_limit)
        self._options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(self._comm, jit_options)
        self._equations = equations = Equations(
            parts, Boundary(parts, bcs), parameters, compiler, rotations_of(rotation)
        )
        closure = None if turbulence is None else Closure(equations, turbulence)
        if closure is None and any(bc.wall_function for bc, _ in equations.boundary.of(Wall)):
            raise ValueError("A wall function needs a model: turbulence=SpalartAllmaras().")
        self._wanted_solver = solver
        choice = self._choose_solver(equations.discrete.table_bytes())
        self._compile_ahead(choice)
        equations.build(body_force, bulk_velocity)
        if closure is not None:
            closure.build()
        if self._law is not None:
            add_law(equations, self._law)
        self._forms = Forms(equations)
        self._state = State(equations, closure)
        self._say = Log(self._comm, verbose)
        self._system = FlowSystem(equations, self._say, is_turbulent=closure is not None)
        if closure is not None:
            self._state.restart(closure.started(self._state.x, self._system.wave_speed.speed))
        self._fluxes = Fluxes(self._state)
        self._renew_solver(choice)
        self.mesh = parts.tiles.mesh
        self.dx, self.ds, self.ds_cell = self._forms.dx, self._forms.ds, self._forms.ds_cell
        self._seal(*inspect.signature(NavierStokes).parameters)

    def __repr__(self) -> str:
        """What the flow is, as far as this rank knows without asking the others."""
        return (
            summary(type(self).__name__, self._state, self._law)
            if self._sealed_names
            else super().__repr__()
        )

    def set_state(
        self, velocity: ValueLike, pressure: ValueLike | None = None, *, time: float | None = None
    ) -> None:
        """Set the initial condition, or the first guess of a steady solve.

        The velocity is projected to satisfy the discrete mass equation. Unless it is given, the
        pressure is the one that belongs to that velocity. ``time`` also sets the clock. In place
        of the velocity, another flow gives its state, its scalars and its time.
        """
        state, source = self._state, velocity._state if isinstance(velocity, NavierStokes) else None
        if source and pressure is not None:
            raise TypeError("set_state takes either another flow or a velocity and a pressure.")
        with deferred_interrupts(self._comm), self._system.attempt():
            self._system.wave_speed.resume(None)
            self.time = (source or state).time if time is None else time
            if source:  # a projection would tear the thin layers of a turbulent flow
                solver = None if state.closure else self._solver
                x = taken_over(self._equations, solver, state, source)
            else:
                x = initial_state(self._equations, self._solver, state, velocity, pressure)
            state.restart(state.guarded(x))
            state.is_consistent = not (source and state.closure)

    def solve_steady(self) -> SteadyReport:
        """Find a steady state, starting from the present one.

        Raises:
            ConvergenceError: If none is found. The state is then as it was before.
        """
        with deferred_interrupts(self._comm):
            with self._equations.implicit():
                x, report = self._solver.steady(self._state.x, self._state.time, self._say)
                self._state.restart(self._state.guarded(x))
            self._state.solved = x
            self._state.is_consistent = self._state.is_steady = True
        warn_of_thick_wall_cells(self._fluxes)
        return report

    def march(
        self, dt: float, t_end: float, *, cfl: float | None = None, explicit: bool = False
    ) -> Iterator[float]:
        """Step from the present time to exactly ``t_end``, and yield the time after each ``dt``.

        Args:
            dt: The step, unless the options divide it.
            t_end: The last time.
            cfl: The largest Courant number of a step, as ``flow.cfl`` has it.
            explicit: Whether convection is explicit, in steps that are as short as that needs.

        Raises:
            ConvergenceError: If a step fails. The last good step then stays in place.
        """
        show_progress = self.verbose and self._comm.rank == 0
        at_end = partial(warn_of_thick_wall_cells, self._fluxes)
        pace = Pace(self._state, cfl, explicit, self._fluxes.exchange_rates)
        return march(self._state, lambda: self._solver, dt, t_end, pace, show_progress, at_end)

    @property
    def nu(self) -> fem.Constant | Law:
        """The viscosity. Assign a number to change it, unless it is a law."""
        return self._law or self._equations.parameters.nu

    @nu.setter
    def nu(self, value: float) -> None:
        if self._law is not None:
            raise TypeError("nu is a law. To change it, give it parameters that are fem.Constants.")
        assign(self._comm, self.nu, value, "nu", self._equations.parameters.check)

    @yielding_property
    def density(self) -> float:
        """The density, which is fixed."""
        return self._equations.parameters.density

    @property
    def wave_speed(self) -> fem.Constant:
        """The wave speed in use. Assign a number to fix it, or ``None`` to have it found."""
        return self._equations.parameters.wave_speed

    @wave_speed.setter
    def wave_speed(self, value: float | None) -> None:
        if value is not None:
            check = self._equations.parameters.check
            assign(self._comm, self.wave_speed, value, "wave_speed", check)
        self._system.wave_speed.set_automatic(value is None)

    @property
    def time(self) -> fem.Constant:
        """The present time. Assign a number to set the clock."""
        return self._equations.parameters.time

    @time.setter
    def time(self, value: float) -> None:
        assign(self._comm, self.time, value, "time", lambda: None)

    @property
    def verbose(self) -> bool:
        """Whether rank 0 shows progress."""
        return self._say.is_on

    @verbose.setter
    def verbose(self, value: bool) -> None:
        self._say.is_on = value

    @property
    def snes(self) -> PETSc.SNES:
        """The nonlinear solver, of steady solves and time steps alike."""
        return self._solver.snes

    @property
    def ts(self) -> PETSc.TS:
        """The time stepper."""
        return self._solver.ts

    @property
    def sizes(self) -> Sizes:
        """The numbers of ``cells``, ``facets`` and coupled ``unknowns``, over all ranks."""
        return self._equations.dofmap.sizes


class Stokes(NavierStokes):
    """∂u/∂t − νΔu + ∇p/ρ = f and div u = 0. A steady state takes one linear solve."""

    _convects = False
