"""Find the cells and the boundary facets that a ``where`` means."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from ..common.collective import anywhere, refuse_any, require_same, shared_errors
from .cells import Cells
from .tiles import Tiles

type Where = str | int | Callable[[NDArray], NDArray] | Sequence[Where]
"""A physical name, a tag, a locator ``lambda x: ...``, or a list of these."""


_NO_INDICES = "Numbers are tags, not indices: give the locator that found the indices."
_ISCLOSE = (
    ". If a locator calls np.isclose, give it rtol=0 and an atol: "
    "by default it cannot tell the nodes of this mesh apart"
)


class Parts:
    """The named and tagged parts of a mesh. All methods are collective."""

    def __init__(
        self,
        mesh: Mesh | MeshData,
        facet_tags: MeshTags | None,
        cell_tags: MeshTags | None,
        is_axisymmetric: bool,
        solid: Where | None = None,
        has_swirl: bool = False,
    ) -> None:
        """Tags that are given take the place of those in a ``MeshData``."""
        self._groups: dict[str, Any] = {}
        self._found: dict[tuple, NDArray] | None = None
        if isinstance(mesh, MeshData):
            facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
            cell_tags = mesh.cell_tags if cell_tags is None else cell_tags
            self._groups, mesh = mesh.physical_groups, mesh.mesh
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a dolfinx Mesh or MeshData, not {type(mesh).__name__}. "
                "Read a file with hho_dolfinx.read_mesh(path)."
            )
        if has_swirl and not is_axisymmetric:
            raise ValueError("swirl=True needs axisymmetric=True, on a 2D mesh of the half plane.")
        self.tiles = Tiles(mesh, is_axisymmetric)
        self.tiles.components += bool(has_swirl)
        self.cells = Cells(self.tiles, may_group=True)
        dim = self.tiles.dim
        self._tags = {dim - 1: facet_tags, dim: cell_tags}
        for name, tags, wanted in (("facet", facet_tags, dim - 1), ("cell", cell_tags, dim)):
            if tags is not None and not (isinstance(tags, MeshTags) and tags.dim == wanted):
                raise TypeError(f"{name}_tags must be MeshTags of dimension {wanted}.")
            self._check_mesh(tags)
        if solid is not None:
            self.tiles.set_solid(self.subdomain(solid))

    def boundary(
        self, where: Where, tags: MeshTags | None = None, among: NDArray | None = None
    ) -> NDArray:
        """The sides of a part of the boundary, or the fluid's sides of its interface with a solid.

        Locators look ``among`` some sides, or else on the boundary and failing that the interface.
        """
        tiles = self.tiles
        require_same(tiles.comm, describe(where), "A `where`", _NO_INDICES)
        sides = self._select(where, tiles.dim - 1, tags, among)
        if tiles.has_solid:  # a tag need not be on every rank that has its facet
            sides = self._with_neighbours(sides) & (
                tiles.exterior | ~tiles.interface | tiles.wetted
            )
        refuse_any(
            tiles.comm,
            tiles.side_centres[sides & ~tiles.exterior & ~tiles.interface],
            f"{describe(where)} is not on the boundary: it has interior facets, such as the one "
            "at {point}. Use a part of the boundary, or for a flux give a direction with towards=.",
        )
        return sides

    def wetted(self, where: Where) -> NDArray:
        """The sides of a part of the boundary or the interface that touch the fluid."""
        tiles = self.tiles
        if not tiles.has_solid:
            return self.boundary(where)
        sides = self.boundary(where, among=tiles.exterior | tiles.interface) & tiles.wetted
        if not anywhere(tiles.comm, sides):
            raise ValueError(f"{describe(where)} bounds only the solid, where there is no flow.")
        return sides

    def section(self, where: Where) -> NDArray:
        """The sides of some facets, which may lie inside the domain and then have two."""
        tiles = self.tiles
        require_same(tiles.comm, describe(where), "A `where`", _NO_INDICES)
        sides = self._select(where, tiles.dim - 1, None, self.cells.side_of >= 0)
        return self._with_neighbours(sides)

    def subdomain(self, where: Where, tags: MeshTags | None = None) -> NDArray:
        """The cells of a part of the domain."""
        require_same(self.tiles.comm, describe(where), "A `where`", _NO_INDICES)
        return self._select(where, self.tiles.dim, tags)

    def remember(self) -> None:
        """From now on, a locator finds what it found first, even if the nodes have moved."""
        self._found = {}

    def interfaces(self) -> NDArray:
        """The sides between cells that have different tags."""
        tiles, found = self.tiles, np.zeros(self.tiles.exterior.shape, dtype=bool)
        for tag in self._tag_values(tiles.dim, None):
            inside = self._tagged(tag, tiles.dim, None)[:, None] * np.ones(found.shape)
            found |= tiles.sum_over_facets(inside[..., None])[..., 0] == 1
        return found & ~tiles.exterior

    def check_cover(self, parts: Iterable[NDArray], subject: str) -> None:
        """Refuse boundary facets that lie in none of the parts, or in several."""
        tiles = self.tiles
        counts = sum(parts, start=np.zeros(tiles.exterior.shape, dtype=int))
        is_blurred = np.isclose(tiles.origin + tiles.diameter[:, None] / 2, tiles.origin)
        hint = _ISCLOSE if anywhere(tiles.comm, is_blurred) else ""
        for sides, fault, remedy in (
            (counts > 1, "more than one condition", f"Each needs exactly one{hint}"),
            (tiles.exterior & (counts == 0), "no condition", "Add one to bcs"),
        ):
            names = [
                name
                for name, tag in self._names(tiles.dim - 1).items()
                if anywhere(tiles.comm, sides)
                and anywhere(tiles.comm, sides & self._tagged(tag, tiles.dim - 1, None))
            ]
            place = f" on {', '.join(map(repr, names))}" if names else ""
            refuse_any(
                tiles.comm,
                tiles.side_centres[sides],
                f"{{count}} boundary facets{place} have {fault} for {subject}, "
                f"such as the one at {{point}}. {remedy}.",
            )

    def _with_neighbours(self, sides: NDArray) -> NDArray:
        return self.tiles.sum_over_facets(sides[..., None].astype(float))[..., 0] > 0

    def _check_mesh(self, tags: MeshTags | None) -> None:
        if tags is not None and tags.topology is not self.tiles.mesh.topology._cpp_object:
            raise ValueError("The tags belong to another mesh than the flow's.")

    def _names(self, dim: int) -> dict[str, int]:
        return {name: tag for name, (own, tag) in sorted(self._groups.items()) if own == dim}

    def _select(
        self, where: Where, dim: int, tags: MeshTags | None, among: NDArray | None = None
    ) -> NDArray:
        """Locators look ``among`` some sides, or else on the boundary."""
        kind = "cell" if dim == self.tiles.dim else "boundary " * (among is None) + "facet"
        known = ""
        if isinstance(where, str):
            if where not in (names := self._names(dim)):
                valid = ", ".join(map(repr, names)) or "none, so use tags or locators"
                raise ValueError(f"No {kind}s are named {where!r}. The valid names are: {valid}.")
            mask = self._tagged(names[where], dim, tags)
        elif isinstance(where, Integral) and not isinstance(where, bool):
            mask = self._tagged(int(where), dim, tags)
            known = f" The tags are: {self._tag_values(dim, tags) or 'none'}."
        elif callable(where):
            mask = self._located(where, dim, self.tiles.exterior if among is None else among)
            if among is None and self.tiles.has_solid and not anywhere(self.tiles.comm, mask):
                mask = self._located(where, dim, self.tiles.interface)
            known = f" It must hold at all vertices of a {kind}."
        elif isinstance(where, Sequence | np.ndarray):
            mask = np.any([self._select(item, dim, tags, among) for item in where], axis=0)
        else:
            raise TypeError(
                f"{where!r} is not a part of the mesh. "
                "Give a physical name, a tag, a locator lambda x: ..., or a list of these."
            )
        if not anywhere(self.tiles.comm, mask):
            raise ValueError(f"{describe(where)} matches no {kind}.{known}")
        return mask

    def _tag_values(self, dim: int, tags: MeshTags | None) -> list[int]:
        tags = tags or self._tags[dim]
        own = [] if tags is None else np.unique(tags.values).tolist()
        return sorted(set(self.tiles.comm.allreduce(own)))

    def _tagged(self, tag: int, dim: int, tags: MeshTags | None) -> NDArray:
        self._check_mesh(tags)
        tiles, tags = self.tiles, tags or self._tags[dim]
        entities = np.arange(tiles.count) if dim == tiles.dim else tiles.facets
        return np.isin(entities, [] if tags is None else tags.indices[tags.values == tag])

    def _located(self, locator: Callable[[NDArray], NDArray], dim: int, among: NDArray) -> NDArray:
        tiles, key = self.tiles, (id(locator), dim, among.tobytes())
        if self._found is not None and key in self._found:
            return self._found[key]
        if dim == tiles.dim:
            mask, corners = np.ones(tiles.count, dtype=bool), tiles.vertices
        else:
            mask, corners = among.copy(), tiles.side_corners[among]
        x = np.zeros((3, corners.shape[0] * corners.shape[1]))
        x[: tiles.dim] = corners.reshape(-1, tiles.dim).T
        with shared_errors(tiles.comm):
            try:
                inside = np.asarray(locator(x)) if x.size else np.zeros(0)
            except Exception as error:
                raise ValueError(f"A locator raised {type(error).__name__}: {error}") from error
            if inside.shape not in ((), x[0].shape) or ((inside != 0) & (inside != 1)).any():
                raise ValueError("A locator must return one boolean for each column of x.")
        mask[mask] = np.broadcast_to(inside, x[0].shape).reshape(corners.shape[:2]).all(axis=1)
        mask = self.cells.whole(mask)
        if self._found is not None:
            self._found[key] = mask
        return mask


def describe(where: Where) -> str:
    """A ``where`` as it appears in messages."""
    if callable(where):
        return f"the locator {getattr(where, '__name__', type(where).__name__)}"
    if isinstance(where, list | tuple | np.ndarray) and np.iterable(where):
        return f"[{', '.join(map(describe, where))}]"
    return repr(where) if isinstance(where, str) else f"tag {where}"
