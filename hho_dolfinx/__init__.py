"""Hybrid High-Order solvers for incompressible flow, on FEniCSx."""

import sys as _sys

from .common import installation as _installation  # first, for it explains a missing DOLFINx

# isort: split
from . import schemes, scripting, turbulence
from .api.adapt import Adapted, adapt
from .api.flow import NavierStokes, Stokes
from .api.goals import Flux, Force, Torque
from .api.scalar import Scalar
from .common.errors import ConvergenceError
from .common.options import read_command_line as _read_command_line
from .mesh.curving.curve import curve
from .mesh.curving.deform import deform
from .mesh.locators import at
from .mesh.readers.meshes import polytopal_mesh, read_mesh
from .mesh.refining.refine import refine
from .physics.boundary.conditions import (
    Axis,
    Dirichlet,
    FlowRate,
    Given,
    Neumann,
    Periodic,
    Pressure,
    Robin,
    Slip,
    Wall,
    Windkessel,
)
from .physics.rotation import Rotation
from .physics.viscosity import CarreauYasuda, HerschelBulkley, PowerLaw
from .turbulence import SpalartAllmaras

__version__ = "0.1.0"
__all__ = [
    "Adapted",
    "Axis",
    "CarreauYasuda",
    "ConvergenceError",
    "Dirichlet",
    "FlowRate",
    "Flux",
    "Force",
    "Given",
    "HerschelBulkley",
    "NavierStokes",
    "Neumann",
    "Periodic",
    "PowerLaw",
    "Pressure",
    "Robin",
    "Rotation",
    "Scalar",
    "Slip",
    "SpalartAllmaras",
    "Stokes",
    "Torque",
    "Wall",
    "Windkessel",
    "adapt",
    "at",
    "curve",
    "deform",
    "polytopal_mesh",
    "read_mesh",
    "refine",
    "schemes",
    "scripting",
    "turbulence",
]

_installation.limit_blas_threads()
_read_command_line(_sys.argv[1:])
