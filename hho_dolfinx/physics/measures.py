"""UFL measures that can be restricted to any ``where``."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from ..mesh.selection import Where

_FIRST_FREE_ID = 2**30
"""Tags are their own subdomain ids. Other parts are numbered from here."""


class Entities(list):
    """Integration entities as ``dolfinx.fem.form`` takes them.

    Attributes:
        masks: The cells or sides behind each subdomain id.
    """

    def __init__(self, select: Callable[[Where], NDArray]) -> None:
        """``select`` finds the mask of a part."""
        self._select = select
        self._names: dict[str, int] = {}
        self.masks: dict[int, NDArray] = {}

    def ufl_id(self) -> int:
        """What UFL tells subdomain data apart by."""
        return id(self)

    def add(self, mask: NDArray, tag: int | None = None) -> int:
        """Give a mask an id."""
        number = _FIRST_FREE_ID + len(self) if tag is None else tag
        self.append((number, np.argwhere(mask).astype(np.int32).ravel()))
        self.masks[number] = mask
        return number

    def find(self, where: Where) -> int:
        """The id of a part. Collective."""
        if isinstance(where, Integral) and not isinstance(where, bool):
            tag = int(where)
            return tag if tag in self.masks else self.add(self._select(tag), tag)
        if not isinstance(where, str):
            return self.add(self._select(where))
        if where not in self._names:
            self._names[where] = self.add(self._select(where))
        return self._names[where]


class Measure(ufl.Measure):
    """Takes a ``where`` for a subdomain id, however UFL's call is spelled."""

    def reconstruct(self, subdomain_id: Any = None, **changes: Any) -> ufl.Measure:
        """The same measure with some changes."""
        base = super().reconstruct(**changes)
        entities = base.subdomain_data()
        if not isinstance(entities, Entities):  # the user's own tags
            return base.reconstruct(subdomain_id=subdomain_id)
        if subdomain_id is None:
            subdomain_id = base.subdomain_id()
        elif not (isinstance(subdomain_id, str) and subdomain_id == "everywhere"):
            subdomain_id = entities.find(subdomain_id)
        return Measure(
            base.integral_type(), base.ufl_domain(), subdomain_id, base.metadata(), entities
        )

    def __call__(self, where: Any = None, *arguments: Any, **options: Any) -> ufl.Measure:
        """Restrict the measure, or set its quadrature degree."""
        return super().__call__(options.pop("subdomain_id", where), *arguments, **options)
