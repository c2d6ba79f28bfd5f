"""The values of a kernel's known inputs at the points of a region."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import GeometricFacetQuantity

from ..common import native
from ..common.collective import total
from ..common.compiler import Compiler
from ..common.native import padded
from ..common.ragged import multiply
from ..mesh.tiles import diameter
from ..spaces.hybrid import View
from .jit import Expression
from .pointwise import Kernel, Role, Slot
from .regions import Region
from .symbols import Operand, Symbols

type States = Callable[[Operand], NDArray]
"""Gives the local vectors of all cells that an operand reads."""


class KernelData:
    """The constants and the pointwise data of one kernel on one region.

    Attributes:
        arrays: The padded values of each datum, for each row if ``by_row`` or else each entity.
        constants: The value of each constant.
    """

    def __init__(
        self,
        kernel: Kernel,
        region: Region,
        symbols: Symbols,
        compiler: Compiler,
        states: States | None = None,
    ) -> None:
        """Evaluate the geometry now, and the rest at each ``refresh``. Collective.

        With ``states`` it has all inputs of the kernel, the unknowns and test functions too.
        """
        self._region, self._symbols, self._states = region, symbols, states
        self._constant_slots = kernel.slots[Role.CONSTANT]
        self.constants = np.zeros(len(self._constant_slots))
        self._constant_views = [
            (symbols.meanings.get(terminal, terminal).value, component)
            for terminal, component, _ in self._constant_slots
        ]
        self.arrays: list[NDArray] = []
        self.by_row: list[bool] = []
        self._sources: dict[tuple, Callable[[], NDArray]] = {}
        self._copies: list[tuple[NDArray, tuple, tuple]] = []
        for slot in kernel.slots[Role.TRIAL] * (states is not None) + kernel.slots[Role.DATUM]:
            values = self._geometry_by_row(slot)
            self.by_row.append(values is not None)
            rows = len(region if values is None else values)
            self.arrays.append(np.zeros((rows, padded(region.num_points))))
            target = self.arrays[-1][:, : region.num_points]
            if values is not None:
                target[:] = values
                continue
            key = (slot.terminal, len(slot.derivative))
            if key not in self._sources:
                self._sources[key] = self._source(slot, compiler)
            self._copies.append((target, key, slot.component + slot.derivative))

    def refresh(self) -> None:
        """Read the present values of constants, functions and callables. Collective."""
        self.constants[:] = [view[component] for view, component in self._constant_views]
        if not self._sources:
            return
        values = {key: source() for key, source in self._sources.items()}
        for target, key, index in self._copies:
            target[:] = values[key][index]
        if fixed := [key for key in values if self._is_fixed(key[0])]:
            self._sources = {
                key: source for key, source in self._sources.items() if key not in fixed
            }
            self._copies = [copy for copy in self._copies if copy[1] not in fixed]

    def run(self, function: Any, shape: tuple[int, ...]) -> NDArray:
        """Refresh, and give the outputs of one of the kernel's functions at all points."""
        self.refresh()
        region, pairs = self._region, zip(self.arrays, self.by_row, strict=True)
        inputs = [
            native.pointer(array[region.rows] if shared else array) for array, shared in pairs
        ]
        ones = np.ones((len(region), padded(region.num_points)))
        out = np.zeros((*shape, *ones.shape))
        function(ones.size, inputs, *map(native.pointer, (self.constants, ones, out)))
        return out[..., : region.num_points]

    def refuse_nan(self) -> None:
        """Raise on all ranks if a constant or a function that was read is NaN. Collective."""
        constants = zip(self._constant_slots, self.constants.tolist(), strict=True)
        spoilt = [slot.terminal for slot, value in constants if math.isnan(value)]
        functions = [(a, key[0]) for a, key, _ in self._copies if isinstance(key[0], fem.Function)]
        if functions:
            flags = total(self._region.shapes.cells.comm, [np.isnan(a).any() for a, _ in functions])
            spoilt += [f for (_, f), flag in zip(functions, flags, strict=True) if flag]
        if spoilt:
            raise ValueError(f"The {type(spoilt[0]).__name__} {spoilt[0]} in a form holds NaN.")

    def _is_fixed(self, terminal: Any) -> bool:
        meaning = self._symbols.meanings.get(terminal)
        return isinstance(terminal, ufl.SpatialCoordinate) or getattr(meaning, "is_fixed", False)

    def _geometry_by_row(self, slot: Slot) -> NDArray | None:
        terminal, region = slot.terminal, self._region
        rule, shapes = region.rule, region.shapes
        is_size = self._symbols.is_length(terminal)
        examples = shapes.examples[rule.points.shapes]
        if isinstance(terminal, ufl.CellDiameter):
            return shapes.cells.diameter[examples, None]
        if isinstance(terminal, ufl.CellVolume):
            return shapes.cells.volumes[examples, None]
        if not (is_size or isinstance(terminal, GeometricFacetQuantity)):
            return None
        name = "The facet diameter" if is_size else type(terminal).__name__
        if not self._region.on_sides:
            raise ValueError(f"{name} has no value inside a cell. Use flow.ds or flow.ds_cell.")
        if not slot.derivative:
            if terminal is self._symbols.penalty_length:
                return shapes.penalty_lengths[examples, rule.points.sides, None]
            if is_size:
                return shapes.cells.side_diameters[examples, rule.points.sides, None]
            if isinstance(terminal, ufl.FacetNormal):
                return rule.normals[..., slot.component[0]]
            if isinstance(terminal, ufl.FacetArea):
                return region.completed(rule.weights.sum(axis=1))[:, None]
            if isinstance(terminal, ufl.MinFacetEdgeLength | ufl.MaxFacetEdgeLength):
                corners = shapes.tiles.side_corners[region.tiles, region.facets][region.examples]
                edges = diameter(corners[:, basix.topology(shapes.tiles.facet_type)[1]])
                pick = np.min if isinstance(terminal, ufl.MinFacetEdgeLength) else np.max
                return pick(edges, axis=1)[:, None]
        raise ValueError(f"{name}{' derivatives' * bool(slot.derivative)} cannot be evaluated.")

    def _source(self, slot: Slot, compiler: Compiler) -> Callable[[], NDArray]:
        terminal, region = slot.terminal, self._region
        if isinstance(terminal, ufl.SpatialCoordinate):
            return lambda: region.x
        meaning = self._symbols.meanings.get(terminal, terminal)
        if isinstance(meaning, fem.Constant):
            return lambda: meaning.value
        if isinstance(meaning, Operand):
            assert self._states is not None
            return partial(_sampled_operand, meaning, len(slot.derivative), region, self._states)
        if terminal in self._symbols.meanings:
            if slot.derivative:
                raise ValueError("Boundary values and sources cannot be differentiated in a form.")
            return partial(self._symbols.meanings[terminal].evaluate, region)
        for _ in slot.derivative:
            terminal = ufl.grad(terminal)
        return _sampled_by_dolfinx(terminal, region, compiler)


def _sampled_operand(operand: Operand, order: int, region: Region, states: States) -> NDArray:
    (field, view, _), dim = operand, region.shapes.cells.dim
    first, shift, width = field.space.support(view)
    dofs = field.dofs[:, :width] + (first + shift * region.sides)[:, None, None]
    own = states(operand)[region.cells[:, None, None], dofs]
    axes = (dim,) * (order + (view is View.GRADIENT))
    values = np.zeros((len(field.dofs), *axes, len(region), region.num_points))
    for index in np.ndindex(*axes):
        direction, derivative = (index[0], index[1:]) if view is View.GRADIENT else (0, index)
        table = region.table(field.space, view, tuple(sorted(derivative)), direction)[..., :width]
        values[:, *index] = multiply(table, region.rows, own).swapaxes(0, 1)
    return values if field.shape else values[0]


def _sampled_by_dolfinx(operand: Any, region: Region, compiler: Compiler) -> Callable[[], NDArray]:
    tiles = region.shapes.tiles
    points = region.reference_points
    if isinstance(operand, fem.Function) and operand.ufl_element().is_quadrature:
        own = operand.function_space.element.interpolation_points
        if own.size != points.size or not np.allclose(own.ravel(), points.ravel()):
            raise ValueError(
                f"{operand} is in a quadrature space, whose points are not those of this measure. "
                "Interpolate it into a DG space, or write its expression into the form."
            )
    expression = Expression(compiler, operand, points.reshape(-1, tiles.dim))
    distinct, inverse = np.unique(region.tiles, return_inverse=True)

    def sample() -> NDArray:
        values = expression.eval(tiles.mesh, distinct.astype(np.int32))
        values = values.reshape(len(distinct), *points.shape[:2], *operand.ufl_shape)
        return np.moveaxis(values[inverse, region.facets], (0, 1), (-2, -1))

    return sample


def evaluator(
    expression: Any, region: Region, symbols: Symbols, compiler: Compiler
) -> Callable[[], NDArray]:
    """A function that gives a UFL expression's values, as ``(*shape, entities, points)``."""
    kernel = Kernel(compiler, expression, symbols.role, tested=False)
    if kernel.slots[Role.TRIAL] or kernel.slots[Role.TEST]:
        raise ValueError(
            "it depends on the flow's own unknowns. Add such a term with flow.add_residual."
        )
    data = KernelData(kernel, region, symbols, compiler)

    def evaluate() -> NDArray:
        return data.run(kernel.library.residual, expression.ufl_shape)

    return evaluate
