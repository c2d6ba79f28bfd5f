"""The UFL terminals that forms are written in, and what each stands for."""

from functools import cache
from typing import Any, NamedTuple, NoReturn, Protocol

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, GeometricQuantity
from ufl.corealg.traversal import unique_pre_traversal

from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .pointwise import Role
from .regions import Region


class Operand(NamedTuple):
    """A view of a field, as an unknown or as a test function."""

    field: Field
    view: View
    is_test: bool = False


class Known(Protocol):
    """A known function of space and time."""

    shape: tuple[int, ...]

    def evaluate(self, region: Region) -> NDArray:
        """Its present values, of shape ``(*shape, entities, points)``. Collective."""


class _Unknown(ufl.Coefficient):
    """An operand. It has values only in the cell loop, and says so if DOLFINx asks for them."""

    @property
    def _cpp_object(self) -> NoReturn:
        raise TypeError(
            "DOLFINx cannot evaluate a flow's derived operators, such as flow.gradient(u). "
            "Use flow.evaluate(expression) or flow.integrate(form)."
        )


@cache
def _element(cell: str, shape: tuple[int, ...]) -> Any:
    # Only the shape matters, and a degree above zero, for UFL drops gradients of constants.
    return basix.ufl.element("DG", cell, 1, shape=shape or None)


class Symbols:
    """Creates terminals and remembers their meaning.

    Attributes:
        meanings: For each terminal an ``Operand``, a ``Known`` or a ``fem.Constant``.
        aliases: Functions that stand for an expression in the unknowns.
        scaled: Those of them that are an operand in other units, with its terminal and the factor.
    """

    def __init__(self, mesh: Mesh) -> None:
        """Start with the normal, the facet diameter h_F and the length h of viscous penalties."""
        self.mesh, self.domain = mesh, mesh.ufl_domain()
        self.meanings: dict[Expr, Any] = {}
        self.aliases: dict[Expr, Expr] = {}
        self.scaled: dict[Expr, tuple[Expr, float]] = {}
        self._operands: dict[Operand, Expr] = {}
        self._spaces: dict[tuple[int, ...], ufl.FunctionSpace] = {}
        self.normal = ufl.FacetNormal(mesh)
        self.facet_diameter = ufl.Coefficient(self._space(()))
        self.penalty_length = ufl.Coefficient(self._space(()))

    def _space(self, shape: tuple[int, ...]) -> ufl.FunctionSpace:
        if shape not in self._spaces:
            element = _element(self.mesh.topology.cell_name(), shape)
            self._spaces[shape] = ufl.FunctionSpace(self.domain, element)
        return self._spaces[shape]

    def operand(self, field: Field, view: View, is_test: bool = False) -> Expr:
        """The terminal for a view of a field."""
        operand = Operand(field, view, is_test)
        if operand not in self._operands:
            gradient = (self.mesh.geometry.dim,) if view is View.GRADIENT else ()
            self._operands[operand] = self.declare(operand, self._space(field.shape + gradient))
        return self._operands[operand]

    def declare(self, operand: Operand, space: ufl.FunctionSpace) -> Expr:
        """A further terminal for an operand, in a given space."""
        part = operand.field.number * len(View) + list(View).index(operand.view)
        terminal = ufl.Argument(space, 0, part) if operand.is_test else _Unknown(space)
        self.meanings[terminal] = operand
        return terminal

    def name(self, function: fem.Function, field: Field, view: View, unit: float) -> None:
        """Let a function stand for a view of a field, times a unit."""
        if unit == 1:
            self.meanings[function] = Operand(field, view)
        else:
            self.scaled[function] = self.operand(field, view), unit
            self.aliases[function] = unit * self.operand(field, view)

    def adopt(self, other: "Symbols", fields: list[Field]) -> None:
        """Let the terminals of the same equations at another degree stand for some fields."""
        for terminal, meaning in other.meanings.items():
            if not isinstance(meaning, Operand):
                self.meanings[terminal] = meaning
            elif meaning.field.number < len(fields):
                self.meanings[terminal] = meaning._replace(field=fields[meaning.field.number])
        self.aliases |= other.aliases
        self.scaled |= other.scaled

    def operand_of(self, terminal: Any) -> Operand | None:
        """The operand that a terminal stands for, if any."""
        meaning = self.meanings.get(terminal) if isinstance(terminal, Expr) else None
        return meaning if isinstance(meaning, Operand) else None

    def resolved(self, expression: Expr) -> Expr:
        """An expression with the unknowns in place of aliases, and of components from ``sub``."""
        live = [f for f in (*self.meanings, *self.aliases) if isinstance(f, fem.Function)]
        found = {}
        for function in extract_coefficients(expression):
            if isinstance(function, fem.Function) and function not in self.meanings:
                for whole in (f for f in live if f.x._cpp_object is function.x._cpp_object):
                    meaning = self.aliases.get(whole, whole)
                    component = tuple(function.function_space.component())
                    found[function] = meaning[component] if component else meaning
        return ufl.replace(expression, found) if found else expression

    def frozen(self, expression: Expr) -> Expr:
        """An expression with the present values of the unknowns in their place."""
        copies = {
            f: f.collapse() if f.function_space.component() else f.copy()
            for f in extract_coefficients(expression)
            if isinstance(f, fem.Function) and (f in self.meanings or self.resolved(f) is not f)
        }
        return ufl.replace(expression, copies) if copies else expression

    def known(self, value: Known | fem.Constant) -> Expr:
        """A terminal for a value. Forms that differ only in such values share their kernels."""
        shape = value.ufl_shape if isinstance(value, fem.Constant) else value.shape
        terminal = ufl.Coefficient(self._space(shape))
        self.meanings[terminal] = value
        return terminal

    def is_length(self, terminal: Expr) -> bool:
        """Whether a terminal is h_F or h."""
        return terminal is self.facet_diameter or terminal is self.penalty_length

    def roles(self, expression: Expr) -> set[Role]:
        """Those of the functions in an expression."""
        nodes = unique_pre_traversal(expression)
        return {self.role(node) for node in nodes if isinstance(node, ufl.classes.FormArgument)}

    def role(self, terminal: Expr) -> Role:
        """What a terminal is to a kernel. Refuses those that have no meaning on this mesh."""
        meaning = self.meanings.get(terminal, terminal)
        if isinstance(meaning, Operand):
            return Role.TEST if meaning.is_test else Role.TRIAL
        if isinstance(meaning, fem.Constant):
            return Role.CONSTANT
        if terminal in self.meanings or self.is_length(terminal):
            return Role.DATUM
        if isinstance(terminal, ufl.Argument):
            raise ValueError(
                "The form has a test or trial function that is not this flow's. Write it with "
                "flow.unknowns and flow.tests; the Jacobian is derived for you."
            )
        if not isinstance(terminal, fem.Function | GeometricQuantity):
            raise TypeError(f"{terminal!r} has no value. Use fem.Constant or fem.Function.")
        if ufl.domain.extract_unique_domain(terminal) is not self.domain:
            raise ValueError(
                f"{terminal} ({type(terminal).__name__}) lives on another mesh than the flow. "
                "Define it on the flow's mesh, or interpolate it there."
            )
        return Role.DATUM
