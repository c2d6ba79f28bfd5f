import os
from pathlib import Path

import numpy as np
import pytest

import hho_dolfinx as hho
from common import at, norm
from hho_dolfinx.io import checkpoint
from support import COMM, DATA, assert_close, box, cavity, periodic, python, sample


def channel(**options):
    bcs = [
        *periodic(0),
        hho.Dirichlet(at(1, 0), lambda x, t: (np.sin(t), 0)),
        hho.Neumann(at(1, 1)),
    ]
    flow = hho.NavierStokes(box("triangle", 4), 2, 0.02, "hdiv", bcs, verbose=False, **options)
    dye = flow.add_scalar("dye", diffusivity=0.01, bcs=[hho.Neumann(at(1, 0, 1))])
    return flow, dye


def start(flow, dye):
    dye.set_state(lambda x: np.cos(2 * np.pi * x[0]))
    flow.set_state(lambda x: (x[1], 0.2 * x[1] * np.sin(2 * np.pi * x[0])))


def outcome(flow, dye):
    list(flow.march(0.02, 0.2))
    return [*sample(flow).ravel(), *dye.probe([(0.3, 0.4)]), flow.kinetic_energy()]


@pytest.mark.one_rank
def test_a_run_saved_on_two_ranks_and_resumed_on_three_equals_the_unbroken_run(tmp_path):
    setup = (
        f"from test_checkpoint import *; flow, dye = channel(); path = {str(tmp_path / 'run')!r}; "
    )
    python("-c", setup + "start(flow, dye); list(flow.march(0.02, 0.1)); flow.save(path)", ranks=2)
    python(
        "-c",
        setup + "flow.load(path); np.savetxt(path + str(COMM.rank), outcome(flow, dye))",
        ranks=3,
    )
    unbroken = channel()
    start(*unbroken)
    assert_close(np.loadtxt(tmp_path / "run0"), outcome(*unbroken), atol=1e-9)


@pytest.mark.parametrize(("order", "steps"), [(2, 0), (2, 1), (2, 2), (2, 5), (3, 2), (3, 5)])
@pytest.mark.one_rank
def test_resuming_at_any_step_changes_nothing(tmp_path, steps, order):
    first, second = (channel(petsc_options={"ts_bdf_order": order}) for _ in range(2))
    start(*first)
    if steps:
        list(first[0].march(0.02, 0.02 * steps))
    first[0].save(tmp_path / "run")
    second[0].load(tmp_path / "run")
    assert second[0].time.value == first[0].time.value
    assert_close(outcome(*second), outcome(*first), atol=1e-9)


def stored_flow(cell):
    """A flow that is exact at degree 2, so a stored state can be checked against the truth.

    The files end at t = 0.3. Then it speeds up, and only BDF2 with the stored steps stays exact.
    """
    mesh = box(cell, 2 if cell != "tetrahedron" else 1)
    dim = mesh.topology.dim

    def speed(t):
        return 1 + t + 10 * max(t - 0.3, 0) ** 2

    def exact(x, t):
        return speed(t) * x[1] * (1 + x[1]), *[0] * (dim - 1)

    def force(x, t):
        rate = (3 * speed(t) - 4 * speed(t - 0.1) + speed(t - 0.2)) / 0.2
        return rate * x[1] * (1 + x[1]) - 2 * speed(t), *[1] * (dim - 1)

    bcs = [hho.Dirichlet(lambda x: x[0] > -1, exact)]
    scheme = "hdiv" if cell == "triangle" else "hll"
    return hho.NavierStokes(mesh, 2, 1.0, scheme, bcs, body_force=force, verbose=False), exact


@pytest.mark.two_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_files_of_format_version_1_open_whole(cell):
    flow, exact = stored_flow(cell)
    flow.load(DATA / f"{cell}_v1.checkpoint")
    assert flow.time.value == 0.3
    points = np.random.default_rng(0).random((9, flow.mesh.topology.dim))
    for t in (0.3, 0.4):
        if t > flow.time.value:
            assert list(flow.march(0.1, t)) == [t]
        assert_close(flow.probe(points)[0][:, 0], exact(points.T, t)[0], atol=1e-9)
        assert norm(flow, flow.reconstructed_velocity - flow.velocity) < 1e-9  # the facets too


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "cut short"),
        (lambda data: data[:60], "cut short"),
        (lambda data: data[:-8], "cut short"),
        (lambda data: data[:-2] + b"\x01\x02", "checksum"),
        (lambda data: data.replace(b'"version": 1', b'"version": 4'), "newer format version 4"),
        (lambda data: b"$MeshFormat\n" + data, "not a checkpoint"),
    ],
)
def test_damaged_files_are_refused(folder, spoil, message):
    flow, path = cavity(box("triangle", 2)), folder / "run"
    list(flow.march(0.1, 0.1))
    flow.save(path)
    if COMM.rank == 0:
        path.write_bytes(spoil(path.read_bytes()))
    COMM.Barrier()
    list(flow.march(0.1, 0.2))
    with pytest.raises(ValueError, match=message):
        flow.load(path)
    assert flow.time.value == 0.2


@pytest.mark.two_ranks
def test_files_of_other_flows_are_refused(folder):
    cavity(box("triangle", 2)).save(folder / "run")
    for other, message in (
        (cavity(box("triangle", 3)), "another mesh"),
        (cavity(box("triangle", 2, distortion=0.1)), "another mesh"),
        (cavity(box("triangle", 2), 3), "another degree"),
        (cavity(box("triangle", 2), scheme="hll-paper"), "another scheme"),
    ):
        with pytest.raises(ValueError, match=message):
            other.load(folder / "run")
    with pytest.raises(FileNotFoundError):
        other.load(folder / "absent")
    with pytest.raises(OSError, match="run"):
        other.save(folder / "run" / "below a file")


@pytest.mark.two_ranks
def test_a_file_with_other_periodic_sides_is_refused(folder):
    along_x, along_y = (
        hho.NavierStokes(box("triangle", 3), 1, 1, bcs=[*periodic(i), hho.Slip(at(1 - i, 0, 1))])
        for i in (0, 1)
    )
    along_x.set_state(lambda x: (x[1], 0))
    along_x.save(folder / "run")
    with pytest.raises(ValueError, match="other Periodic sides"):
        along_y.load(folder / "run")


@pytest.mark.one_rank
def test_a_kill_while_saving_leaves_the_previous_checkpoint(tmp_path):
    path = tmp_path / "run"
    python("-c", f"import test_checkpoint as t; t.die_while_saving({str(path)!r})", check=False)
    flow = cavity(box("triangle", 2))
    flow.load(path)
    assert flow.time.value == 0.1 and Path(f"{path}.partial").exists()


def die_while_saving(path):
    flow = cavity(box("triangle", 2))
    for _ in flow.march(0.1, 0.2):
        flow.save(path)
        checkpoint._write_rows = lambda *_: os.kill(os.getpid(), 9)
