"""Solve environment.yml with micromamba, and write the lock for Linux on x86-64."""

import json
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

OLDEST_MACHINE = {
    "CONDA_OVERRIDE_GLIBC": "2.28",  # RHEL 8
    "CONDA_OVERRIDE_ARCHSPEC": "x86_64",
    "CONDA_OVERRIDE_CUDA": "",
}

command = [
    "micromamba",
    "create",
    "--dry-run",
    "--json",
    "--platform",
    "linux-64",
    "--name",
    "lock",
    "--file",
]
solved = subprocess.check_output(
    [*command, ROOT / "environment.yml"], env=os.environ | OLDEST_MACHINE
)
packages = json.loads(solved)["actions"]["LINK"]
lines = sorted("{name}={version}={build}\n".format(**package) for package in packages)
header = (
    "# conda-forge's builds for Linux x86-64 with glibc 2.28 or newer. `make lock` writes this.\n"
)
(ROOT / "conda-linux-64.lock").write_text(header + "".join(lines))
