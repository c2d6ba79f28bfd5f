"""Build an environment of conda-forge's packages: create_environment.py FOLDER.

It takes the exact builds of this platform's lock, or else the list in environment.yml. It runs on
any Python 3, before anything is installed, so it keeps to the standard library and to old syntax.
"""

import asyncio
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CHANNEL = os.environ.get("CHANNEL") or "conda-forge"
LOCKS = {("Linux", "x86_64"): "conda-linux-64.lock"}
INSTALLERS = ("micromamba", "mamba", "conda")

ACTIVATE = """\
# Source this file from bash or zsh. `deactivate` undoes it.
if [ "$(command -v deactivate)" = deactivate ]; then deactivate; fi
_hho_path=$PATH _hho_conda_prefix=${{CONDA_PREFIX-}} _hho_prompt=${{PS1-}}
export CONDA_PREFIX={prefix}
export PATH="$CONDA_PREFIX/bin:$PATH"
PS1="(hho-dolfinx) $_hho_prompt"
_hho_source() {{
  for _hho_script in $(ls "$1" 2>/dev/null | grep '[.]sh$'); do . "$1/$_hho_script"; done
}}
_hho_source "$CONDA_PREFIX/etc/conda/activate.d"
hash -r

deactivate() {{
  _hho_source "$CONDA_PREFIX/etc/conda/deactivate.d"
  PATH=$_hho_path CONDA_PREFIX=$_hho_conda_prefix PS1=$_hho_prompt
  [ -n "$CONDA_PREFIX" ] || unset CONDA_PREFIX
  unset -f deactivate _hho_source
  hash -r
}}
"""


def specifications() -> "list[str]":
    """What to install on this platform."""
    lock = LOCKS.get((platform.system(), platform.machine()))
    if lock:
        return re.findall(r"^[^#\s]+", (ROOT / lock).read_text(), re.MULTILINE)
    listed = (ROOT / "environment.yml").read_text().partition("\ndependencies:")[2]
    return re.findall(r"^ +- (\S+)", listed, re.MULTILINE)


def run(command: "list[object]", failure: str) -> None:
    """Run quietly, or end with one message and the command's last words."""
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        lines = done.stdout.decode(errors="replace").strip().splitlines()
        sys.exit("\n    ".join([f"{failure} It said:", *lines[-4:]]))


def unreachable(installer: str, source: str) -> str:
    """The message for a download that has failed."""
    return (
        f"{installer} could not install from {source}. Check the network, any proxy and the free "
        "disk space, and then run make again."
    )


def install_without_conda(prefix: Path) -> None:
    """Get py-rattler, a conda installer that pip can install, and run this file with it."""
    remedy = "Install micromamba, mamba or conda, or set PYTHON to another Python."
    if sys.version_info < (3, 8):
        sys.exit(f"There is no conda installer, and this Python is too old to get one. {remedy}")
    with tempfile.TemporaryDirectory() as folder:
        python = [sys.executable]
        if subprocess.run([*python, "-m", "pip", "-V"], capture_output=True).returncode:
            failure = f"There is no conda installer, and this Python has no pip or venv. {remedy}"
            run([*python, "-m", "venv", f"{folder}/pip"], failure)
            python = [f"{folder}/pip/bin/python"]
        wanted = "--only-binary=:all:", "--target", f"{folder}/lib", "py-rattler>=0.20,<0.31"
        wanted += tuple(shlex.split(os.environ.get("PIP_ARGUMENTS", "")))
        run([*python, "-m", "pip", "install", *wanted], unreachable("pip", "its package index"))
        run(
            [*python, __file__, prefix, f"{folder}/lib"],
            unreachable("py-rattler", CHANNEL),
        )


def install_with_rattler(prefix: Path, library: str) -> None:
    """Solve and install."""
    sys.path.insert(0, library)
    import rattler

    async def install() -> None:
        machine = rattler.VirtualPackage.detect()
        wanted = [rattler.MatchSpec(each, strict=False) for each in specifications()]
        records = await rattler.solve([CHANNEL], wanted, virtual_packages=machine)
        await rattler.install(records, prefix, execute_link_scripts=True, show_progress=False)

    try:
        asyncio.run(install())
    except Exception as error:
        sys.exit(str(error))
    os._exit(0)  # its threads can crash an interpreter that is shutting down


def create(prefix: Path) -> None:
    """Start afresh, for an earlier attempt may have been interrupted."""
    installer = next(filter(None, map(shutil.which, INSTALLERS)), None)
    name = Path(installer).name if installer else "py-rattler"
    print(f"Installing DOLFINx from {CHANNEL} into {prefix} with {name}", flush=True)
    if prefix.exists():
        shutil.rmtree(prefix)
    if installer:
        source = "--override-channels", "--channel", CHANNEL
        command = [installer, "create", "--yes", "--quiet", "--prefix", prefix, *source]
        run([*command, *specifications()], unreachable(name, CHANNEL))
    else:
        install_without_conda(prefix)
    (prefix / "bin/activate").write_text(ACTIVATE.format(prefix=shlex.quote(str(prefix))))


if __name__ == "__main__":
    folder, *rattler_library = sys.argv[1:]
    if rattler_library:
        install_with_rattler(Path(folder), *rattler_library)
    try:
        create(Path(folder).absolute())
    except KeyboardInterrupt:
        sys.exit("The set-up was interrupted. Run make again.")
