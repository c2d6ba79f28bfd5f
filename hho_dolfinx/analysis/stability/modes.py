"""Eigenmodes as users get them."""

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...common.collective import total
from ...io.paraview import write_snapshot
from ...simulation.state import State
from ...spaces.dofmap import DofMap, Field
from ...spaces.hybrid import View
from .spectrum import Eigenpair

type Pair = tuple[fem.Function, fem.Function]

_ABSENT = 1e-8
"""A field that is so small a part of a mode is round-off."""


class Mode:
    """A disturbance (real + i imaginary) e^{λt} of a steady flow. Made by ``flow.eigenmodes``.

    ∫|u|² is 1, and the phase does not depend on the ranks. Its functions are made at their first
    use, which is collective.

    Attributes:
        value: λ. The mode grows if its real part is positive.
        residual: The part of the equations that does not cancel.
    """

    def __init__(self, state: State, pair: Eigenpair, sizes: NDArray) -> None:
        """Normalise a vector. ``sizes`` are the typical ones of the fields. Collective."""
        self.value, self.residual = pair.value, pair.residual
        self._samplers, dofmap = state.samplers, state.equations.dofmap
        self._comm, self._fields, self._degree = dofmap.comm, dofmap.fields, state.plot_degree
        local = dofmap.to_cells(pair.vector.real) + 1j * dofmap.to_cells(pair.vector.imag)
        self._local = local / _amplitude(dofmap, local, sizes)

    @cached_property
    def velocity(self) -> Pair:
        """The real and the imaginary part of u_T."""
        return self._parts(self._fields[0])

    @cached_property
    def pressure(self) -> Pair:
        """Those of p_T."""
        return self._parts(self._fields[1])

    @cached_property
    def scalars(self) -> dict[str, Pair]:
        """Those of each transported field, by its name."""
        return {field.name: self._parts(field) for field in self._fields[2:]}

    def write(self, path: str | PathLike) -> None:
        """Write both parts of all fields for ParaView, to a ``.pvd`` or ``.bp`` file."""
        functions = [part for field in self._fields for part in self._parts(field, self._degree)]
        write_snapshot(self._comm, Path(path), functions, lambda: 0.0)

    def __repr__(self) -> str:
        """The eigenvalue."""
        return f"Mode({self.value:.8g})"

    def _parts(self, field: Field, plot_degree: int | None = None) -> Pair:
        def part(name: str, local: NDArray) -> fem.Function:
            sampler = self._samplers.cell(field, View.CELL, f"{field.name}_{name}", plot_degree)
            sampler.update(local)
            return sampler.function

        return part("real", self._local.real), part("imaginary", self._local.imag)


def _amplitude(dofmap: DofMap, local: NDArray, sizes: NDArray) -> complex:
    """The norm of the first field that the mode has, with the phase of a generic mean of it."""
    volumes, numbers = dofmap.shapes.volumes, dofmap.shapes.cells.numbers
    parts = [local[:, field.cell_dofs.ravel()] for field in dofmap.fields]
    norms = np.sqrt(total(dofmap.comm, [volumes @ (abs(part) ** 2).sum(axis=1) for part in parts]))
    is_present = norms / sizes > _ABSENT * (norms / sizes).max()
    first = next(i for i in (0, *range(2, len(sizes)), 1) if is_present[i])
    generic = np.sin(np.outer(numbers + np.e, np.sqrt(2 + np.arange(parts[first].shape[1]))) ** 2)
    mean = dofmap.comm.allreduce(np.vdot(generic, parts[first]))
    return norms[first] * mean / abs(mean)
