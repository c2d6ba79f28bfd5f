"""Each demo runs under MPI at a small size, and draws its picture."""

import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from support import ROOT, python

pytestmark = pytest.mark.one_rank

# For each run, the text before some numbers, and bounds that allow for the coarse mesh.
SMALL = {
    "bifurcation --cells 6 --degree 1 --dt 0.1 --t-end 0.3": {
        "branch gets": (0.3, 0.5),
        "wall shear is": (0.5, 3),
    },
    "design --cells 10 --iterations 8": {" to": (5, 18)},
    "sphere --cells 8 --degree 3": {"c_D": (1.076, 1.098), "wake length": (0.85, 0.9)},
    "sphere --scheme divfree --cells 24 --degree 2": {
        "c_D": (1.076, 1.098),
        "wake length": (0.863, 0.897),
    },
    "step --cells 4 --degree 2 --nu 0.01": {"lower wall:": (1.5, 1.7)},
    "wake_stability --cells 12 --degree 2": {
        "unstable at Re =": (42, 52),
        "frequency": (0.7, 0.76),
    },
    "any_cells --degree 1 --cells 8 16": {"whole: c_D": (5.4, 5.8), ", order": (2.5, 3.3)},
    "brinkman --cells 4 --degree 1": {"K = 1e-02:": (50, 70), "K = 1e-04:": (3, 10)},
    "cavity --cells 6 --degree 2": {"u differs from botella1998 by at most": (0, 0.12)},
    "custom_flux --cells 4 --degree 1 --t-end 0.05": {"Rusanov loses": (3, 25)},
    "cylinder --cells 8 --degree 2": {"c_D": (5.3, 5.9), "Δp": (0.1, 0.135)},
    "cylinder --case shedding --cells 8 --degree 1 --largest 0.2 --dt 0.25": {
        "max c_D": (2, 7),
        "The drag peaks at t =": (3.5, 4.5),
    },
    "channel --cells 3 4 3 --degree 2 --t-end 0.1 --transient 0.05": {"Re_τ is": (130, 230)},
    "cubic_cavity --cells 6 --degree 2": {"by at most": (0, 0.1)},
    "taylor_green --cells 3 --degree 2 --t-end 0.4": {"dissipation peaks at": (4e-4, 3e-3)},
    "cylinder --case 3d --degree 1 --cells 8": {"c_D": (4.5, 10), "Δp": (0.12, 0.25)},
    "flat_plate --cells 6 --degree 2 --y-plus 10": {"c_D": (0.0028, 0.00296)},
    "airfoil --cells 8 --degree 3 --angles 0": {"c_D": (0.0074, 0.009)},
    "square_cylinder --rtol 1e-3 --halvings 1": {"c_D": (3.7937, 3.8013)},
    "stirred_tank --degree 2 --size 0.12": {
        "paddle is": (-0.002, -0.0019),
        "tank is": (0.0019, 0.002),
    },
    "vortex_breakdown --cells 8 --degree 3": {"axis has": (1.5, 2.5)},
    "least_drag --cells 8 --degree 2 --modes 2 --iterations 6": {"least drag is": (0.92, 0.96)},
    "turbulent_step --degree 2": {"reattachment at": (5.7, 6.4)},
    "gresho --cells 4 --degree 2 --t-end 0.03": {"→": (0.188, 0.1947)},
    "heated_cavity --cells 6 --degree 3": {"1e+04: Nu =": (2.24, 2.25), "1e+06: Nu =": (8.7, 8.9)},
    "heat_exchanger --cells 1 --degree 3": {"warms by": (10.5, 10.6), "reaches": (70, 90)},
    "kovasznay --cells 4 8 --degree 1": {"\n    8": (2.05, 2.15)},
    "llms --cells 4 --scheme hll-paper": {
        "ν = 1e+00  velocity error": (1.1e-5, 1.2e-5),
        "ν = 1e-14  velocity error": (0.01, 0.03),
    },
    "shear_layer --cells 4 8 --degree 1 --t-end 0.04": {"8: relative energy loss": (0.01, 0.08)},
    "shear_thinning --cells 4 --degree 2": {"peaks at": (0.72, 0.74), "is off by": (0, 2e-3)},
}


def number_after(text, output):
    return float(re.search(rf"{re.escape(text)} +(nan|-?[\d.]*\d(e[-+]\d+)?)", output)[1])


def demo(command, folder, ranks=2):
    """Run a copy that has nothing beside it, and nothing but the package on its path."""
    name, *flags = command.split()
    copy = shutil.copy(ROOT / f"demos/demo_{name}.py", folder)
    options = {"ranks": ranks, "cwd": folder, "PYTHONPATH": str(ROOT)}
    return python("-m", "mpi4py", copy, *flags, "--output", folder, **options)


@pytest.mark.parametrize("command", SMALL)
def test_a_demo_reports_and_draws(command, tmp_path):
    output = demo(command, tmp_path)
    assert not re.search(r"\bnan\b", output)
    for text, (least, most) in SMALL[command].items():
        assert least < number_after(text, output) < most, output
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_no_demo_is_left_out():
    names = {f"demo_{command.split()[0]}.py" for command in SMALL}
    assert names == {path.name for path in (ROOT / "demos").glob("demo_*.py")}


def test_a_demo_resumes_from_its_checkpoint_on_other_ranks(tmp_path):
    command = "gresho --cells 4 --degree 2 --t-end"
    demo(f"{command} 0.03", tmp_path)
    resumed, unbroken = (demo(f"{command} 0.06 {f}", tmp_path, ranks=1) for f in ("", "--fresh"))
    assert "Resuming" in resumed
    assert "Resuming" not in unbroken
    assert re.findall("energy .*", resumed) == re.findall("energy .*", unbroken)
    assert 0.18 < number_after("→", resumed) < 0.1947


def test_the_notebook_runs_and_ends_in_a_picture(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "demos/notebook.ipynb", as_version=4)

    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    stored = number_after("falls by", "".join(output.get("text", "") for output in outputs()))
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    text = "".join(output.get("text", "") for output in outputs())
    assert number_after("falls by", text) == pytest.approx(stored, rel=0.02)
    assert 1 < stored / number_after("would by", text) < 1.5
    assert "image/png" in outputs()[-1]["data"]
