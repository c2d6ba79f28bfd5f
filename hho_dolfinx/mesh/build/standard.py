"""Cut cells that have a reference cell, in its coordinates and without new vertices."""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from numpy.typing import NDArray

from .. import reference
from .checks import NEGLIGIBLE, NO_VOLUME, size_of
from .loops import Loops
from .nodes import lagrange, weights_at

SIMPLEX = {2: "triangle", 3: "tetrahedron"}

# Checkpoints of meshes with triangles and quadrilaterals depend on these, and on their order.
_HALVES = np.array([[(0, 1, 2), (3, 2, 1)], [(1, 0, 3), (2, 3, 0)]])
_ROUND = [0, 1, 3, 2]  # Basix's vertices of a quadrilateral, going round it
_BATCH = 5000


@dataclass(frozen=True)
class Standard:
    """Cells of one Basix shape and order, with their numbers in the mesh."""

    shape: str
    order: int
    nodes: NDArray
    cells: NDArray

    def __getitem__(self, chosen: NDArray) -> "Standard":
        """Some of the cells."""
        return replace(self, nodes=self.nodes[chosen], cells=self.cells[chosen])

    @property
    def corners(self) -> NDArray:
        """The vertices of the reference cell."""
        return np.asarray(lagrange(self.shape, 1).points)

    @property
    def vertices(self) -> NDArray:
        """The vertices of each cell."""
        return self.nodes[:, : len(self.corners)]

    @cached_property
    def faces(self) -> list[NDArray]:
        """The faces of the reference cell, each going round. A 2D cell is its only face."""
        faces = map(np.array, basix.topology(basix.CellType[self.shape])[2])
        return [face[_ROUND] if len(face) == 4 else face for face in faces]

    def loops(self) -> Loops:
        """The faces of all cells."""
        return Loops.joined([Loops.of(self.nodes[:, face], self.cells) for face in self.faces])

    def are_curved(self, x: NDArray, error: float) -> NDArray:
        """Marks the cells whose higher-order nodes are not those of a straight cell."""
        straight = weights_at(self.shape, 1, lagrange(self.shape, self.order).points)
        return _exceeds(x[self.nodes] - straight @ x[self.vertices], x[self.vertices], error)

    def straightened(self) -> "Standard":
        """The cells without their higher-order nodes."""
        return replace(self, order=1, nodes=self.vertices)

    def are_warped(self, x: NDArray, error: float) -> NDArray:
        """Marks the 3D cells with a face whose four vertices are not in a plane."""
        is_warped = np.zeros(len(self.cells), bool)
        for face in (face for face in self.faces if len(face) == 4):
            points = x[self.nodes[:, face[_ROUND]]]
            points = points - points[:, :1]
            normals = np.cross(points[:, 3], points[:, 2] - points[:, 1])[..., None]
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            heights = points @ (normals / np.where(lengths > 0, lengths, 1))
            is_warped |= _exceeds(heights, points, error)
        return is_warped

    def are_concave(self, x: NDArray) -> NDArray:
        """Marks the quadrilaterals or hexahedra whose multilinear map folds at a vertex."""
        corners, dim = x[self.vertices], x.shape[1]
        volumes = np.empty(self.vertices.shape)
        for vertex in range(2**dim):
            edges = corners[:, vertex ^ 2 ** np.arange(dim)] - corners[:, [vertex]]
            volumes[:, vertex] = np.linalg.det(edges) * (-1) ** vertex.bit_count()
        mean = volumes.mean(axis=1, keepdims=True)
        return (volumes * mean < -1e-10 * mean**2).any(axis=1)

    def order_of_faces(self, x: NDArray, error: float) -> int:
        """The lowest order at which triangles match the faces of these 3D cells."""
        if self.order == 1:  # if flat, a face need not be a parallelogram
            return 1 + int(self.are_warped(x, error).any())
        order, lattice = self.order, lagrange("quadrilateral", self.order).points
        for face in (face for face in self.faces if len(face) == 4):
            at = weights_at("quadrilateral", 1, lattice)[:, _ROUND] @ self.corners[face]
            points = x[self.nodes[:, weights_at(self.shape, self.order, at).argmax(axis=1)]]
            points = points - points[:, :1]
            while order < 2 * self.order:
                basis = weights_at("triangle", order, lattice / 2)
                if not _exceeds(
                    points - basis @ np.linalg.pinv(basis) @ points, points, error
                ).any():
                    break
                order += 1
        return order

    @property
    def full_order(self) -> int:
        """The order at which tiles have the cell's own map. A pyramid's is rational, but close."""
        return self.order * {"triangle": 1, "tetrahedron": 1, "hexahedron": 3}.get(self.shape, 2)

    def cut(self, x: NDArray) -> NDArray:
        """The tiles as corners of the reference cell, of shape ``(cells, tiles, dim + 1)``."""
        if self.shape in SIMPLEX.values():
            return np.tile(np.arange(len(self.corners)), (len(self.cells), 1, 1))
        return _HALVES[self.diagonals(x)] if self.shape == "quadrilateral" else self._fans()

    def diagonals(self, x: NDArray) -> NDArray:
        """For quadrilaterals, which of the two diagonals leaves no half small."""
        corners = x[self.nodes[:, _ROUND]]
        ahead, behind = (np.roll(corners, turn, axis=1) - corners for turn in (-1, 1))
        areas = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
        areas *= np.sign(areas.sum(axis=1, keepdims=True))
        return (areas[:, 1::2].min(axis=1) > 1.01 * areas[:, ::2].min(axis=1)).astype(int)

    def _fans(self) -> NDArray:
        """Cones from the lowest vertex. Neighbours agree, for faces are fanned likewise."""
        apex, cones, is_far = self.vertices.argmin(axis=1), [], []
        for face in self.faces:
            first = self.nodes[:, face].argmin(axis=1)[:, None]
            for step in range(1, len(face) - 1):
                cones.append(np.c_[apex, face[(first + np.array([0, step, step + 1])) % len(face)]])
                is_far.append(~np.isin(apex, face))
        tiles = np.stack(cones, axis=1)[np.stack(is_far, axis=1)]
        is_negative = self._handedness(tiles) < 0
        tiles[is_negative] = tiles[is_negative][:, [1, 0, 2, 3]]
        return tiles.reshape(len(apex), -1, 4)

    def _handedness(self, tiles: NDArray) -> NDArray:
        distinct, kinds = _patterns(tiles)
        corners = self.corners[distinct]
        return np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))[kinds]

    def positions(self, x: NDArray, tiles: NDArray, order: int) -> NDArray:
        """Where the nodes of the tiles are, of shape ``(cells, tiles, nodes, dim)``."""
        simplex = SIMPLEX[x.shape[1]]
        mixes = weights_at(simplex, 1, lagrange(simplex, order).points)
        result = np.empty((*tiles.shape[:2], len(mixes), x.shape[1]))
        distinct, kinds = _patterns(tiles)
        for kind, corners in enumerate(self.corners[distinct]):
            at = np.nonzero(kinds == kind)
            result[at] = weights_at(self.shape, self.order, mixes @ corners) @ x[self.nodes[at[0]]]
        return result

    def orientations(self, positions: NDArray, tiles: NDArray, order: int) -> NDArray:
        """The sign of each cell's map, or 0 if a tile is flat or folds."""
        dim, signs = positions.shape[-1], self._handedness(tiles)
        element = lagrange(SIMPLEX[dim], order)
        points = reference.rule(element.cell_type, dim * order)[0]
        points = np.vstack([element.points[: dim + 1], points])[: 1 if order == 1 else None]
        slopes = element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
        result = np.zeros(len(tiles), int)
        for start in range(0, len(tiles), _BATCH):
            batch = slice(start, start + _BATCH)
            nodes = positions[batch] - positions[batch, :, :1]
            volumes = np.linalg.det(slopes @ nodes[:, :, None]) * signs[batch, :, None]
            least = NO_VOLUME * abs(nodes).max(axis=(2, 3)) ** dim
            for sign in (1, -1):
                mean = sign * volumes.mean(axis=2)  # a corner may be flat, but not a whole tile
                is_sound = (mean > least) & ((sign * volumes).min(axis=2) > -1e-11 * mean)
                result[batch][is_sound.all(axis=1)] = sign
        return result


def _patterns(tiles: NDArray) -> tuple[NDArray, NDArray]:
    """The few distinct rows of corners, and which one each tile has."""
    shape = (8,) * tiles.shape[-1]
    codes = np.ravel_multi_index(tuple(np.moveaxis(tiles, -1, 0)), shape)
    distinct = np.flatnonzero(np.bincount(codes.ravel()))
    return np.column_stack(np.unravel_index(distinct, shape)), np.searchsorted(distinct, codes)


def _exceeds(deviations: NDArray, points: NDArray, error: float) -> NDArray:
    return abs(deviations).max(axis=(1, 2)) > error + NEGLIGIBLE * size_of(points)
