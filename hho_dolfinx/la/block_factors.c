// Block LU within a given graph, and solves with it. L has the pivots, and U a unit diagonal.

// Far entries of complete factors fade into denormal numbers. These two switch them off and on.
static unsigned flush_denormals(void) {
#ifdef __SSE__
  unsigned before = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(before | 0x8040);
  return before;
#endif
  return 0;
}

static void restore_denormals(unsigned before) {
#ifdef __SSE__
  __builtin_ia32_ldmxcsr(before);
#endif
}

INLINE size_t area(const block_factors *lu) { return lu->matrix->size * lu->matrix->size; }

INLINE entry *pivot(const block_factors *lu, int row) {
  return (entry *)lu->pivots + lu->middle[row] * area(lu);
}

INLINE entry *exact(const block_factors *lu, int place) {
  return (entry *)lu->values + place * area(lu);
}

INLINE short *rounded(const block_factors *lu, int place) {
  return (short *)lu->values + place * area(lu);
}

static void store(block_factors *lu, int place, int count, const entry *blocks) {
  if (!lu->steps) memcpy(exact(lu, place), blocks, count * area(lu) * sizeof(entry));
  else
    for (int k = place; k < place + count; k++, blocks += area(lu))
      ((entry *)lu->steps)[k] = round_block(lu->matrix->size, blocks, rounded(lu, k));
}

// Some blocks as they were stored, which may take `room`.
static const entry *recall(const block_factors *lu, int place, int count, entry *room) {
  if (!lu->steps) return exact(lu, place);
  unround(lu->matrix->size, count, rounded(lu, place), (entry *)lu->steps + place, room);
  return room;
}

// Takes L U out of `own`, a copy of a row.
static void eliminate(const block_factors *lu, int row, entry *own, pack *left, entry *room) {
  const block_matrix *a = lu->matrix;
  const int *columns = a->columns + a->starts[row], length = a->starts[row + 1] - a->starts[row];
  for (int k = 0; k < a->diagonal[row] - a->starts[row]; k++) {
    int above = columns[k], first = a->diagonal[above] + 1, count = a->starts[above + 1] - first;
    const int *theirs = a->columns + first;
    widen(a->size, own + k * area(lu), left);
    for (int l = 0, m = k + 1; l < count;) {
      int run = 0;  // of neighbouring blocks that both rows have
      while (m < length && columns[m] < theirs[l]) m++;
      while (m + run < length && l + run < count && columns[m + run] == theirs[l + run]) run++;
      if (run)
        subtract_product(a->size, run, left, recall(lu, lu->upper[above] + l, run, room),
                         own + m * area(lu));
      m += run, l += run ? run : 1;
    }
  }
}

// Inverts a block, and multiplies the `count` that follow it by that. Returns whether it exists.
static int divide(int n, int count, entry *blocks, pack *left, entry *room) {
  if (!invert(n, blocks)) return 0;
  entry *rest = blocks + n * n;
  widen(n, blocks, left);
  for (size_t i = 0; i < (size_t)count * n * n; i++) room[i] = -rest[i], rest[i] = 0;
  subtract_product(n, count, left, room, rest);
  return 1;
}

int factorise(block_factors *lu, const double *diagonal_shift, void *own_row, void *room) {
  unsigned before = flush_denormals();
  const block_matrix *a = lu->matrix;
  int size = a->size, is_regular = 1;
  pack left[size * packs_in(size)];
  memset(left, 0, sizeof left);
  for (int row = 0; row < a->num_rows && is_regular; row++) {
    int lower = a->diagonal[row] - a->starts[row];
    int upper = a->starts[row + 1] - a->diagonal[row] - 1;
    entry *own = own_row, *middle = own + lower * area(lu);
    memcpy(own, block(a, a->starts[row]), (lower + 1 + upper) * area(lu) * sizeof(entry));
    for (int i = 0; i < size; i++) middle[i * (size + 1)] *= 1 + diagonal_shift[i];
    eliminate(lu, row, own, left, room);
    if (row < lu->num_pivots) is_regular = divide(size, upper, middle, left, room);
    store(lu, lu->lower[row], lower, own);
    memcpy(pivot(lu, row), middle, area(lu) * sizeof(entry));
    store(lu, lu->upper[row], upper, middle + area(lu));
  }
  restore_denormals(before);
  return is_regular;
}

// Subtracts from a row of a vector the blocks of some slots, stored from `place` on, times it.
INLINE void subtract_row(const block_factors *lu, int row, int first, int last, int place,
                         entry *vector) {
  const int size = lu->matrix->size, *columns = lu->matrix->columns + first;
  entry sum[size + WIDTH];
  if (lu->steps)
    rounded_times_vector(size, last - first, rounded(lu, place), (entry *)lu->steps + place,
                         columns, vector, sum);
  else times_vector(size, last - first, exact(lu, place), columns, vector, sum);
  for (int i = 0; i < size; i++) vector[(size_t)row * size + i] -= sum[i];
}

void forward(const block_factors *lu, void *vector) {
  unsigned before = flush_denormals();
  const block_matrix *a = lu->matrix;
  entry sum[a->size + WIDTH];
  for (int row = 0; row < a->num_rows; row++) {
    subtract_row(lu, row, a->starts[row], a->diagonal[row], lu->lower[row], vector);
    if (row >= lu->num_pivots) continue;
    times_vector(a->size, 1, pivot(lu, row), &row, vector, sum);
    memcpy((entry *)vector + (size_t)row * a->size, sum, a->size * sizeof(entry));
  }
  restore_denormals(before);
}

void backward(const block_factors *lu, int first, void *vector) {
  unsigned before = flush_denormals();
  const block_matrix *a = lu->matrix;
  for (int row = lu->num_pivots - 1; row >= first; row--) {
    if (row > 0 && !lu->steps)  // the processor does not foresee a jump backwards
      for (int i = 0; i < area(lu) && i < 256; i += 2 * WIDTH)
        __builtin_prefetch(exact(lu, lu->upper[row - 1]) + i);
    subtract_row(lu, row, a->diagonal[row] + 1, a->starts[row + 1], lu->upper[row], vector);
  }
  restore_denormals(before);
}

void substitute(const block_factors *lu, int first, int last, const double *x, double *y,
                void *work) {
  size_t size = lu->matrix->size;
  double largest = normalise(x, lu->matrix->num_rows * size, work);
  forward(lu, work);
  backward(lu, first, work);
  for (size_t i = 0; i < (last - first) * size; i++)
    y[i] = largest * ((entry *)work)[first * size + i];
}
