"""Nothing that a user asks for is dropped without a word."""

import warnings

import numpy as np
import pytest
from dolfinx import fem

import hho_dolfinx as hho
from support import assert_close, box, cavity, everywhere, python, sample

pytestmark = pytest.mark.three_ranks


def small(**options):
    return cavity(box("triangle", 2), 1, **options)


def test_a_march_with_no_step_to_take_warns_and_the_clock_can_be_set():
    flow = small()
    first = [sample(flow) for _ in flow.march(0.1, 0.2)]
    flow.set_state((0, 0))
    with pytest.warns(UserWarning, match="no step.*time=0"):
        assert not list(flow.march(0.1, 0.2))
    flow.set_state((0, 0), time=0)
    assert_close([sample(flow) for _ in flow.march(0.1, 0.2)], first, atol=1e-7)


def test_a_march_that_nobody_loops_over_warns():
    with pytest.warns(UserWarning, match="loop over it"):
        small().march(0.1, 1)


def test_numbers_assigned_to_constants_take_effect():
    flow, expected = small(), small(nu=0.3)
    dyes = [
        each.add_scalar("dye", diffusivity=value, bcs=[hho.Dirichlet(everywhere, 0)], source=1)
        for each, value in ((flow, 1), (expected, 0.1))
    ]
    flow.nu, flow.time, dyes[0].diffusivity = 0.3, 5, 0.1
    assert list(flow.march(0.5, 6)) == [5.5, 6]
    list(expected.march(0.5, 1))
    assert_close(sample(flow), sample(expected), atol=1e-8)
    assert_close(*(dye.probe([(0.3, 0.4)]) for dye in dyes), atol=1e-8)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "fast"])
def test_an_unfit_wave_speed_is_refused_and_changes_nothing(value):
    flow = small(wave_speed=2)
    with pytest.raises((ValueError, TypeError), match="wave_speed must be"):
        flow.wave_speed = value
    assert flow.wave_speed.value == 2


@pytest.mark.parametrize("name", ["degree", "bcs", "body_force", "mesh", "viscosity", "density"])
def test_an_assignment_that_cannot_take_effect_warns(name):
    with pytest.warns(UserWarning, match=f"'{name}' has no effect"):
        setattr(small(), name, 3)


def test_an_assigned_constant_warns_that_it_is_not_followed():
    flow = small()
    with pytest.warns(UserWarning, match="will not follow"):
        flow.nu = fem.Constant(flow.mesh, 0.2)
    assert flow.nu.value == 0.2


@pytest.mark.parametrize(
    "call",
    [
        lambda flow: flow.solve_steady(),
        lambda flow: list(flow.march(0.1, 0.1)),
        lambda flow: flow.kinetic_energy(),
        lambda flow: flow.flux_through(lambda x: x[1] < 1e-9),
        lambda flow: flow.probe([(0.01, 0.01)]),
    ],
)
def test_a_mesh_that_has_moved_is_noticed(call):
    flow = small()
    flow.mesh.geometry.x[:, 0] *= 1.001
    with pytest.warns(UserWarning, match="mesh has moved"):
        call(flow)


@pytest.mark.parametrize(
    "name",
    ["snes_rtoll", "ksp_rtol", "ts_dt", "snes_stol", "ts_rtol", "ts_dirk_type", "pc_asm_overlap"],
)
def test_a_misspelt_or_idle_option_warns(name):
    with pytest.warns(UserWarning, match=f"a_{name} has no effect"):
        small(petsc_options={name: 0.1}, petsc_options_prefix="a_").solve_steady()


def test_options_that_work_are_not_reported(capfd):
    options = {"snes_rtol": 1e-8, "ts_bdf_order": 3, "mat_mumps_icntl_14": 50, "pc_type": "lu"}
    options |= {"snes_converged_reason": None, "ksp_view": None, "snes_view": None}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flow = small(petsc_options=options, petsc_options_prefix="a_")
        flow.solve_steady()
        list(flow.march(0.1, 0.1))
    assert flow.mesh.comm.rank or "SNES Object" in capfd.readouterr().out


@pytest.mark.one_rank
def test_a_misspelt_option_on_the_command_line_warns():
    script = "from support import *; cavity(box('triangle', 2)).solve_steady()"
    output = python("-c", script, "-snes_monitr", "-snes_monitor", "-own_flag")
    assert output.count("has no effect") == 1 and "snes_monitr has no effect" in output


@pytest.mark.parametrize("options", [{"ts_max_steps": 2}, {"ts_max_time": 0.2}])
def test_limits_of_the_time_stepper_end_a_march(options):
    with pytest.warns(UserWarning, match="march stops at t = 0.2"):
        assert list(small(petsc_options=options).march(0.1, 1)) == [0.1, 0.2]
