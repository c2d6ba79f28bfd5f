"""Fields and terms on a mesh, whatever their physics."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.assembler import Assembler
from ..assembly.pointwise import Role
from ..assembly.regions import Region, Regions
from ..assembly.symbols import Symbols
from ..assembly.terms import Constraints, Diffusion, Term
from ..assembly.values import Foreign, Value
from ..common.compiler import Compiler
from ..common.ragged import distinct, multiply
from ..mesh.cells import Cells
from ..mesh.numbering import FacetNumbering
from ..spaces.basis import CellBasis
from ..spaces.compression import compressed_size
from ..spaces.dofmap import DofMap, Field
from ..spaces.hybrid import HybridSpace, View
from ..spaces.shapes import Shapes
from ..spaces.thin_cells import ThinCells
from .boundary.conditions import ValueLike
from .global_unknowns import GlobalUnknowns
from .parameters import Parameters


@dataclass(frozen=True)
class Terms:
    """Some terms of the residual.

    ``boundary`` terms say what the surroundings do to the fluid. They balance the others in the
    equations of boundary facets, so those others give the forces and fluxes.
    """

    interior: Sequence[Term] = ()
    boundary: Sequence[Term] = ()

    def __add__(self, other: "Terms") -> "Terms":
        """Both together."""
        return Terms([*self.interior, *other.interior], [*self.boundary, *other.boundary])

    @property
    def all(self) -> list[Term]:
        """Those of both kinds."""
        return [*self.interior, *self.boundary]


class Discretisation:
    """The growing list of fields and terms.

    Attributes:
        global_unknowns: Those that belong to no cell. They are complete before ``dofmap`` is used.
        all_cells, all_sides: Masks of everything.
        fluid_cells, fluid_sides: The same without solids.
        cell_degree, facet_degree: Quadrature degrees that are exact for cubic terms.
        nonlinear_degree: A degree for added terms that hold the unknowns.
        data_degree: A degree for terms that hold smooth data. Pressure robustness and the
            compatibility of boundary values rest on its accuracy.
    """

    def __init__(
        self,
        cells: Cells,
        enriched: NDArray,
        periodic: list[tuple[NDArray, NDArray]],
        parameters: Parameters,
        compiler: Compiler,
    ) -> None:
        """Start empty. ``enriched`` facets may have a higher degree. Collective."""
        self.tiles, self.compiler, self.time = cells.tiles, compiler, parameters.time
        self._enriched, self._periodic, degrees = enriched, periodic, parameters.degrees
        self._basis_degree = max(degrees.facet_velocity, degrees.pressure) + 1
        self._adapts_to_thin_cells = parameters.scheme._adapts_to_thin_cells
        self.symbols = Symbols(self.tiles.mesh)
        self.all_cells = np.ones(self.tiles.count, dtype=bool)
        self.all_sides, self.no_sides = np.zeros((2, *self.tiles.facets.shape), dtype=bool)
        self.fluid_cells, self.fluid_sides = ~self.tiles.solid, self.no_sides.copy()
        top = max(degree or 0 for degree in degrees)
        self.cell_degree, self.facet_degree = max(3 * top - 1, 2 * top), max(3 * top, 2)
        self.nonlinear_degree = max(self.facet_degree, 2 * self._basis_degree + 2)
        self.data_degree = max(3 * top + 2, top + (12 if cells.dim == 2 else 8))
        self.fields: list[Field] = []
        self.diffusions: list[Diffusion] = []
        self.constraints: Constraints | None = None
        self.global_unknowns = GlobalUnknowns(lambda: self.dofmap, compiler)
        self._numbers: DofMap | None = None
        self._groups: dict[Hashable, Terms] = {}
        self.move_onto(cells)

    def move_onto(self, cells: Cells) -> None:
        """Take a grouping of the tiles, with the fields and terms that there are. Collective."""
        self.cells, self.numbering = cells, FacetNumbering(cells, self._periodic)
        self.all_sides[:] = cells.side_of >= 0  # in place, for terms and measures hold it
        self.fluid_sides[:] = self.all_sides & self.fluid_cells[:, None]
        self.measure()

    def measure(self, side_shares: NDArray | None = None) -> None:
        """Make the bases and the tables for the present geometry of the cells. Collective."""
        cells = self.cells
        thin = ThinCells(cells, self.numbering, side_shares) if self._adapts_to_thin_cells else None
        self.shapes = Shapes(cells, cells.sides_in(self._enriched), thin)
        self.basis, self.regions = CellBasis(self.shapes, self._basis_degree), Regions(self.shapes)
        self._spaces: dict[tuple, HybridSpace] = {}
        offset = 0
        for field in self.fields:
            field.space, field.offset = self.space(*field.space.definition), offset
            offset = field.end
        for term in [
            *self.terms.all,
            *(t for part in self.global_unknowns.parts for t in part.functionals),
        ]:
            term.bind(self.regions(term.region.mask, term.region.degree))
        self._forget("dofmap", "assembler")

    def space(
        self, cell_degree: int, facet_degree: int, enriched_degree: int | None, tensor: bool
    ) -> HybridSpace:
        """A hybrid space. Fields with equal degrees share it, and with it their operators."""
        key = (cell_degree, facet_degree, enriched_degree, tensor)
        if key not in self._spaces:
            self._spaces[key] = HybridSpace(self.basis, *key)
        return self._spaces[key]

    def next_field(
        self, name: str, shape: tuple[int, ...], space: HybridSpace, evolves: bool
    ) -> Field:
        """A field that ``add_field`` can take next."""
        offset = self.fields[-1].end if self.fields else 0
        return Field(name, shape, space, offset, evolves, number=len(self.fields))

    def add_field(self, field: Field) -> None:
        """Make a field part of the state."""
        self.fields = [*self.fields, field]
        self._forget("dofmap", "assembler")

    def extent(self, field: Field) -> tuple[NDArray, NDArray]:
        """The cells and the sides that a field lives on."""
        if field.enters_solids:
            return self.all_cells, self.all_sides
        return self.fluid_cells, self.fluid_sides

    def value(self, given: ValueLike, shape: tuple[int, ...], name: str, unit: float = 1) -> Value:
        """A user's value, divided by a unit."""
        return Value(given, shape, name, self.symbols, self.compiler, self.time, unit=unit)

    def known(self, given: ValueLike, shape: tuple[int, ...], name: str) -> Expr:
        """A terminal that stands for a user's value."""
        return self.symbols.known(self.value(given, shape, name))

    def term(self, integrand: Expr, mask: NDArray, degree: int) -> Term:
        """Compile an integral over some cells or sides, and check its data. Collective."""
        term = Term(integrand, self.regions(mask, degree), self.symbols, self.compiler)
        term.refresh()
        return term

    def added_term(self, integrand: Expr, mask: NDArray) -> Term:
        """The same, with the degree that suits what it holds. Collective."""
        has_unknowns = Role.TRIAL in self.symbols.roles(integrand)
        return self.term(
            integrand, mask, self.nonlinear_degree if has_unknowns else self.data_degree
        )

    def side_heights(self) -> NDArray:
        """The height of each cell over each of its sides."""
        is_simplex = self.cells.side_counts == self.cells.dim + 1
        return self.side_widths() * np.where(is_simplex, self.cells.dim, 1)[:, None]

    def side_widths(self) -> NDArray:
        """The volume of each cell over the area of each of its sides. Infinite for absent ones."""
        region, widths = self.regions(self.all_sides, self.facet_degree), self.cells.present * 0.0
        widths[region.wholes] = region.summed(region.weights.sum(axis=1))
        with np.errstate(divide="ignore"):
            return self.shapes.volumes[:, None] / widths

    def sum_over_facets(self, by_side: NDArray) -> NDArray:
        """For each side, the sum of some numbers over the sides of its facet. Collective."""
        numbers = Field("numbers", (), self.space(0, 0, None, False), 0, False, enters_solids=True)
        if self._numbers is None or self._numbers.shapes is not self.shapes:
            self._numbers = DofMap([numbers], self.numbering)
        return self._numbers.to_cells(self._numbers.summed(np.pad(by_side, [(0, 0), (1, 0)])))[
            :, 1:
        ]

    def table_bytes(self) -> float:
        """About the size of the tables and operators of the present fields, before they exist."""
        shapes, cells, velocity = self.shapes, self.cells, self.fields[0].space
        inside, on_side, for_data = (
            len(shapes.reference_rule(on_sides, degree)[1])
            for on_sides, degree in (
                (False, self.cell_degree),
                (True, self.facet_degree),
                (True, self.data_degree),
            )
        )
        geometry, tiles = 3 * cells.dim, distinct(shapes.twins)
        facets = (cells.side_of[tiles] >= 0).sum()
        points = len(tiles) * inside
        if cells.is_grouped:
            points = min(points, compressed_size(shapes, cells.of_tile, *[self.cell_degree] * 2))
        entries = points * ((1 + cells.dim) * velocity.cell_size + geometry)
        entries += facets * on_side * (velocity.cell_size + velocity.side_size + geometry)
        sizes = velocity.cell_size + shapes.side_counts * float(velocity.side_size)
        walls = min(self.tiles.exterior.sum(), facets) * for_data * (cells.dim + 1) * velocity.size
        return 8.0 * (entries + 2 * sizes @ sizes + walls)

    def add_terms(self, terms: Terms, key: Hashable | None = None) -> None:
        """Add terms to the residual. They replace any that were added under the same key."""
        self._groups[object() if key is None else key] = terms
        self._forget("assembler", "terms")

    def terms_of(self, key: Hashable) -> Terms:
        """Those that were added under a key."""
        return self._groups[key]

    def uses(self, constant: fem.Constant) -> bool:
        """Whether any term holds a constant."""
        return any(constant in term.constants for term in self.terms.all)

    @cached_property
    def terms(self) -> Terms:
        """All of them."""
        return sum(self._groups.values(), Terms())

    @cached_property
    def dofmap(self) -> DofMap:
        """The dofmap of all fields. Collective."""
        evolves = [flag for part in self.global_unknowns.parts for flag in part.evolves]
        return DofMap(self.fields, self.numbering, evolves)

    @cached_property
    def assembler(self) -> Assembler:
        """The assembler of all terms. Collective."""
        terms = self.terms.all
        return Assembler(self.dofmap, self.compiler, terms, self.diffusions, self.constraints)

    def projection(self, field: Field, given: ValueLike, name: str) -> NDArray:
        """Each cell's unknowns for the L² projection of a user's value. Collective."""
        value = given
        if not isinstance(given, Foreign):
            value = Value(given, field.shape, name, self.symbols, self.compiler, self.time, True)
        space = field.space
        local = np.zeros((self.cells.count, field.end))
        degree = 2 * max(space.cell_degree, space.side_degree) + 4
        for view, mask in zip((View.CELL, View.FACET), self.extent(field), strict=True):
            region = Region(self.shapes, mask, degree)
            values = value.evaluate(region).reshape(len(field.dofs), len(region), region.num_points)
            cells, sides = region.wholes
            dofs = field.side_dofs[sides] if region.on_sides else field.cell_dofs
            local[cells[:, None, None], dofs] = region.project(space, view, values.swapaxes(0, 1))
        return local[:, field.offset :]

    def with_mean_traces(self, x: NDArray, field: Field, sides: NDArray) -> NDArray:
        """A state whose unknowns on some sides are the mean of their cells' traces. Collective."""
        space, local = field.space, self.dofmap.to_cells(x)
        region = Region(self.shapes, sides, 2 * max(space.cell_degree, space.side_degree))
        table = space.table(View.CELL, region.rule.points)
        traces = multiply(table, region.rows, local[:, field.cell_dofs][region.cells])
        cells, own = region.wholes
        local[cells[:, None, None], field.side_dofs[own]] = region.project(
            space, View.FACET, traces
        )
        return self._with_globals(local, x)

    def replaced(self, x: NDArray, field: Field, own: NDArray) -> NDArray:
        """A state with other unknowns for one field. Collective."""
        local = self.dofmap.to_cells(x)
        local[:, field.offset : field.end] = own
        return self._with_globals(local, x)

    def _with_globals(self, local: NDArray, x: NDArray) -> NDArray:
        result = self.dofmap.averaged(local)
        result[self.dofmap.globals] = x[self.dofmap.globals]
        return result

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)
