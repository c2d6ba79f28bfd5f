"""The discrete Navier-Stokes equations: a scheme's integrands, put on their parts of the mesh."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot
from ufl.classes import Expr

from ..assembly.terms import Diffusion, Term
from ..assembly.values import Value
from ..common.collective import anywhere
from ..common.compiler import Compiler
from ..mesh.cells import Cells
from ..mesh.periodic import Gluing
from ..mesh.selection import Parts
from ..schemes import Scheme, Variables
from ..schemes.derived import Creeping, Revolved, Split, Swirling
from ..spaces.dofmap import DofMap, Field
from ..spaces.hybrid import View
from .axisymmetry import Axisymmetry
from .boundary.conditions import SignalLike, ValueLike
from .boundary.kinds import IMPOSED, OPENINGS, Imposed, kind_of
from .boundary.located import Boundary
from .boundary.openings import GivenRate
from .bulk import BulkForce
from .closed_components import ClosedComponents
from .constraints import velocity_constraints
from .discretisation import Discretisation, Terms
from .global_unknowns import Lumped
from .parameters import Parameters
from .rotation import Frames, Rotation
from .symmetry import refuse_unlike_sides

_ASYMMETRIC = (
    "body_force breaks the symmetry of the sector: it does not turn with the periodic sides, as "
    "at {point}. A uniform force must be along their axis."
)


class Equations:
    """The equations of one flow.

    Attributes:
        discrete: Their fields and terms.
        velocity, pressure: The two fields.
        variables: The symbols that schemes are written in.
        viscosity: The fluid's own, which is an expression in the unknowns if it has a law.
        imposed: The boundary conditions, but for the periodic ones.
        body_force: f, if there is one.
        bulk, axisymmetry: The force that holds the mean velocity, and the terms of a revolution.
        length: The size of the domain, as a constant.
        frames: The zones that turn, if any.
        checks: Run whenever the data are read, to follow them or to raise if they are unsound.
    """

    def __init__(
        self,
        parts: Parts,
        boundary: Boundary,
        parameters: Parameters,
        compiler: Compiler,
        rotations: Sequence[Rotation] = (),
    ) -> None:
        """Create the fields. Call ``build`` next. Collective."""
        self.parts, self.boundary, self.parameters = parts, boundary, parameters
        tiles, degrees = parts.tiles, parameters.degrees
        boundary.enclose_fluid()
        for pair in boundary.periodic:
            Gluing(parts.cells, *pair).align()
            parts.cells.measure()
        enriched_degree = degrees.neumann_velocity if boundary.of(*OPENINGS) else None
        # A normal velocity that is continuous at every point needs simplices.
        is_split = degrees.facet_pressure > degrees.pressure
        cells = Cells(tiles, may_group=False) if is_split else parts.cells
        enriched = boundary.sides(*OPENINGS) & (enriched_degree is not None)
        self.discrete = discrete = Discretisation(
            cells, enriched, boundary.periodic, parameters, compiler
        )
        # Warped faces need tensor polynomials. Only a stabilised pressure can afford them.
        spaces = (
            discrete.space(degrees.velocity, degrees.facet_velocity, enriched_degree, tiles.warped),
            discrete.space(
                degrees.pressure,
                degrees.facet_pressure,
                None,
                tiles.warped and degrees.pressure == degrees.velocity,
            ),
        )
        self.velocity = discrete.next_field(
            "velocity", (tiles.components,), spaces[0], evolves=True
        )
        discrete.add_field(self.velocity)
        self.pressure = discrete.next_field("pressure", (), spaces[1], evolves=False)
        discrete.add_field(self.pressure)
        self.length = fem.Constant(tiles.mesh, tiles.length)
        self.axisymmetry = Axisymmetry(discrete) if tiles.revolution else None
        frames = Frames(discrete, parts, rotations) if rotations else None
        self.frames = None if tiles.revolution else frames  # where all frames see the same flow
        self.scheme = self._derived(parameters.scheme)
        self.variables = self._declare_variables()
        self.viscosity: Expr = parameters.nu
        self.checks: list[Callable[[], object]] = [parameters.check]
        self.imposed: list[Imposed] = []
        self.body_force: Value | None = None
        self.bulk: BulkForce | None = None
        self._contributions: list[Callable[[Variables], Terms]] = []

    @property
    def dofmap(self) -> DofMap:
        """The dofmap of the state."""
        return self.discrete.dofmap

    def gradient(self, field: Field, is_test: bool = False) -> Expr:
        """The reconstructed gradient. That of a vector is 3 × 3 in axisymmetric flow."""
        planar, own = (
            self.discrete.symbols.operand(field, v, is_test) for v in (View.GRADIENT, View.CELL)
        )
        return (
            self.axisymmetry.gradient(planar, own) if self.axisymmetry and field.shape else planar
        )

    @property
    def vorticity(self) -> Expr:
        """The curl of Pu."""
        Pu = self.variables.Pu
        return self.axisymmetry.curl(Pu) if self.axisymmetry and len(Pu) == 3 else ufl.curl(Pu)

    def build(self, body_force: ValueLike | None, bulk_velocity: SignalLike | None) -> None:
        """Compile the terms, and check their data. Collective."""
        discrete = self.discrete
        discrete.diffusions.append(Diffusion(self.velocity, self.parameters.nu))
        self.contribute(self._scheme_terms)
        if self.axisymmetry:
            self.contribute(self.axisymmetry.terms)
        if self.frames:
            self.checks.append(self.frames.check)
            if self.parameters.convects:
                self.contribute(self.frames.terms)
        if body_force is not None:
            self.body_force = discrete.value(body_force, self.velocity.shape, "body_force")
            self.checks.append(
                partial(refuse_unlike_sides, discrete, self.body_force, _ASYMMETRIC, False)
            )
            load = -dot(discrete.symbols.known(self.body_force), self.variables.v)
            discrete.add_terms(
                Terms([discrete.term(load, discrete.fluid_cells, discrete.data_degree)])
            )
        for condition, sides in self.boundary.of(*IMPOSED):
            kind = kind_of(condition)
            self.imposed.append(
                kind(
                    condition,
                    sides,
                    discrete,
                    self.parameters,
                    self.scheme,
                    self.variables,
                    self.frames,
                )
            )
            self.checks.append(self.imposed[-1].check)
            self.contribute(self.imposed[-1].terms)
        if bulk_velocity is not None:
            self.bulk = BulkForce(discrete, self.variables, bulk_velocity)
        discrete.global_unknowns.parts = [
            p for p in (*self.imposed, self.bulk) if isinstance(p, Lumped)
        ]
        self._constrain()
        for check in self.checks:
            check()

    def move_onto(self, cells: Cells) -> None:
        """Take another grouping of the same tiles. Collective."""
        self.discrete.move_onto(cells)
        for imposed in self.imposed:
            imposed.locate()
        mass_terms = self.components.mass_terms
        self._constrain()
        self.components.review(mass_terms)

    def measure(self, side_shares: NDArray | None) -> None:
        """Follow tiles that have been displaced. Collective."""
        self.discrete.cells.measure()
        self.discrete.measure(side_shares)
        for imposed in self.imposed:
            imposed.locate()
        self._hold_velocities()

    def _hold_velocities(self) -> None:
        discrete = self.discrete
        held: dict[str, NDArray] = {}
        for each in self.imposed:
            if each.holds:
                held[each.holds] = each.sides | held.get(each.holds, False)
        if held:
            regions = {
                p: discrete.regions(sides, discrete.facet_degree) for p, sides in held.items()
            }
            discrete.constraints = velocity_constraints(self.velocity, regions, self.frames)

    def _constrain(self) -> None:
        discrete = self.discrete
        self._hold_velocities()
        rated = [each for each in self.imposed if isinstance(each, GivenRate)]
        groups = [each for each in self.imposed if each.is_open], rated
        masks = (sum((each.sides for each in group), discrete.no_sides) for group in groups)
        self.components = components = ClosedComponents(discrete, self.pressure, *masks)
        levelled = ~discrete.all_cells
        for each in rated:
            tiles = components.tiles_at(each.sides)
            if components.is_sealed(each.sides) and not anywhere(
                discrete.tiles.comm, tiles & levelled
            ):
                each.take_level(self.variables, tiles, partial(components.is_sealed, each.sides))
                levelled |= tiles

    def contribute(self, make: Callable[[Variables], Terms], made: Terms | None = None) -> None:
        """Add terms that hold the scheme's fluxes, and so change with an added stress."""
        self.discrete.add_terms(made or make(self.variables), key=len(self._contributions))
        self._contributions.append(make)

    def change_variables(self, s: Variables) -> None:
        """Make the contributed terms again, or change nothing if one fails. Collective."""
        renewed = [make(s) for make in self._contributions]
        self.variables = s
        for key, each in enumerate(renewed):
            self.discrete.add_terms(each, key)

    def set_explicit(self, is_explicit: bool) -> None:
        """Take the form that suits explicit steps, or go back. Collective."""
        if is_explicit != self.parameters.is_explicit:
            self.parameters.is_explicit = is_explicit
            self.scheme = self._derived(self.parameters.scheme)
            for imposed in self.imposed:
                imposed.scheme = self.scheme
            self.change_variables(self.variables)

    @contextmanager
    def implicit(self) -> Iterator[None]:
        """Leave the form of explicit steps, unless the block fails. Collective."""
        was_explicit = self.parameters.is_explicit
        self.set_explicit(False)
        try:
            yield
        except BaseException:
            self.set_explicit(was_explicit)
            raise

    @property
    def scheme_terms(self) -> list[Term]:
        """The terms whose only coefficients are ν and the wave speed."""
        if self.variables.added_nu != 0:
            return []
        own = [self._scheme_terms, *(each.terms for each in self.imposed)]
        keys = (self._contributions.index(make) for make in own)
        return [term for key in keys for term in self.discrete.terms_of(key).all]

    def _gradient_in_space(self, vector: Expr) -> Expr:
        planar, has_swirl = ufl.grad(vector), len(vector) > self.discrete.tiles.dim
        return (
            self.axisymmetry.gradient(planar, vector) if self.axisymmetry and has_swirl else planar
        )

    def _derived(self, scheme: Scheme) -> Scheme:
        tiles, symbols = self.discrete.tiles, self.discrete.symbols
        if self.axisymmetry:
            scheme = (Swirling if tiles.components == 3 else Revolved)(
                scheme, self.axisymmetry.radius
            )
        if self.parameters.convects and self.parameters.is_explicit:
            fraction = self.parameters.scheme.wave_speed_fraction
            return Split(scheme, symbols.domain, self._gradient_in_space, fraction)
        if self.parameters.convects:
            return scheme
        length = symbols.known(self.length)
        return Creeping(
            scheme, symbols.domain, length if self.parameters.finds_wave_speed else None
        )

    def _scheme_terms(self, s: Variables) -> Terms:
        discrete = self.discrete
        inside = dot(discrete.symbols.operand(self.velocity, View.RATE), s.v) + self.scheme.cell(s)
        return Terms(
            [
                discrete.term(inside, discrete.fluid_cells, discrete.cell_degree),
                discrete.term(self.scheme.facet(s), discrete.fluid_sides, discrete.facet_degree),
            ]
        )

    def _declare_variables(self) -> Variables:
        symbols, velocity, pressure = self.discrete.symbols, self.velocity, self.pressure
        operands = {
            ("u", "v"): (velocity, View.CELL),
            ("p", "q"): (pressure, View.CELL),
            ("u_F", "v_F"): (velocity, View.FACET),
            ("p_F", "q_F"): (pressure, View.FACET),
            ("Pu", "Pv"): (velocity, View.RECONSTRUCTION),
        }
        is_grouped, n = self.discrete.cells.is_grouped, symbols.normal
        return Variables(
            misfit=symbols.operand(pressure, View.MISFIT) if is_grouped else 0,
            h_T=ufl.CellDiameter(symbols.domain),
            **{name: symbols.operand(*operand) for (name, _), operand in operands.items()},
            **{name: symbols.operand(*operand, True) for (_, name), operand in operands.items()},
            n=ufl.as_vector([*n, 0]) if len(n) < velocity.shape[0] else n,
            frame=self.frames and self.frames.velocity,
            h=symbols.penalty_length,
            h_F=symbols.facet_diameter,
            nu=symbols.known(self.parameters.nu),
            a=symbols.known(self.parameters.wave_speed),
            softening=symbols.known(self.parameters.softening),
        )
