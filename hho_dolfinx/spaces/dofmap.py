"""Where each unknown sits: in a cell's local vector, and in the distributed state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..common.collective import total
from ..mesh.numbering import FacetNumbering
from .hybrid import HybridSpace

UNSEEN, HELD = 1, 2
"""What a solid cell has in place of a flow unknown: the fluid's next to it, or a zero."""


@dataclass(eq=False)
class Field:
    """An unknown whose components follow each other in the local vector, from ``offset``."""

    name: str
    shape: tuple[int, ...]
    space: HybridSpace
    offset: int
    evolves: bool
    """Whether its equation has a time derivative."""
    number: int = 0
    """Its place among the fields."""
    enters_solids: bool = False
    capacity: float = 1.0
    """A typical factor of its time derivative."""

    @property
    def end(self) -> int:
        """Where the next field starts."""
        return self.offset + prod(self.shape) * self.space.size

    @property
    def dofs(self) -> NDArray:
        """Positions in the local vector, of shape ``(components, local unknowns)``."""
        return np.arange(self.offset, self.end).reshape(-1, self.space.size)

    @property
    def cell_dofs(self) -> NDArray:
        """Positions of the cell's unknowns, of shape ``(components, unknowns)``."""
        return self.dofs[:, : self.space.cell_size]

    @property
    def side_dofs(self) -> NDArray:
        """Positions of the sides' unknowns, of shape ``(sides, components, unknowns)``."""
        dofs = self.dofs[:, self.space.cell_size :]
        return dofs.reshape(len(dofs), -1, self.space.side_size).swapaxes(0, 1)


class Sizes(NamedTuple):
    """Counts over all ranks. Periodic partners are one facet, and unknowns are those on facets."""

    cells: int
    facets: int
    unknowns: int


class DofMap:
    """The state vector: the inner unknowns cell by cell, global ones, and a block for each facet.

    Inner unknowns belong to one cell and are condensed. Global unknowns belong to no cell, have the
    units of a pressure, and are kept on rank 0. A rank's *ghosted* array ends with the blocks of
    facets that other ranks own.

    Attributes:
        globals, num_globals: Where this rank's global unknowns are, and how many there are in all.
        num_inner: Where the facets' blocks start.
        order: The local vector's positions, inner ones first, then each side's block.
        of_cell: For each cell, the place of each local unknown in the ghosted array.
        inactive: For each shape, the inner unknowns that it does not have. They stay zero.
        field_of: The number of the field of each local unknown.
        num_entities: For each field, the number of its cells and facets on all ranks.
        absent: With solids, for each cell and local unknown: 0, ``UNSEEN`` or ``HELD``.
        turn_of: For each side, the number of the rotation from its facet's vectors to its own.
        vectors: For each side, the positions of its vectors, with a row for each.
        held: The owned unknowns that only fill the place of the flow's in solids, and are zero.
    """

    def __init__(
        self, fields: list[Field], numbering: FacetNumbering, globals_evolve: Sequence[bool] = ()
    ) -> None:
        """Lay out some fields, which must follow each other in the local vector."""
        self.fields, self.numbering = fields, numbering
        self.shapes = fields[0].space.shapes
        cells = self.shapes.cells
        self.comm, self.local_size = cells.comm, fields[-1].end

        inner = [field.cell_dofs.ravel() for field in fields]
        blocks = []
        absent = np.zeros((self.shapes.count, self.local_size), dtype=np.uint8)
        for field in fields:
            shared, enriched = np.split(field.side_dofs, [field.space.shared_size], axis=2)
            blocks.append(shared.reshape(cells.num_sides, -1))
            inner.append(enriched.ravel())
            absent[:, enriched] = ~self.shapes.enriched[:, :, None, None]
        self.inner, self.blocks = np.concatenate(inner), np.hstack(blocks)
        self.order = np.concatenate([self.inner, self.blocks.ravel()]).astype(np.int32)
        self.inactive = np.ascontiguousarray(absent[:, self.inner])
        self.inner_size, self.block_size = len(self.inner), self.blocks.shape[1]

        self.num_globals, self.globals_evolve = len(globals_evolve), list(globals_evolve)
        in_cells = cells.count * self.inner_size
        self.num_inner = in_cells + self.num_globals * (self.comm.rank == 0)
        self.globals = slice(in_cells, self.num_inner)
        self.num_owned = self.num_inner + numbering.num_owned * self.block_size
        self.num_ghosted = self.num_owned + len(numbering.ghosts) * self.block_size
        self.of_cell = np.zeros((cells.count, self.local_size), dtype=np.int32)
        self.of_cell[:, self.inner] = np.arange(in_cells).reshape(-1, self.inner_size)
        within = np.arange(self.block_size, dtype=np.int32)
        starts = (self.num_inner + numbering.local * self.block_size).astype(np.int32)
        self.of_cell[:, self.blocks] = starts[..., None] + within

        sizes = [field.end - field.offset for field in fields]
        self.field_of = np.repeat(np.arange(len(fields)), sizes)
        facets = self.comm.allreduce(numbering.num_owned)
        self.sizes = Sizes(cells.global_count, facets, facets * self.block_size)
        self.num_entities = np.full(len(fields), self.sizes.cells + facets)

        # The global position of facet 0's block, were all blocks laid out as on each rank.
        first = self.comm.scan(self.num_owned) - self.num_owned
        bases = np.array(
            self.comm.allgather(first + self.num_inner - numbering.first * len(within))
        )
        ghosts = (bases[numbering.ghost_owners] + numbering.ghosts * len(within))[:, None] + within
        self._buffer = np.zeros(self.num_ghosted)
        self._vector = PETSc.Vec().createGhostWithArray(
            ghosts.ravel().astype(PETSc.IntType),
            self._buffer,
            size=(self.num_owned, None),
            comm=self.comm,
        )
        self.turn_of = cells.tiles.turn_of.ravel()[cells.leaders] * cells.present
        self.turn_of[cells.solid] = 0
        vectors = [f.side_dofs[..., : f.space.shared_size].mT for f in fields if f.shape]
        self.vectors = np.hstack(vectors or [np.zeros((cells.num_sides, 0, 0))]).astype(np.int32)
        self.absent: NDArray | None = None
        self.held = np.zeros(0, dtype=np.intp)
        if cells.tiles.has_solid:
            self._leave_out_solids()

    def _leave_out_solids(self) -> None:
        cells, is_fluids = self.shapes.cells, np.array([not f.enters_solids for f in self.fields])
        kinds = np.full(self.of_cell.shape, HELD, dtype=np.uint8)
        is_inside = cells.present & ~cells.sides_in(cells.tiles.interface)
        kinds[:, self.blocks] = np.where(is_inside, HELD, UNSEEN)[..., None]
        self.absent = kinds * (cells.solid[:, None] & is_fluids[self.field_of])
        is_held = self.summed(self.absent == HELD) > 0
        self.held, on_facets = np.flatnonzero(is_held), is_held[self.num_inner :]
        counts = cells.solid.sum(), on_facets[:: self.block_size].sum(), on_facets.sum()
        in_solids = total(self.comm, counts).astype(int)
        self.num_entities -= is_fluids * in_solids[:2].sum()
        self.sizes = self.sizes._replace(unknowns=self.sizes.unknowns - int(in_solids[2]))

    def create_vector(self) -> PETSc.Vec:
        """A zero state."""
        return PETSc.Vec().createMPI((self.num_owned, None), comm=self.comm)

    def spread(self, local: NDArray, of_globals: float = 0) -> NDArray:
        """The owned array in which every cell and every facet holds the same local values."""
        owned = np.full(self.num_owned, of_globals, local.dtype)
        self.by_cell(owned)[:] = local[self.inner]
        owned[self.num_inner :].reshape(-1, self.block_size)[:] = local[self.blocks[0]]
        return owned

    def by_field(self, values: NDArray) -> NDArray:
        """The owned array in which each unknown has the value of its field."""
        pressure = next(i for i, field in enumerate(self.fields) if not field.evolves)
        return self.spread(values[self.field_of], values[pressure])

    def by_cell(self, owned: NDArray) -> NDArray:
        """A view of the inner unknowns, with a row for each cell."""
        return owned[: self.globals.start].reshape(-1, self.inner_size)

    def get_globals(self, owned: NDArray) -> NDArray:
        """The global unknowns of a state, on all ranks. Collective."""
        return self.comm.bcast(owned[self.globals].copy()) if self.num_globals else np.zeros(0)

    def set_globals(self, owned: NDArray, values: NDArray) -> None:
        """Put the global unknowns into a state."""
        if self.comm.rank == 0:
            owned[self.globals] = values

    def root_mean_squares(self, owned: NDArray) -> NDArray:
        """The typical size of each field in a cell or on a facet. Collective."""
        sums = np.zeros(len(self.fields))
        parts = self.by_cell(owned), owned[self.num_inner :]
        for part, dofs in zip(parts, (self.inner, self.blocks[0]), strict=True):
            rows = part.reshape(-1, len(dofs))
            sums += np.bincount(self.field_of[dofs], np.einsum("ij,ij->j", rows, rows))
        return np.sqrt(total(self.comm, sums) / self.num_entities)

    def indicator(self, dofs: NDArray) -> NDArray:
        """Which owned unknowns sit at some positions of the local vector."""
        local = np.zeros(self.local_size, dtype=bool)
        local[dofs] = True
        return self.spread(local)

    def means(self, field: Field, component: int = 0) -> NDArray:
        """Which owned unknowns are the means of a component, in a cell or on a facet."""
        inner, on_sides = field.cell_dofs[component, 0], field.side_dofs[:, component, 0]
        found = self.indicator(np.append(inner, on_sides))
        found[self.held] = False
        return found

    @cached_property
    def evolving(self) -> NDArray:
        """Which owned unknowns have a time derivative in the equations."""
        found = self.indicator(np.hstack([f.cell_dofs.ravel() for f in self.fields if f.evolves]))
        self.set_globals(found, np.array(self.globals_evolve))
        return found

    @cached_property
    def in_evolving_fields(self) -> NDArray:
        """Those, and the unknowns that their fields have on the facets."""
        return self.evolving | self.by_field(np.array([field.evolves for field in self.fields]))

    def ghosted(self, owned: NDArray) -> NDArray:
        """The ghosted array of a state. Collective; the next exchange overwrites the result."""
        self._buffer[: self.num_owned] = owned
        if self.comm.size > 1:
            self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._buffer

    def accumulated(self, ghosted: NDArray) -> NDArray:
        """Add ghosts to their owners. Collective; the next exchange may overwrite the result."""
        if self.comm.size == 1:
            return ghosted
        self._buffer[:] = ghosted
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._buffer[: self.num_owned]

    def to_cells(self, owned: NDArray, turns: bool = True) -> NDArray:
        """The local vector of each cell. Labels and weights need no ``turns``. Collective."""
        local = self.ghosted(owned)[self.of_cell]
        return self._turned(local, is_back=False) if turns else local

    def seen(self, local: NDArray) -> NDArray:
        """Local vectors in which solid cells have no flow, not even on their interface."""
        return local if self.absent is None else np.where(self.absent, 0, local)

    def from_cells(self, local: NDArray) -> NDArray:
        """The state with these local vectors, which must agree on shared facets."""
        ghosted, places = np.zeros(self.num_ghosted + 1), self.of_cell.copy()
        cells, sides = np.nonzero(self.turn_of)
        places[cells[:, None, None], self.vectors[sides]] = -1  # the originals have no round-off
        ghosted[places] = local
        return ghosted[: self.num_owned]

    def summed(self, local: NDArray, turns: bool = True) -> NDArray:
        """The state with the sum of these local vectors on shared facets. Collective."""
        local = self._turned(local, is_back=True) if turns else local
        return self.accumulated(
            np.bincount(self.of_cell.ravel(), local.ravel(), self.num_ghosted)
        ).copy()

    def averaged(self, local: NDArray, turns: bool = True) -> NDArray:
        """The state with the mean of these local vectors on shared facets. Collective."""
        weights = np.ones_like(local)
        weights[:, self.blocks] = self.shapes.cells.present[..., None]
        weights = self.seen(weights)
        return self.summed(weights * local, turns) / np.maximum(self.summed(weights, False), 1)

    def _turned(self, local: NDArray, is_back: bool) -> NDArray:
        cells, sides = np.nonzero(self.turn_of)
        if not (len(cells) and self.vectors.size):
            return local
        local, at = local.astype(float), (cells[:, None, None], self.vectors[sides])
        turns = np.array(self.shapes.tiles.turns)[self.turn_of[cells, sides]]
        local[at] = local[at] @ (turns if is_back else turns.mT)
        return local
