"""Newton's method, its lagged Jacobian, and the SNES that drives it."""
