"""The pieces that a residual is the sum of, in the form that the cell loop reads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl import identity_pullback
from ufl.classes import Expr

from ..common.compiler import Compiler
from ..common.native import ffi, pointer
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .data import KernelData
from .degrees import polynomial_degree
from .pointwise import Kernel, Role, Slot
from .regions import Region
from .symbols import Operand, Symbols


class Term:
    """The integral of a UFL integrand over a region.

    Attributes:
        is_load: Whether it is free of unknowns, so that a solve needs to assemble it only once.
        integrand, region: What it integrates, and where.
        has_rate: Whether it holds a time derivative.
        tests: Its test functions.
        constants: The ``fem.Constant``s that it holds.
        struct: The C ``term``.
    """

    def __init__(
        self, integrand: Expr, region: Region, symbols: Symbols, compiler: Compiler
    ) -> None:
        """Compile the integrand. Collective."""
        self.integrand, self._symbols, self._compiler = integrand, symbols, compiler
        self._kernel = Kernel(compiler, integrand, symbols.role, tested=True)
        self.bind(region)

    def bind(self, region: Region) -> None:
        """Tabulate what it needs on a region. Collective."""
        kernel, symbols, compiler = self._kernel, self._symbols, self._compiler
        self.region = region = region.for_polynomials(polynomial_degree(self.integrand, symbols))
        trials = [self._channel(slot) for slot in kernel.slots[Role.TRIAL]]
        tests = [self._channel(slot) for slot in kernel.slots[Role.TEST]]
        self.is_load, self.has_rate = not trials, any(trial["is_rate"] for trial in trials)
        self.tests: set[Operand] = {symbols.meanings[s.terminal] for s in kernel.slots[Role.TEST]}
        held = (slot.terminal for slot in kernel.slots[Role.CONSTANT])
        self.constants = {symbols.meanings.get(terminal, terminal) for terminal in held}
        self._data = data = KernelData(kernel, region, symbols, compiler)
        couplings = sorted(
            ((test, trial, output) for output, (test, trial) in enumerate(kernel.couplings)),
            key=lambda c: (c[0], trials[c[1]]["first"], trials[c[1]]["width"]),
        )
        datums = [(pointer(a), shared) for a, shared in zip(data.arrays, data.by_row, strict=True)]
        self.struct = {
            "residual": kernel.library.residual,
            "jacobian": kernel.library.jacobian,
            "starts": pointer(region.starts),
            "sides": pointer(region.sides),
            "rows": pointer(region.rows),
            "num_points": region.num_points,
            "weights": pointer(region.padded_weights),
            "num_trials": len(trials),
            "num_tests": len(tests),
            "num_data": len(datums),
            "num_couplings": len(couplings),
            "trials": ffi.new("channel[]", trials),
            "tests": ffi.new("channel[]", tests),
            "trial_order": pointer(_by_table(trials)),
            "test_order": pointer(_by_table(tests)),
            "data": ffi.new("datum[]", datums),
            "constants": pointer(data.constants),
            "couplings": pointer(np.array(couplings, dtype=np.int32)),
        }

    @property
    def has_slopes_of_functions(self) -> bool:
        """Whether DOLFINx evaluates a part of it that depends on the shape of a cell."""
        return _has_slopes(self._kernel, self._symbols, self._compiler)

    def refresh(self) -> None:
        """Read the present values of its data. Collective."""
        self._data.refresh()
        self._data.refuse_nan()

    def _channel(self, slot: Slot) -> dict[str, Any]:
        field, view, _ = self._symbols.meanings[slot.terminal]
        if view.lives_on_facets and not self.region.on_sides:
            raise ValueError(
                f"The {view.value} of the {field.name} has no value inside a cell. "
                "Integrate it with flow.ds_cell or flow.ds(where)."
            )
        if view.lives_on_facets and slot.derivative:
            raise ValueError(
                f"The {view.value} of the {field.name} cannot be differentiated. "
                "Differentiate the cell unknown or its reconstruction."
            )
        component = slot.component[0] if field.shape else 0
        direction = slot.component[-1] if view is View.GRADIENT else 0
        first, side_shift, width = field.space.support(view)
        return {
            "table": pointer(self.region.table(field.space, view, slot.derivative, direction)),
            "first": field.offset + component * field.space.size + first,
            "side_shift": side_shift,
            "width": width,
            "is_rate": view is View.RATE,
        }


def _by_table(channels: list[dict[str, Any]]) -> NDArray:
    """An order in which those with the same table follow each other."""
    tables = [channel["table"] for channel in channels]
    return np.argsort([tables.index(table) for table in tables], kind="stable").astype(np.int32)


def _has_slopes(kernel: Kernel, symbols: Symbols, compiler: Compiler) -> bool:
    def has_them(terminal: Expr, derivative: tuple) -> bool:
        if isinstance(terminal, fem.Function):
            return bool(derivative) or terminal.ufl_element().pullback != identity_pullback
        if (inner := getattr(symbols.meanings.get(terminal), "expression", None)) is None:
            return False
        return _has_slopes(Kernel(compiler, inner, symbols.role, tested=False), symbols, compiler)

    return any(has_them(slot.terminal, slot.derivative) for slot in kernel.slots[Role.DATUM])


@dataclass(frozen=True)
class Diffusion:
    """A constant times the HHO Laplacian of each component of a field.

    It equals an integral of reconstructions, but a stored matrix is cheaper to apply.
    """

    field: Field
    coefficient: fem.Constant


@dataclass(frozen=True)
class Constraints:
    """Orthonormal local vectors n, each of which makes n·x = target replace n·residual = 0."""

    cells: NDArray
    """The cell of each vector, in ascending order."""
    vectors: NDArray
    areas: NDArray
    """Those of their facets, by which the new equations are scaled."""
    targets: Callable[[], NDArray] | None = None
    """Gives their present values, unless all are zero. Collective."""

    def loads(self, speed: float) -> NDArray:
        """What each target adds to the local residual of its cell. Collective."""
        targets = 0 if self.targets is None else self.targets()
        return -(speed * self.areas * targets)[:, None] * self.vectors
