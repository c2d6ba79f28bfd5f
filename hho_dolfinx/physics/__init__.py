"""From a mesh, a scheme and conditions to the terms of the equations."""
