"""Parts of the facet velocity that are held at zero, or at that of a turning frame."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..assembly.regions import Region
from ..assembly.terms import Constraints
from ..spaces.dofmap import Field
from ..spaces.hybrid import View
from .rotation import Frames


def velocity_constraints(
    velocity: Field, regions: dict[str, Region], frames: Frames | None
) -> Constraints:
    """For the sides on which the "normal" part is held, and those for the "tangential" part."""
    parts = [_constraints(velocity, region, part, frames) for part, region in regions.items()]
    cells, vectors, areas = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("cells", "vectors", "areas")
    )
    order = np.argsort(cells, kind="stable")

    def targets() -> NDArray:
        return np.concatenate([p.targets() if p.targets else 0 * p.areas for p in parts])[order]

    is_moving = any(part.targets for part in parts)
    return Constraints(cells[order], vectors[order], areas[order], targets if is_moving else None)


def _constraints(velocity: Field, region: Region, part: str, frames: Frames | None) -> Constraints:
    """The normal part is ∫ (u_F·n) φ for all facet polynomials φ, and the other is what is left."""
    space, dim = velocity.space, velocity.shape[0]
    size = space.shared_size if part == "normal" else space.side_size
    basis = space.table(View.FACET, region.rule.points)[..., :size]
    weighted, normals = basis * region.rule.weights[..., None], region.normals[:, region.examples]
    moments = region.summed(np.einsum("crq,rqi,rqj->rcij", normals, basis, weighted)[region.rows])
    directions, factors = np.linalg.qr(moments.reshape(len(moments), dim * size, size), "complete")
    held = directions.mT[:, :size] if part == "normal" else directions.mT[:, size:]
    (cells, sides), count = region.wholes, held.shape[1]
    dofs = velocity.side_dofs[sides, :, :size].reshape(len(cells), 1, dim * size)
    vectors = np.zeros((len(cells), count, velocity.end))
    np.put_along_axis(vectors, dofs, held, axis=2)
    areas = region.summed(region.weights.sum(axis=1)).repeat(count)
    found = Constraints(cells.repeat(count), vectors.reshape(-1, velocity.end), areas)
    if frames is None or part != "normal":
        return found

    def targets() -> NDArray:
        swept = region.summed(weighted[region.rows].mT @ frames.sweeps(region)[..., None])
        return np.linalg.solve(factors[:, :size].mT, swept).ravel()

    return replace(found, targets=targets)
