"""Let a program import DOLFINx or PETSc before mpi4py.

The libraries of the ``dolfinx-solver`` wheels need ``libmpi.so.12``, but do not search the folder
in which the ``mpich`` wheel puts it. They find it only once mpi4py has loaded it. Python runs this
module at start-up, through a ``.pth`` file, so it loads nothing until such a library is wanted.
"""

import sys


class MpiFirst:
    """An import finder that finds nothing, but sees each import coming."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        """Import MPI ahead of the compiled modules of the wheel."""
        if name in ("dolfinx.cpp", "petsc4py.lib", "slepc4py.lib"):
            from importlib.util import find_spec

            if find_spec("dolfinx_solver"):  # any other build is left alone
                import mpi4py.MPI  # noqa: F401


sys.meta_path.insert(0, MpiFirst)
