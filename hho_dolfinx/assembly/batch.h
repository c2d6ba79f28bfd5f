// Batches of like cells, which have the same shape and the same sides in each term.
//
// A table is applied at once to all cells of a batch, and to all channels that share it. That is a
// product of matrices, which arithmetic bounds and not memory. A cell that is like no other still
// has several channels for most tables.

enum { BATCH = 8 };

typedef struct {
  int count;
  const int *cells;
  workspace *w;  // one for each cell
} batch;

typedef struct {
  int count;
  const channel *all;
  const int *order;
} channel_set;

INLINE channel_set trials(const term *t) {
  return (channel_set){t->num_trials, t->trials, t->trial_order};
}

INLINE channel_set tests(const term *t) {
  return (channel_set){t->num_tests, t->tests, t->test_order};
}

INLINE int num_entities(const term *t, int cell) { return t->starts[cell + 1] - t->starts[cell]; }

INLINE const double *table(const term *t, const channel *c, int entity) {
  return c->table + (size_t)t->rows[entity] * t->num_points * padded(c->width);
}

INLINE int first_unknown(const term *t, const channel *c, int entity) {
  return c->first + t->sides[entity] * c->side_shift;
}

static int are_alike(const cell_loop *loop, int cell, int other) {
  if (loop->shapes[cell] != loop->shapes[other]) return 0;
  for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++) {
    if (num_entities(t, cell) != num_entities(t, other)) return 0;
    for (int e = 0; e < num_entities(t, cell); e++)
      if (t->rows[t->starts[cell] + e] != t->rows[t->starts[other] + e]) return 0;
  }
  return 1;
}

// The start of a walk over a list of cells.
static batch begin_batches(const cell_loop *loop, const int *cells, workspace room[BATCH]) {
  for (int i = 0; i < BATCH; i++) room[i] = create_workspace(loop, 0);
  return (batch){0, cells, room};
}

// Moves on to the next batch. At the end of the list it frees the room, and returns 0.
static int next_batch(const cell_loop *loop, batch *b, const int *end) {
  b->cells += b->count;
  for (b->count = 0; b->count < BATCH && b->cells + b->count < end; b->count++)
    if (b->count && !are_alike(loop, b->cells[0], b->cells[b->count])) break;
  for (int i = 0; !b->count && i < BATCH; i++) destroy_workspace(b->w + i);
  return b->count;
}

// For an array in the workspace of the first cell, the same in that of another.
INLINE double *of_cell(batch b, int i, const double *array) {
  return b.w[i].x + (array - b.w[0].x);
}

// Applies the tables of each cell's entity number e, from local vectors to the values of the
// channels at the points. If `is_back`, their transposes add the values to the local vectors.
INLINE void apply_tables(const term *t, channel_set set, int e, batch b, int is_back,
                         const double *local, const double *rate, const double *values) {
  int entity = t->starts[b.cells[0]] + e, count = 0;
  double *unknowns[BATCH * set.count + 1], *at_points[BATCH * set.count + 1];
  for (int k = 0; k < set.count; k++) {
    const channel *c = set.all + set.order[k];
    for (int i = 0; i < b.count; i++, count++) {
      unknowns[count] = of_cell(b, i, c->is_rate ? rate : local) + first_unknown(t, c, entity);
      at_points[count] = of_cell(b, i, values) + set.order[k] * padded(t->num_points);
    }
    if (k + 1 < set.count && set.all[set.order[k + 1]].table == c->table) continue;
    const double *matrix = table(t, c, entity);
    if (is_back)
      add_rows(count, t->num_points, c->width, (const double **)at_points, matrix, unknowns);
    else
      dot_rows(count, t->num_points, c->width, matrix, (const double **)unknowns, at_points);
    count = 0;
  }
}

// A batch of one, which the compiler knows to be so.
INLINE batch alone(batch b) { return (batch){1, b.cells, b.w}; }

INLINE void interpolate(const term *t, channel_set set, int e, batch b, const double *local,
                        const double *rate, double *values) {
  if (b.count > 1) apply_tables(t, set, e, b, 0, local, rate, values);
  else apply_tables(t, set, e, alone(b), 0, local, rate, values);
}

// Adds to the local residuals.
INLINE void integrate(const term *t, channel_set set, int e, batch b, const double *values) {
  if (b.count > 1) apply_tables(t, set, e, b, 1, b.w->residual, b.w->residual, values);
  else apply_tables(t, set, e, alone(b), 1, b.w->residual, b.w->residual, values);
}

// Fills the outputs of each cell with those of a kernel.
INLINE void evaluate(const term *t, pointwise kernel, int e, batch b) {
  interpolate(t, trials(t), e, b, b.w->x, b.w->rate, b.w->values);
  for (int k = 0; k < b.count; k++) {
    workspace *w = b.w + k;
    size_t n = padded(t->num_points), entity = t->starts[b.cells[k]] + e;
    for (int i = 0; i < t->num_trials; i++) w->inputs[i] = w->values + i * n;
    for (int i = 0; i < t->num_data; i++)
      w->inputs[t->num_trials + i] =
          t->data[i].values + (t->data[i].by_row ? t->rows[entity] : entity) * n;
    kernel(n, w->inputs, t->constants, t->weights + t->rows[entity] * n, w->outputs);
  }
}
