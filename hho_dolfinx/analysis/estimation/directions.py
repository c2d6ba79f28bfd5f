"""Along which axes of its reference cell a cell's error varies."""

import numpy as np
from numpy.typing import NDArray

from ...common.ragged import chunks, multiply
from ...mesh import reference
from ...mesh.straight_cells import standard_cells
from ...physics.discretisation import Discretisation


def variations(discrete: Discretisation, states: list[NDArray], degree: int) -> NDArray:
    """The mean square slope on each axis, of the parts of some local vectors above a degree.

    The result has the shape ``(states, cells, fields, axes)``. The pressure has the velocity's.
    """
    shapes, cells, dim = discrete.shapes, discrete.cells, discrete.cells.dim
    fields = [field if field.evolves else discrete.fields[0] for field in discrete.fields]
    top = min(field.space.cell_degree for field in fields)
    result = np.zeros((len(states), cells.count, len(fields), dim))
    points, weights = reference.rule(shapes.tiles.type, 2 * top - 2)
    size, low = (reference.dimension(dim, each) for each in (top, degree))
    origin_and_axes = np.vstack([np.zeros(dim), np.eye(dim)])
    for _, members, at, _ in standard_cells(cells, origin_and_axes):
        to_tile = np.linalg.inv(at[1:] - at[0]).T
        for chunk in chunks(len(members), len(points) * size * dim):
            tiles, owners = members[chunk], cells.of_tile[members[chunk]]
            twins, rows = np.unique(shapes.twins[tiles], return_inverse=True)
            where = shapes.points(twins, points)
            slopes = discrete.basis.derivatives(where, top, [(axis,) for axis in range(dim)])
            axes = shapes.tiles.map(twins, points)[1] @ to_tile
            tables = np.einsum("itqf,tqia->taqf", np.array(slopes)[..., low:], axes)
            tables = tables.reshape(len(twins), -1, size - low)
            for state, local in enumerate(states):
                for number, field in enumerate(fields):
                    own = local[owners[:, None, None], field.cell_dofs[:, low:size]]
                    squares = (multiply(tables, rows, own) ** 2).sum(axis=1)
                    means = squares.reshape(len(tiles), dim, -1) @ weights
                    np.add.at(
                        result[state, :, number], owners, means * shapes.tiles.volumes[tiles, None]
                    )
    return result
