"""Check the installation before anything else is imported, and say how to mend it."""

import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path

_OLDEST_DOLFINX, _OLDEST_PETSC = (0, 11), (3, 23)
_CONDA_DOLFINX = "fenics-dolfinx=0.11 'petsc=*=real*' 'petsc4py>=3.23'"


def remedy(conda: str, pip: str, otherwise: str) -> str:
    """How to get something in this kind of install, given its packages. ``pip`` may be empty."""
    is_wheel = find_spec("dolfinx_solver") is not None
    if Path(sys.prefix, "conda-meta").is_dir() and not is_wheel:
        return f"Run `conda install -c conda-forge {conda}`."
    return f"Run `pip install {pip}`." if is_wheel and pip else otherwise


def _unfit(cause: str) -> ImportError:
    advice = remedy(
        _CONDA_DOLFINX,
        "dolfinx-solver-real --upgrade --force-reinstall",
        "Build DOLFINx 0.11 on a real, double-precision PETSc and petsc4py of 3.23 or newer, or "
        f"take them from conda-forge: `conda create -n hho -c conda-forge {_CONDA_DOLFINX}`.",
    )
    return ImportError(f"{cause} {advice}")


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def check_installation() -> None:
    """Raise ``ImportError`` with what to install, if DOLFINx is missing or does not fit."""
    try:
        import mpi4py.MPI  # noqa: F401, I001  (it must load its MPI library first)
        import dolfinx
    except ImportError as error:
        raise _unfit(f"hho-dolfinx needs DOLFINx ({error}).") from None
    if _release(dolfinx.__version__) < _OLDEST_DOLFINX:
        raise _unfit(f"DOLFINx {dolfinx.__version__} is too old for hho-dolfinx.")
    try:
        import petsc4py
        from petsc4py import PETSc
    except ImportError as error:
        raise _unfit(f"hho-dolfinx needs petsc4py ({error}).") from None
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    for name, version in (("PETSc", petsc), ("petsc4py", petsc4py.__version__)):
        if _release(version) < _OLDEST_PETSC:
            raise _unfit(f"{name} {version} is too old for hho-dolfinx.")
    if (scalar := PETSc.ScalarType.__name__) != "float64":
        raise _unfit(f"This DOLFINx is built for {scalar} numbers.")


def limit_blas_threads() -> None:
    """One BLAS thread for each rank of a parallel run, unless the user has chosen a number."""
    from mpi4py import MPI

    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if MPI.COMM_WORLD.size > 1 and not chosen:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


check_installation()
