"""Derivatives of results by the adjoint."""
