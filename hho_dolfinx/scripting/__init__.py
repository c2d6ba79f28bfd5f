"""Conveniences for scripts that run on any number of ranks, such as the demos."""

from .console import flags, say
from .figures import figure
from .meshing import meshed, name_boundary
from .published import published

__all__ = ["figure", "flags", "meshed", "name_boundary", "published", "say"]
