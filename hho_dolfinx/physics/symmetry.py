"""Whether a field of vectors has the symmetry of the periodic sides."""

import numpy as np

from ..assembly.values import Value
from ..common.collective import largest, refuse_any
from .discretisation import Discretisation

_UNLIKE = 1e-3
"""Partners may differ by this part of the largest vector, as an interpolated field does."""


def refuse_unlike_sides(
    discrete: Discretisation, value: Value, message: str, translations: bool = True
) -> None:
    """Compare its means on partners, for all rotations and maybe translations. Collective."""
    cells, tiles = discrete.cells, discrete.tiles
    for gluing in discrete.numbering.gluings:
        if not (translations or gluing.motion.is_turn):
            continue
        region = discrete.regions(gluing.facets & discrete.fluid_sides, discrete.facet_degree)
        values, weights = value.evaluate(region)[: cells.dim], region.weights
        means = np.zeros((*cells.present.shape, cells.dim))
        means[region.wholes] = region.summed((values * weights).sum(axis=2).T)
        means[region.wholes] /= region.summed(weights.sum(axis=1))[:, None]
        gluing.copy(images := means @ gluing.motion.turn.T)
        gaps = np.linalg.norm(images - means, axis=2) * gluing.copies
        is_unlike = gaps > _UNLIKE * largest(cells.comm, abs(values))
        centres = tiles.side_centres.reshape(-1, cells.dim)[cells.leaders[is_unlike]]
        refuse_any(cells.comm, centres, message)
