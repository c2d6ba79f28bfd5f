"""From cells of any shape to the simplices, or *tiles*, that carry them in DOLFINx."""
