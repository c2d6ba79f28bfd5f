"""What the benchmarks and the tests share."""

from typing import Any

import numpy as np
import ufl

import hho_dolfinx as hho


def at(axis: int, *positions: float) -> list:
    """Locators of the sides where a coordinate has some values, as a DOLFINx user writes them."""
    return [lambda x, position=position: np.isclose(x[axis], position) for position in positions]


def norm(flow: hho.NavierStokes, expression: Any) -> float:
    """The L² norm."""
    return flow.integrate(ufl.inner(expression, expression) * flow.dx) ** 0.5
