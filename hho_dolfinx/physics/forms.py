"""Users' UFL forms, checked and translated into terms."""

import ufl
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray
from ufl.classes import CellAvg, Expr, FacetAvg, Restricted
from ufl.corealg.traversal import unique_pre_traversal

from ..assembly.pointwise import Role
from ..assembly.terms import Term
from ..spaces.hybrid import View
from .boundary.conditions import Periodic
from .discretisation import Terms
from .equations import Equations
from .measures import Entities, Measure

_COUPLING = (
    "couples two cells, so the cell unknowns could not be condensed. Couple them through the "
    "facet unknowns: write jump(u)·jump(v)*dS as (u - u_facet)·(v - v_facet)*flow.ds_cell."
)


class Forms:
    """Makes terms of forms.

    Attributes:
        dx, ds, ds_cell: The flow's measures.
    """

    def __init__(self, equations: Equations) -> None:
        """Create the measures."""
        self._equations, self._discrete = equations, equations.discrete
        parts, domain = equations.parts, self._discrete.symbols.domain
        self.dx = Measure("dx", domain, subdomain_data=Entities(parts.subdomain))
        self.ds = Measure("ds", domain, subdomain_data=Entities(parts.boundary))
        every_side = self.ds.subdomain_data().add(self._discrete.all_sides)
        self.ds_cell = self.ds(every_side)

    def add(self, form: ufl.Form) -> None:
        """Add a form to the residual, wholly or not at all. Collective."""
        interior: list[Term] = []
        boundary: list[Term] = []
        for integrand, mask, degree in self._integrals(form):
            if Role.TEST not in self._discrete.symbols.roles(integrand):
                raise ValueError(
                    "A term of the form has no test function. Multiply it by one of flow.tests."
                )
            if degree is None:
                term = self._discrete.added_term(integrand, mask)
            else:
                term = self._discrete.term(integrand, mask, degree)
            on_boundary = mask.ndim == 2 and mask is not self._discrete.all_sides
            (boundary if on_boundary else interior).append(term)
        self._discrete.add_terms(Terms(interior, boundary))
        self._equations.components.review(interior + boundary)

    def functional(self, form: ufl.Form) -> list[Term]:
        """Terms whose residual, for the constant test function of each cell, sums to the form."""
        terms = []
        for integrand, mask, degree in self._integrals(form):
            if Role.TEST in self._discrete.symbols.roles(integrand):
                raise ValueError("A form with a test function has no single value.")
            degree = self._discrete.nonlinear_degree + 2 if degree is None else degree
            terms.append(self._discrete.term(integrand * self._equations.variables.q, mask, degree))
        return terms

    def view(self, function: Expr, view: View) -> Expr:
        """Another view of the field behind a cell unknown or test function."""
        symbols = self._discrete.symbols
        if isinstance(function, Expr) and function in symbols.scaled:
            terminal, unit = symbols.scaled[function]
            return unit * self.view(terminal, view)
        operand = symbols.operand_of(function)
        if (
            operand is None
            or operand.view is not View.CELL
            or (view is View.RATE and operand.is_test)
        ):
            allowed = "a cell unknown" if view is View.RATE else "a cell unknown or test function"
            raise ValueError(f"Only {allowed} of this flow has a {view.value}.")
        space = operand.field.space
        if view is not View.RATE and space.cell_degree < space.facet_degree:
            raise ValueError(f"In this scheme the {operand.field.name} has no {view.value}.")
        if view is View.GRADIENT:
            return self._equations.gradient(operand.field, operand.is_test)
        return symbols.operand(operand.field, view, operand.is_test)

    def local(self, expression: Expr | float) -> Expr:
        """An expression in the unknowns, checked to stay within one cell."""
        expression = ufl.as_ufl(expression)
        for node in unique_pre_traversal(expression):
            if isinstance(node, Restricted):
                raise ValueError(f"A restriction, jump or avg {_COUPLING}")
            if isinstance(node, CellAvg | FacetAvg):
                raise ValueError("cell_avg and facet_avg are not supported in a flow's forms.")
        return self._discrete.symbols.resolved(expression)

    def field(self, given: object, name: str) -> Expr:
        """A user's field, checked. A sequence of expressions is a vector."""
        try:
            expression = (
                ufl.as_tensor(given) if isinstance(given, tuple | list) else ufl.as_ufl(given)
            )
        except (ValueError, TypeError):
            expression = None
        if not isinstance(expression, Expr) or expression.ufl_free_indices:
            raise TypeError(
                f"The field {name!r} must be a fem.Function or a UFL expression, not {given!r:.60}."
            )
        return self.local(expression)

    def _integrals(self, form: ufl.Form) -> list[tuple[Expr, NDArray, int | None]]:
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"Expected a UFL form, not {type(form).__name__}. "
                "Multiply the integrand by flow.dx, flow.ds(where) or flow.ds_cell."
            )
        integrals = []
        for integral in form.integrals():
            mask, metadata = self._mask(integral), dict(integral.metadata())
            degree = metadata.pop("quadrature_degree", None)
            if metadata:
                raise ValueError(f"Only quadrature_degree can be set, not {sorted(metadata)}.")
            integrals.append((self.local(integral.integrand()), mask, degree))
        return integrals

    def _mask(self, integral: ufl.Integral) -> NDArray:
        kind, part, data = (
            integral.integral_type(),
            integral.subdomain_id(),
            integral.subdomain_data(),
        )
        parts = self._equations.parts
        if kind.startswith("interior_facet"):
            raise ValueError(f"An integral over dS {_COUPLING}")
        if integral.ufl_domain() is not self._discrete.symbols.domain:
            raise ValueError("The form is on another mesh. Use flow.dx, flow.ds or flow.ds_cell.")
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(f"{kind} integrals are not supported. Use flow.dx, ds or ds_cell.")
        if part == "everywhere":
            real_boundary = parts.tiles.exterior & ~self._equations.boundary.sides(Periodic)
            return self._discrete.all_cells if kind == "cell" else real_boundary
        if kind != "cell" and part == self.ds_cell.subdomain_id():  # maybe another flow's
            return self._discrete.all_sides
        if isinstance(data, Entities):
            return data.masks[part]
        if not isinstance(data, MeshTags | None):
            raise TypeError("subdomain_data must be MeshTags.")
        return (parts.subdomain if kind == "cell" else parts.boundary)(part, data)
