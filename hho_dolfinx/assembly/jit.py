"""Compile C code into shared libraries, cached beside DOLFINx's."""

import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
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
from numpy.typing import NDArray

from ..collective import shared_errors

_FFCX_OPTIONS = {name: entry[1] for name, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
"""FFCx's defaults. A user's ``ffcx_options.json`` is meant for other forms than ours."""


def generate_c(expression: Any, points: NDArray, name: str, scalar_type: str = "float64") -> str:
    """FFCx's code for a UFL expression at some reference points."""
    logging.getLogger("ffcx").setLevel(_FFCX_OPTIONS["verbosity"])  # as FFCx's own JIT does
    options = _FFCX_OPTIONS | {"scalar_type": scalar_type}
    return ffcx.compiler.compile_ufl_objects([(expression, points)], options, namespace=name)[0][1]


@cache
def _processor() -> str:
    """What sets this processor apart, or nothing if that is unknown."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


@cache
def _digest(*texts: str) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:32]


class Compiler:
    """Builds each library once. Files appear atomically, so jobs can share a cache."""

    def __init__(self, comm: MPI.Comm, jit_options: dict[str, Any] | None) -> None:
        """Take ``cache_dir`` and ``cffi_extra_compile_args`` from DOLFINx's JIT options.

        Of a ``dolfinx_jit_options.json`` only ``cache_dir`` counts. Its flags are for other
        forms, and the popular ``-Ofast`` would remove our kernels' tests for NaN.
        """
        self.comm = comm
        options = jit_options or {}
        known = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
        if unknown := sorted(set(options) - set(known)):
            raise ValueError(f"Unknown jit_options {unknown}. The options are {sorted(known)}.")
        self._folder = dolfinx.jit.get_options(options)["cache_dir"].absolute()
        optimise = ["-O3", "-march=native"] if _processor() else ["-O3"]
        self._command = [
            *shlex.split(os.environ.get("CC", "cc")),
            *["-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"],
            *options.get("cffi_extra_compile_args", optimise),
        ]
        versions = [package.__version__ for package in (basix, ffcx, ufl)]
        self._identity = repr(
            (self._command, platform.machine(), _processor(), versions, _FFCX_OPTIONS)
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
            try:
                result = subprocess.run(command, capture_output=True, text=True, check=False)
            except FileNotFoundError as error:
                raise RuntimeError(
                    f"The C compiler {command[0]!r} was not found. Install gcc or clang, or set CC."
                ) from error
            if result.returncode:
                raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")
            built.replace(path)
