"""The runs that costs.py times. Each runs in a process of its own and prints its figures."""

import json
import os
import resource
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

from mpi4py import MPI
from petsc4py import PETSc

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.mesh import CellType, Mesh, create_box, create_unit_cube, create_unit_square

import hho_dolfinx as hho
from common import at
from demo_cylinder import channel as cylinder_mesh
from demo_cylinder import coefficients, cylinder
from demo_gresho import gresho
from demo_heated_cavity import heated_cavity
from demo_sphere import drag_and_wake, sphere
from demo_taylor_green import taylor_green, vortices
from demo_wake_stability import wake
from hho_dolfinx.scripting import say

Flow = hho.NavierStokes
COMM = MPI.COMM_WORLD
EVENTS = ("Factorise", "SolveFacets", "Condense", "Residual", "Substitute")


def timed(action: Callable[[], object]) -> dict[str, float]:
    """Seconds in all and in each event, and the count of each event."""
    before = [PETSc.Log.Event(f"HHO{name}").getPerfInfo() for name in EVENTS]
    COMM.Barrier()
    start = perf_counter()
    action()
    COMM.Barrier()
    spent = {"total": perf_counter() - start}
    for name, old in zip(EVENTS, before, strict=True):
        new = PETSc.Log.Event(f"HHO{name}").getPerfInfo()
        spent |= {name: new["time"] - old["time"], f"{name} calls": new["count"] - old["count"]}
    return spent


def medians(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def resident(peak: bool = False) -> float:
    """In MB."""
    if peak:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3
    with open("/proc/self/statm") as numbers:
        return int(numbers.read().split()[1]) * resource.getpagesize() / 1e6


def box(cell: str, n: int, distorted: bool) -> Mesh:
    if cell in ("triangle", "quadrilateral"):
        mesh = create_unit_square(COMM, n, n, CellType[cell])
    else:
        mesh = create_unit_cube(COMM, n, n, n, CellType[cell])
    if distorted:  # so that no two cells share their operators
        x = mesh.geometry.x
        x[:, :2] += 0.3 * (x[:, :2] * (1 - x[:, :2])).prod(axis=1, keepdims=True) * np.exp(x[:, :2])
    return mesh


def cavity(mesh: Mesh, degree: int, nu: float = 0.01, **options: object) -> Flow:
    dim = mesh.topology.dim
    walls = at(0, 0, 1) + at(1, 0) + at(2, 0, 1) * (dim == 3)
    bcs = [hho.Dirichlet(at(1, 1), np.eye(dim)[0]), hho.Dirichlet(walls, 0)]
    return hho.NavierStokes(
        mesh, degree, nu, bcs=bcs, verbose=False, **{"solver": "direct"} | options
    )


def plain_newton(mesh: Mesh, degree: int) -> Flow:
    """Each iteration of this flow has its own factorisation."""
    return cavity(mesh, degree, petsc_options={"hho_reuse_factors": False})


def iteration(flow: hho.NavierStokes) -> dict[str, float]:
    """The mean over the iterations that follow a change of viscosity."""
    flow.nu.value = 0.018 - flow.nu.value
    run = timed(flow.solve_steady)
    return {name: value / run["Factorise calls"] for name, value in run.items()}


def brinkman() -> dict:
    mesh = box("quadrilateral", 32, distorted=False)
    plain, porous = plain_newton(mesh, 4), plain_newton(mesh, 4)
    drag = 1 + ufl.SpatialCoordinate(mesh)[0]
    porous.add_residual(drag * ufl.dot(porous.unknowns[0], porous.tests[0]) * porous.dx)
    pairs = [(iteration(porous)["total"], iteration(plain)["total"]) for _ in range(8)]
    return medians([{"porous": a, "without": b} for a, b in pairs[1:]])


def graded_cavity(cell: str, n: int, degree: int, reynolds: float, **options: object) -> Flow:
    mesh = box(cell, n, distorted=False)
    x = mesh.geometry.x
    x -= 0.1 * np.sin(2 * np.pi * x) + 0.02 * np.sin(np.pi * x) * [1, 2, 3]  # no two cells alike
    return cavity(mesh, degree, 1 / reynolds, **options)


def thin(**options: object) -> Flow:
    """A boundary layer at Re = 1000, whose first cells have an aspect ratio of 1000."""
    mesh = box("quadrilateral", 32, distorted=False)
    mesh.geometry.x[:, 1] = np.expm1(9.25 * mesh.geometry.x[:, 1]) / np.expm1(9.25)
    bcs = [
        hho.Dirichlet(at(0, 0), lambda x: (np.tanh(30 * x[1]), 0)),
        hho.Dirichlet(at(1, 0), 0),
        hho.Slip(at(1, 1)),
        hho.Neumann(at(0, 1)),
    ]
    return hho.NavierStokes(mesh, 3, 1e-3, bcs=bcs, verbose=False, **options)


def heated(**options: object) -> Flow:
    return heated_cavity(24, 3, "hll", 1e6, **options)[0]


def channel(**options: object) -> Flow:
    """Periodic in two directions, and stirred."""
    bcs = [hho.Periodic(*at(0, 0, 1)), hho.Periodic(*at(2, 0, 1)), hho.Dirichlet(at(1, 0, 1), 0)]
    mesh = box("hexahedron", 6, distorted=True)
    x = 2 * np.pi * ufl.SpatialCoordinate(mesh)
    force = ufl.as_vector([1 + ufl.sin(x[2]), ufl.cos(x[0]), ufl.sin(x[0] + x[1])])
    return hho.NavierStokes(mesh, 2, 0.05, bcs=bcs, body_force=force, verbose=False, **options)


def unstructured(**options: object) -> Flow:
    """The cavity on Gmsh's tetrahedra."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.18)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.model.mesh.generate(3)
    return cavity(model_to_mesh(gmsh.model, COMM, 0).mesh, 2, **options)


def duct(along: int, across: int = 6, stretching: float = 1.5, **options: object) -> Flow:
    """Water at Re = 200 in a duct of 20 mm, whose cells are 10 mm long and thin at the walls."""
    length, half = 0.01 * along, 0.01
    corners = [[0, -1, -1], [length, 1, 1]]
    mesh = create_box(COMM, corners, (along, across, across), CellType.hexahedron)
    x = mesh.geometry.x
    x[:, 1:] = half * np.tanh(stretching * x[:, 1:]) / np.tanh(stretching)
    bcs = [
        hho.Dirichlet(at(0, 0), lambda x: (0.02 * (1 - (x[1:] / half) ** 2).prod(axis=0), 0, 0)),
        hho.Dirichlet(at(1, -half, half) + at(2, -half, half), 0),
        hho.Neumann(at(0, length)),
    ]
    return hho.NavierStokes(mesh, 2, 1e-6, bcs=bcs, verbose=False, **options)


def whole_solve(case: str, solver: str, *arguments: object) -> dict:
    """From nothing to a steady state, once the kernels have been compiled."""
    create, done = graded_cavity if case == "cavity" else globals()[case], []
    if arguments:
        small = (arguments[0], 3, arguments[2], 1) if case == "cavity" else (2, 2)
        create(*small, solver="iterative").solve_steady()

    def solve() -> None:
        flow = create(*arguments, solver=solver)
        done.extend([flow, flow.solve_steady()])

    before = os.times().system
    spent, (flow, report) = timed(solve), done
    return spent | {
        "system": os.times().system - before,
        "peak": COMM.allreduce(resident(peak=True)),
        "unknowns": flow.sizes.unknowns,
        "cycles": report.linear_iterations,
        "solves": report.linear_solves,
        "energy": flow.kinetic_energy(),
    }


def start_of_a_run() -> dict:
    flow = taylor_green(8, 3, verbose=False)
    start = timed(lambda: flow.set_state(vortices))["total"]
    return {"ratio": 10 * start / timed(lambda: list(flow.march(0.05, 0.5)))["total"]}


def sudden_start() -> dict:
    """From rest, on cells with an aspect ratio of 60 at the walls."""
    flow = duct(8, 8, 3)
    first = steps(flow, 0.1, 1)["total"]
    return {"ratio": first / steps(flow, 0.1, 10)["total"]}


def reading() -> dict:
    """The GB/s at which all ranks together read memory."""
    values = np.ones(50_000_000)
    seconds = statistics.median(timed(lambda: values @ values)["total"] for _ in range(50))
    return {"rate": COMM.size * values.nbytes / seconds / 1e9}


def steps(flow: Flow, dt: float, count: int) -> dict[str, float]:
    """Figures for each of some more steps."""
    spent = timed(lambda: list(flow.march(dt, flow.time.value + count * dt)))
    return {name: value / count for name, value in spent.items()}


def time_steps() -> dict:
    """The Gresho-Chan vortex at k = 2."""
    flow = gresho(100, 2, "hll", verbose=False)
    steps(flow, 1e-3, 8)
    return steps(flow, 1e-3, 20)


def shedding_step() -> dict:
    """At the demo's settings, while the first vortices form."""
    with tempfile.TemporaryDirectory() as folder:
        flow = cylinder(
            cylinder_mesh(Path(folder), 2, 16, 0.1, 3), "shedding", 4, "hll", verbose=False
        )
    flow.time = 4
    flow.set_state(lambda x: (35.7 * x[1] * (0.41 - x[1]), 0))
    steps(flow, 4e-3, 60)
    coefficients(flow, "shedding")
    measuring = timed(lambda: [coefficients(flow, "shedding") for _ in range(50)])["total"] / 50
    return steps(flow, 4e-3, 50) | {"measuring": measuring}


def outlets(scheme: str = "hll", solver: str = "auto", nu: float = 0.01) -> dict:
    def flow(outlet: Callable) -> Flow:
        inlet = hho.Dirichlet(
            at(0, 0), lambda x, t: (np.sin(np.pi * x[1]) * (2 + np.sin(6 * t)), 0)
        )
        bcs = [inlet, *map(outlet, at(0, 1) + at(1, 0, 1))]
        mesh = box("triangle", 16, True)
        return hho.NavierStokes(mesh, 3, nu, scheme, bcs, solver=solver, verbose=False)

    windkessel = partial(hho.Windkessel, resistance=1, capacitance=0.1, distal_resistance=2)
    flows = {"without": flow(partial(hho.Pressure, pressure=0)), "windkessels": flow(windkessel)}
    rounds = [{name: steps(f, 0.01, 3)["total"] for name, f in flows.items()} for _ in range(35)]
    return {name: statistics.mean(each[name] for each in rounds[1:]) for name in flows}


def sphere_in_a_stream(scheme: str, solver: str, cells: int, degree: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        flow = sphere(
            Path(COMM.bcast(folder)), cells, degree, scheme, 0.01, solver=solver, verbose=False
        )
    flow.solve_steady()
    return dict(zip(("drag", "wake"), drag_and_wake(flow), strict=True))


def coarse_start(scheme: str, solver: str, cells: int, degree: int) -> dict:
    """The cavity at Re = 2000 on triangles, from rest and from a flow on fewer quadrilaterals."""
    coarse = graded_cavity("quadrilateral", 24 // degree, degree, 2000, solver=solver)
    coarse.solve_steady()
    mesh = box("triangle", cells, distorted=False)
    cold, warm = (cavity(mesh, degree, 1 / 2000, scheme=scheme, solver=solver) for _ in range(2))
    warm.set_state(coarse)
    return {"cold": cold.solve_steady().iterations, "warm": warm.solve_steady().iterations}


def analyses() -> dict:
    """The cylinder's wake at Re = 47, from rest. The first round compiles the kernels."""

    def analyse() -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            flow = wake(Path(folder), 12, 4, "hll", 47)
        drag = fem.Function(fem.functionspace(flow.mesh, ("DG", 5)))
        flow.add_residual(drag * ufl.dot(flow.unknowns[0], flow.tests[0]) * flow.dx)
        actions = {
            "steady": flow.solve_steady,
            "derivative": partial(flow.derivative, hho.Force("cylinder", (1, 0)), [drag]),
            "real": partial(flow.eigenmodes, 6),
            "complex": partial(flow.eigenmodes, 6, 0.74j),
        }
        found = {name: timed(action)["total"] for name, action in actions.items()}
        return found | {"controls": len(drag.x.array)}

    return medians([analyse() for _ in range(8)][1:])


def probes() -> dict:
    flow = graded_cavity("tetrahedron", 8, 3, 100, solver="iterative")
    points = np.random.default_rng(0).uniform(0, 1, (100_000, 3))
    flow.probe(points[:1])
    return {"seconds": min(timed(lambda: flow.probe(points))["total"] for _ in range(3))}


if __name__ == "__main__":
    PETSc.Log.begin()
    name, arguments = json.loads(sys.argv[1])
    say(json.dumps(globals()[name](*arguments)))
