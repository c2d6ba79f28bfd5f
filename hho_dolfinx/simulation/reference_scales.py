"""How hard the data drive a flow: the speed and the pressure that they stand for.

Both are smooth means and not maxima, so that results have derivatives by the data.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..assembly.regions import Region
from ..assembly.values import Value
from ..common.collective import total
from ..physics.boundary.kinds import Imposed
from ..physics.boundary.openings import GivenRate
from ..physics.equations import Equations

_PEAK = 2
"""A flow rate or a bulk velocity gives a mean speed, and a pipe's largest is twice that."""

_BLOCKAGE = 0.01
"""A stream is free if bodies block less of it. Behind a step, a uniform one is a poor start."""

_LEVEL = 1e-12
"""Pressures that differ by so small a part of themselves are equal."""


class Slope(NamedTuple):
    """The derivative of a number by a value at each point of a region."""

    value: Value
    region: Region
    by_point: NDArray


def length_shares(moved: Equations) -> NDArray:
    """For each cell, a number whose sum changes as the logarithm of the domain's size does."""
    tiles = moved.discrete.tiles
    return moved.discrete.cells.volumes / (tiles.dim * tiles.volume)


class ReferenceScales:
    """Reads the data. All methods are collective.

    Attributes:
        walls: The prescribed velocities as last read, each with its region.
        speed: √(∫|g|⁴ / ∫|g|²) of those, which for a lid is its speed, with any bulk velocity.
    """

    def __init__(self, equations: Equations) -> None:
        """Read them for the first time."""
        self._equations, self._comm = equations, equations.discrete.tiles.comm
        self.read()

    def read(self) -> None:
        """Read the present velocities."""
        found = [(each, each.velocities()) for each in self._equations.imposed]
        self._moving = [(each, values) for each, values in found if values is not None]
        self.walls = [(values, each.region) for each, values in self._moving]
        sums = np.zeros(2)
        for each, values in self._moving:
            squares = np.einsum("cij,cij->ij", values, values) * (1 if each.velocity else _PEAK**2)
            weighted = each.region.weights * squares
            sums += weighted.sum(), np.vdot(weighted, squares)
        self._second, fourth = total(self._comm, sums)
        self._square = fourth / self._second if self._second else 0.0
        bulk = self._equations.bulk
        self.speed = math.sqrt(
            self._square + (_PEAK**2 * bulk.velocity @ bulk.velocity if bulk else 0)
        )

    def stream(self) -> NDArray:
        """The mean velocity of the fluid that comes in, or zero if walls narrow its way."""
        sums = np.zeros(1 + self._equations.velocity.shape[0])
        frames = self._equations.frames
        for values, region in self.walls:
            normal = (values * region.normals).sum(axis=0) - (
                frames.sweeps(region) if frames else 0
            )
            inflow = region.weights * np.maximum(-normal, 0)
            sums += np.append(inflow.sum(), (inflow * values).sum(axis=(1, 2)))
        volume, *momentum = total(self._comm, sums)
        stream, crossings = np.array(momentum) / (volume or 1), np.zeros(2)
        for motion in self._equations.discrete.numbering.motions:
            stream = motion.along_axis(stream) if motion.is_turn else stream
        stream[self._equations.discrete.tiles.dim :] = 0  # a uniform swirl is no flow
        given = dict(self._moving)
        for each in self._equations.imposed:
            uniform, region = stream[:, None, None], each.region
            gaps = uniform, (uniform - given.get(each, 0)) * (not each.is_open)
            crossings += [
                np.vdot(region.weights, (u * region.normals).sum(axis=0) ** 2) for u in gaps
            ]
        whole, blocked = total(self._comm, crossings)
        return stream * (blocked < _BLOCKAGE * whole)

    def pressure(self) -> float:
        """The difference of pressure that the data prescribe, or need to be held."""
        return self._pressure()[0]

    def level(self) -> float:
        """The mean pressure that the data prescribe on the openings, or zero."""
        return self._loads()[2]

    def speed_slopes(self) -> list[Slope]:
        """Those of the logarithm of ``speed``."""
        slopes = []
        for each, values in self._moving:
            if each.velocity is not None and self._second:
                factor = (2 * (values**2).sum(axis=0) - self._square) / self._second / self.speed**2
                slopes.append(
                    Slope(each.velocity, each.region, each.region.weights * factor * values)
                )
        return slopes

    def pressure_slopes(self) -> list[Slope]:
        """Those of the logarithm of ``pressure``."""
        pressure, parts = self._pressure()
        slopes = []
        for value, region, weighted in parts:
            if value is not None and pressure:
                by_point = weighted if value.shape else -(weighted * region.normals).sum(axis=0)
                slopes.append(Slope(value, region, by_point / pressure**2))
        return slopes

    def speed_shares(self, moved: Equations) -> NDArray:
        """For the cells of a twin, numbers whose sum changes with its shape as log(speed) does."""
        shares = np.zeros(moved.discrete.cells.count)
        for each in moved.imposed if self._second else ():
            if (values := each.velocities()) is not None:
                squares = (values**2).sum(axis=0) * (1 if each.velocity else _PEAK**2)
                densities = squares * (squares - self._square)
                if isinstance(each, GivenRate):  # a larger opening is slower
                    densities -= 2 * squares * (2 * squares - self._square)
                np.add.at(shares, each.region.cells, (each.region.weights * densities).sum(axis=1))
        return shares / (2 * self._second * self.speed**2 or 1)

    def pressure_shares(self, moved: Equations) -> NDArray:
        """The same for log(pressure)."""
        discrete, (pressure, parts), (_, area, level) = (
            moved.discrete,
            self._pressure(),
            self._loads(),
        )
        shares, of_loads = np.zeros(discrete.cells.count), pressure**2
        if (force := moved.body_force) is not None:
            own, own_region, weighted = parts[-1]
            assert own is not None
            of_force = float(total(self._comm, np.vdot(weighted, own.evaluate(own_region))))
            volume, of_loads = total(self._comm, own_region.weights.sum()), of_loads - of_force
            region = discrete.regions(discrete.fluid_cells, discrete.data_degree)
            squares = (
                discrete.tiles.length**2 * (force.evaluate(region) ** 2).sum(axis=0) - of_force
            )
            np.add.at(shares, region.cells, (region.weights * squares).sum(axis=1) / volume)
            shares += 2 * of_force * length_shares(moved)
        for each in moved.imposed:
            if (traction := each.tractions()) is not None:
                squares = 4 * ((traction + level * each.region.normals) ** 2).sum(axis=0) - of_loads
                np.add.at(
                    shares, each.region.cells, (each.region.weights * squares).sum(axis=1) / area
                )
        return shares / (2 * pressure**2) if pressure else 0 * shares

    def _loads(self) -> tuple[list[tuple[Imposed, NDArray]], float, float]:
        """The prescribed tractions, their area, and their mean pressure."""
        loads = [
            (each, t) for each in self._equations.imposed if (t := each.tractions()) is not None
        ]
        sums = np.zeros(2)
        for each, traction in loads:
            weights = each.region.weights
            sums += weights.sum(), -(weights * traction * each.region.normals).sum()
        area, push = total(self._comm, sums)
        return loads, area, push / area if area else 0.0

    def _pressure(self) -> tuple[float, list[tuple[Value | None, Region, NDArray]]]:
        """Twice the spread of the tractions, with the force times the size of the domain."""
        equations, discrete = self._equations, self._equations.discrete
        loads, area, level = self._loads()
        parts = [
            (each.load, each.region, 4 / area, traction + level * each.region.normals)
            for each, traction in loads
            if area
        ]
        if (force := equations.body_force) is not None:
            region = discrete.regions(discrete.fluid_cells, discrete.data_degree)
            volumes = discrete.shapes.volumes[~discrete.cells.solid]
            factor = discrete.tiles.length**2 / total(self._comm, volumes.sum())
            parts.append((force, region, factor, force.evaluate(region)))
        weighted = [(v, region, factor * region.weights * gap) for v, region, factor, gap in parts]
        own = sum(np.vdot(a[-1], b[-1]) for a, b in zip(weighted, parts, strict=True))
        pressure = math.sqrt(total(self._comm, own))
        return pressure if pressure > _LEVEL * abs(level) else 0.0, weighted
