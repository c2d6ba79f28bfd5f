"""Start runs, and write their results as Markdown with what they were measured on."""

import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

_PACKAGES = re.compile(r"hho-dolfinx|.*dolfinx.*|fenics-.*|mpi4py|mpich|petsc4py|numpy|scipy|gmsh")


def machine() -> str:
    """The processor, the versions, and the environment variables that bear on results."""
    cpuinfo = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    processor = re.search(r"model name\s*: (.*)", cpuinfo)
    wide = ", AVX-512" * ("avx512f" in cpuinfo)
    installed = {f"{d.name} {d.version}" for d in metadata.distributions()}
    packages = sorted(name for name in installed if _PACKAGES.fullmatch(name.split()[0]))
    variables = [
        f"{name}={value}"
        for name, value in sorted(os.environ.items())
        if name.startswith(("OMP_", "OPENBLAS_", "MKL_", "PETSC_"))
    ]
    return (
        f"- {processor[1] if processor else platform.machine()}{wide}, {os.cpu_count()} cores\n"
        f"- Python {platform.python_version()}, {', '.join(packages)}\n"
        f"- {' '.join(variables) or 'No variables set for BLAS or PETSc'}"
    )


def launcher(ranks: int) -> list[str]:
    """The command that starts this Python on some ranks."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return [str(mpirun), "-n", str(ranks)] * (ranks > 1) + [sys.executable]


def export(commit: str, folder: Path) -> Path:
    """Put the package of a commit into a folder, and return that."""
    archive = subprocess.check_output(["git", "archive", commit, "hho_dolfinx"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def table(heads: Sequence[str], rows: Iterable[Sequence]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(path: Path, *paragraphs: str) -> None:
    """Print some paragraphs, and write them to a file."""
    text = "\n\n".join(paragraphs) + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(f"\n{text}\nWrote {path}", flush=True)
