"""What a scalar carries across facets, in sum and point by point."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr

from ..assembly.assembler import CellLoop
from ..assembly.data import KernelData
from ..assembly.pointwise import Kernel
from ..assembly.regions import Region
from ..common.collective import total
from ..common.ragged import multiply
from ..io.points import Patches, write_points
from ..physics.curvature import interpolation
from ..physics.transport import OnSides, Transport
from ..spaces.hybrid import View
from .fluxes import Fluxes, Section

_COLUMNS = ("points", "normals", "weights", "value", "flux")

_STAGNANT = 1e-9
"""A mean normal velocity of this part of the flow's speed is the solver's error."""


@dataclass(frozen=True)
class ScalarSurface:
    """A part of the boundary, with the rows of ``flow.surface``. Made by ``scalar.surface``.

    Attributes:
        points, normals: The positions, and the unit normals that point outwards.
        weights: The area that each point stands for.
        value: That of the scalar.
        flux: What leaves through a unit of area, by diffusion and with any fluid.
    """

    points: NDArray
    normals: NDArray
    weights: NDArray
    value: NDArray
    flux: NDArray
    _comm: MPI.Comm = field(repr=False)
    _patches: Patches = field(repr=False)

    def write(self, path: str | PathLike) -> None:
        """Write the rows to a ``.csv`` file, or the surface to a ``.vtu`` file. Collective."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        write_points(self._comm, Path(path), columns, self._patches)


class Transfer:
    """Measures one scalar. All methods are collective."""

    def __init__(self, fluxes: Fluxes, transport: Transport, on_walls: OnSides) -> None:
        """``on_walls`` has the sides where the scalar's value is not c_F."""
        self._fluxes, self._transport, self._on_walls = fluxes, transport, on_walls
        self._equations, self._field = transport.equations, transport.unknown
        self._discrete = self._equations.discrete

    def flux(self, section: Section) -> float:
        """That through a section, by advection and diffusion."""
        return float(self._fluxes.summed(self._flux_moments(section), section)[0])

    def bulk(self, section: Section) -> float:
        """The mean over a section, weighted by the volume flux."""
        discrete, fluxes = self._discrete, self._fluxes
        area = total(discrete.tiles.comm, Region(discrete.shapes, section.mask, 0).weights.sum())
        speed, volume = discrete.dofmap.root_mean_squares(fluxes.state.x)[0], fluxes.volume(section)
        if abs(volume) <= _STAGNANT * speed * area:
            raise ValueError("There is no bulk value, for no net volume crosses these facets.")
        c_F = discrete.symbols.operand(self._field, View.FACET)
        moments = fluxes.moments(self._carried("value", c_F), self._field, section.cells)
        return float(fluxes.summed(moments, section)[0]) / volume

    def surface(self, section: Section) -> ScalarSurface:
        """The whole surface on every rank, in an order that no partition changes."""
        discrete, space, tiles = self._discrete, self._field.space, self._discrete.tiles
        region = Region(discrete.shapes, section.mask, discrete.facet_degree + 2)
        table, local = space.table(View.FACET, region.rule.points), self._fluxes.state.local()
        mass = space.filled(region.completed((table.mT * region.rule.weights[:, None]) @ table))
        own = np.searchsorted(section.cells, region.cells), region.sides
        fluxes = np.linalg.solve(mass[region.rows], self._flux_moments(section)[own].mT).mT
        values = local[region.cells[:, None, None], self._field.side_dofs[region.sides]]
        value, flux = (multiply(table, region.rows, each)[:, 0] for each in (values, fluxes))
        for expression, sides in self._on_walls:
            part = Region(discrete.shapes, section.mask & sides, region.degree)
            kernel = Kernel(discrete.compiler, expression, discrete.symbols.role, tested=False)
            data = KernelData(kernel, part, discrete.symbols, discrete.compiler, lambda _: local)
            value[sides[region.tiles, region.facets]] = data.run(kernel.library.residual, ())

        def gathered(rows: NDArray) -> NDArray:
            return np.concatenate(tiles.comm.allgather(rows))

        order = np.lexsort(gathered(tiles.side_centres[region.tiles, region.facets]).T)
        x, normals = (np.moveaxis(each, 0, 2) for each in (region.x, region.normals))
        columns = {
            name: gathered(column)[order].reshape(-1, *column.shape[2:])
            for name, column in zip(
                _COLUMNS, (x, normals, region.weights, value, flux), strict=True
            )
        }
        patches = Patches(
            tiles.facet_type, region.degree // 2, lambda at: interpolation(region, at)[0]
        )
        return ScalarSurface(**columns, _comm=tiles.comm, _patches=patches)

    def unbalanced(self) -> CellLoop:
        """The part of the flux that is not in the facets' equations."""
        return self._carried("rest", self._transport.unbalanced)

    def _flux_moments(self, section: Section) -> NDArray:
        fluxes = self._fluxes
        balanced = -fluxes.moments(fluxes.balance(), self._field, section.cells)
        return balanced + fluxes.moments(self.unbalanced(), self._field, section.cells)

    def _carried(self, name: str, density: Expr) -> CellLoop:
        """The volume flux times a density, tested on each side."""
        discrete, equations = self._discrete, self._equations
        z_F = discrete.symbols.operand(self._field, View.FACET, is_test=True)
        s = equations.variables
        integrand = (equations.scheme.mass_flux(s) - s.sweep) * density * z_F
        return self._fluxes.loop(
            f"{name} of {self._field.name}",
            lambda: [discrete.term(integrand, discrete.fluid_sides, discrete.facet_degree)],
        )
