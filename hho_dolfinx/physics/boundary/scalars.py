"""The boundary conditions of a transported field."""

from collections.abc import Iterable

from numpy.typing import NDArray
from ufl.classes import Expr

from ...assembly.values import Value
from ...common.collective import anywhere, refuse_any
from ...mesh.selection import describe
from ...spaces.hybrid import View
from ..transport import OnSides, Transport
from . import wall_law
from .conditions import Axis, Condition, Dirichlet, Neumann, Periodic, Robin
from .located import KINDS, Boundary
from .walls import ModelledWall


class ScalarBoundary:
    """Gives a ``Transport`` its conditions. All methods are collective.

    Attributes:
        values, ambients: The data of ``Dirichlet`` and ``Robin`` conditions, with their sides.
        on_walls: The value on the true wall, where a wall function stands between it and c_F.
    """

    def __init__(self, transport: Transport, bcs: Iterable[Condition], prandtl: float) -> None:
        """``transport`` must have its molecular diffusivity, and no other yet."""
        self._transport, self._equations, self._prandtl = transport, transport.equations, prandtl
        self._discrete = discrete = self._equations.discrete
        self.values: list[tuple[Value, NDArray]] = []
        self.ambients: list[tuple[Value, NDArray]] = []
        self.on_walls: OnSides = []
        self._coefficients: list[tuple[Value, NDArray, str]] = []
        boundary, name = self._located(bcs), repr(transport.unknown.name)
        c_F = discrete.symbols.operand(transport.unknown, View.FACET)

        for bc, sides in boundary.of(Dirichlet):
            value = discrete.value(bc.velocity, (), f"{name} on {describe(bc.where)}")
            self.values.append((value, sides))
            given, (resolved, layers) = discrete.symbols.known(value), self._split(sides)
            transport.values.append((given, resolved))
            for conductance, part in layers:
                self._add_layer(conductance * (given - c_F), conductance, part)
        for bc, sides in boundary.of(Neumann):
            flux = discrete.known(bc.traction, (), f"The flux of {name} on {describe(bc.where)}")
            resolved, layers = self._split(sides)
            transport.fluxes.append((flux, resolved))
            for conductance, part in layers:
                self._add_layer(flux, conductance, part)
        for bc, sides in boundary.of(Robin):
            label = f"of Robin for {name} on {describe(bc.where)}"
            coefficient = discrete.value(bc.coefficient, (), f"The coefficient {label}")
            self._coefficients.append((coefficient, sides, f"The coefficient {label}"))
            self.ambients.append((discrete.value(bc.ambient, (), f"The ambient {label}"), sides))
            h, ambient = map(discrete.symbols.known, (coefficient, self.ambients[-1][0]))
            resolved, layers = self._split(sides)
            transport.fluxes.append((h * (ambient - c_F), resolved))
            for conductance, part in layers:
                in_series = h * conductance / (h + conductance)
                self._add_layer(in_series * (ambient - c_F), conductance, part)
        self.check()

    def check(self) -> None:
        """Refuse a coefficient that is negative."""
        for coefficient, sides, label in self._coefficients:
            region = self._discrete.regions(sides, self._discrete.data_degree)
            wrong = region.x[:, coefficient.evaluate(region) < 0].T
            refuse_any(self._discrete.tiles.comm, wrong, f"{label} is negative at {{point}}.")

    def _split(self, sides: NDArray) -> tuple[NDArray, OnSides]:
        """The sides without a wall function, and the others with their layer's conductance."""
        s, transport, layers = self._equations.variables, self._transport, []
        capacity = transport.local_capacity
        for wall in self._equations.imposed:
            if isinstance(wall, ModelledWall) and anywhere(
                self._discrete.tiles.comm, sides & wall.sides
            ):
                law = wall.slip(s), wall.offset, s.nu, transport.diffusivity / capacity
                layers.append(
                    (capacity * wall_law.transfer(*law, self._prandtl), sides & wall.sides)
                )
                sides = sides & ~wall.sides
        return sides, layers

    def _add_layer(self, flux: Expr, conductance: Expr, sides: NDArray) -> None:
        c_F = self._discrete.symbols.operand(self._transport.unknown, View.FACET)
        self._transport.fluxes.append((flux, sides))
        self.on_walls.append((c_F + flux / conductance, sides))

    def _located(self, bcs: Iterable[Condition]) -> Boundary:
        parts, name = self._equations.parts, repr(self._transport.unknown.name)
        boundary, glued = Boundary(parts, bcs), self._equations.boundary.sides(Periodic)
        if boundary.of(*set(KINDS) - {Axis, Dirichlet, Neumann, Robin, Periodic}) or anywhere(
            parts.tiles.comm, boundary.sides(Periodic) & ~glued
        ):
            raise ValueError(
                "A scalar takes Dirichlet(where, value), Neumann(where, flux) and "
                "Robin(where, coefficient, ambient). It is periodic wherever the flow is."
            )
        if any(bc.backflow for bc, _ in boundary.of(Neumann)):
            raise ValueError("backflow applies to the flow's Neumann conditions, not a scalar's.")
        refuse_any(
            parts.tiles.comm,
            parts.tiles.side_centres[boundary.sides(*KINDS) & parts.tiles.interface],
            f"{name} has a condition on the interface with the solid, as at {{point}}. "
            "Scalars cross it, and need none there.",
        )
        masks = [sides for _, sides in boundary.of(Dirichlet, Neumann, Robin)]
        parts.check_cover([glued, parts.tiles.axis, *masks], name)
        return boundary
