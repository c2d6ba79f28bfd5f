"""Linear solvers, Newton's method and time steps. They know no viscosity and no wall."""
