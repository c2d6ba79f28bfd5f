"""Turbulence models: eddy viscosities and their transport equations, in UFL."""

from .base import Equation, Model, Variables
from .spalart_allmaras import SpalartAllmaras

__all__ = ["Equation", "Model", "SpalartAllmaras", "Variables"]
