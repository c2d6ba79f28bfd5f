"""NGSolve in the long races: the cylinder that sheds vortices, and the cylinder in 3D."""

import math
from time import perf_counter
from typing import Any

import ngsolve as ng
from netgen import occ
from ngsolve import CF, Grad, IfPos, InnerProduct, dx, x, y, z

from entry import C_D_3D, shedding_error
from ngsolve_hdg import EDGES, SBDF, Flow

NU, HEIGHT, WALLS = 1e-3, 0.41, "wall|inlet|cylinder"


def channel(dim: int, order: int, near: float, largest: float, grading: float) -> ng.Mesh:
    """In 3D it ends at the plane of symmetry, as ours does."""
    length, centre = (2.2, 0.2) if dim == 2 else (2.5, 0.5)
    shape = occ.Rectangle(length, HEIGHT).Face() - occ.Circle((centre, 0.2), 0.05).Face()
    if dim == 3:
        shape = shape.Extrude(HEIGHT / 2 * occ.Z)
    for part in shape.faces if dim == 3 else shape.edges:
        along, _, up = (*part.center, 0)[:3]
        tests = {
            "inlet": along < 1e-6,
            "outlet": along > length - 1e-6,
            "cylinder": abs(along - centre) < 0.06,
            "symmetry": up > 0.49 * HEIGHT,
            "wall": True,
        }
        part.name = next(name for name, holds in tests.items() if holds)
        if part.name == "cylinder":
            part.maxh = near
    geometry = occ.OCCGeometry(shape, dim=dim)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=largest, grading=grading, curvaturesafety=0.5))
    mesh.Curve(order)
    return mesh


def lifting(flow: Flow, axis: int) -> ng.BaseVector:
    """The residual against it is a force on the cylinder."""
    function = ng.GridFunction(flow.space)
    flow.prescribe(function, ng.Id(flow.mesh.dim)[axis, :], "cylinder")
    return function.vec


def broken_convection(flow: Flow, inflow: CF) -> Any:
    """Upwinded, and applied in a broken space, which is the fastest way that we found."""
    broken = ng.VectorL2(flow.mesh, order=flow.order, piola=True)
    (u, v), outflow = broken.TnT(), broken.TrialFunction() * flow.normal
    form = ng.BilinearForm(broken, nonassemble=True)
    form += (-InnerProduct(Grad(v) * u, u)).Compile() * dx
    outside = u.Other(IfPos(x - 1e-9, CF((0, 0)), inflow))
    form += (outflow * IfPos(outflow, u, outside) * v).Compile() * EDGES
    into = flow.space.components[0].ConvertL2Operator(broken) @ flow.space.Restriction(0)
    return into.T @ form.mat @ into


def shedding(
    time_order: int, order: int, near: float, largest: float, steps: int
) -> tuple[float, float]:
    """Implicit Stokes and explicit convection, whose stability limits the step."""
    mesh = channel(2, order, near, largest, 0.3)
    start = perf_counter()
    flow, dt, strength = Flow(mesh, order, NU, WALLS), 8 / steps, ng.Parameter(0)
    leading, memory, extrapolation = SBDF[time_order]
    profile, state = CF((6 * y * (HEIGHT - y) / HEIGHT**2, 0)), flow.state.vec
    flow.prescribe(flow.state, profile, "inlet")
    implicit = flow.stokes + (leading / dt * flow.u * flow.v - 1e-9 * flow.p * flow.q) * dx
    form = ng.BilinearForm(implicit, condense=True, symmetric=True).Assemble()
    inverse, whole = flow.inverse(form, "sparsecholesky"), ng.BilinearForm(implicit).Assemble().mat
    mass = ng.BilinearForm(flow.u * flow.v / dt * dx, check_unused=False).Assemble().mat
    convection = broken_convection(flow, strength * profile)
    driven = (state - inverse @ whole * state).Evaluate()
    tests = [(test, (whole * test).Evaluate()) for test in (lifting(flow, 0), lifting(flow, 1))]
    states, forces = ([(0 * state).Evaluate() for _ in memory] for _ in range(2))
    load, peaks = state.CreateVector(), [0.0, 0.0]
    for step in range(1, steps + 1):
        strength.Set(math.sin(math.pi * step / steps))
        state[:] = 0
        for weight, past in zip(memory, states, strict=True):
            state.data += weight * past
        load.data = mass * state
        for weight, force in zip(extrapolation, forces, strict=True):
            load.data -= weight * force
        state.data = inverse * load + strength.Get() * driven
        states, forces = ([past[-1], *past[:-1]] for past in (states, forces))
        states[0].data, forces[0].data = state, convection * state
        now = [20 * (InnerProduct(a, load) - InnerProduct(b, state)) for a, b in tests]
        if not abs(now[0]) < 1e3:
            raise RuntimeError("unstable")
        peaks = list(map(max, peaks, now))
    return perf_counter() - start, shedding_error(*peaks)


def cylinder_3d(order: int, near: float, largest: float, grading: float) -> tuple[float, float]:
    """Newton's method from the Stokes flow. Factors are kept while they contract."""
    mesh = channel(3, order, near, largest, grading)
    start = perf_counter()
    flow = Flow(mesh, order, NU, WALLS, slip="symmetry")
    inflow = 7.2 * y * (HEIGHT - y) * z * (HEIGHT - z) / HEIGHT**4
    flow.prescribe(flow.state, CF((inflow, 0, 0)), "inlet")
    state, (w, w_F, _) = flow.state.vec, flow.state.components
    residual, outflow = state.CreateVector(), w * flow.normal

    def correct(form: ng.BilinearForm, inverse: Any) -> float:
        form.Apply(state, residual)
        step = (inverse * residual).Evaluate()
        state.data -= step
        return ng.Norm(step) / ng.Norm(state)

    stokes = ng.BilinearForm(flow.stokes, condense=True, symmetric=True).Assemble()
    correct(ng.BilinearForm(flow.stokes, nonassemble=True), flow.inverse(stokes, "pardiso"))
    del stokes
    convection = flow.convection(flow.u, flow.u, flow.u_F, outflow)
    equations = ng.BilinearForm(flow.stokes + convection, nonassemble=True)
    linearised = flow.convection(w, flow.u, flow.u_F, outflow)
    linearised += flow.convection(flow.u, w, w_F, outflow)
    jacobian = ng.BilinearForm(flow.stokes + linearised, condense=True)
    inverse, changes = None, [math.inf]
    while changes[-1] > 1e-4 and len(changes) < 40:
        inverse = inverse or flow.inverse(jacobian.Assemble(), "pardiso")
        changes.append(correct(equations, inverse))
        if changes[-1] > 0.7 * changes[-2]:
            inverse = None
    equations.Apply(state, residual)
    drag = -4 / (0.2**2 * 0.1 * HEIGHT) * InnerProduct(residual, lifting(flow, 0))
    return perf_counter() - start, abs(drag / C_D_3D - 1)
