"""The part of the facet matrix's graph that one rank works on."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..common.collective import Exchange
from ..common.ragged import distinct, pairs, ranges
from ..mesh.numbering import FacetNumbering

_STRIPS = 4
"""Blocks travel in so many parts, or their copies would set the peak memory."""


class Subdomain:
    """A rank's own facets, and those that share a cell with them: the *halo*.

    Without that overlap, incomplete factors need three times the iterations. Facets are in global
    order, so the own ones lie between two parts of the halo.

    Attributes:
        facets: Their global numbers.
        first, last: The range of the own ones.
        starts, columns: The pairs that share a cell, as compressed rows. Each pair has a *slot*.
        diagonal: The slot of each facet with itself.
        slots: For each cell in turn, those of its pairs of sides.
    """

    def __init__(self, numbering: FacetNumbering) -> None:
        """Find the graph, and plan its exchanges. Collective."""
        comm, begin = numbering.comm, numbering.first
        ends = np.cumsum(comm.allgather(numbering.num_owned))
        count, end = int(ends[-1]), begin + numbering.num_owned

        def owners(facets: NDArray) -> NDArray:
            return np.searchsorted(ends, facets, side="right")

        def is_own(facets: NDArray) -> NDArray:
            return (begin <= facets) & (facets < end)

        cells = numbering.cells
        of_cells = pairs(numbering.of_side[cells.present], cells.side_counts, count)
        given = distinct(of_cells)
        foreign = given[~is_own(given // count)]
        self._share_exchange = Exchange(comm, owners(foreign // count))
        received = self._share_exchange.send(foreign)
        own = distinct(given[is_own(given // count)], received)
        self.facets = distinct(own % count, numbering.of_side)
        self.first, self.last = map(int, np.searchsorted(self.facets, [begin, end]))

        # Each owner lists the rows of the halo, and their part within the subdomain is kept.
        halo = self.facets[~is_own(self.facets)]
        self._facet_exchange = Exchange(comm, owners(halo))
        self._asked_facets = self._facet_exchange.send(halo) - begin
        bounds = np.searchsorted(own, count * np.arange(begin, end + 1))
        lengths = np.diff(bounds)[self._asked_facets]
        listed = ranges(bounds[self._asked_facets], lengths)
        rows = Exchange(comm, np.repeat(self._facet_exchange.senders, lengths)).send(own[listed])
        rows = rows[np.isin(rows % count, self.facets)]

        keys = distinct(own, rows)
        self._slot_exchange = Exchange(comm, owners(rows // count))
        self._halo_slots = np.searchsorted(keys, rows)
        self._asked_slots = np.searchsorted(keys, self._slot_exchange.send(rows))
        self.starts = np.searchsorted(keys, count * np.append(self.facets, count)).astype(np.int32)
        self.columns = np.searchsorted(self.facets, keys % count).astype(np.int32)
        self.diagonal = np.searchsorted(keys, self.facets * (count + 1)).astype(np.int32)
        self.slots = np.searchsorted(keys, of_cells).astype(np.int32)
        self._given_slots = np.searchsorted(keys, foreign)
        self._received_slots = np.searchsorted(keys, received)
        self.comm = comm

    def with_halo(self, own: NDArray) -> NDArray:
        """Extend an array with a row for each own facet. Collective."""
        halo = self._facet_exchange.reply(own[self._asked_facets])
        return np.concatenate([halo[: self.first], own, halo[self.first :]])

    def complete(self, blocks: NDArray) -> None:
        """Sum the ranks' shares of an array with a block for each slot. Collective."""
        if self.comm.size == 1:
            return
        senders = self._share_exchange.senders
        parts = [senders == sender for sender in np.unique(senders)]
        for strip in np.array_split(blocks, _STRIPS, axis=1):
            shares = self._share_exchange.send(strip[self._given_slots])
            for part in parts:
                strip[self._received_slots[part]] += shares[part]
            strip[self._halo_slots] = self._slot_exchange.reply(strip[self._asked_slots])

    def scatter(self, vector: PETSc.Vec, size: int) -> tuple[PETSc.Scatter, PETSc.Vec]:
        """A scatter from vectors with a block for each own facet, and its target. Collective."""
        wanted = PETSc.IS().createBlock(size, self.facets.astype(PETSc.IntType), PETSc.COMM_SELF)
        extended = PETSc.Vec().createSeq(size * len(self.facets))
        return PETSc.Scatter().create(vector, wanted, extended, None), extended
