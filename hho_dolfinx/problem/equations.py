"""The discrete Navier-Stokes equations: a scheme's integrands, put on their parts of the mesh."""

from collections.abc import Callable
from dataclasses import replace

import ufl
from ufl import dot
from ufl.classes import Expr

from ..assembly.jit import Compiler
from ..assembly.terms import Diffusion
from ..assembly.values import Value
from ..conditions import Neumann, Slip, ValueLike
from ..schemes import Scheme, Variables
from ..schemes.common import dirichlet_flux
from ..spaces.cells import Cells
from ..spaces.hybrid import View
from ..spaces.layout import Layout
from .boundary import Boundary
from .closure import Closure
from .discretisation import Discretisation, Terms
from .imposed import IMPOSED, Imposed, slip_constraints
from .parameters import Parameters, number
from .parts import Parts


class Equations:
    """The equations of one flow.

    Attributes:
        discrete: Their fields and terms.
        velocity, pressure: The two fields.
        variables: The symbols that schemes are written in.
        imposed: The boundary conditions, but for the periodic ones.
        body_force: f, if there is one.
        checks: Run whenever the data are read, to raise if they have become unsound.
    """

    def __init__(
        self, parts: Parts, boundary: Boundary, parameters: Parameters, compiler: Compiler
    ) -> None:
        """Create the fields. Call ``build`` next. Collective."""
        self.parts, self.boundary, self.parameters = parts, boundary, parameters
        self.scheme: Scheme = parameters.scheme
        tiles, degrees = parts.tiles, parameters.degrees
        parts.check_cover(boundary.masks(), "the flow")
        marked_degree = degrees.neumann_velocity if boundary.of(Neumann) else None
        # A normal velocity that is continuous at every point needs simplices.
        is_split = degrees.facet_pressure > degrees.pressure
        cells = Cells(tiles, may_group=False) if is_split else parts.cells
        marked = boundary.sides(Neumann) & (marked_degree is not None)
        self.discrete = discrete = Discretisation(
            cells, marked, boundary.periodic, parameters, compiler
        )
        # Warped faces need tensor polynomials. Only a stabilised pressure can afford them.
        spaces = (
            discrete.space(degrees.velocity, degrees.facet_velocity, marked_degree, tiles.warped),
            discrete.space(
                degrees.pressure,
                degrees.facet_pressure,
                None,
                tiles.warped and degrees.pressure == degrees.velocity,
            ),
        )
        self.velocity = discrete.next_field("velocity", (cells.dim,), spaces[0], evolves=True)
        discrete.add_field(self.velocity)
        self.pressure = discrete.next_field("pressure", (), spaces[1], evolves=False)
        discrete.add_field(self.pressure)
        self.variables = self._declare_variables()
        self.checks: list[Callable[[], object]] = [parameters.check]
        self.imposed: list[Imposed] = []
        self.body_force: Value | None = None
        self._contributions: list[Callable[[Variables], Terms]] = []

    @property
    def layout(self) -> Layout:
        """The layout of the state."""
        return self.discrete.layout

    def build(self, body_force: ValueLike | None) -> None:
        """Compile the terms, and check their data. Collective."""
        discrete = self.discrete
        discrete.diffusions.append(Diffusion(self.velocity, self.parameters.nu))
        self.contribute(self._scheme_terms)
        if body_force is not None:
            self.body_force = discrete.value(body_force, self.velocity.shape, "body_force")
            load = -dot(discrete.symbols.known(self.body_force), self.variables.v)
            discrete.add_terms(
                Terms([discrete.term(load, discrete.all_cells, discrete.data_degree)])
            )
        for condition, sides in self.boundary.of(*IMPOSED):
            kind = next(kind for base, kind in IMPOSED.items() if isinstance(condition, base))
            self.imposed.append(kind(self, condition, sides))
            self.contribute(self.imposed[-1].terms)
        self._constrain()

    def move_onto(self, cells: Cells) -> None:
        """Take another grouping of the same tiles. Collective."""
        self.discrete.move_onto(cells)
        for imposed in self.imposed:
            imposed.locate()
        mass_terms = self.closure.mass_terms
        self._constrain()
        self.closure.review(mass_terms)

    def _constrain(self) -> None:
        discrete = self.discrete
        if self.boundary.of(Slip):
            region = discrete.regions(self.boundary.sides(Slip), discrete.facet_degree)
            discrete.constraints = slip_constraints(self.velocity, region)
        open_sides = [each.sides for each in self.imposed if each.is_open]
        self.closure = Closure(discrete, self.pressure, sum(open_sides, discrete.no_sides))

    def contribute(self, make: Callable[[Variables], Terms], made: Terms | None = None) -> None:
        """Add terms that hold the scheme's fluxes, and so change with an added stress."""
        self.discrete.add_terms(made or make(self.variables), key=len(self._contributions))
        self._contributions.append(make)

    def add_stress(self, stress: Expr, viscosity: Expr, degree: int) -> None:
        """Add −div(stress), discretised like the viscous term. Collective."""
        discrete, operand = self.discrete, self.discrete.symbols.operand
        if isinstance(viscosity, ufl.classes.ScalarValue):
            number(float(viscosity), "viscosity", 0)
        s = replace(self.variables, added_nu=self.variables.added_nu + viscosity)
        test_gradient = operand(self.velocity, View.GRADIENT, is_test=True)
        defect, test_defect = (operand(self.velocity, View.DEFECT, t) for t in (False, True))
        penalty = dirichlet_flux(0 * s.u, viscosity, defect, test_defect, s.h)
        terms = Terms(
            [
                discrete.term(ufl.inner(stress, test_gradient), discrete.all_cells, degree),
                discrete.term(penalty, discrete.all_sides, degree),
            ]
        )
        for imposed in self.imposed:
            terms += imposed.stress_terms(s, stress, viscosity, test_gradient)
        renewed = [make(s) for make in self._contributions]

        self.variables = s
        discrete.add_terms(terms)
        for key, each in enumerate(renewed):
            discrete.add_terms(each, key)

    def _scheme_terms(self, s: Variables) -> Terms:
        discrete = self.discrete
        inside = dot(discrete.symbols.operand(self.velocity, View.RATE), s.v) + self.scheme.cell(s)
        return Terms(
            [
                discrete.term(inside, discrete.all_cells, discrete.cell_degree),
                discrete.term(self.scheme.facet(s), discrete.all_sides, discrete.facet_degree),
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
        is_grouped = self.discrete.cells.is_grouped
        return Variables(
            misfit=symbols.operand(pressure, View.MISFIT) if is_grouped else 0,
            h_T=ufl.CellDiameter(symbols.domain),
            **{name: symbols.operand(*operand) for (name, _), operand in operands.items()},
            **{name: symbols.operand(*operand, True) for (_, name), operand in operands.items()},
            n=symbols.normal,
            h=symbols.facet_diameter,
            nu=symbols.known(self.parameters.nu),
            a=symbols.known(self.parameters.wave_speed),
            softening=symbols.known(self.parameters.softening),
        )
