"""The iterative solver of the condensed system."""
