#include <math.h>
#include <string.h>

enum { MOST_STEPS = 12, HIGHEST_POWER = 31 };

// A point may be so far outside the reference cell, and so far inside that no other cell has it.
static const double OVERHANG = 0.1, WELL_INSIDE = 1e-4;

static double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

// The position of a reference point, and the Jacobian there. A 2D one is padded with the identity.
static void map(const tile_tree *tree, int tile, const double *at, double *x, double slope[3][3]) {
  int dim = tree->dim, highest = tree->powers[tree->num_terms * dim - dim];
  double powers[3][HIGHEST_POWER + 2];
  for (int a = 0; a < 3; a++) {
    powers[a][0] = 0, powers[a][1] = 1, x[a] = 0;
    for (int p = 1; p <= highest; p++) powers[a][p + 1] = powers[a][p] * at[a];
    for (int i = 0; i < 3; i++) slope[i][a] = i == a && a == dim;
  }
  const double *c = tree->coefficients + (long)tile * tree->num_terms * dim;
  for (const int *p = tree->powers; p < tree->powers + tree->num_terms * dim; p += dim, c += dim) {
    int r = dim == 3 ? p[2] : 0;
    double u = powers[0][p[0] + 1], v = powers[1][p[1] + 1], w = powers[2][r + 1];
    double by[] = {p[0] * powers[0][p[0]] * v * w, u * p[1] * powers[1][p[1]] * w, u * v * r * powers[2][r]};
    for (int i = 0; i < dim; i++) {
      x[i] += c[i] * u * v * w;
      for (int a = 0; a < 3; a++) slope[i][a] += c[i] * by[a];
    }
  }
}

static double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

// The gradient of each reference coordinate, or zeros where the map is singular.
static void invert(double m[3][3], double inverse[3][3]) {
  for (int a = 0; a < 3; a++)
    for (int i = 0; i < 3; i++) {
      int b = (a + 1) % 3, c = (a + 2) % 3, j = (i + 1) % 3, k = (i + 2) % 3;
      inverse[a][i] = m[j][b] * m[k][c] - m[j][c] * m[k][b];
    }
  double determinant = inverse[0][0] * m[0][0] + inverse[0][1] * m[1][0] + inverse[0][2] * m[2][0];
  double factor = determinant != 0 ? 1 / determinant : 0;
  for (int a = 0; a < 3; a++)
    for (int i = 0; i < 3; i++) inverse[a][i] *= factor;
}

// Brings a reference point to within `overhang` of the cell. It moves along the facets' normals in
// space, for clamping its coordinates would send it far along a thin simplex.
static void confine(const tile_tree *tree, double inverse[3][3], double overhang, double *at) {
  int dim = tree->dim;
  for (int pass = 0; pass < dim; pass++) {
    double farthest = 0, move[3] = {0};
    for (int facet = 0; facet < (tree->is_box ? 2 * dim : dim + 1); facet++) {
      double outward[3] = {0}, normal[3];
      for (int a = 0; a < dim; a++)
        outward[a] = facet < dim ? -(a == facet) : !tree->is_box || a == facet - dim;
      double excess = dot(outward, at) - (facet >= dim) - overhang;
      if (excess <= 0) continue;
      for (int i = 0; i < 3; i++)
        normal[i] = outward[0] * inverse[0][i] + outward[1] * inverse[1][i] + outward[2] * inverse[2][i];
      double square = dot(normal, normal);
      if (square == 0 || excess * excess <= farthest * square) continue;
      farthest = excess * excess / square;
      for (int i = 0; i < 3; i++) move[i] = -excess / square * normal[i];
    }
    if (farthest == 0) break;
    for (int a = 0; a < dim; a++) at[a] += dot(inverse[a], move);
  }
  for (int a = 0; a < dim; a++) at[a] = clamp(at[a], -overhang, 1 + overhang);
}

// Newton's method for the reference point, which is kept near the cell.
static void pull_back(const tile_tree *tree, int tile, const double *target, double *at,
                      double inverse[3][3]) {
  int dim = tree->dim;
  for (int a = 0; a < 3; a++) at[a] = a == dim ? 0 : tree->is_box ? 0.5 : 1.0 / (dim + 1);
  for (int step = 0; step < (tree->num_terms == dim + 1 ? 1 : MOST_STEPS); step++) {
    double x[3], slope[3][3], before[3], change = 0;
    map(tree, tile, at, x, slope);
    invert(slope, inverse);
    for (int i = 0; i < 3; i++) x[i] = target[i] - x[i], before[i] = at[i];
    for (int a = 0; a < dim; a++) at[a] += dot(inverse[a], x);
    confine(tree, inverse, OVERHANG, at);
    for (int a = 0; a < dim; a++) change += fabs(at[a] - before[a]);
    if (change < 1e-9) break;  // the error that is left is its square
  }
}

// How far a point is from a tile, in space, for the tile may be very thin. Negative if well inside.
static double distance_from(const tile_tree *tree, int tile, const double *point, double *offset,
                            double *at) {
  double target[3] = {0}, inside[3], x[3], slope[3][3], inverse[3][3], sum = 0, margin = 1, square = 0;
  for (int i = 0; i < tree->dim; i++) target[i] = point[i] - tree->origins[(long)tile * tree->dim + i];
  pull_back(tree, tile, target, at, inverse);
  memcpy(inside, at, sizeof inside);
  confine(tree, inverse, 0, inside);
  for (int a = 0; a < tree->dim; a++) {
    sum += inside[a];
    margin = fmin(margin, fmin(at[a], 1 - (tree->is_box ? at[a] : at[0] + at[1] + at[2])));
  }
  if (!tree->is_box && sum > 1)
    for (int a = 0; a < 3; a++) inside[a] /= sum;
  map(tree, tile, inside, x, slope);
  for (int i = 0; i < 3; i++) square += (x[i] - target[i]) * (x[i] - target[i]);
  if (margin < 0) map(tree, tile, at, x, slope);
  memcpy(offset, x, sizeof x);
  double distance = fmax(sqrt(square) - tree->rounding, 0);
  return margin > WELL_INSIDE && distance == 0 ? -1 : distance;
}

static int is_near(const tile_tree *tree, const double *box, const double *point, double reach) {
  double padding = reach * box[2 * tree->dim] + tree->rounding;
  int near = 1;
  for (int i = 0; i < tree->dim; i++)
    near &= (point[i] >= box[i] - padding) & (point[i] <= box[tree->dim + i] + padding);
  return near;
}

long locate(const tile_tree *tree, long count, const double *x, double reach, long room,
            double *distances, long long *rows, int *tiles, double *offsets, double *references) {
  int dim = tree->dim;
  long found = 0;
  for (long row = 0; row < count; row++, x += dim) {
    long first = found;
    int stack[64] = {1}, depth = 1;
    double best = INFINITY, offset[3], at[3];
    while (depth) {
      int node = stack[--depth];
      const double *box = tree->boxes + (long)node * (2 * dim + 1);
      if (!is_near(tree, box, x, reach)) continue;
      if (node < tree->num_leaves) {
        stack[depth++] = 2 * node + 1, stack[depth++] = 2 * node;
        continue;
      }
      int tile = tree->tiles[node - tree->num_leaves];
      double distance = distance_from(tree, tile, x, offset, at) / box[2 * dim];
      if (distance < 0) distance = depth = 0;
      if (distance > reach || distance > best + tree->tie) continue;
      if (distance < best - tree->tie) found = first;
      if (found == room) return -1;
      best = fmin(best, distance), rows[found] = row, tiles[found] = tile;
      memcpy(references + dim * found, at, sizeof(double) * dim);
      memcpy(offsets + dim * found++, offset, sizeof(double) * dim);
    }
    distances[row] = best;
  }
  return found;
}
