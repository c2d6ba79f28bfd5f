// Finds the tiles that hold points. cffi reads this file too.

typedef struct {
  int dim, is_box, num_leaves, num_terms;
  // A binary tree whose node i has the children 2 i and 2 i + 1. The leaves come last.
  const double *boxes;  // [node]: the lower corner, the upper one, and the largest tile's diameter
  const int *tiles;     // [leaf]
  const double *origins;       // [tile][dim]
  const double *coefficients;  // [tile][term][dim]: its map is a polynomial with these terms
  const int *powers;           // [term][dim]
  double rounding, tie;
} tile_tree;

// Lists each point with its nearest tiles, within `reach` of their diameters, and with its offset
// from their origins and its reference point. Returns the number of such pairs, or -1 if there are
// more than `room`.
long locate(const tile_tree *tree, long count, const double *x, double reach, long room,
            double *distances, long long *rows, int *tiles, double *offsets, double *references);
