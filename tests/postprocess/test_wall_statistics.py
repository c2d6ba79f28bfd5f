"""Means of the wall shear and of scalars."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import jv

import hho_dolfinx as hho
import polytopes
from support import COMM, assert_close, box, cavity, everywhere, mean

pytestmark = pytest.mark.three_ranks

INLET, OUTLET, AXIS, WALL = *hho.at(0, 0, 1), *hho.at(1, 0, 1)
NU, OMEGA, STEADY, PULSE, RHO = 0.4, 2 * np.pi, 1.0, 6.0, 1060
ROOT = np.sqrt(-1j * OMEGA / NU)


def womersley_velocity(x):
    wave = PULSE / (1j * OMEGA) * (1 - jv(0, ROOT * x[1]) / jv(0, ROOT))
    return STEADY / (4 * NU) * (1 - x[1] ** 2) + wave.real, 0


def womersley(scheme, solver):
    drop = hho.Pressure(INLET, lambda x, t: RHO * (STEADY + PULSE * np.cos(OMEGA * t)))
    bcs = [drop, hho.Pressure(OUTLET, 0), hho.Axis(AXIS), hho.Wall(WALL)]
    options = {"axisymmetric": True, "density": RHO, "petsc_options": {"ts_bdf_order": 3}}
    mesh = box("triangle", (1, 3))
    return hho.NavierStokes(mesh, 4, NU, scheme, bcs, solver=solver, verbose=False, **options)


@pytest.mark.parametrize(("scheme", "solver"), [("hll", "direct"), ("hdiv", "iterative")])
def test_womersley_flow_has_its_mean_shear_and_index_across_a_restart(scheme, solver, folder):
    flow, resumed = womersley(scheme, solver), womersley(scheme, solver)
    flow.set_state(womersley_velocity)
    flow.statistics(walls=WALL)
    list(flow.march(1 / 160, 0.4))
    flow.save(folder / "run")
    resumed.load(folder / "run")
    list(resumed.march(1 / 160, 1))

    wave = -PULSE / (1j * OMEGA) * NU * ROOT * jv(1, ROOT) / jv(0, ROOT)
    shear = RHO * (STEADY / 2 + (wave * np.exp(2j * np.pi * np.arange(10000) / 10000)).real)
    walls, index = resumed.statistics().walls, (1 - shear.mean() / abs(shear).mean()) / 2
    assert index > 0.15
    assert_close(walls.mean_shear / shear.mean(), [(1, 0)] * len(walls.points), atol=1e-3)
    assert_close(walls.mean_shear_magnitude / abs(shear).mean(), 1, atol=1e-3)
    assert_close(walls.oscillatory_shear_index / index, 1, atol=1e-3)


def dyed(comm=COMM):
    flow = cavity(box("triangle", 3, comm=comm), 1)
    flow.add_scalar("age", diffusivity=0.1, bcs=[hho.Neumann(everywhere)], source=1)
    return flow


def test_means_go_on_unchanged_on_other_ranks_and_are_written(folder):
    flow, walls = dyed(), hho.at(0, 0, 1)
    statistics = flow.statistics(walls)
    list(flow.march(0.1, 0.2))
    flow.save(folder / "run")
    list(flow.march(0.1, 0.4))
    alone = dyed(MPI.COMM_SELF)
    alone.load(folder / "run")
    list(alone.march(0.1, 0.4))
    assert_close(alone.statistics(walls).walls.mean_shear, statistics.walls.mean_shear, atol=1e-8)
    for each in flow, alone:
        assert_close(mean(each, each.statistics().mean_scalars["age"]), 0.2, atol=1e-6)

    flow.surface(walls[1]).write(folder / "right.csv")
    table = np.genfromtxt(folder / "right.csv", delimiter=",", names=True)
    is_right = statistics.walls.points[:, 0] > 0.5
    assert_close(table["mean_shear_y"], statistics.walls.mean_shear[is_right, 1], atol=0)
    flow.surface(everywhere).write(folder / "all.csv")
    assert "mean_shear" not in (folder / "all.csv").read_text()
    statistics.walls.write(folder / "walls.vtu")
    assert "oscillatory_shear_index" in (folder / "walls.vtu").read_text()


def test_walls_and_scalars_that_come_later_count_from_then_on():
    flow = cavity(box("triangle", 3), 1)
    statistics = flow.statistics()
    list(flow.march(0.1, 0.2))
    with pytest.raises(AttributeError, match="walls=where"):
        _ = statistics.walls
    flow.solve_steady()
    flow.statistics(WALL)
    flow.add_scalar("age", diffusivity=0.1, bcs=[hho.Neumann(everywhere)], source=1)
    list(flow.march(0.1, 0.4))
    assert_close(mean(flow, statistics.mean_scalars["age"]), 0.1, atol=1e-6)
    assert_close(statistics.walls.mean_shear, flow.surface(WALL).shear, atol=1e-7)
    assert_close(statistics.walls.oscillatory_shear_index, 0, atol=1e-9)

    with pytest.raises(ValueError, match="other walls"):
        flow.statistics(AXIS)
    assert_close([statistics.duration, statistics.walls.duration], [0.4, 0.2], atol=1e-12)
    statistics.reset()
    assert_close(flow.statistics(AXIS).walls.points[:, 1], 0, atol=1e-12)


@pytest.mark.parametrize("cells", ["one", "voronoi"])
def test_everything_works_on_polygons_and_on_ranks_without_cells(cells, folder):
    mesh = box("quadrilateral", 1) if cells == "one" else hho.polytopal_mesh(*polytopes.voronoi(3))
    flow, resumed = cavity(mesh, 1), cavity(mesh, 1)
    walls = flow.statistics(WALL).walls
    list(flow.march(0.1, 0.2))
    flow.save(folder / "run")
    resumed.load(folder / "run")
    assert_close(resumed.statistics().walls.mean_shear, walls.mean_shear, atol=0)
    assert walls.weights @ walls.mean_shear[:, 0] < -0.05  # the fluid holds the lid back
    resumed.write(folder / "run.pvd", own=resumed.evaluate(resumed.velocity))
    grid = resumed.to_pyvista(own=resumed.statistics().mean_velocity)
    assert_close(grid["own"], grid["mean_velocity"], atol=1e-12)


def test_a_damaged_table_of_the_walls_is_refused(folder):
    flow = dyed()
    flow.statistics(WALL)
    flow.save(path := folder / "run")
    if COMM.rank == 0:
        content = bytearray(path.read_bytes())
        content[content.index(b"}\n") + 5] ^= 1
        path.write_bytes(content)
    COMM.Barrier()
    with pytest.raises(ValueError, match="damaged"):
        flow.load(path)
