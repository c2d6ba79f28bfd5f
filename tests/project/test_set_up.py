"""The script that builds the environment, against stand-ins for the installers."""

import os
import re
import subprocess
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.one_rank

MAKES_THE_PREFIX = """
while [ "$1" != --prefix ]; do shift; done
/bin/mkdir -p "$2/bin" && echo "$@" > "$2/asked"
"""


def set_up(folder, **programs):
    for name, code in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{code}\n")
        (folder / name).chmod(0o755)
    command = [sys.executable, ROOT / "scripts/create_environment.py", folder / "an env"]
    environment = os.environ | {"PATH": str(folder), "PIP_ARGUMENTS": "--isolated --no-index"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def test_the_lock_has_exact_builds_of_all_that_is_listed_and_no_addresses():
    lines = (ROOT / "conda-linux-64.lock").read_text().splitlines()[1:]
    assert all(re.fullmatch(r"[\w.+-]+=[\w.!+]+=[\w.+]+", line) for line in lines)
    listed = (ROOT / "environment.yml").read_text().partition("dependencies:")[2]
    names = set(re.findall(r"- ([\w-]+)", listed))
    assert {"fenics-dolfinx", "mpich"} < names <= {line.split("=")[0] for line in lines}


@pytest.mark.parametrize("installer", ["micromamba", "mamba", "conda"])
def test_an_interrupted_set_up_starts_afresh_and_can_be_activated(tmp_path, installer):
    prefix = tmp_path / "an env"
    prefix.mkdir()
    (prefix / "half").touch()
    assert set_up(tmp_path, **{installer: MAKES_THE_PREFIX}).returncode == 0
    assert "fenics-dolfinx=0.11" in (prefix / "asked").read_text()
    assert not (prefix / "half").exists()
    script = 'source "$0/bin/activate"; echo "$PATH"; deactivate; echo "$PATH"'
    paths = subprocess.check_output(["bash", "-c", script, prefix], text=True).splitlines()
    assert paths[0] == f"{prefix}/bin:{paths[1]}"


@pytest.mark.parametrize("programs", [{}, {"conda": "echo Could not resolve host; exit 1"}])
def test_a_failed_download_gets_one_message(tmp_path, programs):
    done = set_up(tmp_path, **programs)
    assert done.returncode == 1
    assert done.stderr.startswith(f"{next(iter(programs), 'pip')} could not install")
    assert "Check the network" in done.stderr
    assert "Traceback" not in done.stderr
