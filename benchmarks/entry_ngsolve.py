"""NGSolve in the short races, with Pardiso.

It runs in an environment of its own. The clock starts once there is a mesh.
"""

from math import pi
from time import perf_counter

import ngsolve as ng
from netgen.geom2d import SplineGeometry
from ngsolve import CF, Grad, IfPos, InnerProduct, cos, dx, exp, sin, x, y
from ngsolve.meshes import MakeStructured2DMesh

from entry import C_D, DRIFT, VORTEX_END, VORTEX_NU, serve
from entry_ngsolve_long import cylinder_3d, shedding
from ngsolve_hdg import EDGES, SBDF, Flow

NORMAL = ng.specialcf.normal(2)


def kovasznay(tolerance: float, cell: str, nx: int, ny: int, order: int) -> tuple[float, float]:
    quads = cell == "quadrilateral"
    mesh = MakeStructured2DMesh(quads, nx, ny, mapping=lambda x, y: (2 * x - 0.5, 2 * y))
    start = perf_counter()
    nu, walls = 1 / 40, "left|top|bottom"
    kappa = 1 / (2 * nu) - (1 / (4 * nu**2) + 4 * pi**2) ** 0.5
    decay = exp(kappa * x)
    exact = CF((1 - decay * cos(2 * pi * y), kappa / (2 * pi) * decay * sin(2 * pi * y)))
    flow = Flow(mesh, order, nu, walls)
    flow.prescribe(flow.state, exact, walls)
    traction = nu * exact.Diff(x) + CF((decay * decay / 2, 0))
    work = traction[0] * flow.v.Trace() * NORMAL + traction * flow.tangential(flow.v_F.Trace())
    flow.solve_steady(work * ng.ds("right", bonus_intorder=4), tolerance)
    return perf_counter() - start, flow.error(exact)


def cylinder(tolerance: float, near: float, largest: float, order: int) -> tuple[float, float]:
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, 0.41), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=near)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=largest, grading=0.7, curvaturesafety=0.5))
    mesh.Curve(order)
    start = perf_counter()
    flow = Flow(mesh, order, 1e-3, "wall|inlet|cylinder")
    flow.prescribe(flow.state, CF((1.2 * y * (0.41 - y) / 0.41**2, 0)), "inlet")
    flow.solve_steady(None, tolerance)
    # The residual against a lifting of e_x converges twice as fast as a surface integral.
    lifting, residual = ng.GridFunction(flow.space), flow.state.vec.CreateVector()
    flow.prescribe(lifting, CF((1, 0)), "cylinder")
    nonlinear = flow.convection(flow.u, flow.u, flow.u_F, flow.u * NORMAL)
    ng.BilinearForm(flow.stokes + nonlinear, nonassemble=True).Apply(flow.state.vec, residual)
    drag = -500 * InnerProduct(residual, lifting.vec)
    return perf_counter() - start, abs(drag / C_D - 1)


def drifting(t: float) -> CF:
    a, b = 2 * pi * (x - DRIFT[0] * t), 2 * pi * (y - DRIFT[1] * t)
    return CF(DRIFT) + exp(-8 * pi**2 * VORTEX_NU * t) * CF((sin(a) * cos(b), -cos(a) * sin(b)))


def vortices(time_order: int, cell: str, n: int, order: int, steps: int) -> tuple[float, float]:
    """Implicit Stokes and explicit convection. The exact solution supplies the first history."""
    mesh = MakeStructured2DMesh(cell == "quadrilateral", n, n, periodic_x=True, periodic_y=True)
    start = perf_counter()
    flow, dt = Flow(mesh, order, VORTEX_NU), VORTEX_END / steps
    leading, memory, extrapolation = SBDF[time_order]
    u, v, state = flow.u, flow.v, flow.state.vec
    implicit = flow.stokes + (leading / dt * u * v - 1e-8 * flow.p * flow.q) * dx
    form = ng.BilinearForm(implicit, condense=True, symmetric=True).Assemble()
    inverse = flow.inverse(form, "sparsecholesky")
    mass = ng.BilinearForm(u * v / dt * dx, check_unused=False).Assemble().mat
    convection = ng.BilinearForm(flow.space, nonassemble=True)
    convection += (-InnerProduct(Grad(v) * u, u)).Compile() * dx
    convection += (u * NORMAL * IfPos(u * NORMAL, u, u.Other()) * v).Compile() * EDGES

    states, forces = [], []
    for back in range(time_order):
        flow.state.components[0].Set(drifting(-back * dt), bonus_intorder=4)
        states.append((1 * state).Evaluate())
        forces.append((convection.mat * state).Evaluate())
    load = state.CreateVector()
    for _ in range(steps):
        state[:] = 0
        for weight, past in zip(memory, states, strict=True):
            state.data += weight * past
        load.data = mass * state
        for weight, force in zip(extrapolation, forces, strict=True):
            load.data -= weight * force
        state.data = inverse * load
        states, forces = ([past[-1], *past[:-1]] for past in (states, forces))
        states[0].data = state
        convection.Apply(state, forces[0])
    return perf_counter() - start, flow.error(drifting(VORTEX_END))


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    serve(
        kovasznay=kovasznay,
        cylinder=cylinder,
        vortices=vortices,
        shedding=shedding,
        cylinder_3d=cylinder_3d,
    )
