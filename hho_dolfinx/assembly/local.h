// The work arrays of one cell, and the way of its unknowns from the state and back.

#include <stdlib.h>

typedef struct {
  int ld;
  double *x, *rate, *direction, *residual, *spare;  // local vectors
  double *values, *outputs, *channels, *trial_sum;  // at the points of one entity
  double *jacobian, *ordered, *panel;               // local matrices
  const double **inputs;
} workspace;

INLINE int larger(int a, int b) { return a > b ? a : b; }

static workspace create_workspace(const cell_loop *loop, int with_matrices) {
  int points = 0, inputs = 1, outputs = 0, channels = 0;
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++) {
    points = larger(points, padded(t->num_points));
    inputs = larger(inputs, t->num_trials + t->num_data);
    outputs = larger(outputs, larger(t->num_tests, t->num_couplings));
    channels = larger(channels, t->num_trials + t->num_tests);
  }
  // Rows of an odd number of vectors spread a column over all the sets of the cache.
  workspace w = {.ld = ((loop->size / WIDE + 2) | 1) * WIDE};
  size_t ld = w.ld, rows = with_matrices ? loop->size + LANES : 0;
  size_t sums = with_matrices ? points : 0;
  size_t vectors = 5 + sums + 2 * rows + PANEL + points * (inputs + outputs + channels) / ld + 1;
  w.x = memset(aligned_alloc(8 * WIDE, 8 * ld * vectors), 0, 8 * ld * vectors);
  w.rate = w.x + ld;
  w.direction = w.rate + ld;
  w.residual = w.direction + ld;
  w.spare = w.residual + ld;
  w.trial_sum = w.spare + ld;
  w.jacobian = w.trial_sum + sums * ld;
  w.ordered = w.jacobian + rows * ld;
  w.panel = w.ordered + rows * ld;
  w.values = w.panel + PANEL * ld;
  w.outputs = w.values + points * inputs;
  w.channels = w.outputs + points * outputs;
  w.inputs = malloc(inputs * sizeof *w.inputs);
  return w;
}

static void destroy_workspace(workspace *w) {
  free(w->x);
  free(w->inputs);
}

INLINE const int *cell_dofs(const cell_loop *loop, int cell) {
  return loop->dofmap + (size_t)cell * loop->size;
}

INLINE double pace(const cell_loop *loop, int cell) { return loop->paces ? loop->paces[cell] : 1; }

enum { UNSEEN = 1, HELD = 2 };

// A solid cell lacks the velocity, which comes first. Other cells give null.
INLINE const unsigned char *absent_in(const cell_loop *loop, int cell) {
  const unsigned char *absent = loop->absent ? loop->absent + (size_t)cell * loop->size : 0;
  return absent && absent[0] ? absent : 0;
}

// Turns `count` local vectors, which start `gap` apart and have their entries `stride` apart.
static void turn_all(const cell_loop *loop, int cell, int is_back, double *first, int count, int gap,
                     int stride) {
  for (int side = 0, dim = loop->dim; loop->turn_of && side < loop->num_sides; side++) {
    int number = loop->turn_of[(size_t)cell * loop->num_sides + side];
    const double *matrix = loop->turns + number * dim * dim;
    for (int k = 0; number && k < count * loop->num_vectors; k++) {
      const int *at = loop->vectors + (side * loop->num_vectors + k % loop->num_vectors) * dim;
      double *local = first + k / loop->num_vectors * gap, turned[3] = {0};
      for (int i = 0; i < dim; i++)
        for (int j = 0; j < dim; j++)
          turned[i] += matrix[is_back ? j * dim + i : i * dim + j] * local[at[j] * stride];
      for (int i = 0; i < dim; i++) local[at[i] * stride] = turned[i];
    }
  }
}

static void read_local(const cell_loop *loop, int cell, const double *ghosted, double *local) {
  const int *dofs = cell_dofs(loop, cell);
  for (int i = 0; i < loop->size; i++) local[i] = ghosted[dofs[i]];
  turn_all(loop, cell, 0, local, 1, 0, 1);
}

static void add_local(const cell_loop *loop, int cell, double *local, double *ghosted) {
  const int *dofs = cell_dofs(loop, cell);
  turn_all(loop, cell, 1, local, 1, 0, 1);
  for (int i = 0; i < loop->size; i++) ghosted[dofs[i]] += local[i];
}

static void gather(const cell_loop *loop, int cell, const double *x, const double *rate,
                   workspace *w) {
  const int *dofs = cell_dofs(loop, cell);
  read_local(loop, cell, x, w->x);
  for (int i = 0; i < loop->inner_size; i++)
    w->rate[loop->order[i]] = pace(loop, cell) * rate[dofs[loop->order[i]]];
  const unsigned char *absent = absent_in(loop, cell);
  for (int i = 0; absent && i < loop->size; i++)
    if (absent[i] == UNSEEN) w->x[i] = 0;
}
