"""The connected pieces of a mesh."""

import numpy as np
from numpy.typing import NDArray

from ..common.collective import Exchange
from ..common.ragged import distinct
from .numbering import FacetNumbering, components


def find_pieces(numbering: FacetNumbering, left_out: NDArray | None = None) -> tuple[NDArray, int]:
    """The piece of each cell, and the number of pieces on all ranks. Collective.

    Cells are connected through facets, periodic ones included. Those that are ``left_out`` connect
    nothing, and get the number after the last piece's.
    """
    inside = np.ones(len(numbering.local), dtype=bool) if left_out is None else ~left_out
    comm, local = numbering.comm, numbering.local[inside]
    count = numbering.num_owned + len(numbering.ghosts)
    labels = components(count, np.repeat(local[:, 0], local.shape[1]), local.ravel())
    found, labels = np.unique(labels, return_inverse=True)
    counts = comm.allgather(len(found))
    labels += sum(counts[: comm.rank])

    # A ghost facet joins a piece of this rank to one of the facet's owner.
    ghosts = np.column_stack([numbering.ghosts, labels[numbering.num_owned :]])
    facets, theirs = Exchange(comm, numbering.ghost_owners).send(ghosts).T
    links = distinct(labels[facets - numbering.first] * sum(counts) + theirs)
    roots = components(sum(counts), *np.divmod(np.concatenate(comm.allgather(links)), sum(counts)))
    of_cells = roots[labels[local[:, 0]]]
    found = distinct(np.concatenate(comm.allgather(distinct(of_cells))))
    pieces = np.full(len(inside), len(found))
    pieces[inside] = np.searchsorted(found, of_cells)
    return pieces, len(found)
