"""Compile C code into shared libraries, cached beside DOLFINx's."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx.jit
import ffcx
import ffcx.codegeneration
import ffcx.compiler
import ffcx.options
import ufl

from .collective import on_first_rank, shared_errors
from .installation import remedy

FFCX_OPTIONS = {name: entry[1] for name, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
"""FFCx's defaults. A user's ``ffcx_options.json`` is meant for other forms than ours."""


@cache
def _processor() -> str:
    """What sets this processor apart, or nothing if that is unknown."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


def _compiler() -> tuple[str, ...]:
    """That of ``CC``, or else the environment's own, even if that has not been activated."""
    own = shutil.which("cc", path=Path(sys.prefix, "bin"))
    return tuple(shlex.split(os.environ.get("CC", ""))) or (own or "cc",)


def _run(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, errors="replace", check=False)
    except FileNotFoundError:
        advice = remedy("c-compiler", "", "Install gcc or clang.")
        raise RuntimeError(
            f"The C compiler {command[0]!r} was not found. {advice} Or set CC to one that you have."
        ) from None


@cache
def _version(compiler: tuple[str, ...]) -> str:
    return _run([*compiler, "--version"]).stdout


@cache
def _digest(*texts: str) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:32]


class Compiler:
    """Builds each library once. Files appear atomically, so jobs can share a cache."""

    def __init__(self, comm: MPI.Comm, jit_options: dict[str, Any] | None) -> None:
        """Take ``cache_dir`` and ``cffi_extra_compile_args`` from DOLFINx's JIT options.

        The flags come on top of our own. Of a ``dolfinx_jit_options.json`` only ``cache_dir``
        counts, for its flags are meant for other forms. Collective.
        """
        self.comm = comm
        options = jit_options or {}
        known = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
        if unknown := sorted(set(options) - set(known)):
            raise ValueError(f"Unknown jit_options {unknown}. The options are {sorted(known)}.")
        self._folder = dolfinx.jit.get_options(options)["cache_dir"].absolute()
        native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
        self._command = [
            *(compiler := _compiler()),
            *["-shared", "-fPIC", "-O3", "-fno-math-errno", "-fno-trapping-math"],
            *[native] * bool(_processor()),
            *options.get("cffi_extra_compile_args", ()),
            "-fno-finite-math-only",  # the popular -Ofast would remove the tests for NaN
        ]
        versions = [package.__version__ for package in (basix, ffcx, ufl)]
        versions.append(on_first_rank(comm, lambda: _version(compiler)))  # others may have none
        self._identity = repr(
            (self._command, platform.machine(), _processor(), versions, FFCX_OPTIONS)
        )
        self._paths: dict[str, str] = {}
        self._started: dict[str, Future] = {}

    def start(self, source: str) -> None:
        """Build in the background a library that will be asked for, with its source as the key."""
        if self.comm.rank == 0 and not os.path.exists(path := self._path(source)):
            worker = ThreadPoolExecutor(1)
            self._started[source] = worker.submit(self._build, source, Path(path))
            worker.shutdown(wait=False)

    def library(self, key: str, write_source: Callable[[], str]) -> str:
        """The path of the library that ``key`` identifies, built if need be. Collective."""
        if key not in self._paths:
            self._paths[key] = self._find_or_build(key, write_source)
        return self._paths[key]

    def _path(self, key: str) -> str:
        return os.path.join(self._folder, f"hho_{_digest(key, self._identity)}.so")

    def _find_or_build(self, key: str, write_source: Callable[[], str]) -> str:
        path = self._path(key)
        # The other ranks build only if they have another processor or another file system.
        for my_turn in (self.comm.rank == 0, self.comm.rank != 0):
            with shared_errors(self.comm):
                if key in self._started:
                    self._started.pop(key).result()
                if my_turn and not os.path.exists(path):
                    self._build(write_source(), Path(path))
        return path

    def _build(self, source: str, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(dir=path.parent)
        except OSError as error:
            raise OSError(
                f"Cannot write to the JIT cache {path.parent}: {error}. "
                "Set XDG_CACHE_HOME or jit_options={'cache_dir': ...}."
            ) from error
        with scratch as folder:
            code, built = Path(folder, "kernel.c"), Path(folder, "kernel.so")
            code.write_text(source, encoding="utf-8")
            include = f"-I{ffcx.codegeneration.get_include_path()}"
            command = [*self._command, include, str(code), "-o", str(built), "-lm"]
            if (result := _run(command)).returncode:
                raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")
            # Another job may have built and loaded it meanwhile, and a link never replaces a file.
            with suppress(OSError):
                path.hardlink_to(built)
            if not path.exists():  # the file system has no links
                built.rename(path)
