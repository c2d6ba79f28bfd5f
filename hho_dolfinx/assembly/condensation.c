// Static condensation of the local Jacobians, and the sweeps over the cells in a solve.

// out[i][j] = in[order[i]][order[j]], a vector at a time where the order allows.
static void reorder(int n, const int *order, const double *in, double *out, int ld) {
  int starts[n], count = 0;
  for (int j = 0; j < n; j++)
    if (!j || order[j] != order[j - 1] + 1 || j == starts[count - 1] + LANES) starts[count++] = j;
  for (int i = 0; i < n; i++, out += ld) {
    const double *row = in + order[i] * ld;
    for (int k = 0; k < count; k++) AT(out + starts[k]) = AT(row + order[starts[k]]);
    AT(out + n) = (lanes){0};
  }
}

static cell_factors factors_of(const cell_factors *all, size_t cell) {
  size_t bytes = all->is_single ? sizeof(float) : sizeof(double);
  return (cell_factors){(char *)all->forward + bytes * all->starts[3 * cell],
                        (char *)all->backward + bytes * all->starts[3 * cell + 1],
                        all->pivots + all->starts[3 * cell + 2], all->is_single};
}

// Factors in single precision are computed in double, in the room that `ordered` was copied from.
static int eliminate_into(cell_factors out, int n, int inner, workspace *w) {
  if (!out.is_single)
    return eliminate(n, inner, w->ordered, w->ld, out.forward, out.backward, out.pivots, w->panel);
  size_t sizes[] = {factor_size(n, inner, 0), factor_size(n, inner, 1)};
  double *forward = w->jacobian, *backward = forward + sizes[0];
  int singular = eliminate(n, inner, w->ordered, w->ld, forward, backward, out.pivots, w->panel);
  for (size_t i = 0; i < sizes[0]; i++) ((float *)out.forward)[i] = forward[i];
  for (size_t i = 0; i < sizes[1]; i++) ((float *)out.backward)[i] = backward[i];
  return singular;
}

// Adds factor * in, or its transpose, to one block of a 2 x 2 matrix of such, and reorders that.
static void add_block(int n, const int *order, int size, const workspace *in, int is_transposed,
                      int row, int column, double factor, workspace *out) {
  int down = is_transposed ? 1 : in->ld, across = is_transposed ? in->ld : 1;
  int places[n], offsets[n], count = 0;
  for (int j = 0; j < n; j++)
    if (order[j] / size == column) places[count] = j, offsets[count++] = order[j] % size * across;
  for (int i = 0; i < n; i++) {
    if (order[i] / size != row) continue;
    const double *source = in->jacobian + order[i] % size * down;
    for (int j = 0; j < count; j++) out->ordered[i * out->ld + places[j]] += factor * source[offsets[j]];
  }
}

// Leaves a cell's matrix in out->ordered. `target` has the unknowns of that matrix.
static void ordered_jacobian(const linearisation *of, const cell_loop *target, int cell, workspace *w,
                             workspace *out) {
  int n = own_size(target, cell), size = of->loop->size, parts = target->size / size;
  gather(of->loop, cell, of->x, of->rate, w);
  local_jacobian(of->loop, cell, (mixture){1, of->shift}, w);
  if (parts == 1 && !of->is_transposed) {
    reorder(n, target->order, w->jacobian, out->ordered, w->ld);
    return;
  }
  memset(out->ordered, 0, sizeof(double) * n * out->ld);
  for (int i = 0; i < parts; i++) add_block(n, target->order, size, w, of->is_transposed, i, i, 1, out);
  if (parts == 1) return;
  local_jacobian(of->loop, cell, (mixture){0, of->imaginary_shift}, w);
  add_block(n, target->order, size, w, of->is_transposed, 0, 1, -1, out);
  add_block(n, target->order, size, w, of->is_transposed, 1, 0, 1, out);
}

// Leaves a cell's Schur complement in `out`, with rows `ld` apart. Returns 1 if there is none.
static int condense_cell(const linearisation *of, const cell_loop *loop, const cell_factors *factors,
                         int cell, workspace *terms, workspace *w, double *out, size_t ld) {
  int n = own_size(loop, cell), inner = loop->inner_size;
  ordered_jacobian(of, loop, cell, terms, w);
  for (int i = 0; i < inner; i++)
    if (loop->inactive[(size_t)loop->shapes[cell] * inner + i]) w->ordered[i * w->ld + i] = 1;
  int is_singular = eliminate_into(factors_of(factors, cell), n, inner, w);
  for (int i = inner; i < n; i++, out += ld)
    memcpy(out, w->ordered + i * w->ld + inner, sizeof(double) * (n - inner));
  return is_singular;
}

int condense(const linearisation *of, const cell_loop *loop, const cell_factors *factors,
             const petsc_int *facets, insertion insert, void *matrix, int mode) {
  workspace terms = create_workspace(of->loop, 1);
  workspace w = loop->size == of->loop->size ? terms : create_workspace(loop, 1);
  int singular = 0;
  for (int cell = 0; cell < loop->num_cells && singular >= 0; cell++) {
    int sides = loop->side_counts[cell], outer = sides * loop->block_size;
    singular += condense_cell(of, loop, factors, cell, &terms, &w, w.jacobian, outer);
    const petsc_int *blocks = facets + (size_t)cell * loop->num_sides;
    if (insert(matrix, sides, blocks, sides, blocks, w.jacobian, mode)) singular = -1;
  }
  if (w.x != terms.x) destroy_workspace(&w);
  destroy_workspace(&terms);
  return singular;
}

int condense_apart(const linearisation *of, const cell_factors *factors, int count, const int *cells,
                   double *out) {
  workspace w = create_workspace(of->loop, 1);
  size_t outer = of->loop->num_sides * of->loop->block_size, singular = 0;
  for (int i = 0; i < count; i++)
    singular += condense_cell(of, of->loop, factors, cells[i], &w, &w, out + i * outer * outer, outer);
  destroy_workspace(&w);
  return singular;
}

void reduce(const cell_loop *loop, const cell_factors *factors, double *vector) {
  workspace w = create_workspace(loop, 0);
  for (int cell = 0; cell < loop->num_cells; cell++) {
    int n = own_size(loop, cell), inner = loop->inner_size;
    const int *dofs = cell_dofs(loop, cell);
    double *inner_part = vector + (size_t)cell * inner;
    memcpy(w.x, inner_part, sizeof(double) * inner);
    memset(w.x + inner, 0, sizeof(double) * (n + LANES - inner));
    cell_factors own = factors_of(factors, cell);
    own.is_single ? substitute_forward(n, inner, own, 1, w.x)
                  : substitute_forward(n, inner, own, 0, w.x);
    memcpy(inner_part, w.x, sizeof(double) * inner);
    for (int i = inner; i < n; i++) vector[dofs[loop->order[i]]] += w.x[i];
  }
  destroy_workspace(&w);
}

void recover(const cell_loop *loop, const cell_factors *factors, double *vector) {
  workspace w = create_workspace(loop, 0);
  for (int cell = 0; cell < loop->num_cells; cell++) {
    int n = own_size(loop, cell), inner = loop->inner_size;
    const int *dofs = cell_dofs(loop, cell);
    for (int i = 0; i < n; i++) w.x[i] = vector[dofs[loop->order[i]]];
    cell_factors own = factors_of(factors, cell);
    own.is_single ? substitute_backward(n, inner, own, 1, w.x)
                  : substitute_backward(n, inner, own, 0, w.x);
    memcpy(vector + (size_t)cell * inner, w.x, sizeof(double) * inner);
  }
  destroy_workspace(&w);
}
