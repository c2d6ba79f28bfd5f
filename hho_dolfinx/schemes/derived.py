"""Schemes that are made from any other by rewriting its integrands."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Div, Expr
from ufl.corealg.traversal import unique_post_traversal

from .base import Degrees, Scheme, Variables


class Derived(Scheme):
    """Passes each integrand of a scheme through ``rewritten``."""

    def __init__(self, base: Scheme) -> None:
        """Take over the scheme's properties."""
        self.base, self.name, self.needs_viscosity = base, base.name, base.needs_viscosity

    @abstractmethod
    def rewritten(self, integrand: Callable[..., Expr], s: Variables, *data: Expr) -> Expr:
        """What takes the place of ``integrand(s, *data)``."""

    def degrees(self, k: int) -> Degrees:
        return self.base.degrees(k)

    def cell(self, s: Variables) -> Expr:
        return self.rewritten(self.base.cell, s)

    def facet(self, s: Variables) -> Expr:
        return self.rewritten(self.base.facet, s)

    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        return self.rewritten(self.base.dirichlet, s, velocity)

    def neumann(self, s: Variables, traction: Expr) -> Expr:
        return self.rewritten(self.base.neumann, s, traction)

    def opening(self, s: Variables) -> Expr:
        return self.rewritten(self.base.opening, s)

    def slip(self, s: Variables) -> Expr:
        return self.rewritten(self.base.slip, s)

    def given(self, s: Variables, velocity: Expr, pressure: Expr) -> Expr:
        return self.rewritten(self.base.given, s, velocity, pressure)

    def mass_flux(self, s: Variables) -> Expr:
        return self.rewritten(self.base.mass_flux, s)

    def convected_momentum(self, s: Variables) -> Expr:
        return self.rewritten(self.base.convected_momentum, s)


class Revolved(Derived):
    """For axisymmetric flow, where the divergence of a vector w also has w_y / y."""

    def __init__(self, base: Scheme, radius: Expr) -> None:
        """``radius`` is y."""
        super().__init__(base)
        self._radius = radius

    def rewritten(self, integrand: Callable[..., Expr], s: Variables, *data: Expr) -> Expr:
        planar, done = integrand(s, *data), dict[Expr, Expr]()
        for node in unique_post_traversal(planar):
            operands = [done[operand] for operand in node.ufl_operands]
            done[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
            if isinstance(node, Div) and not node.ufl_shape:
                done[node] += operands[0][1] / self._radius
        return done[planar]


class Swirling(Revolved):
    """For three components on a half plane.

    The scheme is written for stand-ins in space, whose gradients are then put in cylindrical form.
    """

    def rewritten(self, integrand: Callable[..., Expr], s: Variables, *data: Expr) -> Expr:
        space = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
        stand_ins, meanings = {}, dict[Expr, Expr]()
        for name, meaning in ((each.name, getattr(s, each.name)) for each in fields(s)):
            if isinstance(meaning, Expr):
                element = basix.ufl.element("DG", "tetrahedron", 1, shape=meaning.ufl_shape or None)
                stand_ins[name] = stand_in = ufl.Coefficient(ufl.FunctionSpace(space, element))
                meanings[stand_in] = meaning
                if name in ("u", "v", "p", "q", "Pu", "Pv"):
                    planar = ufl.grad(meaning)
                    meanings[ufl.grad(stand_in)] = cylindrical(planar, meaning, self._radius)
        data = tuple(stand_ins["p_F"] if datum is s.p_F else datum for datum in data)
        return ufl.replace(expand_derivatives(integrand(replace(s, **stand_ins), *data)), meanings)


def cylindrical(planar: Expr, field: Expr, radius: Expr) -> Expr:
    """From a field's gradient in the half plane to that in space: along x, y and the circle."""
    if not field.ufl_shape:
        return ufl.as_vector([planar[0], planar[1], 0])
    swirl, slopes = (field[2], planar[2, :]) if len(field) == 3 else (0, (0, 0))
    return ufl.as_matrix(
        [
            [planar[0, 0], planar[0, 1], 0],
            [planar[1, 0], planar[1, 1], -swirl / radius],
            [slopes[0], slopes[1], field[1] / radius],
        ]
    )


class Creeping(Derived):
    """The scheme linearised at rest, which leaves out all convection."""

    def __init__(self, base: Scheme, domain: ufl.Mesh, length: Expr | None) -> None:
        """With a length L, the wave speed is ν/L, so that it does not depend on the flow."""
        super().__init__(base)
        element = basix.ufl.element("DG", domain.ufl_cell().cellname, 0)
        self._size, self._length = ufl.Coefficient(ufl.FunctionSpace(domain, element)), length

    def rewritten(self, integrand: Callable[..., Expr], s: Variables, *data: Expr) -> Expr:
        size, names = self._size, ("u", "p", "u_F", "p_F", "Pu", "misfit")
        s = replace(s, **{name: size * getattr(s, name) for name in names})
        if s.frame is not None:
            s = replace(s, frame=size * s.frame)
        if self._length is not None:
            s = replace(s, a=s.nu / self._length)
        scaled = integrand(s, *(size * datum for datum in data))
        slope = expand_derivatives(ufl.derivative(scaled, size, ufl.as_ufl(1.0)))
        return ufl.replace(slope, {size: ufl.zero()})


class Split(Creeping):
    """For explicit steps: the scheme at rest, with convection in the cells' equations alone.

    The flux of momentum is central, and makes energy only where the normal velocity jumps. So those
    jumps and the pressure's get the implicit penalties of a wave that is as fast as the flow.
    """

    def __init__(
        self, base: Scheme, domain: ufl.Mesh, gradient: Callable[[Expr], Expr], fraction: float
    ) -> None:
        """``gradient`` gives that of a vector in space. ``fraction`` is a over the flow's speed."""
        super().__init__(base, domain, None)
        self._gradient, self._fraction = gradient, fraction

    def rewritten(self, integrand: Callable[..., Expr], s: Variables, *data: Expr) -> Expr:
        return super().rewritten(
            integrand, replace(s, softening=self._fraction * s.softening), *data
        )

    def cell(self, s: Variables) -> Expr:
        return super().cell(s) - ufl.inner(ufl.outer(s.u, s.u), self._gradient(s.v))

    def facet(self, s: Variables) -> Expr:
        convection = s.w * ufl.dot(s.u_F, s.v)
        return super().facet(s) + convection + self._penalty(s, s.u - s.u_F, s.v - s.v_F)

    def dirichlet(self, s: Variables, velocity: Expr) -> Expr:
        return super().dirichlet(s, velocity) + self._penalty(s, s.u_F - velocity, s.v_F)

    def given(self, s: Variables, velocity: Expr, pressure: Expr) -> Expr:
        return super().given(s, velocity, pressure) + self._penalty(s, s.u_F - velocity, s.v_F)

    def _penalty(self, s: Variables, jump: Expr, test: Expr) -> Expr:
        return (1 / self._fraction - 1) * s.a * ufl.dot(jump, s.n) * ufl.dot(test, s.n)
