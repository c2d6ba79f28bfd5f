"""Cells, facets or edges of high order as rows of nodes, and how they meet."""

from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
from numpy.typing import NDArray

from .. import reference
from ..build.keys import keys_of, multiplicity
from ..build.nodes import lagrange, weights_at


@dataclass(frozen=True)
class Elements:
    """Lagrange elements of one shape and order, which may have fewer dimensions than the space."""

    shape: str
    order: int
    nodes: NDArray

    def __len__(self) -> int:
        """The number of elements."""
        return len(self.nodes)

    def __getitem__(self, chosen: NDArray | slice) -> "Elements":
        """Some of the elements."""
        return replace(self, nodes=self.nodes[chosen])

    @property
    def dim(self) -> int:
        """Their own dimension."""
        return len(basix.topology(basix.CellType[self.shape])) - 1

    @property
    def vertices(self) -> NDArray:
        """The vertices of each."""
        return self.nodes[:, : len(basix.topology(basix.CellType[self.shape])[0])]

    @property
    def hats(self) -> NDArray:
        """The weight of each vertex at each node of a straight element."""
        return weights_at(self.shape, 1, lagrange(self.shape, self.order).points)

    @cached_property
    def borders(self) -> "Elements":
        """The faces, edges or ends of each element in turn."""
        if self.dim == 1:
            return Elements("point", self.order, self.vertices.reshape(-1, 1))
        kind = basix.CellType[self.shape]
        shape = basix.cell.subentity_types(kind)[-2][0].name
        starts, axes = reference.facet_maps(kind)
        at = starts[:, None] + lagrange(shape, self.order).points @ axes
        places = weights_at(self.shape, self.order, at.reshape(-1, self.dim)).argmax(axis=1)
        return Elements(shape, self.order, self.nodes[:, places].reshape(-1, at.shape[1]))

    def distinct(self) -> "Elements":
        """Each element once."""
        return self[np.unique(keys_of(self.vertices), return_index=True)[1]]

    def straight(self) -> "Elements":
        """The elements of order 1 with the same vertices."""
        return Elements(self.shape, 1, self.vertices)

    def joined(self, other: "Elements") -> "Elements":
        """These elements, and then some others."""
        return replace(self, nodes=np.vstack([self.nodes, other.nodes]))

    def flipped(self, pairs: NDArray) -> "Elements":
        """Pairs of triangles that make up quadrilaterals, cut along the other diagonals."""
        mixes = self.order * self.hats
        first, second = self.vertices[pairs.T]
        is_shared = first[:, :, None] == second[:, None]
        ends = first[is_shared.any(axis=2)].reshape(-1, 1, 2)
        lattice = np.zeros((len(pairs), self.order + 1, self.order + 1), self.nodes.dtype)
        for tip, half in enumerate((self[pairs[:, 0]], self[pairs[:, 1]])):
            corners = half.vertices[..., None] == ends
            corners[~corners.any(axis=2)] = tip
            i, j = np.rint(mixes @ corners).astype(int).T
            lattice[np.arange(len(pairs)), i, j] = half.nodes.T
        i, j = np.rint(mixes @ [(0, 0), (1, 1), (1, 0)]).astype(int).T
        return replace(self, nodes=np.vstack([lattice[:, i, j], lattice[:, j, i]]))

    def slopes(self, points: NDArray) -> NDArray:
        """The reference gradients of the nodes' functions, as ``(points, dim, nodes)``."""
        return lagrange(self.shape, self.order).tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)

    def tangents(self, x: NDArray, points: NDArray) -> NDArray:
        """The transposed Jacobians at reference points, as ``(elements, points, dim, space)``."""
        slopes, offsets = self.slopes(points), x[self.nodes] - x[self.nodes[:, :1]]
        return np.moveaxis(np.tensordot(slopes, offsets, (2, 1)), 2, 0)

    def planes(self, x: NDArray) -> NDArray:
        """The orthogonal projector on the mean plane, or the chord, of each."""
        middle = lagrange(self.shape, 1).points.mean(axis=0, keepdims=True)
        axes = np.linalg.qr(self.straight().tangents(x, middle)[:, 0].mT)[0]
        return axes @ axes.mT


def twins(keys: NDArray) -> NDArray:
    """The two places of each key that occurs exactly twice."""
    places = np.flatnonzero(multiplicity(keys) == 2)
    return places[np.argsort(keys[places], kind="stable")].reshape(-1, 2)


class Joints:
    """The borders that exactly two elements of a surface or a line share.

    Attributes:
        pairs: For each joint, its two places in ``borders``.
        owners: The two elements.
        angles: How far the surface turns there, in radians.
        widths: The distance of each element's centre from the joint.
    """

    def __init__(self, elements: Elements, x: NDArray) -> None:
        """Match the borders, and measure them by the vertices alone."""
        ends = elements.borders.vertices
        self.pairs = twins(keys_of(ends))
        self.owners = self.pairs * len(elements) // max(len(ends), 1)
        self._count = len(ends)
        start = x[ends[self.pairs[:, :1], :1]]
        inward = (x[elements.vertices[self.owners]] - start).mean(axis=2)
        if elements.dim == 2:
            along = x[ends[self.pairs[:, :1], 1]] - start[:, 0]
            inward -= inward @ along.mT / (along @ along.mT) * along
        self.widths = np.linalg.norm(inward, axis=2)
        inward /= self.widths[..., None]
        self.angles = 2 * np.arcsin(np.linalg.norm(inward.sum(axis=1), axis=1).clip(max=2) / 2)

    def borders_but(self, chosen: NDArray) -> NDArray:
        """Marks all borders but those of some joints."""
        mask = np.ones(self._count, bool)
        mask[self.pairs[chosen]] = False
        return mask
