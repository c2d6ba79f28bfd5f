"""Parts of the facet velocity that are held at zero."""

import numpy as np

from ..assembly.regions import Region
from ..assembly.terms import Constraints
from ..spaces.dofmap import Field
from ..spaces.hybrid import View


def velocity_constraints(velocity: Field, regions: dict[str, Region]) -> Constraints:
    """For the sides on which the "normal" part is zero, and those for the "tangential" part."""
    parts = [_constraints(velocity, region, part) for part, region in regions.items()]
    cells, vectors, areas = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("cells", "vectors", "areas")
    )
    order = np.argsort(cells, kind="stable")
    return Constraints(cells[order], vectors[order], areas[order])


def _constraints(velocity: Field, region: Region, part: str) -> Constraints:
    """The normal part is ∫ (u_F·n) φ for all facet polynomials φ, and the other is what is left."""
    space, rule, dim = velocity.space, region.rule, velocity.shape[0]
    size = space.shared_size if part == "normal" else space.side_size
    basis = space.table(View.FACET, rule.points)[..., :size]
    moments = np.einsum("rq,rqc,rqi,rqj->rcij", rule.weights, rule.normals, basis, basis)
    moments = region.summed(moments[region.rows])
    directions = np.linalg.qr(moments.reshape(len(moments), dim * size, size), "complete")[0].mT
    held = directions[:, :size] if part == "normal" else directions[:, size:]
    (cells, sides), count = region.wholes, held.shape[1]
    dofs = velocity.side_dofs[sides, :, :size].reshape(len(cells), 1, dim * size)
    vectors = np.zeros((len(cells), count, velocity.end))
    np.put_along_axis(vectors, dofs, held, axis=2)
    areas = region.summed(region.weights.sum(axis=1)).repeat(count)
    return Constraints(cells.repeat(count), vectors.reshape(-1, velocity.end), areas)
