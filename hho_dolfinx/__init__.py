"""Hybrid High-Order solvers for incompressible flow, on FEniCSx."""

import sys as _sys

from . import environment as _environment  # first, for it explains a missing DOLFINx

# isort: split
from . import schemes
from .analysis.objectives import Force
from .api.scalar import Scalar
from .conditions import (
    Axis,
    Dirichlet,
    FlowRate,
    Given,
    Neumann,
    Periodic,
    Pressure,
    Slip,
    Windkessel,
)
from .flow import NavierStokes, Stokes
from .io.meshes import polytopal_mesh, read_mesh
from .solvers.errors import ConvergenceError
from .solvers.options import read_command_line as _read_command_line

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "ConvergenceError",
    "Dirichlet",
    "FlowRate",
    "Force",
    "Given",
    "NavierStokes",
    "Neumann",
    "Periodic",
    "Pressure",
    "Scalar",
    "Slip",
    "Stokes",
    "Windkessel",
    "polytopal_mesh",
    "read_mesh",
    "schemes",
]

_environment.limit_blas_threads()
_read_command_line(_sys.argv[1:])
