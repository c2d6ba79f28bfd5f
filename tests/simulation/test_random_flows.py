"""Seeded flows in random units, on random meshes, with each solver."""

from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import hho_dolfinx as hho
from support import COMM, assert_close, scrambled

pytestmark = pytest.mark.two_ranks

METHODS = [None, None, {}, {"ts_bdf_order": 3}, {"ts_type": "cn"}, {"ts_type": "dirk"}]


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    case = SimpleNamespace(width=between(1e-4, 1e2), nu=between(1e-6, 1e-2), seed=seed)
    case.scheme = pick("hll", "hll", "hll", "hdiv-upwind", "divfree")
    case.cell = "triangle" if case.scheme == "hdiv-upwind" else pick("triangle", "quadrilateral")
    case.degree, case.length, case.grading = pick(2, 3), pick(1, 3, 10), pick(0.1, 2, 4)
    reynolds = between(1e-3, 10 / case.length if case.scheme == "divfree" else 300)
    case.speed, case.method = reynolds * case.nu / case.width, pick(*METHODS)
    case.dt = between(1e-3, 1) * case.width / max(case.speed, case.nu / case.width)
    case.inlet, case.has_windkessel = pick("profile", "rate", "pressure"), pick(False, True)
    case.is_sudden, case.scalar_level = pick(False, True), pick(None, 0, 300)
    case.peclet, case.pressure_level = between(0.1, 1e4), pick(0, 1e3)
    return case


def channel_mesh(case):
    plain = dmesh.create_unit_square(COMM.Split(COMM.rank), 6, 6, dmesh.CellType[case.cell])
    x = plain.geometry.x[:, :2].copy()
    x[:, 1] = (1 + np.tanh(case.grading * (2 * x[:, 1] - 1)) / np.tanh(case.grading)) / 2
    x[:, 0] = case.length * x[:, 0] ** 1.2
    return scrambled(case.cell, case.width * x, plain.geometry.dofmaps[0], case.seed)


def run(case, mesh, solver):
    """A channel whose steady state is Poiseuille's. Gives its fields in the channel's units."""
    H, U, L = case.width, case.speed, case.width * case.length
    left, right, bottom, top = (
        lambda x, axis=axis, end=end: abs(x[axis] - end) < 1e-9 * H
        for axis, end in ((0, 0), (0, L), (1, 0), (1, H))
    )

    def ramp(t):
        if case.method is None:
            return 1
        return 1 + np.sin(t / case.dt) / 3 if case.is_sudden else np.sin(t / (6 * case.dt)) ** 2

    def profile(y):
        return 6 * U * y / H * (1 - y / H)

    drop = 12 * case.nu * U * L / H**2
    level, resistance = case.pressure_level * drop, drop / (U * H)
    rise = drop * (4 if case.has_windkessel else 1)
    inlet = {
        "profile": hho.Dirichlet(left, lambda x, t: (ramp(t) * profile(x[1]), 0)),
        "rate": hho.FlowRate(left, lambda t: ramp(t) * U * H),
        "pressure": hho.Pressure(left, lambda x, t: level + ramp(t) * rise + 0 * x[0]),
    }[case.inlet]
    outlet = hho.Pressure(right, level)
    if case.has_windkessel:
        distal = {"distal_resistance": 2 * resistance, "distal_pressure": level}
        outlet = hho.Windkessel(right, resistance, capacitance=case.dt / resistance, **distal)
    options = {"solver": solver, "petsc_options": case.method, "verbose": False}
    bcs = [inlet, outlet, hho.Dirichlet([bottom, top], 0)]
    flow = hho.NavierStokes(mesh, case.degree, case.nu, case.scheme, bcs, **options)
    if (cold := case.scalar_level) is not None:
        bcs = [
            hho.Dirichlet(left, cold),
            hho.Dirichlet(top, cold + 1),
            hho.Neumann([right, bottom]),
        ]
        heat = flow.add_scalar("heat", diffusivity=U * H / case.peclet, bcs=bcs, initial=cold)
    flow.solve_steady() if case.method is None else list(flow.march(case.dt, 4 * case.dt))

    points = np.random.default_rng(0).random((20, 2)) * (L, H)
    u, p = flow.probe(points)
    assert abs(flow.flux_through([left, right, bottom, top])) < 1e-8 * U * H
    if case.inlet != "pressure":
        assert_close(flow.flux_through(right) / (U * H), ramp(float(flow.time.value)), atol=1e-8)
    if case.method is None:
        assert_close(u / U, np.outer(profile(points[:, 1]) / U, [1, 0]), atol=1e-7)
        assert_close((p - level - rise) / drop, -points[:, 0] / L, atol=1e-6)
    if case.method is None and cold is not None:
        carried = U * H * (1 + case.length / case.peclet + cold / 100)
        assert abs(heat.flux_through([left, right, bottom, top])) < 1e-7 * carried
    fields = [u / U, (p - level) / max(abs(p - level).max(), drop)]
    return np.column_stack(fields + ([] if cold is None else [heat.probe(points)]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_every_solver_finds_the_same_flow(seed):
    mesh = channel_mesh(case := draw(seed))
    exact = run(case, mesh, "direct")
    for solver in ("auto", "iterative"):
        assert_close(run(case, mesh, solver), exact, atol=1e-6)
