"""Newton's method, and the ways to bring it near enough to a solution."""
