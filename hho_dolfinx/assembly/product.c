// The Jacobian, or its transpose, times a vector. No matrix is formed.

static void add_entity_product(const term *t, int entity, mixture mix, int is_transposed,
                               workspace *w) {
  evaluate(t, t->jacobian, entity, w);
  int n = padded(t->num_points);
  int num_from = is_transposed ? t->num_tests : t->num_trials;
  int num_to = t->num_tests + t->num_trials - num_from;
  const channel *from = is_transposed ? t->tests : t->trials;
  const channel *to = is_transposed ? t->trials : t->tests;
  double *values = w->channels, *sums = values + num_from * n;
  for (int i = 0; i < num_from; i++)
    dot_rows(t->num_points, from[i].width, table(t, from + i, entity), padded(from[i].width),
             w->direction + first_unknown(t, from + i, entity), values + i * n);
  memset(sums, 0, sizeof(double) * num_to * n);
  for (const int *c = t->couplings; c < t->couplings + 3 * t->num_couplings; c += 3) {
    double factor = t->trials[c[1]].is_rate ? mix.of_rate : mix.of_state;
    const double *slopes = w->outputs + c[2] * n, *in = values + c[!is_transposed] * n;
    double *out = sums + c[is_transposed] * n;
    for (int q = 0; q < t->num_points; q++) out[q] += factor * slopes[q] * in[q];
  }
  for (int i = 0; i < num_to; i++)
    add_rows(t->num_points, to[i].width, sums + i * n, table(t, to + i, entity),
             padded(to[i].width), w->residual + first_unknown(t, to + i, entity));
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
    add_rows(1, loop->size, &removed, normal, 0, vector);
    add_rows(1, loop->size, &violation, normal, 0, w->residual);
  }
}

void add_product(const linearisation *of, double of_state, const double *direction, double *out) {
  const cell_loop *loop = of->loop;
  workspace w = create_workspace(loop, 0);
  for (int cell = 0; cell < loop->num_cells; cell++) {
    const int *dofs = cell_dofs(loop, cell);
    mixture mix = {of_state, pace(loop, cell) * of->shift};
    gather(loop, cell, of->x, of->rate, &w);
    read_local(loop, cell, direction, w.direction);
    const unsigned char *absent = absent_in(loop, cell);
    for (int i = 0; absent && i < loop->size; i++)
      if (absent[i] && (loop->holds_absent || !of->is_transposed)) w.direction[i] = 0;
    memset(w.residual, 0, sizeof(double) * w.ld);
    if (of->is_transposed) constrain(loop, cell, of_state, w.direction, &w);
    for (const term *t = loop->terms; t < loop->terms + loop->num_terms; t++)
      for (int entity = t->starts[cell]; entity < t->starts[cell + 1] && takes_part(t, mix); entity++)
        add_entity_product(t, entity, mix, of->is_transposed, &w);
    if (of_state != 0) add_operators(loop, cell, of_state, w.direction, &w);  // they are symmetric
    if (!of->is_transposed) constrain(loop, cell, of_state, w.residual, &w);
    for (int i = 0; absent && i < loop->size; i++)
      if (absent[i] && (loop->holds_absent || of->is_transposed))
        w.residual[i] = loop->holds_absent && absent[i] == HELD ? of_state * direction[dofs[i]] : 0;
    add_local(loop, cell, w.residual, out);
  }
  destroy_workspace(&w);
}
