"""The hybrid space of one scalar unknown, and the polynomials derived from its unknowns."""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from ..common.native import aligned_zeros, padded
from ..common.ragged import batches
from ..mesh import reference
from ..mesh.reference import Derivative
from .basis import CellBasis, FacetBasis
from .shapes import Points

STABILISATION = 3.0
"""The viscous penalty is this number times ν / h."""


class View(Enum):
    """A polynomial that is linear in the unknowns of one cell and its sides."""

    CELL = "cell unknown"
    RATE = "time derivative"
    MEAN = "mean of the cell unknown"
    FACET = "facet unknown"
    RECONSTRUCTION = "reconstruction"
    GRADIENT = "reconstructed gradient"
    DEFECT = "stabilisation defect"
    PROFILE = "mean of the cell unknown, with its slope along a side"
    MISFIT = "part of the facet unknowns that no cell polynomial has as its trace"

    @property
    def lives_on_facets(self) -> bool:
        """Whether it has no value inside a cell."""
        return self in (View.FACET, View.DEFECT, View.MISFIT, View.PROFILE)


class HybridSpace:
    """One polynomial in each cell and one on each facet.

    The local unknowns are those of the cell, then those of each side in turn.

    Attributes:
        cell_size: The number of unknowns in a cell.
        side_size: The number of local unknowns on a side.
        shared_size: How many of these exist on every facet. The others are zero except on the
            enriched sides, which lie on the boundary and so belong to one cell.
        size: The number of local unknowns, with room for as many sides as any cell has.
    """

    def __init__(
        self,
        basis: CellBasis,
        cell_degree: int,
        facet_degree: int,
        enriched_degree: int | None = None,
        tensor: bool = False,
    ) -> None:
        """Define the space. ``enriched_degree`` is the facet degree on the enriched sides."""
        self.basis, self.shapes, self.tensor = basis, basis.shapes, tensor
        self.cell_degree, self.facet_degree = cell_degree, facet_degree
        self.definition = cell_degree, facet_degree, enriched_degree, tensor
        self.side_degree = facet_degree if enriched_degree is None else enriched_degree
        cells = self.shapes.cells
        self.cell_size = reference.dimension(cells.dim, cell_degree)
        self.shared_size, self.side_size = (
            (degree + 1) ** 2 if tensor else reference.dimension(cells.dim - 1, degree)
            for degree in (facet_degree, self.side_degree)
        )
        self.size = self.cell_size + cells.num_sides * self.side_size
        self._facet_basis = FacetBasis(self.shapes, self.side_degree, tensor)

    def degree(self, view: View) -> int:
        """The polynomial degree of a view."""
        if view.lives_on_facets:
            return self.side_degree
        derived = {View.RECONSTRUCTION: self.facet_degree + 1, View.GRADIENT: self.facet_degree}
        return 0 if view is View.MEAN else derived.get(view, self.cell_degree)

    def support(self, view: View) -> tuple[int, int, int]:
        """The local unknowns of a view: the first, its shift for each side, and their number."""
        if view in (View.CELL, View.RATE, View.PROFILE):
            return 0, 0, self.cell_size
        if view is View.MEAN:
            return 0, 0, 1
        if view is View.FACET:
            return self.cell_size, self.side_size, self.side_size
        return 0, 0, self.size

    def table(
        self, view: View, points: Points, derivative: Derivative = (), direction: int = 0
    ) -> NDArray:
        """The map from the unknowns in ``support(view)`` to the values at some points."""
        return self.tables(view, points, [derivative], direction)[0]

    def tables(
        self, view: View, points: Points, derivatives: Sequence[Derivative], direction: int = 0
    ) -> list[NDArray]:
        """``table`` for several derivatives of one order, which share most of the work."""
        if view.lives_on_facets:
            return [self._facet_table(view, points)]
        tables = self.basis.derivatives(points, self.degree(view), derivatives)
        if view is View.RECONSTRUCTION:
            operators = self.reconstruction[points.shapes]
        elif view is View.GRADIENT:
            operators = self._gradient[points.shapes, direction]
        else:
            return tables
        return [table @ operators for table in tables]

    @staticmethod
    def filled(mass: NDArray) -> NDArray:
        """Mass matrices, with the identity where unknowns are absent."""
        diagonal = np.einsum("...ii->...i", mass)
        diagonal[diagonal == 0] = 1
        return mass

    @property
    def reconstruction(self) -> NDArray:
        """For each shape, the map from the local unknowns to the coefficients of Pu."""
        return self._stored[0]

    @property
    def laplacian(self) -> tuple[NDArray, NDArray]:
        """The matrices of ∫ ∇Pu·∇Pv + Σ (3 / h) ∫ R_F u R_F v, and where each shape's starts.

        Each has only the unknowns of its own sides, and padded rows.
        """
        return self._stored[1:]

    @cached_property
    def _stored(self) -> tuple[NDArray, NDArray, NDArray]:
        shapes = self.shapes
        sizes = self.cell_size + shapes.side_counts.astype(np.int64) * self.side_size
        count = reference.dimension(shapes.cells.dim, self.facet_degree + 1)
        reconstruction = np.zeros((shapes.count, count, self.size))
        matrices, starts, end = aligned_zeros(sizes @ padded(sizes)), np.zeros_like(sizes), 0
        for batch, local in self._operators(np.arange(shapes.count)):
            reconstruction[batch, :, : local.size] = local.reconstruction
            each = local.size * padded(local.size)
            starts[batch] = end + each * np.arange(len(batch))
            room = matrices[end : (end := end + each * len(batch))]
            room.reshape(len(batch), local.size, -1)[..., : local.size] = local.laplacian()
        return reconstruction, matrices, starts

    @cached_property
    def _gradient(self) -> NDArray:
        dim, count = self.shapes.cells.dim, self.shapes.count
        result = np.zeros((count, dim, reference.dimension(dim, self.facet_degree), self.size))
        for batch, local in self._operators(np.arange(count)):
            result[batch, ..., : local.size] = local.gradient()
        return result

    def _facet_table(self, view: View, points: Points) -> NDArray:
        if view is View.PROFILE:
            return self._profiles(points)
        values = self._facet_basis.values(points)
        present = self.shapes.enriched[points.shapes, points.sides]
        values[..., self.shared_size :] *= present[:, None, None]
        if view is View.DEFECT:
            return values @ self._defects(points)
        if view is View.MISFIT:
            return self._misfits(points, values)
        return values

    def _defects(self, points: Points) -> NDArray:
        shapes, rows = np.unique(points.shapes, return_inverse=True)
        result = np.zeros((len(shapes), self.shapes.cells.num_sides, self.side_size, self.size))
        for batch, local in self._operators(shapes):
            result[batch, : local.num_sides, :, : local.size] = local.defects
        return result[rows, points.sides]

    def _misfits(self, points: Points, side_values: NDArray) -> NDArray:
        shapes, rows = np.unique(points.shapes, return_inverse=True)
        fits = np.zeros((len(shapes), self.cell_size, self.size))
        for batch, local in self._operators(shapes):
            fits[batch, :, self.cell_size : local.size] = local.trace_fit()
        own = np.eye(self.size)[self.cell_size :].reshape(-1, self.side_size, self.size)
        traces = self.basis.values(points, self.cell_degree)
        return side_values @ own[points.sides] - traces @ fits[rows]

    def _profiles(self, points: Points) -> NDArray:
        shapes, rows = np.unique(points.shapes, return_inverse=True)
        parts = np.zeros((len(shapes), self.shapes.cells.num_sides, self.cell_size, self.cell_size))
        for batch, local in self._operators(shapes):
            parts[batch, : local.num_sides] = local.profiles()
        return self.basis.values(points, self.cell_degree) @ parts[rows, points.sides]

    def _operators(self, shapes: NDArray) -> Iterator[tuple[NDArray, "_LocalOperators"]]:
        """Places among some shapes, in batches with equally many sides, and their operators."""
        counts = self.shapes.side_counts[shapes]
        for batch in batches(
            counts, lambda sides: 4 * (self.cell_size + sides * self.side_size) ** 2
        ):
            yield batch, _LocalOperators(self, shapes[batch])


class _LocalOperators:
    """The HHO operators of some shapes, as in docs/method.md. Sides run along axis 1."""

    def __init__(self, space: HybridSpace, shapes: NDArray) -> None:
        self.space, self.shapes = space, shapes
        basis, cells = space.basis, space.shapes.cells
        self.num_sides = int(space.shapes.side_counts[shapes[0]])
        self.size = space.cell_size + self.num_sides * space.side_size
        degree, axes = space.facet_degree + 1, [(axis,) for axis in range(cells.dim)]
        self.inside = space.shapes.whole_rule(shapes, None, 2 * space.facet_degree)
        self.slopes = basis.derivatives(self.inside.points, degree, axes)
        self.stiffness: NDArray = reduce(
            np.add, ((s * self.inside.weights[..., None]).mT @ s for s in self.slopes)
        )

        def by_side(array: NDArray) -> NDArray:
            return array.reshape(len(shapes), self.num_sides, *array.shape[1:])

        sides = np.tile(np.arange(self.num_sides), len(shapes))
        rule = space.shapes.whole_rule(np.repeat(shapes, self.num_sides), sides, 2 * degree)
        self.weights, self.normals = by_side(rule.weights), by_side(rule.normals)
        self.traces = by_side(basis.values(rule.points, degree))
        self.side_values = by_side(space.table(View.FACET, rule.points))
        self.side_mass = space.filled(
            (self.side_values * self.weights[..., None]).mT @ self.side_values
        )
        side_slopes = basis.derivatives(rule.points, degree, axes)
        normal_slopes = by_side(np.einsum("arqi,rqa->rqi", side_slopes, rule.normals))

        load = self._against_jumps(normal_slopes)
        load[..., : space.cell_size] += self.stiffness[..., : space.cell_size]
        self.reconstruction = np.zeros_like(load)
        self.reconstruction[:, 0, 0] = 1
        self.reconstruction[:, 1:] = np.linalg.solve(self.stiffness[:, 1:, 1:], load[:, 1:])

    def _against_jumps(self, tests: NDArray) -> NDArray:
        """Σ ∫ (u_F − u_T) z for test functions z given on the sides."""
        weighted = (tests * self.weights[..., None]).mT
        cell = (weighted @ self.traces[..., : self.space.cell_size]).sum(axis=1)
        return np.concatenate([-cell, *(weighted @ self.side_values).swapaxes(0, 1)], axis=-1)

    @cached_property
    def defects(self) -> NDArray:
        space = self.space
        # With an orthonormal hierarchical basis, Pu + π_T(u_T − Pu) is u_T and the tail of Pu.
        corrected = self.reconstruction.copy()
        corrected[:, : space.cell_size] = np.eye(space.cell_size, self.size)
        moments = (self.side_values * self.weights[..., None]).mT @ self.traces
        own = np.eye(self.size)[space.cell_size :].reshape(-1, space.side_size, self.size)
        present = self.side_values.any(axis=2)[..., None]
        projected = np.linalg.inv(self.side_mass) @ moments  # solve is slow for many right sides
        return own * present - projected @ corrected[:, None]

    def trace_fit(self) -> NDArray:
        """From the sides' unknowns to the cell polynomial whose trace is nearest to them."""
        traces = self.traces[..., : self.space.cell_size]
        weighted = (traces * self.weights[..., None]).mT
        inverse = np.linalg.pinv((weighted @ traces).sum(axis=1), 1e-12, hermitian=True)
        return inverse @ np.concatenate(list((weighted @ self.side_values).swapaxes(0, 1)), axis=-1)

    def profiles(self) -> NDArray:
        """For each side, the L² projection on the linear functions that are level across it."""
        size, dim = self.space.cell_size, self.space.shapes.cells.dim
        result = np.zeros((len(self.shapes), self.num_sides, size, size))
        linear = np.arange(min(size, 1 + dim))
        result[..., linear, linear] = 1
        if size > 1:
            normals = (self.normals * self.weights[..., None]).sum(axis=2)
            slopes = np.array(self.slopes)[..., 1 : 1 + dim]
            across = np.einsum("rsa,rq,arqi->rsi", normals, self.inside.weights, slopes)
            across /= np.linalg.norm(across, axis=2, keepdims=True)
            result[..., 1 : 1 + dim, 1 : 1 + dim] -= across[..., None] * across[..., None, :]
        return result

    def laplacian(self) -> NDArray:
        shapes = self.space.shapes
        sizes = shapes.penalty_lengths[shapes.examples[self.shapes], : self.num_sides]
        penalised = (STABILISATION / sizes)[..., None, None] * self.side_mass @ self.defects
        stacked = (len(self.shapes), -1, self.size)
        stabilisation = self.defects.reshape(stacked).mT @ penalised.reshape(stacked)
        return self.reconstruction.mT @ self.stiffness @ self.reconstruction + stabilisation

    def gradient(self) -> NDArray:
        space = self.space
        tests = space.basis.values(self.inside.points, space.facet_degree)
        weighted, size = (tests * self.inside.weights[..., None]).mT, tests.shape[-1]
        parts = []
        for axis, slope in enumerate(self.slopes):
            part = self._against_jumps(self.traces[..., :size] * self.normals[..., axis, None])
            part[..., : space.cell_size] += weighted @ slope[..., : space.cell_size]
            parts.append(np.linalg.solve(weighted @ tests, part))
        return np.stack(parts, axis=1)
