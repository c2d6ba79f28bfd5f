"""The problem class: everything that users call."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from .assembly.jit import Compiler
from .conditions import Condition, ValueLike, Where
from .events import timed
from .io import checkpoint
from .io.paraview import TimeSeries, write_snapshot
from .io.snapshots import Run
from .notices import Sealed, Voice
from .problem.boundary import Boundary
from .problem.equations import Equations
from .problem.forms import Forms
from .problem.initial import initial_state
from .problem.marching import march
from .problem.parameters import Parameters, assign, number
from .problem.parts import Parts
from .problem.scalar import Scalar
from .problem.state import State
from .problem.system import FlowSystem
from .problem.transposed import TransposedStress
from .schemes import Scheme
from .solvers.choice import Ladder, choose
from .solvers.direct import DirectSolver
from .solvers.memory import MemoryBudget
from .solvers.needs import Needs
from .solvers.options import Options
from .solvers.solver import Solver
from .solvers.steady import SteadyReport
from .spaces.cells import Cells
from .spaces.hybrid import View
from .spaces.layout import Field, Sizes

_HYBRID = (View.CELL, View.FACET)


class NavierStokes(Sealed):
    """∂u/∂t + div(u⊗u) − νΔu + ∇p = f and div u = 0, by a Hybrid High-Order scheme.

    Every method and property is collective, and gives the same result on all ranks.

    Attributes:
        mesh: The DOLFINx mesh.
        dx, ds: Measures of the domain and its boundary. Call them with a ``where`` for a part.
        ds_cell: The measure of every cell's own boundary.
    """

    _settable = ("nu", "wave_speed", "time", "verbose")

    @timed("HHOSetUp")
    def __init__(
        self,
        mesh: Mesh | MeshData,
        degree: int,
        nu: float | fem.Constant,
        scheme: str | Scheme = "hll",
        bcs: Iterable[Condition] = (),
        *,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        body_force: ValueLike | None = None,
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
            mesh: Triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved.
            degree: The degree k of the facet velocity: up to 16 in 2D, and 8 in 3D.
            nu: The kinematic viscosity. Zero gives the Euler equations.
            scheme: "hll", "hll-paper", "hdiv", "divfree", "hdiv-upwind", or a ``Scheme``.
            bcs: Exactly one condition for each boundary facet.
            facet_tags: Tags for ``where``, if ``mesh`` does not bring them.
            cell_tags: Likewise, for ``dx(where)``.
            body_force: f.
            wave_speed: The speed that scales the upwinding. By default it is found from the flow.
            time: A constant that ``march`` advances, for use in UFL values.
            solver: "direct", "iterative", or "auto" for whichever should be faster and fits.
            petsc_options: Options for SNES, TS and the facet solver, without their prefix.
            petsc_options_prefix: The prefix of this flow's options on the command line.
            jit_options: As for ``dolfinx.fem.form``.
            memory_limit: GiB that the solver may take on each machine. By default, what is free.
            verbose: Whether rank 0 shows progress.
        """
        parts = Parts(mesh, facet_tags, cell_tags)
        self._comm = parts.tiles.comm
        parameters = Parameters(parts.tiles, scheme, degree, nu, wave_speed, time)
        if memory_limit not in (None, np.inf):
            memory_limit = number(memory_limit, "memory_limit", 0, strict=True)
        self._budget = MemoryBudget(self._comm, memory_limit)
        self._options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(self._comm, jit_options)
        self._equations = equations = Equations(parts, Boundary(parts, bcs), parameters, compiler)
        self._wanted_solver = solver
        choice = self._choose_solver(equations.discrete.fields, equations.discrete.table_bytes())
        equations.build(body_force)
        self._forms = Forms(equations)
        self._state = State(equations)
        self._say = Voice(self._comm, verbose)
        self._system = FlowSystem(equations, self._say)
        self._solver = self._create_solver(choice)
        self.mesh = parts.tiles.mesh
        self.dx, self.ds, self.ds_cell = self._forms.dx, self._forms.ds, self._forms.ds_cell
        self._seal(*inspect.signature(NavierStokes).parameters)

    # Solving

    def set_state(
        self, velocity: ValueLike, pressure: ValueLike | None = None, *, time: float | None = None
    ) -> None:
        """Set the initial condition, or the first guess of a steady solve.

        The velocity is projected to satisfy the discrete mass equation. Unless it is given, the
        pressure is the one that belongs to that velocity. ``time`` also sets the clock.
        """
        state = self._state
        with self._system.attempt():
            self._system.wave_speed.resume(None)
            if time is not None:
                self.time = time
            state.restart(initial_state(self._equations, self._solver, state, velocity, pressure))
        state.is_consistent = True

    def solve_steady(self) -> SteadyReport:
        """Find a steady state, starting from the present one.

        Raises:
            ConvergenceError: If none is found. The state is then as it was before.
        """
        x, report = self._solver.steady(self._state.x, self._state.time, self._say)
        self._state.restart(x)
        self._state.is_consistent = True
        return report

    def march(self, dt: float, t_end: float) -> Iterator[float]:
        """Step from the present time to exactly ``t_end``, and yield the time after each step.

        Raises:
            ConvergenceError: If a step fails. The last good step then stays in place.
        """
        show_progress = self.verbose and self._comm.rank == 0
        return march(self._state, lambda: self._solver, dt, t_end, show_progress)

    @property
    def nu(self) -> fem.Constant:
        """The viscosity. Assign a number to change it."""
        return self._equations.parameters.nu

    @nu.setter
    def nu(self, value: float) -> None:
        assign(self._comm, self.nu, value, "nu", self._equations.parameters.check)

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
        return self._equations.layout.sizes

    # Results

    @property
    def velocity(self) -> fem.Function:
        """The cell velocity u_T. Like the other functions, it follows each solve and step."""
        return self._state.function(self._equations.velocity, View.CELL)

    @property
    def reconstructed_velocity(self) -> fem.Function:
        """The reconstruction Pu, of degree k + 1."""
        return self._state.function(self._equations.velocity, View.RECONSTRUCTION)

    @property
    def pressure(self) -> fem.Function:
        """The cell pressure p_T. In a closed domain its mean is zero."""
        return self._state.function(self._equations.pressure, View.CELL)

    @property
    def vorticity(self) -> fem.Function:
        """The curl of Pu, which is a scalar in 2D."""
        return self._state.vorticity()

    def kinetic_energy(self) -> float:
        """½∫u_T·u_T."""
        return self._state.half_square_norm(self._equations.velocity)

    def enstrophy(self) -> float:
        """½∫ω·ω."""
        form = ufl.curl(self._equations.variables.Pu) ** 2 / 2 * self.dx
        return self._state.integral("enstrophy", lambda: self._forms.functional(form))

    def force_on(self, where: Where) -> NDArray:
        """The force of the fluid on a part of the boundary, with the true stress."""
        equations, sides = self._equations, self._equations.parts.boundary(where)
        convected = equations.scheme.convected_momentum(equations.variables)
        carried = [self._state.side_integral(component, sides) for component in convected]
        transposed = self.nu.value * self._transposed.integral(sides, self._state.x)
        return self._state.outflow(equations.velocity, sides) - carried - transposed

    def flux_through(self, where: Where) -> float:
        """The outward volume flux through a part of the boundary, from the scheme's mass flux."""
        equations = self._equations
        mass_flux = equations.scheme.mass_flux(equations.variables)
        return self._state.side_integral(mass_flux, equations.parts.boundary(where))

    def probe(self, points: ArrayLike) -> tuple[NDArray, NDArray]:
        """u_T and p_T, with one row for each row of ``points``."""
        fields = [self._equations.velocity, self._equations.pressure]
        velocity, pressure = self._state.probe(points, fields, self._state.local())
        return velocity, pressure

    def integrate(self, form: ufl.Form) -> float:
        """The value of a form without test functions, summed over all ranks."""
        return self._state.integral(form, lambda: self._forms.functional(form))

    # Files

    def write(self, path: str | PathLike) -> None:
        """Write all fields for ParaView, to a ``.pvd`` or ``.bp`` file."""
        write_snapshot(self._comm, Path(path), *self._state.plottable())

    def time_series(self, path: str | PathLike) -> TimeSeries:
        """Open a ``.pvd`` or ``.bp`` file, whose ``write()`` appends all fields."""
        state = self._state
        return TimeSeries(self._comm, Path(path), *state.plottable(), lambda: state.run)

    def save(self, path: str | PathLike) -> None:
        """Write a checkpoint, with the time and the history that the time stepper needs."""
        self._state.synchronise_time()
        history = self._state.history.last(self._solver.remembered_states)
        carried = {"wave_speed": self._system.wave_speed.found}
        checkpoint.save(Path(path), self._equations.layout, history, self._setup, carried)

    def load(self, path: str | PathLike) -> None:
        """Continue from a checkpoint of the same problem, saved on any number of ranks."""
        equations, cells = self._equations, self._equations.discrete.cells
        if checkpoint.is_of_tiles(Path(path), cells, self._setup):
            equations.move_onto(Cells(cells.tiles, may_group=False))
        try:
            history, carried = checkpoint.load(Path(path), equations.layout, self._setup)
        except ValueError:
            if equations.discrete.cells is not cells:
                equations.move_onto(cells)
            raise
        if equations.discrete.cells is not cells:
            self._say("The checkpoint is of split cells, so the flow goes on with those.")
            self._solver = self._create_solver(self._choose_solver(equations.layout.fields, 0))
        self._state.adopt(history)
        self._system.wave_speed.resume(carried.get("wave_speed"))
        self._state.is_consistent = len(self._state.history.times) > 1
        self._state.run = Run(resumed_from=self._state.time)

    # Extending

    @property
    def unknowns(self) -> tuple[fem.Function, ...]:
        """``(u, p, u_facet, p_facet)``, for UFL forms."""
        fields = self._equations.velocity, self._equations.pressure
        return tuple(self._state.function(field, view) for view in _HYBRID for field in fields)

    @property
    def tests(self) -> tuple[Expr, ...]:
        """``(v, q, v_facet, q_facet)``, the test functions of ``unknowns``."""
        fields = self._equations.velocity, self._equations.pressure
        return tuple(self._state.test(field, view) for view in _HYBRID for field in fields)

    def reconstruct(self, function: Expr) -> Expr:
        """The reconstruction P of a cell unknown or of its test function."""
        return self._forms.view(function, View.RECONSTRUCTION)

    def gradient(self, function: Expr) -> Expr:
        """The reconstructed gradient G. Unlike ∇P, it keeps full order with variable factors."""
        return self._forms.view(function, View.GRADIENT)

    def defect(self, function: Expr) -> Expr:
        """R_F, the mismatch on a facet that the stabilisation penalises."""
        return self._forms.view(function, View.DEFECT)

    def rate(self, function: Expr) -> Expr:
        """The time derivative of a cell unknown."""
        return self._forms.view(function, View.RATE)

    def add_residual(self, form: ufl.Form) -> None:
        """Add a form that is linear in the test functions, with the sign of ∂u/∂t."""
        self._forms.add(form)

    def add_stress(self, stress: Expr, viscosity: Expr | float) -> None:
        """Add −div(stress) to the momentum equation, with its stabilisation and boundary terms.

        Args:
            stress: A tensor, usually a function of ``flow.gradient(u)``.
            viscosity: About the size of ∂stress/∂gradient. It scales the penalties.
        """
        forms = self._forms
        self._equations.add_stress(forms.local(stress), forms.local(viscosity), forms.degree)

    def add_scalar(
        self,
        name: str,
        *,
        diffusivity: float | fem.Constant,
        bcs: Iterable[Condition] = (),
        source: ValueLike | None = None,
        initial: ValueLike = 0,
    ) -> Scalar:
        """Add a transported field, solved together with the flow. Renews ``snes`` and ``ts``.

        Args:
            name: Its name in output and checkpoints.
            diffusivity: Zero or more.
            bcs: ``Dirichlet(where, value)`` or ``Neumann(where, flux)`` for each boundary facet
                that is not periodic.
            source: The right-hand side.
            initial: Its present state.
        """
        scalar = Scalar(self._equations, self._state, name, diffusivity, bcs, source, initial)
        self._solver = self._create_solver(self._choose_solver(self._equations.layout.fields, 0))
        return scalar

    def _choose_solver(self, fields: list[Field], other_bytes: float) -> str:
        needs, dim = Needs(fields, self._equations.discrete.numbering), fields[0].shape[0]
        return choose(self._wanted_solver, needs, other_bytes, dim, self._options, self._budget)

    def _create_solver(self, choice: str) -> Solver:
        parts = self._system, self._options, self._budget
        is_automatic = self._wanted_solver == "auto"
        if is_automatic:
            self._say(f"The solver is {choice}, for {self.sizes.unknowns:,} coupled unknowns.")
        linear = DirectSolver(*parts) if choice == "direct" else Ladder(*parts, is_automatic)
        return Solver(self._system, self._options, linear)

    @property
    def _setup(self) -> dict[str, Any]:
        parameters = self._equations.parameters
        return {"scheme": parameters.scheme.name, "degree": parameters.degree}

    @cached_property
    def _transposed(self) -> TransposedStress:
        return TransposedStress(self._equations)
