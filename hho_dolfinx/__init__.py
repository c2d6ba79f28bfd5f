"""Hybrid High-Order solvers for incompressible flow, on FEniCSx."""

import sys as _sys

from . import environment as _environment  # first, for it explains a missing DOLFINx

# isort: split
from . import schemes
from .conditions import Dirichlet, Given, Neumann, Periodic, Slip
from .flow import NavierStokes
from .io.meshes import polytopal_mesh, read_mesh
from .problem.scalar import Scalar
from .solvers.errors import ConvergenceError
from .solvers.options import read_command_line as _read_command_line

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "Dirichlet",
    "Given",
    "NavierStokes",
    "Neumann",
    "Periodic",
    "Scalar",
    "Slip",
    "polytopal_mesh",
    "read_mesh",
    "schemes",
]

_environment.limit_blas_threads()
_read_command_line(_sys.argv[1:])
