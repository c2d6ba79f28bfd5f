"""With the community wheel of DOLFINx, let a program import DOLFINx or PETSc before mpi4py.

The libraries of the ``dolfinx-solver`` wheels need ``libmpi.so.12``, but do not search the folder
in which the ``mpich`` wheel puts it. They find it only once mpi4py has loaded it. Every Python of
the environment runs this module at start-up, through a ``.pth`` file. So it does nothing where
that wheel is absent, and loads nothing until such a library is wanted.
"""

import os
import sys


class MpiFirst:
    """An import finder that finds nothing, but sees each import coming."""

    @staticmethod
    def find_spec(fullname: str, path: object = None, target: object = None) -> None:
        """Import MPI ahead of the compiled modules of the wheel."""
        if fullname in ("dolfinx.cpp", "petsc4py.lib", "slepc4py.lib"):
            import mpi4py.MPI  # noqa: F401


if any(os.path.isdir(os.path.join(folder, "dolfinx_solver")) for folder in sys.path):
    sys.meta_path.insert(0, MpiFirst)
