"""The cells of the DOLFINx mesh that a rank owns, as arrays.

They are called *tiles*, for a cell of the method may be made of several.
"""

from functools import cache

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..common.collective import anywhere, lasting, refuse_any, total
from ..common.notices import warn
from ..common.ragged import chunks
from . import reference
from .revolution import Revolution

_SUPPORTED = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")

# Sorting vertices along a direction that no mesh line is normal to orients a facet in the same
# way for both its cells and for its periodic partner, whatever the partition and the numbering.
GENERIC_DIRECTION = (0.8191725133961645, 0.4710436067037893, 0.2497004779019703)


def diameter(corners: NDArray) -> NDArray:
    """The largest distance within each set of points, of shape ``(..., points, dim)``."""
    squares = np.zeros(corners.shape[:-2])
    for i in range(1, corners.shape[-2]):
        chords = corners[..., :i, :] - corners[..., i, None, :]
        np.maximum(squares, np.einsum("...i,...i", chords, chords).max(axis=-1), out=squares)
    return np.sqrt(squares)


def determinants(matrices: NDArray) -> NDArray:
    """Those of 2 × 2 or 3 × 3 matrices, many times faster than by LAPACK."""
    return np.einsum("...i,...i", _normal(matrices[..., 1:]), matrices[..., 0])


class Tiles:
    """The geometry and the facets of the owned cells of a mesh, checked for soundness.

    Attributes:
        origin: The first vertex of each cell.
        nodes: The geometry nodes of each cell, relative to its origin.
        node_numbers: Their rows in the mesh's ``geometry.x``.
        facets: The facet of the DOLFINx topology behind each side.
        heights: The position of each cell's vertices along a generic direction.
        length: The side of a cube with the volume of the mesh.
        vertex_numbers: The local numbers in the DOLFINx topology of each tile's vertices.
        side_vertices: The vertices of each side, in an order that both its cells agree on.
        exterior: The sides on the boundary of the mesh.
        bent: The cells that are not affine images of the reference cell.
        order: The degree of the geometry, which is 1 if all cells are affine.
        warped: Whether some quadrilateral face is not flat.
        revolution: What weighs integrals, if the flow is axisymmetric.
        axis: The sides on its axis, if any.
        components: Those of a velocity. With swirl they are three, on a mesh in 2D.
        turns, turn_of: The rotations that take periodic sides to their copies, after the identity,
            and the number of each side's.
        solid, has_solid: The cells without flow, and whether any rank has one.
        interface: The sides between fluid and solid, as both their cells have them.
    """

    def __init__(self, mesh: Mesh, is_axisymmetric: bool = False) -> None:
        """Collect and check the cells. Collective."""
        _check_kind(mesh)
        topology = mesh.topology
        self.mesh, self.comm, self.dim = mesh, lasting(mesh.comm), topology.dim
        self.count = topology.index_map(self.dim).size_local
        self.type = mesh.basix_cell()
        self.facet_type = basix.cell.subentity_types(self.type)[-2][0]
        self.reference_vertices = np.asarray(basix.geometry(self.type))
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._is_linear = self.element.dim == self.dim + 1

        self._corners = np.array(basix.topology(self.type)[-2])
        self.num_sides, self.components = len(self._corners), self.dim
        topology.create_connectivity(self.dim, self.dim - 1)
        topology.create_connectivity(self.dim - 1, self.dim)
        facets = topology.connectivity(self.dim, self.dim - 1).array
        self.facets = facets.reshape(-1, self.num_sides)[: self.count]
        numbers = topology.connectivity(self.dim, 0).array
        self.vertex_numbers = numbers.reshape(-1, len(self.reference_vertices))[: self.count]
        self.node_numbers = mesh.geometry.dofmaps[0][: self.count]
        self.exterior = self.sum_over_facets(np.ones((*self.facets.shape, 1)))[..., 0] == 1
        self.turns, self.turn_of = [np.eye(self.dim)], np.zeros(self.facets.shape, np.int32)
        self._x = self._coordinates = mesh.geometry.x.copy()
        self._place()
        self.revolution = None
        if is_axisymmetric:
            geometry = self.origin[:, None] + self.nodes, self.side_corners, self.diameter
            self.revolution = Revolution(self.comm, *geometry, self.length)
        self.axis = self.revolution.axis if self.revolution else np.zeros_like(self.exterior)
        self.solid, self.has_solid = np.zeros(self.count, dtype=bool), False
        self.interface = np.zeros_like(self.exterior)

    def nodes_on(self, sides: NDArray) -> tuple[NDArray, NDArray]:
        """The global numbers of the nodes on some sides, and their places. Collective."""
        owners, facets = np.nonzero(sides)
        closures = np.array(self.element.entity_closure_dofs[-2])
        local = np.unique(self.node_numbers[owners[:, None], closures[facets]])
        own = self.mesh.geometry.index_map().local_to_global(local), self._x[local, : self.dim]
        numbers, places = (np.concatenate(self.comm.allgather(array)) for array in own)
        return numbers, places

    def relocate(self, numbers: NDArray, places: NDArray) -> None:
        """Move the nodes with some global numbers. The mesh stays as it is. Collective."""
        local = self.mesh.geometry.index_map().global_to_local(numbers)
        self._x = self._x.copy()
        self._x[local[local >= 0], : self.dim] = places[local >= 0]
        self._place()

    def turn(self, sides: NDArray, matrix: NDArray) -> None:
        """Order the vertices of some sides as they were before a rotation."""
        self.turn_of[sides] = len(self.turns)
        self.turns.append(matrix)
        self._order_sides()

    def displace(self, shifts: NDArray) -> None:
        """Have each cell's nodes a little off their places, whatever its neighbours do.

        Nothing is checked, and what was decided or summed over the mesh stays as it is.
        """
        self._take(self._x[self.node_numbers, : self.dim] + shifts)
        self._take_sides()
        points, weights = reference.rule(self.type, self.dim * self.element.degree)
        for chunk in chunks(self.count, points.size * self.dim):
            self.volumes[chunk] = abs(determinants(self.map(chunk, points)[1]) @ weights)
        self.affine, self.order = self._is_linear, self.element.degree
        self.bent[:] = not self._is_linear

    def _place(self) -> None:
        nodes = self._x[self.node_numbers, : self.dim]
        refuse_any(
            self.comm,
            nodes[~np.isfinite(nodes).all(axis=(1, 2)), 0],
            "{count} cells have coordinates that are not finite, such as the one at {point}.",
        )
        self._take(nodes)
        self._order_sides()
        self._inspect(self.vertices.mean(axis=1))

    def _take(self, nodes: NDArray) -> None:
        self.origin, self.nodes = nodes[:, 0], nodes - nodes[:, :1]
        self.vertices = nodes[:, : len(self.reference_vertices)]
        self.diameter = diameter(self.vertices)

    def _order_sides(self) -> None:
        # Not a matrix product: both cells must round a shared vertex alike.
        along = zip(self.vertices.T, GENERIC_DIRECTION, strict=False)
        self.heights = np.asarray(sum(x * c for x, c in along)).T
        heights = self.heights[:, self._corners]
        for number, turn in enumerate(self.turns[1:], 1):
            owners, facets = np.nonzero(self.turn_of == number)
            corners = self.vertices[owners[:, None], self._corners[facets]]
            heights[owners, facets] = corners @ turn @ GENERIC_DIRECTION[: self.dim]
        self.side_vertices = _orient(self._corners, heights)
        self._take_sides()

    def _take_sides(self) -> None:
        self.side_corners = self.vertices[np.arange(self.count)[:, None, None], self.side_vertices]
        self.side_centres = self.side_corners.mean(axis=2)

    def set_solid(self, solid: NDArray) -> None:
        """Take the flow out of some cells. Collective."""
        if not anywhere(self.comm, ~solid):
            raise ValueError("solid covers the whole mesh. A flow needs at least one fluid cell.")
        self.solid, self.has_solid = solid, True
        counts = self.sum_over_facets(solid[:, None, None] * np.ones((*self.facets.shape, 1)))
        self.interface = (counts[..., 0] == 1) & ~self.exterior

    @property
    def wetted(self) -> NDArray:
        """The sides that bound the fluid."""
        return (self.exterior | self.interface) & ~self.solid[:, None]

    def warn_if_moved(self) -> None:
        """Warn, once for each change, if the mesh is no longer where it was. Collective."""
        if anywhere(self.comm, self._coordinates != self.mesh.geometry.x):
            self._coordinates = self.mesh.geometry.x.copy()
            warn(
                "The mesh has moved since the flow was set up, and the flow keeps the old "
                "geometry. Create a new flow on the moved mesh."
            )

    def sum_over_facets(self, values: NDArray) -> NDArray:
        """For vectors given on each side, their sum over the sides of the same facet."""
        return self._summed(self.dim - 1, self.facets, values)

    def sum_over_vertices(self, values: NDArray) -> NDArray:
        """The same for vectors given at each vertex of each tile."""
        return self._summed(0, self.vertex_numbers, values)

    def _summed(self, dim: int, entities: NDArray, values: NDArray) -> NDArray:
        size = values.shape[-1]
        sums = la.vector(self.mesh.topology.index_map(dim), size)
        np.add.at(sums.array.reshape(-1, size), entities, values)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.reshape(-1, size)[entities]

    def map(self, cells: NDArray | slice, points: NDArray) -> tuple[NDArray, NDArray]:
        """Positions relative to the origin, and Jacobians, at reference points.

        ``points`` has shape ``(points, dim)``, or ``(cells, points, dim)`` if they differ by cell.
        """
        return self.interpolate(self.nodes[cells], points)

    def interpolate(self, nodes: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """The same for any vectors that are given at the nodes of some cells."""
        table = self.element.tabulate(1, points.reshape(-1, self.dim))
        table = table.reshape(1 + self.dim, *points.shape[:-1], nodes.shape[1])
        if points.ndim > 2:
            return table[0] @ nodes, np.stack([slope @ nodes for slope in table[1:]], axis=-1)
        # One large product is several times faster than a small one for each cell.
        slopes = table[1:, : 1 if self._is_linear else None].swapaxes(0, 1)
        jacobians = np.tensordot(nodes, slopes, (1, 2)).swapaxes(1, 2)
        shape = len(nodes), len(points), *jacobians.shape[2:]
        return table[0] @ nodes, np.broadcast_to(jacobians, shape)

    def area_vectors(self, cells: NDArray | slice, side: int, jacobians: NDArray) -> NDArray:
        """Outward normals of one side, with the length of the facet's surface element."""
        tangents = _tangents(self.type)[side]
        along = (jacobians.reshape(-1, self.dim) @ tangents).reshape(
            *jacobians.shape[:-1], self.dim - 1
        )
        return self._orientation[cells][:, None, None] * _normal(along)

    def _inspect(self, centres: NDArray) -> None:
        points, weights = reference.rule(self.type, self.dim * self.element.degree)
        points = np.vstack([points, self.reference_vertices])
        if self._is_linear:
            points, weights = points[:1], weights.sum(keepdims=True)
        dilations, variation = np.zeros((self.count, len(points))), np.zeros(self.count)
        for chunk in chunks(self.count, points.size * self.dim):
            jacobians = self.map(chunk, points)[1]
            dilations[chunk] = determinants(jacobians)
            variation[chunk] = abs(jacobians - jacobians[:, :1]).max(axis=(1, 2, 3))
        volumes = dilations[:, : len(weights)] @ weights
        self._orientation = np.sign(volumes)
        self.volumes = abs(volumes)
        self.volume, self.global_count = total(self.comm, [self.volumes.sum(), self.count])
        if not self.global_count:
            raise ValueError("The mesh has no cells.")
        self.length = self.volume ** (1 / self.dim)
        refuse_any(
            self.comm,
            centres[self.volumes <= 1e-13 * self.diameter**self.dim],
            "{count} cells have zero volume, such as the one at {point}. Repair the mesh.",
        )
        folded = (dilations / volumes[:, None] < -1e-10).any(axis=1)
        inverted = "{count} cells are inverted or overlap another, such as the one at {point}."
        refuse_any(self.comm, centres[folded], inverted + " Repair the mesh.")

        self.bent = variation > 1e-11 * self.diameter
        self.affine = not anywhere(self.comm, self.bent)
        self.order = 1 if self.affine else self.element.degree

        normals = np.zeros((*self.facets.shape, self.dim))
        bending = np.zeros(self.facets.shape)
        points = reference.rule(self.facet_type, 2 * self.order - self.affine)[0]
        for side, (start, axes) in enumerate(zip(*reference.facet_maps(self.type), strict=True)):
            for chunk in chunks(self.count, len(points) * self.dim**2):
                area = self.area_vectors(chunk, side, self.map(chunk, start + points @ axes)[1])
                unit = area / np.linalg.norm(area, axis=-1, keepdims=True)
                normals[chunk, side] = unit.mean(axis=1)
                bending[chunk, side] = abs(unit - unit[:, :1]).max(axis=(1, 2))
        self.warped = reference.is_box(self.facet_type) and anywhere(self.comm, bending > 1e-9)
        # Either orientation of a cell is fine, but two neighbours must lie on opposite sides.
        mismatch = np.linalg.norm(self.sum_over_facets(normals), axis=-1)
        overlapping = ((mismatch > 1) & ~self.exterior).any(axis=1)
        refuse_any(self.comm, centres[overlapping], inverted + " Repair the mesh.")


def _check_kind(mesh: Mesh) -> None:
    if mesh.ufl_domain() is None or mesh.topology.cell_name() not in _SUPPORTED:
        raise ValueError(f"The mesh must have a single cell type, one of {', '.join(_SUPPORTED)}.")
    if mesh.topology.dim != mesh.geometry.dim:
        raise ValueError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. "
            f"Create it with gdim={mesh.topology.dim}, or read it with hho_dolfinx.read_mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh must have float64 coordinates.")


def _normal(tangents: NDArray) -> NDArray:
    if tangents.shape[-1] == 1:
        return tangents[..., ::-1, 0] * [1, -1]
    return np.cross(tangents[..., 0], tangents[..., 1])


@cache
def _tangents(cell_type: basix.CellType) -> NDArray:
    """For each side of the reference cell, columns along it whose ``_normal`` points outward."""
    tangents = reference.facet_maps(cell_type)[1].mT.copy()
    outward = basix.cell.facet_outward_normals(cell_type)
    tangents[..., 0] *= np.sign((_normal(tangents) * outward).sum(axis=1, keepdims=True))
    return tangents


def _orient(corners: NDArray, heights: NDArray) -> NDArray:
    if corners.shape[1] == 4:
        # The lowest vertex, its two neighbours, then the opposite one: still a tensor ordering.
        first = heights.argmin(axis=2)[..., None]
        order = first ^ np.arange(4)
        heights = np.take_along_axis(heights, order, axis=2)
        order = np.where(heights[..., 1:2] > heights[..., 2:3], order[..., [0, 2, 1, 3]], order)
    else:
        order = heights.argsort(axis=2)
    return np.take_along_axis(corners[None], order, axis=2)
