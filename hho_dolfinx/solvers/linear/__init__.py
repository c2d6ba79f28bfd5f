"""Direct solvers of the condensed system."""
