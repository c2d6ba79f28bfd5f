"""A flow's equations as the solvers see them: with their data, scales and null space."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..assembly.assembler import Assembler, Jacobian
from ..common.collective import anywhere, format_point, largest
from ..common.compiler import Compiler
from ..common.errors import ConvergenceError
from ..la.border import Border
from ..la.null_space import ConservedIntegral, NullSpace
from ..mesh.reference import is_box
from ..physics.equations import Equations
from ..physics.roughness import Roughness
from ..spaces.dofmap import DofMap
from ..spaces.hybrid import STABILISATION
from .balances import conserved_integrals
from .field_scales import FieldScales
from .reference_scales import ReferenceScales
from .wave_speed import Speeds, WaveSpeed

_PENALTY_RATIO = 100
"""The penalty on pressure jumps over a step's own Laplacian, which iterations bear with ease."""

_CONTINUATION_REYNOLDS = 10
"""A flow that continuation has made viscous is about this fast, whatever drives it."""

_SHARPENING = 3
"""From one smoothing of a yield stress to one so much less, Newton's method needs few steps."""

_RESOLVED = 15
"""Without upwinding, cells of a larger Reynolds number stall iterations, and then turn unstable."""


class FlowSystem:
    """The ``System`` of one flow, where most of its methods are described. All are collective.

    Attributes:
        equations: Its terms and their data.
        is_turbulent: Whether they have a turbulence model.
        wave_speed: The owner of a.
        reference: How hard its data drive it.
        field_scales: The owner of each field's scale.
    """

    def __init__(
        self, equations: Equations, say: Callable[[str], None], is_turbulent: bool
    ) -> None:
        """Check the data, and take a first wave speed from them. Collective."""
        self.equations, self._discrete, self._say = equations, equations.discrete, say
        self._parameters, self._tiles = equations.parameters, equations.discrete.tiles
        self.is_turbulent = is_turbulent
        self.wave_speed = WaveSpeed(self._parameters)
        self._nu = self._parameters.nu.value  # a view, which DOLFINx would make for each look
        self._told: float | None = None
        self._roughness: Roughness | None = None
        self._may_fold = (
            self._parameters.convects and self._parameters.scheme.wave_speed_fraction < 1
        )
        self.field_scales = FieldScales(equations, self.wave_speed)
        self._conserved: tuple[Assembler, list[ConservedIntegral]] | None = None
        self._redundant: tuple[DofMap, NDArray] | None = None
        walls = [each.sides for each in equations.imposed if each.velocity is not None]
        self._has_walls = equations.components.reaches_every_piece(
            sum(walls, self._discrete.no_sides)
        )
        self.reference, self._border = (
            ReferenceScales(equations),
            self._discrete.global_unknowns.border(),
        )
        if self.wave_speed.is_automatic:
            self.wave_speed.follow(self.speeds(np.zeros(self.dofmap.num_owned), math.inf))
            self.wave_speed.resume(None)
        self._check_balance()

    @property
    def dofmap(self) -> DofMap:
        return self._discrete.dofmap

    @property
    def assembler(self) -> Assembler:
        return self._discrete.assembler

    @property
    def compiler(self) -> Compiler:
        return self._discrete.compiler

    @property
    def null_space(self) -> NullSpace | None:
        return self.equations.components.null_space

    @property
    def border(self) -> Border | None:
        return self._border

    @property
    def redundant(self) -> NDArray:
        if self._redundant is None or self._redundant[0] is not self.dofmap:
            degrees = self._parameters.degrees
            repeats = is_box(self._tiles.type) and degrees.facet_pressure > degrees.pressure
            top_modes = self.equations.pressure.side_dofs[..., -1] if repeats else np.arange(0)
            self._redundant = self.dofmap, np.flatnonzero(self.dofmap.indicator(top_modes))
        return self._redundant[1]

    @property
    def is_explicit(self) -> bool:
        return self._parameters.is_explicit

    @property
    def is_anchored(self) -> bool:
        """Whether boundary values rule out a family of steady solutions."""
        return self._has_walls and len(self._discrete.fields) == 2

    @property
    def conserved(self) -> list[ConservedIntegral]:
        if self.is_anchored:
            return []
        if self._conserved is None or self._conserved[0] is not self.assembler:
            rest, h = np.zeros(self.dofmap.num_owned), self._discrete.cells.mean_size
            found = conserved_integrals(self, 1 / self.crossing_time(rest, h))
            self._conserved = self.assembler, found
        return self._conserved[1]

    def review_conserved(self) -> None:
        """A coefficient that was zero may since have opened a way out."""
        if self._conserved is not None and self._conserved[1]:
            self._conserved = None

    @property
    def viscosity(self) -> float:
        """ν, which continuation may have raised."""
        return float(self._nu)

    def move_to(self, time: float) -> None:
        self._parameters.time.value = time
        for check in self.equations.checks:
            check()
        self.reference.read()
        self._border = self._discrete.global_unknowns.border()
        self._check_balance()
        self._refresh()

    def residual(self, x: NDArray, rate: NDArray) -> NDArray:
        residual = self.assembler.residual(x, rate)
        if self.border is not None:
            self.border.add_residual(x, rate, residual)
        if self.null_space is not None:
            self.null_space.absorb(residual)
        return residual

    @contextmanager
    def jacobian(self, x: NDArray, rate: NDArray, shift: float) -> Iterator[Jacobian]:
        """At rest, that of Stokes flow. With inflow, the true one may be nearly singular there."""
        loop, motion = self.assembler.loop, self._parameters.wall_motion
        x, rate = (np.zeros_like(x),) * 2 if self.is_explicit else (x, rate)
        is_at_rest = not anywhere(self._tiles.comm, self._velocities(x))
        try:
            if is_at_rest:
                motion.value = 0
                loop.refresh()
            yield Jacobian(loop, x, rate, shift)
        finally:
            if is_at_rest:
                motion.value = 1
                loop.refresh()

    def product(
        self, x: NDArray, rate: NDArray, shift: float, direction: NDArray, of_state: float = 1
    ) -> NDArray:
        with self.jacobian(x, rate, shift) as jacobian:
            result = jacobian.times(direction, of_state)
        if self.border is not None:
            self.border.add_product(of_state * direction, shift * direction, result)
        if self.null_space is not None:
            self.null_space.absorb(result)
        return result

    def prepare_guess(self, x: NDArray) -> None:
        x[self.redundant] = x[self.dofmap.held] = 0
        if self.null_space is not None:
            self.null_space.centre(x)

    def levelled(self, x: NDArray) -> NDArray:
        """A first guess that has no pressure yet, with that of the openings.

        That level may dwarf all differences, and a rough solve for it would stir up the fluid.
        """
        if self.sizes(x)[1] or not (level := self.reference.level()):
            return x
        x = x + level * self.dofmap.means(self.equations.pressure)
        self._discrete.global_unknowns.level(x, level)
        return x

    def streaming(self, rest: NDArray) -> NDArray:
        """A first guess at rest, with the uniform stream that the data suggest."""
        for component, speed in enumerate(self.reference.stream()):
            rest = rest + speed * self.dofmap.means(self.equations.velocity, component)
        return rest

    def sizes(self, change: NDArray) -> NDArray:
        if len(self.redundant):
            change = change.copy()
            change[self.redundant] = 0
        return self.dofmap.root_mean_squares(change)

    def describe(self, worst: tuple[NDArray, int] | None) -> str:
        if worst is None:
            return "the flow"
        field, cells = self.dofmap.fields[worst[1]], self._discrete.cells
        own = abs(self.dofmap.to_cells(worst[0])[:, field.dofs])
        sizes = np.nan_to_num(own, nan=np.inf).max(axis=(1, 2))[cells.of_tile]
        centres = self._tiles.vertices.mean(axis=1)
        found = [(sizes.max(), centres[sizes.argmax()].tolist())] if len(sizes) else []
        place = np.array(max(cells.comm.allreduce(found))[1])
        return f"the {field.name} near {format_point(place, self._tiles.length)}"

    def typical_sizes(self, x: NDArray) -> NDArray:
        return self.field_scales.typical(x, self.sizes(x))

    def scales(self, shift: float, *states: NDArray) -> NDArray:
        return self.field_scales.near([(x, self.sizes(x)) for x in states], shift)

    def weights(self, scales: NDArray) -> NDArray:
        weights = self.dofmap.by_field(1 / scales / self.dofmap.num_entities**0.5)
        weights[self.redundant] = 0
        return weights

    def units(self, x: NDArray) -> NDArray:
        speed, _, *others = self.typical_sizes(x)
        units = np.array([1, 1, *(speed / size if size else 1 for size in others)])
        return units / np.sqrt([field.capacity for field in self.dofmap.fields])

    def crossing_time(self, x: NDArray, length: float) -> float:
        """The time that convection and viscosity take to carry something over a length."""
        speed = self.sizes(x)[0] or self.wave_speed.speed
        return length / (speed + self.viscosity / length)

    def is_short(self, x: NDArray, shift: float) -> bool:
        return shift * self.crossing_time(x, self._discrete.cells.mean_size) > 1

    def speeds(self, x: NDArray, step: float = math.inf) -> Speeds:
        """Those of a state, and of the data as last read."""
        cells, speeds = self._discrete.cells, (self.reference.speed, self._peak(x))
        viscous, stepping = self.viscosity / cells.tiles.length, cells.mean_size / step
        return Speeds(*speeds, viscous, stepping, self.reference.pressure)

    def follow(self, x: NDArray, step: float = math.inf) -> None:
        """Let the wave speed follow the speed of a state and of the data."""
        self._choose(lambda: self.wave_speed.follow(self.speeds(x, step)))

    def bear(self, x: NDArray) -> None:
        """Before a step, raise the wave speed if a state is too rough for it."""
        self._choose(partial(self._bear, x))

    def settle(self, x: NDArray) -> bool:
        """Take the wave speed of a steady state, and say whether that changes the equations."""

        def rule() -> None:
            self.wave_speed.settle(self.speeds(x))
            if self.is_turbulent:  # whose mean flow may stay rough, as in the corners of a duct
                self._bear(x)

        return self._choose(rule)

    @contextmanager
    def more_viscous(self, extra: float) -> Iterator[None]:
        """Add to all diffusion coefficients for a while."""
        true = [(d, float(d.coefficient.value)) for d in self._discrete.diffusions]
        speed = _CONTINUATION_REYNOLDS * extra / self._tiles.length * self.wave_speed.is_automatic
        try:
            for diffusion, value in true:
                diffusion.coefficient.value = value + extra * diffusion.field.capacity
            with self.wave_speed.raised_to(self._parameters.scheme.wave_speed_fraction * speed):
                self._refresh()
                yield
        finally:
            for diffusion, value in true:
                diffusion.coefficient.value = value
            self._refresh()

    def smoothings(self, is_steady: bool) -> list[float]:
        """Falling shear rates, down to about where a viscosity law levels off.

        A sudden start shears a part of one cell. A steady solve starts from the domain's rate,
        for a larger one would thin the fluid so much that it may have no steady state.
        """
        length = (
            self._tiles.length if is_steady else self._discrete.cells.mean_size / _SHARPENING**2
        )
        rate, onset, rates = self.wave_speed.speed / length, self._parameters.onset, []
        while onset is not None and rate > onset() / _SHARPENING:
            rates.append(rate)
            rate /= _SHARPENING
        return rates

    @contextmanager
    def smoothed(self, rate: float) -> Iterator[None]:
        """For a while, a viscosity law hardly varies below a shear rate."""
        try:
            self._parameters.smoothing.value = rate
            self._refresh()
            yield
        finally:
            self._parameters.smoothing.value = 0
            self._refresh()

    @contextmanager
    def local_steps(self, widths: NDArray | None) -> Iterator[None]:
        """For a while, a step is for a cell of unit width, and others get theirs in proportion."""
        try:
            self.assembler.loop.set_paces(None if widths is None else 1 / widths)
            yield
        finally:
            self.assembler.loop.set_paces(None)

    @contextmanager
    def softened(self, step: float, penalty_ratio: float = _PENALTY_RATIO) -> Iterator[float]:
        """For a while, scale the penalty on jumps of the pressure by a factor that suits a step."""
        factor, h = self._parameters.softening, self._discrete.cells.typical_size
        if self._discrete.uses(factor):
            speed = self.wave_speed.value + STABILISATION * self.viscosity / h
            factor.value = min(1, penalty_ratio * step * speed / h)
        try:
            self._refresh()
            yield float(factor.value)
        finally:
            factor.value = 1
            self._refresh()

    @contextmanager
    def attempt(self, advice: str = "") -> Iterator[None]:
        """Surrounds each solve. If that fails, the time and the wave speed are as before."""
        self._tiles.warn_if_moved()
        undo, time = self.wave_speed.remember(), float(self._parameters.time.value)
        try:
            yield
        except BaseException as error:
            if isinstance(error, ConvergenceError) and not hasattr(error, "__notes__"):
                for note in filter(None, [advice, self._steep_law() or self._coarse_cells()]):
                    error.add_note(note)
            undo()
            self._parameters.time.value = time
            raise

    def _steep_law(self) -> str:
        return bool(self._parameters.onset) * (
            "A viscosity that is very large at rest makes the equations hard to solve. If the "
            "law has a least_rate, raise that to a tenth of the flow's speed over its size."
        )

    def _coarse_cells(self) -> str:
        """Advice for a scheme without upwinding."""
        diameter = largest(self._tiles.comm, self._discrete.cells.diameter)
        convective, scheme = diameter * self.wave_speed.speed, self._parameters.scheme
        if not (scheme.needs_viscosity and self._parameters.convects):
            return ""
        return (convective > _RESOLVED * self.viscosity) * (
            f"The scheme {scheme.name!r} has no upwinding, and the largest cell has a Reynolds "
            f"number of about {convective / self.viscosity:.0f}, so the flow is under-resolved. "
            f"Refine until that is {_RESOLVED} or less, or use 'hll' or 'hdiv-upwind'."
        )

    def _bear(self, x: NDArray) -> None:
        if self._may_fold:
            if self._roughness is None or self._roughness.dofmap is not self.dofmap:
                self._roughness = Roughness(self.equations)
            self.wave_speed.bear(partial(self._roughness, x))

    def _choose(self, rule: Callable[[], None]) -> bool:
        speed, before = self.wave_speed, self.wave_speed.value
        if not speed.is_automatic:
            return False
        rule()
        if not self._discrete.uses(speed.constant):
            return False
        if speed.found not in (None, self._told):
            self._told = speed.found
            reason = speed.source if speed.boost == 1 else "the jumps of an unresolved flow"
            self._say(f"The wave speed is {speed.value:.3g}, from {reason}.")
        if speed.value != before:
            self._refresh()
        return speed.value != before

    def _velocities(self, x: NDArray) -> NDArray:
        return self.dofmap.by_cell(x)[:, : self.equations.velocity.cell_dofs.size]

    def _peak(self, x: NDArray) -> float:
        """The largest root mean square of the velocity in a cell."""
        own = self._velocities(x)
        return math.sqrt(largest(self._tiles.comm, np.einsum("ij,ij->i", own, own)))

    def _check_balance(self) -> None:
        speed = self.wave_speed.speed + self.viscosity / self._tiles.length
        time = float(self._parameters.time.value)
        self.equations.components.check_balance(self.reference.walls, speed, time)

    def _refresh(self) -> None:
        self.assembler.refresh(
            self.wave_speed.speed + self.viscosity / self._discrete.cells.mean_size
        )
