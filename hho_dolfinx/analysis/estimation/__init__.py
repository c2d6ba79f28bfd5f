"""Errors of results, from the same equations at a higher degree."""
