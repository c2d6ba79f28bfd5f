// The loop over cells: local residuals and Jacobians.

#include <stdlib.h>

typedef struct {
  int ld;
  double *x, *rate, *direction, *residual, *spare;  // local vectors
  double *values, *outputs, *channels, *trial_sum;  // at the points of one entity
  double *jacobian, *ordered, *panel;               // local matrices
  const double **inputs;
} workspace;

// Stands for of_state dF/dx + of_rate dF/drate.
typedef struct {
  double of_state, of_rate;
} mixture;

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
  size_t vectors = 5 + points + 2 * rows + PANEL + points * (inputs + outputs + channels) / ld + 1;
  w.x = memset(aligned_alloc(8 * WIDE, 8 * ld * vectors), 0, 8 * ld * vectors);
  w.rate = w.x + ld;
  w.direction = w.rate + ld;
  w.residual = w.direction + ld;
  w.spare = w.residual + ld;
  w.trial_sum = w.spare + ld;
  w.jacobian = w.trial_sum + points * ld;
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

INLINE const double *table(const term *t, const channel *c, int entity) {
  return c->table + (size_t)t->rows[entity] * t->num_points * padded(c->width);
}

INLINE int first_unknown(const term *t, const channel *c, int entity) {
  return c->first + t->sides[entity] * c->side_shift;
}

INLINE const double *stored_matrix(const stored_operator *op, int shape) {
  return op->matrices + op->starts[shape];
}

INLINE int stored_size(const cell_loop *loop, const stored_operator *op, int cell) {
  return op->cell_size + loop->side_counts[cell] * op->side_size;
}

// The unknowns that a cell has are the first so many of `order`.
INLINE int own_size(const cell_loop *loop, int cell) {
  return loop->inner_size + loop->side_counts[cell] * loop->block_size;
}

INLINE double stiffness(const cell_loop *loop, int constraint) {
  return loop->constraint_speed * loop->constraint_areas[constraint];
}

static void evaluate(const term *t, pointwise kernel, int entity, workspace *w) {
  size_t n = padded(t->num_points);
  for (int i = 0; i < t->num_trials; i++) {
    const channel *c = t->trials + i;
    const double *unknowns = (c->is_rate ? w->rate : w->x) + first_unknown(t, c, entity);
    dot_rows(t->num_points, c->width, table(t, c, entity), padded(c->width), unknowns,
             w->values + i * n);
    w->inputs[i] = w->values + i * n;
  }
  for (int i = 0; i < t->num_data; i++)
    w->inputs[t->num_trials + i] =
        t->data[i].values + (t->data[i].by_row ? t->rows[entity] : entity) * n;
  kernel(n, w->inputs, t->constants, t->weights + t->rows[entity] * n, w->outputs);
}

static void add_operators(const cell_loop *loop, int cell, double factor, const double *x,
                          workspace *w) {
  for (const stored_operator *op = loop->operators; op < loop->operators + loop->num_operators;
       op++) {
    int size = stored_size(loop, op, cell);
    dot_rows(size, size, stored_matrix(op, loop->shapes[cell]), padded(size), x + op->first,
             w->spare);
    for (int i = 0; i < size; i++) w->residual[op->first + i] += factor * op->factor * w->spare[i];
  }
}

static void local_residual(const cell_loop *loop, int cell, workspace *w) {
  memset(w->residual, 0, sizeof(double) * w->ld);
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
    for (int entity = t->starts[cell]; entity < t->starts[cell + 1]; entity++) {
      evaluate(t, t->residual, entity, w);
      for (int i = 0; i < t->num_tests; i++) {
        const channel *c = t->tests + i;
        add_rows(t->num_points, c->width, w->outputs + i * padded(t->num_points),
                 table(t, c, entity), padded(c->width), w->residual + first_unknown(t, c, entity));
      }
    }
  add_operators(loop, cell, 1, w->x, w);
  for (int c = loop->constraint_starts[cell]; c < loop->constraint_starts[cell + 1]; c++) {
    const double *normal = loop->constraints + (size_t)c * padded(loop->size);
    double change = 0;
    for (int i = 0; i < loop->size; i++)
      change += normal[i] * (stiffness(loop, c) * w->x[i] - w->residual[i]);
    add_rows(1, loop->size, &change, normal, 0, w->residual);
  }
  const unsigned char *absent = loop->holds_absent ? absent_in(loop, cell) : 0;
  for (int i = 0; absent && i < loop->size; i++)
    if (absent[i]) w->residual[i] = w->x[i];
}

// The block of one test channel and one set of unknowns is T^t (sum of D B over trial channels),
// with T and B their tables and D the pointwise derivatives.
static void add_entity_jacobian(const term *t, int entity, mixture mix, workspace *w) {
  evaluate(t, t->jacobian, entity, w);
  const int *coupling = t->couplings, *end = coupling + 3 * t->num_couplings;
  while (coupling < end) {
    const channel *test = t->tests + coupling[0], *leader = t->trials + coupling[1];
    int ld = padded(leader->width), summed = 0;
    for (; coupling < end && t->tests + coupling[0] == test; coupling += 3) {
      const channel *trial = t->trials + coupling[1];
      if (trial->first != leader->first || trial->width != leader->width) break;
      double factor = trial->is_rate ? mix.of_rate : mix.of_state;
      if (factor == 0) continue;
      const double *slopes = w->outputs + coupling[2] * padded(t->num_points);
      const double *basis = table(t, trial, entity);
      for (int q = 0; q < t->num_points; q++) {
        double slope = factor * slopes[q], *sum = w->trial_sum + q * ld;
        for (int j = 0; j < ld; j += LANES)
          AT(sum + j) = slope * AT(basis + q * ld + j) + (summed ? AT(sum + j) : (lanes){0});
      }
      summed = 1;
    }
    if (!summed) continue;
    double *block =
        w->jacobian + first_unknown(t, test, entity) * w->ld + first_unknown(t, leader, entity);
    product(test->width, leader->width, t->num_points, table(t, test, entity),
            padded(test->width), w->trial_sum, ld, block, w->ld);
  }
}

INLINE int takes_part(const term *t, mixture mix) {
  int has_rate = 0;
  for (int i = 0; i < t->num_trials; i++) has_rate |= t->trials[i].is_rate;
  return mix.of_state != 0 || has_rate;
}

static void local_jacobian(const cell_loop *loop, int cell, mixture mix, workspace *w) {
  int is_constrained = loop->constraint_starts[cell] < loop->constraint_starts[cell + 1];
  for (int i = 0; i < (is_constrained ? loop->size : own_size(loop, cell)); i++)
    memset(w->jacobian + loop->order[i] * w->ld, 0, sizeof(double) * w->ld);
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
    for (int entity = t->starts[cell]; entity < t->starts[cell + 1] && takes_part(t, mix); entity++)
      add_entity_jacobian(t, entity, (mixture){mix.of_state, pace(loop, cell) * mix.of_rate}, w);
  for (const stored_operator *op = loop->operators; op < loop->operators + loop->num_operators;
       op++) {
    const double *matrix = stored_matrix(op, loop->shapes[cell]);
    int size = stored_size(loop, op, cell);
    double *block = w->jacobian + op->first * (w->ld + 1);
    for (int i = 0; i < size; i++)
      for (int j = 0; j < size; j += LANES)
        AT(block + i * w->ld + j) += mix.of_state * op->factor * AT(matrix + i * padded(size) + j);
  }
  for (int c = loop->constraint_starts[cell]; c < loop->constraint_starts[cell + 1]; c++) {
    const double *normal = loop->constraints + (size_t)c * padded(loop->size);
    memset(w->spare, 0, sizeof(double) * w->ld);
    add_rows(loop->size, loop->size, normal, w->jacobian, w->ld, w->spare);
    for (int j = 0; j < loop->size; j++)
      w->spare[j] = mix.of_state * stiffness(loop, c) * normal[j] - w->spare[j];
    product(loop->size, loop->size, 1, normal, 0, w->spare, 0, w->jacobian, w->ld);
  }
  const unsigned char *absent = absent_in(loop, cell);
  for (int i = 0; absent && i < loop->size; i++)
    for (int j = 0; j < loop->size; j++)
      if (absent[i] || absent[j])
        w->jacobian[i * w->ld + j] = i == j && absent[i] == HELD ? mix.of_state : 0;
  turn_all(loop, cell, 1, w->jacobian, loop->size, w->ld, 1);
  turn_all(loop, cell, 1, w->jacobian, loop->size, 1, w->ld);
}

void add_residual(const cell_loop *loop, const double *x, const double *rate, double *out) {
  workspace w = create_workspace(loop, 0);
  for (int cell = 0; cell < loop->num_cells; cell++) {
    gather(loop, cell, x, rate, &w);
    local_residual(loop, cell, &w);
    add_local(loop, cell, w.residual, out);
  }
  destroy_workspace(&w);
}

void cell_residuals(const cell_loop *loop, const double *x, const double *rate, int count,
                    const int *cells, double *out) {
  workspace w = create_workspace(loop, 0);
  for (size_t i = 0; i < count; i++) {
    gather(loop, cells[i], x, rate, &w);
    local_residual(loop, cells[i], &w);
    memcpy(out + i * loop->size, w.residual, sizeof(double) * loop->size);
  }
  destroy_workspace(&w);
}
