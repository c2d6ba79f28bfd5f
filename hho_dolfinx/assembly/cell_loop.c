// The loop over cells: local residuals and Jacobians.

// Stands for of_state dF/dx + of_rate dF/drate.
typedef struct {
  double of_state, of_rate;
} mixture;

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

// Adds the stored operators, which are symmetric, times local vectors to the local residuals.
static void add_operators(const cell_loop *loop, batch b, double factor, const double *local) {
  const stored_operator *end = loop->operators + loop->num_operators;
  double *from[BATCH * loop->num_operators + 1], *to[BATCH * loop->num_operators + 1];
  int count = 0;
  for (const stored_operator *op = loop->operators; op < end; op++) {
    int size = stored_size(loop, op, b.cells[0]);
    for (int i = 0; i < b.count; i++, count++) {
      const double *x = of_cell(b, i, local) + op->first;
      from[count] = b.w[i].spare + op->first, to[count] = b.w[i].residual + op->first;
      for (int j = 0; j < size; j++) from[count][j] = factor * op->factor * x[j];
    }
    if (op + 1 < end && op[1].matrices == op->matrices) continue;
    const double *matrix = stored_matrix(op, loop->shapes[b.cells[0]]);
    add_rows(count, size, size, (const double **)from, matrix, to);
    count = 0;
  }
}

// Puts the equations of constraints and of absent unknowns in the place of those of the terms.
static void replace_equations(const cell_loop *loop, int cell, workspace *w) {
  for (int c = loop->constraint_starts[cell]; c < loop->constraint_starts[cell + 1]; c++) {
    const double *normal = loop->constraints + (size_t)c * padded(loop->size);
    double change = 0;
    for (int i = 0; i < loop->size; i++)
      change += normal[i] * (stiffness(loop, c) * w->x[i] - w->residual[i]);
    add_multiple(loop->size, change, normal, w->residual);
  }
  const unsigned char *absent = loop->holds_absent ? absent_in(loop, cell) : 0;
  for (int i = 0; absent && i < loop->size; i++)
    if (absent[i]) w->residual[i] = w->x[i];
}

static void local_residuals(const cell_loop *loop, batch b, const double *x, const double *rate) {
  for (int i = 0; i < b.count; i++) {
    gather(loop, b.cells[i], x, rate, b.w + i);
    memset(b.w[i].residual, 0, sizeof(double) * b.w->ld);
  }
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
    for (int e = 0; e < num_entities(t, b.cells[0]); e++) {
      evaluate(t, t->residual, e, b);
      integrate(t, tests(t), e, b, b.w->outputs);
    }
  add_operators(loop, b, 1, b.w->x);
  for (int i = 0; i < b.count; i++) replace_equations(loop, b.cells[i], b.w + i);
}

// The block of one test channel and one set of unknowns is T^t (sum of D B over trial channels),
// with T and B their tables and D the pointwise derivatives.
static void add_entity_jacobian(const term *t, int cell, int e, mixture mix, workspace *w) {
  evaluate(t, t->jacobian, e, (batch){1, &cell, w});
  int entity = t->starts[cell] + e;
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

INLINE int takes_part(const term *t, double of_state) {
  int has_rate = 0;
  for (int i = 0; i < t->num_trials; i++) has_rate |= t->trials[i].is_rate;
  return of_state != 0 || has_rate;
}

static void local_jacobian(const cell_loop *loop, int cell, mixture mix, workspace *w) {
  int is_constrained = loop->constraint_starts[cell] < loop->constraint_starts[cell + 1];
  for (int i = 0; i < (is_constrained ? loop->size : own_size(loop, cell)); i++)
    memset(w->jacobian + loop->order[i] * w->ld, 0, sizeof(double) * w->ld);
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
    for (int e = 0; e < num_entities(t, cell) && takes_part(t, mix.of_state); e++)
      add_entity_jacobian(t, cell, e, (mixture){mix.of_state, pace(loop, cell) * mix.of_rate}, w);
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
    product(1, loop->size, loop->size, normal, 1, w->jacobian, w->ld, w->spare, 0);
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
  workspace room[BATCH];
  batch b = begin_batches(loop, loop->by_shape, room);
  while (next_batch(loop, &b, loop->by_shape + loop->num_cells)) {
    local_residuals(loop, b, x, rate);
    for (int i = 0; i < b.count; i++) add_local(loop, b.cells[i], room[i].residual, out);
  }
}

void cell_residuals(const cell_loop *loop, const double *x, const double *rate, int count,
                    const int *cells, double *out) {
  workspace room[BATCH];
  for (batch b = begin_batches(loop, cells, room); next_batch(loop, &b, cells + count);) {
    local_residuals(loop, b, x, rate);
    for (int i = 0; i < b.count; i++, out += loop->size)
      memcpy(out, room[i].residual, sizeof(double) * loop->size);
  }
}
