// The Jacobian, or its transpose, times a vector. No matrix is formed.

static void add_entity_products(const linearisation *of, double of_state, const term *t, int e,
                                batch b) {
  int n = padded(t->num_points), is_transposed = of->is_transposed;
  channel_set from = is_transposed ? tests(t) : trials(t), to = is_transposed ? trials(t) : tests(t);
  evaluate(t, t->jacobian, e, b);
  interpolate(t, from, e, b, b.w->direction, b.w->direction, b.w->channels);
  for (int i = 0; i < b.count; i++) {
    double *values = b.w[i].channels, *sums = values + from.count * n;
    double of_rate = pace(of->loop, b.cells[i]) * of->shift;
    memset(sums, 0, sizeof(double) * to.count * n);
    for (const int *c = t->couplings; c < t->couplings + 3 * t->num_couplings; c += 3) {
      double factor = t->trials[c[1]].is_rate ? of_rate : of_state, *out = sums + c[is_transposed] * n;
      const double *slopes = b.w[i].outputs + c[2] * n, *in = values + c[!is_transposed] * n;
      for (int q = 0; q < n; q += LANES) AT(out + q) += factor * AT(slopes + q) * AT(in + q);
    }
  }
  integrate(t, to, e, b, b.w->channels + from.count * n);
}

// Takes the constrained directions out of `vector`, and adds the constraints' own equations.
static void constrain(const cell_loop *loop, int cell, double factor, double *vector, workspace *w) {
  for (int c = loop->constraint_starts[cell]; c < loop->constraint_starts[cell + 1]; c++) {
    const double *normal = loop->constraints + (size_t)c * padded(loop->size);
    double violation = 0, removed = 0;
    for (int i = 0; i < loop->size; i++) {
      violation += factor * stiffness(loop, c) * normal[i] * w->direction[i];
      removed -= normal[i] * vector[i];
    }
    add_multiple(loop->size, removed, normal, vector);
    add_multiple(loop->size, violation, normal, w->residual);
  }
}

static void begin_product(const linearisation *of, double of_state, const double *direction,
                          int cell, workspace *w) {
  const cell_loop *loop = of->loop;
  gather(loop, cell, of->x, of->rate, w);
  read_local(loop, cell, direction, w->direction);
  const unsigned char *absent = absent_in(loop, cell);
  for (int i = 0; absent && i < loop->size; i++)
    if (absent[i] && (loop->holds_absent || !of->is_transposed)) w->direction[i] = 0;
  memset(w->residual, 0, sizeof(double) * w->ld);
  if (of->is_transposed) constrain(loop, cell, of_state, w->direction, w);
}

static void end_product(const linearisation *of, double of_state, const double *direction, int cell,
                        workspace *w) {
  const cell_loop *loop = of->loop;
  const int *dofs = cell_dofs(loop, cell);
  const unsigned char *absent = absent_in(loop, cell);
  if (!of->is_transposed) constrain(loop, cell, of_state, w->residual, w);
  for (int i = 0; absent && i < loop->size; i++)
    if (absent[i] && (loop->holds_absent || of->is_transposed))
      w->residual[i] = loop->holds_absent && absent[i] == HELD ? of_state * direction[dofs[i]] : 0;
}

void add_product(const linearisation *of, double of_state, const double *direction, double *out) {
  const cell_loop *loop = of->loop;
  workspace room[BATCH];
  batch b = begin_batches(loop, loop->by_shape, room);
  while (next_batch(loop, &b, loop->by_shape + loop->num_cells)) {
    for (int i = 0; i < b.count; i++) begin_product(of, of_state, direction, b.cells[i], room + i);
    for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
      for (int e = 0; e < num_entities(t, b.cells[0]) && takes_part(t, of_state); e++)
        add_entity_products(of, of_state, t, e, b);
    if (of_state != 0) add_operators(loop, b, of_state, b.w->direction);
    for (int i = 0; i < b.count; i++) {
      end_product(of, of_state, direction, b.cells[i], room + i);
      add_local(loop, b.cells[i], room[i].residual, out);
    }
  }
}
