"""Time to a given accuracy in 3D, on one core. It takes about an hour.

The Taylor-Green vortex runs against an earlier release, and the cubic cavity against OpenFOAM.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import entry_openfoam
from race import Contestant
from record import ROOT, export, machine, publish, table

RELEASE = "80d639f"

# The arguments of the functions in entry_three_d.py. A tolerance of zero leaves the default.
RUNS = {
    "vortex": [
        ("now", "taylor_green", ("explicit", 1e-4, 11, 5, False)),
        ("now", "taylor_green", ("explicit", 1e-4, 12, 5, False)),
        ("now", "taylor_green", ("bdf3", 1e-4, 11, 5, False)),
        (RELEASE, "taylor_green", ("bdf3", 1e-4, 11, 5, False)),
    ],
    "graded": [
        (RELEASE, "taylor_green", ("bdf3", 1e-4, 11, 5, True)),
        ("now", "taylor_green", ("bdf3", 1e-4, 11, 5, True)),
    ],
    "cavity": [
        ("now", "cavity", (tolerance, n, degree))
        for tolerance in (1e-3, 0)
        for n, degree in [(8, 2), (10, 2), (12, 2), (6, 3), (8, 3), (10, 3)]
    ],
}
OPENFOAM_CAVITIES = [(32, 1.0), (46, 0.25)]
"""Cells along an edge, and time steps. They are the cheapest found for errors of 0.02 and 0.01."""


def ours(package: Path, case: str, settings: tuple) -> list[str]:
    """A process of its own has its own peak memory. A tiny run before it compiles the kernels."""
    contestant = Contestant(sys.executable, "entry_three_d.py", PYTHONPATH=str(package))
    tiny = (*settings[:2], 2, 1, False) if case == "taylor_green" else (settings[0], 4, 2)
    contestant.run(case, tiny)
    seconds, error, memory = contestant.run(case, settings)
    contestant.process.communicate()
    return [f"{seconds:.1f}", f"{error:.4f}", f"{memory:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog=entry_openfoam.INSTALL)
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--openfoam", default="", help="what to put before icoFoam to start it")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        packages = {RELEASE: export(RELEASE, Path(folder)), "now": ROOT}
        for name, case, settings in (run for race in options.only for run in RUNS[race]):
            rows.append([case, name, settings, *ours(packages[name], case, settings)])
            print(*rows[-1], flush=True)
    if "cavity" in options.only and entry_openfoam.is_installed(options.openfoam or "env"):
        for settings in OPENFOAM_CAVITIES:
            seconds, error = entry_openfoam.cubic_cavity(options.openfoam or "env", *settings)
            rows.append(["cavity", "icoFoam", settings, f"{seconds:.1f}", f"{error:.4f}", ""])
    heads = ["case", "contestant", "settings", "seconds", "error", "GiB"]
    publish(options.output / "three_d.md", machine(), table(heads, rows))
