"""Polynomial bases, the HHO operators, and the dofmap."""
