"""Derivatives of integrals by the constants and functions in them, with the state held fixed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from ufl.classes import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...assembly.data import KernelData, States
from ...assembly.jit import Expression
from ...assembly.pointwise import Kernel, Role, Slot
from ...assembly.regions import Region
from ...assembly.symbols import Operand
from ...assembly.values import Value
from ...common.collective import total
from ...common.ragged import chunks
from ...physics.discretisation import Discretisation

type Control = fem.Constant | fem.Function


class Controls:
    """Sums up a derivative by each of some controls. All methods are collective.

    Attributes:
        reached: The controls that anything has depended on.
    """

    def __init__(self, discrete: Discretisation, controls: Sequence[Any]) -> None:
        """Start from zero, or refuse what is no control."""
        self._discrete, self._symbols = discrete, discrete.symbols
        for control in controls:
            if not isinstance(control, fem.Constant | fem.Function):
                raise TypeError(
                    f"A control must be a fem.Constant or a fem.Function, not {control!r:.60}."
                )
            if control in self._symbols.meanings or self._symbols.resolved(control) is not control:
                raise ValueError(f"{control} is a result of the flow, and so cannot be a control.")
        self._sums = {
            c: np.zeros(np.shape(c.value if isinstance(c, fem.Constant) else c.x.array))
            for c in controls
        }
        self.constants = [control for control in self._sums if isinstance(control, fem.Constant)]
        self.reached: set[Control] = set()

    def __contains__(self, control: Any) -> bool:
        """Whether something is one of the controls."""
        return control in self._sums

    def add(self, constant: fem.Constant, index: tuple[int, ...], own: float) -> None:
        """Add this rank's share of a derivative by a constant."""
        self._sums[constant][index] += own

    def add_expression(
        self, expression: Expr, region: Region, factors: NDArray, states: States
    ) -> None:
        """Add the derivative of Σ factors·expression, over the components and a region's points."""
        if not any(map(self._varies, traverse_unique_terminals(expression))):
            return
        compiler = self._discrete.compiler
        kernel = Kernel(compiler, expression, self._role, tested=False)
        data = KernelData(kernel, region, self._symbols, compiler, states)
        slopes = data.run(kernel.library.jacobian, (len(kernel.couplings),))
        factors = factors.reshape(math.prod(expression.ufl_shape), *factors.shape[-2:])
        by_slot = {slot: np.zeros(slopes.shape[1:]) for slot in kernel.slots[Role.TRIAL]}
        for (output, trial), slope in zip(kernel.couplings, slopes, strict=True):
            by_slot[kernel.slots[Role.TRIAL][trial]] += factors[output] * slope
        groups: dict[tuple, dict[Slot, NDArray]] = {}
        for slot, values in by_slot.items():
            groups.setdefault((slot.terminal, len(slot.derivative)), {})[slot] = values
        for (terminal, order), slots in groups.items():
            shape = (*terminal.ufl_shape, *[self._discrete.tiles.dim] * order)
            joined = np.zeros((*shape, *slopes.shape[1:]))
            for slot, values in slots.items():
                joined[slot.component + slot.derivative] = values
            self._pass_on(self._symbols.meanings.get(terminal, terminal), order, region, joined)

    def add_value(self, value: Value, region: Region, factors: NDArray) -> None:
        """The same for a user's value. Numbers and callables have no controls."""
        if value.expression is not None:
            self.add_expression(value.expression, region, factors, lambda _: np.zeros(0))

    def result(self, control: Control) -> float | NDArray:
        """The sum over all ranks. For a function, it is laid out like ``control.x.array``."""
        if isinstance(control, fem.Constant):
            summed = total(self._discrete.tiles.comm, self._sums[control])
            return summed if summed.shape else float(summed)
        vector = la.vector(control.x.index_map, control.x.block_size)
        vector.array[:] = self._sums[control]
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def _varies(self, terminal: Expr) -> bool:
        meaning = self._symbols.meanings.get(terminal, terminal)
        if (expression := getattr(meaning, "expression", None)) is not None:
            return any(map(self._varies, traverse_unique_terminals(expression)))
        return self._control_of(meaning) is not None

    def _control_of(self, meaning: Any) -> Control | None:
        """A part of a function, from ``sub``, has the coefficients of the whole."""
        if isinstance(meaning, fem.Function):
            functions = (c for c in self._sums if isinstance(c, fem.Function))
            return next((c for c in functions if c.x._cpp_object is meaning.x._cpp_object), None)
        return meaning if isinstance(meaning, fem.Constant) and meaning in self._sums else None

    def _role(self, terminal: Expr) -> Role:
        if isinstance(self._symbols.meanings.get(terminal), Operand):
            return Role.DATUM
        return Role.TRIAL if self._varies(terminal) else self._symbols.role(terminal)

    def _pass_on(self, meaning: Any, order: int, region: Region, factors: NDArray) -> None:
        if hasattr(meaning, "expression"):
            self.add_value(meaning, region, factors)
            return
        self.reached.add(control := self._control_of(meaning))
        if isinstance(meaning, fem.Constant):
            self._sums[control] += factors.sum(axis=(-1, -2))
        else:
            self._spread(meaning.function_space, order, region, factors, self._sums[control])

    def _spread(
        self, space: fem.FunctionSpace, order: int, region: Region, factors: NDArray, out: NDArray
    ) -> None:
        """The transpose of sampling a function's derivatives at a region's points."""
        tiles, basis = self._discrete.tiles, ufl.TestFunction(space)
        for _ in range(order):
            basis = ufl.grad(basis)
        points = region.shapes.reference_rule(region.on_sides, region.degree)[0]
        expression = Expression(self._discrete.compiler, basis, points.reshape(-1, tiles.dim))
        size, within = space.element.space_dimension, np.arange(space.dofmap.bs)
        factors = factors.reshape(math.prod(basis.ufl_shape), len(region), region.num_points)
        for part in chunks(len(region), points.size * len(factors) * size):
            cells = region.tiles[part].astype(np.int32)
            values = expression.eval(tiles.mesh, cells).reshape(
                len(cells), *points.shape[:2], -1, size
            )
            own = values[np.arange(len(cells)), region.facets[part]]
            dofs = space.dofmap.list[cells, :, None] * len(within) + within
            np.add.at(
                out,
                dofs.reshape(len(cells), size),
                np.einsum("ceq,eqci->ei", factors[:, part], own),
            )
