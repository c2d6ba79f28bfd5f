// Block LU elimination of the first `inner` unknowns of an n x n matrix, and solves with it.
//
// Each step takes a panel of up to PANEL unknowns out of what is left of the matrix:
//
//     A  B       A^-1        A^-1 B
//     C  D  ->  -C A^-1   D - C A^-1 B
//
// The left blocks go to `forward`, transposed, and the upper right one to `backward`. So a solve
// has no triangular systems, and reads each array once from start to end.

enum { PANEL = 8 };

INLINE int panel_width(int first, int inner) {
  return inner - first < PANEL ? inner - first : PANEL;
}

size_t factor_size(int n, int inner, int is_backward) {
  size_t size = 0;
  for (int first = 0; first < inner; first += PANEL) {
    int width = panel_width(first, inner);
    size += width * padded(n - first - is_backward * width);
  }
  return size;
}

INLINE void swap(double *a, double *b) {
  double kept = *a;
  *a = *b;
  *b = kept;
}

// Gauss-Jordan on columns that are stored as rows, with pivots from the first `candidates` entries.
// Returns 1 if there is none.
INLINE int invert_panel(int width, int ld, int candidates, double *columns, int *pivots) {
  for (int k = 0; k < width; k++) {
    double *column = columns + k * ld, largest = 0;
    int best = k;
    for (int i = k; i < candidates; i++)
      if (fabs(column[i]) > largest) largest = fabs(column[best = i]);
    double inverse = 1 / column[best];
    if (!isfinite(inverse)) return 1;
    pivots[k] = best;
    for (int l = 0; l < width; l++) swap(columns + l * ld + k, columns + l * ld + best);
    for (int i = 0; i < ld; i += LANES) AT(column + i) *= -inverse;
    column[k] = inverse;
    for (int l = 0; l < width; l++) {
      if (l == k) continue;
      double *other = columns + l * ld, factor = other[k];
      for (int i = 0; i < ld; i += LANES) AT(other + i) += factor * AT(column + i);
      other[k] = factor * inverse;
    }
  }
  return 0;
}

// Leaves the Schur complement in the lower right of the matrix. Returns 1 if it does not exist.
// `rows` is room for PANEL rows.
static int eliminate(int n, int inner, double *matrix, int ld, double *forward, double *backward,
                     int *pivots, double *rows) {
  backward += factor_size(n, inner, 1);
  for (int first = 0; first < inner; first += PANEL) {
    int width = panel_width(first, inner), left = n - first, rest = left - width;
    double *corner = matrix + first * (ld + 1), *right = corner + width;
    for (int i = 0; i < padded(left); i++)
      for (int k = 0; k < width; k++)
        forward[k * padded(left) + i] = i < left ? corner[i * ld + k] : 0;
    if (invert_panel(width, padded(left), inner - first, forward, pivots + first)) return 1;

    for (int k = 0; k < width; k++) {
      double *pivot_row = right + pivots[first + k] * ld;
      memcpy(rows + k * ld, pivot_row, sizeof(double) * padded(rest));
      memmove(pivot_row, right + k * ld, sizeof(double) * padded(rest));
    }
    backward -= width * padded(rest);
    memset(backward, 0, sizeof(double) * width * padded(rest));
    product(width, rest, width, forward, padded(left), rows, ld, backward, padded(rest));
    product(rest, rest, width, forward + width, padded(left), rows, ld, right + width * ld, ld);
    forward += width * padded(left);
  }
  return 0;
}

typedef float single_lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE lanes load(const void *factors, size_t i, int is_single) {
  if (!is_single) return AT((double *)factors + i);
  single_lanes stored = *(single_lanes *)((float *)factors + i);
  return (lanes){stored[0], stored[1], stored[2], stored[3]};
}

// Asks for the factors ahead of a sweep that has come to some column of a panel. The processor
// sees PANEL short streams, and not the one long one that they make.
INLINE void prefetch_panel(const void *factors, size_t start, int column, int is_single) {
  enum { LINE = 64, AHEAD = 8192 };
  size_t bytes = is_single ? sizeof(float) : sizeof(double), read = start + PANEL * column;
  for (int line = 0; line < PANEL * LANES * bytes; line += LINE)
    __builtin_prefetch((const char *)factors + read * bytes + line + AHEAD);
}

// The factors of a full panel are read with constant bounds, which the compiler unrolls.
#define FOR_PANEL(k, width, statement)                      \
  if (width == PANEL) {                                     \
    UNROLLED for (int k = 0; k < PANEL; k++) statement;     \
  } else                                                    \
    for (int k = 0; k < width; k++) statement

// Apply the eliminations to a right-hand side.
INLINE void substitute_forward(int n, int inner, cell_factors factors, int is_single, double *x) {
  size_t start = 0;
  for (int first = 0; first < inner; first += PANEL) {
    int width = panel_width(first, inner), ld = padded(n - first);
    double panel[PANEL];
    for (int k = 0; k < width; k++) {
      swap(x + first + k, x + first + factors.pivots[first + k]);
      panel[k] = x[first + k];
      x[first + k] = 0;
    }
    for (int j = 0; j < ld; j += LANES) {
      prefetch_panel(factors.forward, start, j, is_single);
      lanes sum = AT(x + first + j);
      FOR_PANEL(k, width, sum += panel[k] * load(factors.forward, start + k * ld + j, is_single));
      AT(x + first + j) = sum;
    }
    start += width * ld;
  }
}

// Solve for the inner unknowns, once the others are known.
INLINE void substitute_backward(int n, int inner, cell_factors factors, int is_single, double *x) {
  size_t start = 0;
  for (int first = (inner - 1) / PANEL * PANEL; first >= 0; first -= PANEL) {
    int width = panel_width(first, inner), ld = padded(n - first - width);
    lanes sums[PANEL] = {0};
    for (int j = 0; j < ld; j += LANES) {
      prefetch_panel(factors.backward, start, j, is_single);
      lanes known = AT(x + first + width + j);
      FOR_PANEL(k, width, sums[k] += known * load(factors.backward, start + k * ld + j, is_single));
    }
    for (int k = 0; k < width; k++)
      x[first + k] -= (sums[k][0] + sums[k][2]) + (sums[k][1] + sums[k][3]);
    start += width * ld;
  }
}
