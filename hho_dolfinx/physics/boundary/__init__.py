"""Boundary conditions: as users state them, where they lie, and their terms."""
