"""The force of the fluid at each point of a wall."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..assembly.regions import Region
from ..common.collective import shared_errors, total
from ..common.ragged import multiply
from ..io.points import Patches, write_points
from ..mesh.tiles import Tiles
from ..physics.curvature import interpolation, surface_gradient
from ..simulation.expressions import values_on
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .fluxes import Fluxes, Section

_COLUMNS = ("points", "normals", "weights", "velocity", "pressure", "shear", "traction", "y_plus")


@dataclass(frozen=True)
class Surface:
    """A part of the boundary, with a row for each quadrature point. Made by ``flow.surface``.

    Attributes:
        points, normals: The positions, and the unit normals that point out of the fluid.
        weights: The area that each point stands for.
        velocity, pressure: Those of the fluid.
        shear: The tangential force of the fluid on a unit of area.
        traction: The whole of that force. On a rigid wall it is pressure × normal + shear.
        y_plus: The height of the first cell in wall units.
    """

    points: NDArray
    normals: NDArray
    weights: NDArray
    velocity: NDArray
    pressure: NDArray
    shear: NDArray
    traction: NDArray
    y_plus: NDArray
    _comm: MPI.Comm = field(repr=False)
    _patches: Patches = field(repr=False)
    _is_turbulent: bool = field(repr=False)
    _places: NDArray = field(repr=False)
    _means: dict[str, NDArray] = field(repr=False)

    def write(self, path: str | PathLike, **arrays: ArrayLike) -> None:
        """Write the rows to a ``.csv`` file, or the surface to a ``.vtu`` file. Collective.

        The file also has any means of the shear, and ``arrays``, with a row for each point.
        """
        columns = {
            name: getattr(self, name) for name in _COLUMNS[: None if self._is_turbulent else -1]
        }
        with shared_errors(self._comm):
            own = {name: self._checked(name, array, columns) for name, array in arrays.items()}
        write_points(self._comm, Path(path), columns | self._means | own, self._patches)

    def _checked(self, name: str, given: ArrayLike, taken: dict[str, NDArray]) -> NDArray:
        if name in taken:
            raise ValueError(f"A surface already has an array {name!r}. Choose another name.")
        array, count = np.asarray(given), len(self.points)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"The array {name!r} must hold real numbers, not {given!r:.60}.")
        if array.shape[:1] != (count,) or array.ndim > 2 or not array.size:
            raise ValueError(
                f"The array {name!r} has shape {array.shape}, but must have a number or a vector "
                f"for each of the {count} points."
            )
        return array.astype(float)


def places(tiles: Tiles, owners: NDArray, facets: NDArray) -> NDArray:
    """Points by which some facets are known. The two sides of a thin wall have different ones."""
    centres = tiles.side_centres[owners, facets]
    return centres + (tiles.vertices[owners].mean(axis=1) - centres) / 100


def surface(fluxes: Fluxes, section: Section) -> Surface:
    """The whole surface on every rank, in an order that no partition changes. Collective."""
    region, columns = _own_part(fluxes, section)
    comm, tiles = fluxes.state.comm, region.shapes.tiles
    whole = [np.concatenate(comm.allgather(column)) for column in columns]
    centres, inside = (
        np.vstack(comm.allgather(points))
        for points in (
            tiles.side_centres[region.tiles, region.facets],
            places(tiles, region.tiles, region.facets),
        )
    )
    order = np.lexsort([*inside.T, *centres.T])
    rows = [column[order].reshape(-1, *column.shape[2:]) for column in whole]
    patches = Patches(tiles.facet_type, region.degree // 2, lambda at: interpolation(region, at)[0])
    public, is_turbulent = dict(zip(_COLUMNS, rows, strict=True)), bool(fluxes.state.closure)
    return Surface(
        **public,
        _comm=comm,
        _patches=patches,
        _is_turbulent=is_turbulent,
        _places=inside[order],
        _means={},
    )


def torque(fluxes: Fluxes, section: Section, about: ArrayLike) -> float | NDArray:
    """The moment of the traction about a point. Collective."""
    tiles, centre = fluxes.state.equations.discrete.tiles, np.asarray(about, dtype=float)
    is_origin = centre.shape == () and centre == 0
    if not (is_origin or centre.shape in ((tiles.dim,), (3,))) or not np.isfinite(centre).all():
        raise ValueError(f"about must be a point with {tiles.dim} coordinates, not {about!r}.")
    centre = np.broadcast_to(centre, 3) if is_origin else centre
    if tiles.revolution and tiles.components == 2:  # the force acts along the axis
        return float(centre[1] * fluxes.force(section)[0])
    if tiles.revolution and centre[1]:
        raise ValueError("With swirl, a torque is that about the axis, so about must lie on it.")
    points, _, weights, *_, traction, _ = _own_part(fluxes, section)[1]
    if tiles.revolution:
        return float(total(tiles.comm, np.vdot(weights, points[..., 1] * traction[..., 2])))
    moments = total(
        tiles.comm, np.einsum("sq,sqi,sqj->ij", weights, points - centre[: tiles.dim], traction)
    )
    spin = moments - moments.T
    return float(spin[0, 1]) if tiles.dim == 2 else spin[[1, 2, 0], [2, 0, 1]]


def _own_part(fluxes: Fluxes, section: Section) -> tuple[Region, list[NDArray]]:
    """The columns on this rank, each as ``(facets, points, ...)``."""
    state, equations = fluxes.state, fluxes.state.equations
    discrete, velocity, nu = equations.discrete, equations.velocity, equations.parameters.nu.value
    region = Region(discrete.shapes, section.mask, discrete.facet_degree + 2)
    own = np.searchsorted(section.cells, region.cells), region.sides
    weights, n, local = region.weights, region.normals, state.local()

    def on_facets(field: Field) -> NDArray:
        coefficients = local[region.cells[:, None, None], field.side_dofs[region.sides]]
        table = field.space.table(View.FACET, region.rule.points)
        return multiply(table, region.rows, coefficients).swapaxes(0, 1)

    # On a curved wall p n is no polynomial. Its projection would leak the pressure into the shear.
    (moments, integrals), pushes = fluxes.tractions(section), fluxes.pressure_moments(section)
    table = velocity.space.table(View.FACET, region.rule.points)
    mass = velocity.space.filled(
        region.completed((table.mT * region.rule.weights[:, None]) @ table)
    )
    viscous = np.linalg.solve(mass[region.rows], (moments - pushes)[own].mT).mT
    traction, u = multiply(table, region.rows, viscous).swapaxes(0, 1), on_facets(velocity)

    # ∇uᵀn has only derivatives along the surface, and prescribed values give the best ones.
    best = u.copy()
    for each in equations.imposed:
        if each.velocity is not None:
            part = Region(discrete.shapes, section.mask & each.sides, region.degree)
            best[:, each.sides[region.tiles, region.facets]] = each.velocity.evaluate(part)
    gradient = surface_gradient(region, best)
    spreading = np.einsum("iisq->sq", gradient[: len(region.x)])
    turned = np.einsum("cisq,csq->isq", gradient, n)
    if discrete.tiles.revolution:
        spreading = spreading + best[1] / region.x[1]
        turned = np.vstack([turned, -best[2:] * n[1] / region.x[1]])
    transposed = nu * (turned - spreading * n)
    pointwise = on_facets(equations.pressure) * n - transposed
    # Each side's integral is then made that of the force.
    sums = np.zeros((*integrals.shape[:2], 1 + len(n)))
    np.add.at(
        sums, own, np.column_stack([weights.sum(axis=1), (pointwise * weights).sum(axis=2).T])
    )
    gaps = (((pushes[..., 0] - integrals)[own] - sums[own][:, 1:]) / sums[own][:, :1]).T
    traction += pointwise + (gaps * fluxes.without_radial(np.ones(len(n)))[:, None])[..., None]

    if equations.viscosity is not equations.parameters.nu:
        nu = values_on(discrete, equations.viscosity, region, local)
    push = (traction * n).sum(axis=0)
    shear, heights = traction - push * n, discrete.side_heights()[region.cells, region.sides]
    with np.errstate(all="ignore"):
        y_plus = heights[:, None] * (shear**2).sum(axis=0) ** 0.25 / nu
    stresses = (
        equations.parameters.density * s for s in (push - 2 * nu * spreading, shear, traction)
    )
    columns = region.x, n, weights, u, *stresses, y_plus
    return region, [np.moveaxis(c, 0, 2) if c.ndim == 3 else c for c in columns]
