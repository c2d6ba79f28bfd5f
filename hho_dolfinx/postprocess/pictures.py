"""Plane fields on Matplotlib's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.classes import Expr

from ..mesh.reference import facet_maps
from ..simulation.state import State

_PIXELS = 400
"""Cells are divided so that about this many pieces lie along a side of the picture."""

type Window = Sequence[Sequence[float]]


def colour(
    state: State, field: Expr, axes: Any, title: str, limit: float | None, window: Window | None
) -> None:
    """Fill rank 0's axes with a scalar, or the norm of a vector or tensor. Collective."""
    if (drawn := _triangulated(state, ufl.sqrt(field**2) if field.ufl_shape else field)) is None:
        return
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if limit else {"cmap": "viridis"}
    image = axes.tripcolor(*drawn, shading="gouraud", **colours)
    x, y = window or [(values.min(), values.max()) for values in drawn[:2]]
    axes.set(title=title, aspect="equal", xlim=x, ylim=y)
    width = 0.04 * min(1, np.ptp(y) / np.ptp(x))
    axes.figure.colorbar(image, cax=axes.inset_axes([1.02, 0, width, 1]))


def contours(state: State, field: Expr, axes: Any, levels: int | Sequence[float]) -> None:
    """Draw white lines where a scalar has some values. Collective."""
    if (drawn := _triangulated(state, field)) is not None:
        axes.tricontour(*drawn, levels, colors="w", linewidths=0.5, linestyles="solid")


def outlines(state: State, axes: Any) -> None:
    """Draw the sides of the cells. Collective."""
    from matplotlib.collections import LineCollection

    cells, tiles = state.equations.discrete.cells, state.equations.discrete.tiles
    (owners, facets), (starts, along) = np.nonzero(cells.side_of >= 0), facet_maps(tiles.type)
    at = (starts[:, None] + np.linspace(0, 1, 4 * tiles.order - 2)[:, None] @ along)[facets]
    own = tiles.origin[owners, None] + tiles.map(owners, at)[0] if len(at) else at
    if (parts := state.comm.gather(own)) is not None:
        axes.add_collection(
            LineCollection(list(np.vstack(parts)), colors="k", linewidths=0.25), False
        )


def _triangulated(state: State, field: Expr) -> tuple[NDArray, ...] | None:
    """On rank 0: x, y, small triangles, and the values."""
    from matplotlib.tri import Triangulation

    tiles = state.equations.discrete.tiles
    pieces = int(np.clip(_PIXELS / tiles.global_count**0.5, 2, 12))
    follower = state.interpolated(field, "field", pieces)
    follower.update(state.local())
    space = follower.function.function_space
    nodes = space.dofmap.list[: tiles.count].ravel()
    own = np.column_stack([space.tabulate_dof_coordinates()[:, :2], follower.function.x.array])
    if (parts := state.comm.gather(own[nodes])) is None:
        return None
    (x, y, values), lattice = np.vstack(parts).T, space.element.interpolation_points
    starts = np.arange(0, len(x), len(lattice))[:, None, None]
    triangles = (starts + Triangulation(*np.rint(pieces * lattice).T).triangles).reshape(-1, 3)
    return x, y, triangles, values
