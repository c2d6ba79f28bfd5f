"""Eigenmodes of a steady state."""
