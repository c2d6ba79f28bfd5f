"""Geometry and topology: cells of any shape, their facets, and the parts that users name."""
