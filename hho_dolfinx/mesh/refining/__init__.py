"""Dividing cells. Rank 0 does it for the whole mesh, so that no partition changes the result."""
