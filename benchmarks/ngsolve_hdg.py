"""NGSolve's discretisation in all races: H(div)-conforming HDG, condensed."""

from typing import Any

import ngsolve as ng
from ngsolve import CF, Grad, IfPos, InnerProduct, dx

EDGES = dx(element_boundary=True)
SBDF = {
    2: (3 / 2, (2, -1 / 2), (2, -1)),
    3: (11 / 6, (3, -3 / 2, 1 / 3), (3, -3, 1)),
    4: (25 / 12, (4, -3, 4 / 3, -1 / 4), (4, -6, 4, -1)),
}
"""For each order: the factors of the new state, of earlier ones, and of earlier convection."""


class Flow:
    """Higher-order velocities are divergence-free, so one pressure for each cell is enough."""

    def __init__(
        self, mesh: ng.Mesh, order: int, nu: float, walls: str = "", slip: str = ""
    ) -> None:
        self.normal = ng.specialcf.normal(mesh.dim)
        velocities = [
            ng.HDiv(
                mesh, order=order, dirichlet="|".join(filter(None, (walls, slip))), hodivfree=True
            ),
            ng.TangentialFacetFESpace(mesh, order=order, dirichlet=walls),
        ]
        if not walls:
            velocities = [ng.Periodic(space) for space in velocities]
        self.space = velocities[0] * velocities[1] * ng.L2(mesh, order=0, lowest_order_wb=True)
        self.mesh, self.order, self.state = mesh, order, ng.GridFunction(self.space)
        (self.u, self.u_F, self.p), (self.v, self.v_F, self.q) = self.space.TnT()
        u, v = self.u, self.v
        jump, test_jump = self.tangential(self.u_F - u), self.tangential(self.v_F - v)
        penalty = 4 * order**2 / ng.specialcf.mesh_size * jump * test_jump
        inside = nu * InnerProduct(Grad(u), Grad(v)) - ng.div(u) * self.q - ng.div(v) * self.p
        on_edges = nu * (Grad(u) * self.normal * test_jump + Grad(v) * self.normal * jump + penalty)
        self.stokes = inside.Compile() * dx + on_edges.Compile() * EDGES

    def tangential(self, u: CF) -> CF:
        return u - (u * self.normal) * self.normal

    def inverse(self, form: ng.BilinearForm, solver: str) -> Any:
        """That of a condensed form, on all unknowns."""
        one, facets = ng.IdentityMatrix(), form.mat.Inverse(self.space.FreeDofs(True), solver)
        extend, restrict = one + form.harmonic_extension, one + form.harmonic_extension_trans
        return extend @ facets @ restrict + form.inner_solve

    def prescribe(self, target: ng.GridFunction, value: CF, where: str) -> None:
        for part in target.components[:2]:
            part.Set(value, definedon=self.mesh.Boundaries(where), bonus_intorder=4)

    def convection(self, wind: CF, u: CF, u_F: CF, outflow: CF) -> Any:
        upwind = IfPos(outflow, u, (u * self.normal) * self.normal + self.tangential(u_F))
        glue = IfPos(outflow, 1, 0) * self.tangential(u_F - u) * self.tangential(self.v_F)
        extra = {"bonus_intorder": self.order // 2}
        inside = (-InnerProduct(Grad(self.v) * wind, u)).Compile() * dx(**extra)
        return inside + (wind * self.normal * (upwind * self.v + glue)).Compile() * dx(
            element_boundary=True, **extra
        )

    def solve_steady(self, load: Any, tolerance: float) -> None:
        """Newton's method from the Stokes flow. The last step leaves an error of its square."""
        w, w_F, _ = self.state.components
        outflow = w * self.normal
        self._solve(ng.BilinearForm(self.stokes, condense=True), self._load(load))
        linearised = self.convection(w, self.u, self.u_F, outflow)
        linearised += self.convection(self.u, w, w_F, outflow)
        jacobian = ng.BilinearForm(self.stokes + linearised, condense=True)
        right_side = self._load(load, self.convection(w, w, w_F, outflow))
        for _ in range(20):
            if self._solve(jacobian, right_side) < tolerance:
                break

    def _load(self, *terms: Any) -> ng.LinearForm:
        form = ng.LinearForm(self.space)
        for term in filter(None, terms):
            form += term
        return form

    def _solve(self, form: ng.BilinearForm, load: ng.LinearForm) -> float:
        form.Assemble()
        load.Assemble()
        new = (ng.Projector(self.space.FreeDofs(), False) * self.state.vec).Evaluate()
        residual = (load.vec + form.harmonic_extension_trans * load.vec - form.mat * new).Evaluate()
        new.data += form.mat.Inverse(self.space.FreeDofs(True), inverse="pardiso") * residual
        new.data += form.harmonic_extension * new
        new.data += form.inner_solve * load.vec
        change = ng.Norm(new - self.state.vec) / ng.Norm(new)
        self.state.vec.data = new
        return change

    def error(self, exact: CF) -> float:
        gap = self.state.components[0] - exact
        return ng.Integrate(gap * gap, self.mesh, order=2 * self.order + 6) ** 0.5
