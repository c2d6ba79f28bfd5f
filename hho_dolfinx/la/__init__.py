"""Linear algebra: block matrices and their factors, null spaces, borders and acceleration."""
