"""Whether an integrand is a polynomial in each cell, and of which degree."""

from functools import cache
from math import inf

from dolfinx import fem
from ufl import classes as c
from ufl.classes import Expr

from .symbols import Operand, Symbols
from .values import Value

_CONSTANT = (c.ConstantValue, c.MultiIndex, c.Label, c.CellDiameter, c.CellVolume, fem.Constant)
_DERIVATIVES = (c.Grad, c.Div, c.NablaGrad, c.NablaDiv, c.Curl)
_PRODUCTS = (c.Product, c.Inner, c.Dot, c.Outer, c.Cross)
_LINEAR = (
    *(c.Sum, c.IndexSum, c.Indexed, c.ListTensor, c.ComponentTensor, c.Variable, c.Conj),
    *(c.Transposed, c.Trace, c.Sym, c.Skew, c.Deviatoric),
)


def polynomial_degree(integrand: Expr, symbols: Symbols) -> float:
    """A bound on the degree, where UFL only estimates. It is infinite for all that may be none.

    That includes functions and callables, which may jump between the tiles of a cell.
    """

    @cache
    def degree(node: Expr) -> float:
        if isinstance(node, c.Terminal):
            meaning = symbols.meanings.get(node, node)
            if isinstance(meaning, Operand):
                return meaning.field.space.degree(meaning.view)
            if isinstance(meaning, Value) and meaning.expression is not None:
                return degree(meaning.expression)
            if isinstance(meaning, _CONSTANT) or (isinstance(meaning, Value) and meaning.is_fixed):
                return 0
            return 1 if isinstance(meaning, c.SpatialCoordinate) else inf
        degrees = [degree(operand) for operand in node.ufl_operands]
        if isinstance(node, _LINEAR) or not any(degrees):
            return max(degrees)
        if isinstance(node, _DERIVATIVES):
            return degrees[0] - 1
        if isinstance(node, _PRODUCTS):
            return sum(degrees)
        if isinstance(node, c.Division) and not degrees[1]:
            return degrees[0]
        if isinstance(node, c.Power) and isinstance(power := node.ufl_operands[1], c.IntValue):
            return degrees[0] * int(power) if int(power) > 0 else inf
        return inf

    return degree(integrand)
