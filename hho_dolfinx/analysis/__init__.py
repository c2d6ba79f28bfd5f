"""What follows from the Jacobian at a steady state: its modes, and derivatives by controls."""
