"""The force of ν∇uᵀn: the part of the true stress that the equations do not hold.

As div u = 0, it has only derivatives along the boundary, and its integral over a facet is
ν ∮ u × dl around the facet's *rims*: its edges, or in 2D its two ends. So it is exact where the
velocity is prescribed. Two facets agree on their common rim, which makes the sum over a closed
surface zero and keeps the balance of momentum.
"""

import basix
import numpy as np
from numpy.typing import NDArray

from ..common.collective import total
from ..common.ragged import multiply
from ..mesh import reference
from ..physics.boundary.kinds import Imposed
from ..physics.curvature import interpolation
from ..physics.equations import Equations
from ..spaces.hybrid import View

_CORNER = 0.7
"""The cosine of the angle from which two slip walls form a corner, where no fluid crosses."""


class _Rims:
    """The rims of the sides of one condition."""

    def __init__(self, equations: Equations, imposed: Imposed) -> None:
        self._imposed, self._field = imposed, equations.velocity
        region, tiles = imposed.region, equations.discrete.tiles
        if tiles.dim == 2:
            ends, along, self._weights = np.array([[0, 0], [1, 1]]), np.zeros((1, 1)), np.ones(1)
        else:
            ends = np.array(basix.topology(tiles.facet_type)[1])
            along, self._weights = reference.rule(basix.CellType.interval, region.degree)
        corners = np.asarray(basix.geometry(tiles.facet_type))
        starts, chords = corners[ends[:, 0]], corners[ends[:, 1]] - corners[ends[:, 0]]
        points = starts[:, None] + along * chords[:, None]
        self._to_rims = interpolation(region, points)[0]

        # The conormal points out of the facet, along the surface, and has the rim's length.
        offsets = region.rule.points.offsets
        tangents = np.einsum("aepq,rqi->repai", interpolation(region, points, 1), offsets)
        metric = tangents @ tangents.mT
        outward = basix.cell.facet_outward_normals(tiles.facet_type) if tiles.dim == 3 else None
        scaled = [[-1.0], [1.0]] if outward is None else outward * np.hypot(*chords.T)[:, None]
        conormals = np.einsum("ea,repai->repi", scaled, np.linalg.solve(metric, tangents))
        conormals *= np.sqrt(np.linalg.det(metric))[..., None]
        conormals = np.pad(conormals, [(0, 0)] * 3 + [(0, tiles.components - tiles.dim)])
        normals = np.einsum("epq,irq->repi", self._to_rims, region.normals[:, region.examples])
        self._conormals, self._normals = conormals[region.rows], normals[region.rows]
        self.per_side = len(ends)
        if tiles.revolution:
            radii = np.einsum("epq,sq->sep", self._to_rims, region.x[1])
            self._conormals = self._conormals * 2 * np.pi * radii[..., None]

        # A rim is known by its ends, the lower one first.
        vertices = np.array(basix.topology(tiles.type)[-2])[region.facets][:, ends]
        own = region.tiles[:, None, None], vertices
        pairs = equations.discrete.numbering.vertices[0][own]
        is_rising = np.diff(tiles.heights[own], axis=2) >= 0
        self.keys = np.where(is_rising, pairs, pairs[..., ::-1]).reshape(-1, 2)
        self.normals = self._normals.mean(axis=2).reshape(-1, tiles.components)
        trust = 2 if imposed.velocity is not None else int(imposed.holds == "normal")
        self.trust = np.full(len(self.keys), trust)

    def integrals(self, local: NDArray | None) -> NDArray:
        """∫ (u·n) m − (u·m) n along each rim, with m the conormal. Collective."""
        region, field = self._imposed.region, self._field
        if self._imposed.velocity is not None:
            values = self._imposed.velocity.evaluate(region).swapaxes(0, 1)
        else:
            assert local is not None
            dofs = field.side_dofs[region.sides]
            table = region.table(field.space, View.FACET)[..., : dofs.shape[2]]
            values = multiply(table, region.rows, local[region.cells[:, None, None], dofs])
        u = np.moveaxis(np.tensordot(values, self._to_rims, (2, 2)), 1, 3)
        n, m = self._normals, self._conormals
        density = (u * n).sum(axis=3)[..., None] * m - (u * m).sum(axis=3)[..., None] * n
        return (self._weights @ density).reshape(-1, field.shape[0])

    def pulled_back(self, factors: NDArray) -> NDArray:
        """The derivative of Σ factors·integrals by u, as ``(components, sides, points)``."""
        n, m = self._normals, self._conormals
        z = factors.reshape(len(n), self.per_side, 1, n.shape[3])
        slopes = (z * m).sum(axis=3)[..., None] * n - (z * n).sum(axis=3)[..., None] * m
        return np.einsum("sepc,p,epq->csq", slopes, self._weights, self._to_rims)


class TransposedStress:
    """Integrates ∇uᵀn over parts of the boundary. All methods are collective."""

    def __init__(self, equations: Equations) -> None:
        """Pair the rims of all boundary facets."""
        self._equations, self._comm = equations, equations.discrete.cells.comm
        self._rims = [_Rims(equations, imposed) for imposed in equations.imposed]
        if not self._rims:
            return
        keys, trust, normals = (
            self._gathered([getattr(rims, name) for rims in self._rims])
            for name in ("keys", "trust", "normals")
        )
        order = np.lexsort(keys.T)
        is_pair = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
        partners = np.arange(len(keys))
        partners[order[is_pair]], partners[order[is_pair + 1]] = order[is_pair + 1], order[is_pair]

        # Prescribed values stay. Elsewhere the better known side counts, or both alike.
        is_alone = partners == np.arange(len(keys))
        own = np.where(is_alone | (trust == 2), 1, (1 + np.sign(trust - trust[partners])) / 2)
        is_bent = (normals * normals[partners]).sum(axis=1) < _CORNER
        is_dead = is_bent & (trust == 1) & (trust[partners] == 1)
        count = sum(len(rims.keys) for rims in self._rims)
        last = self._comm.scan(count)
        self._mine = slice(last - count, last)
        self._partners, self._shares = (
            partners,
            np.array([own, own - 1])[..., None] * ~is_dead[:, None],
        )

    def by_side(self, sides: NDArray, x: NDArray) -> NDArray:
        """∫ ∇uᵀn in a state, as ``(cells, sides, components)``. It is right on the given sides."""
        equations, cells = self._equations, self._equations.discrete.cells
        result = np.zeros((*cells.present.shape, cells.tiles.components))
        is_needed = self.reached(sides)
        walls = [each.velocity for each in equations.imposed]
        if all(wall is not None for wall, wanted in zip(walls, is_needed, strict=True) if wanted):
            found = [
                rims.integrals(None) if wanted and wall and not wall.is_zero else None
                for rims, wall, wanted in zip(self._rims, walls, is_needed, strict=True)
            ]
        else:
            local = equations.dofmap.to_cells(x)
            every = self._gathered([rims.integrals(local) for rims in self._rims])
            found = self._split(self._shares[0] * every + self._shares[1] * every[self._partners])
        for imposed, rims, by_rim in zip(equations.imposed, self._rims, found, strict=True):
            if by_rim is not None:
                by_entity = by_rim.reshape(-1, rims.per_side, result.shape[2]).sum(axis=1)
                result[imposed.region.wholes] = imposed.region.summed(by_entity)
        return result

    def reached(self, sides: NDArray) -> NDArray:
        """For each condition, whether it holds on any of some sides."""
        regions = (each.region for each in self._equations.imposed)
        return total(self._comm, [sides[r.tiles, r.facets].any() for r in regions]) > 0

    def slopes(self, directions: NDArray) -> list[NDArray]:
        """For each condition, the derivative of Σ directions·by_side by u at its points."""
        regions = (each.region for each in self._equations.imposed)
        pairs = zip(regions, self._rims, strict=True)
        chosen = [directions[r.cells, r.sides].repeat(rims.per_side, axis=0) for r, rims in pairs]
        own, other = self._shares * self._gathered(chosen)
        factors = self._split(own + other[self._partners])
        return [rims.pulled_back(part) for rims, part in zip(self._rims, factors, strict=True)]

    def _gathered(self, parts: list[NDArray]) -> NDArray:
        return np.concatenate(self._comm.allgather(np.concatenate(parts)))

    def _split(self, every: NDArray) -> list:
        return np.split(every[self._mine], np.cumsum([len(rims.keys) for rims in self._rims])[:-1])
