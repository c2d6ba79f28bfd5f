// A solve does little but read the matrix, so single precision makes it twice as fast. PETSc has
// one precision for everything, which is why these kernels are our own.

INLINE entry *block(const block_matrix *a, size_t number) {
  return (entry *)a->values + number * a->size * a->size;
}

int add_cell(void *target, petsc_int m, const petsc_int *rows, petsc_int n,
             const petsc_int *columns, const double *values, int mode) {
  block_target *to = target;
  int size = to->matrix->size;
  for (int r = 0; r < m; r++)
    for (int c = 0; c < n; c++) {
      entry *b = block(to->matrix, *to->slots++);
      const double *part = values + (r * n * size + c) * size;
      for (int j = 0; j < size; j++)
        for (int i = 0; i < size; i++) b[j * size + i] += part[i * n * size + j];
    }
  return 0;
}

int scale(block_matrix *a, const double *left, const double *right) {
  int size = a->size, is_finite = 1;
  for (size_t row = 0; row < a->num_rows; row++)
    for (int k = a->starts[row]; k < a->starts[row + 1]; k++)
      for (int j = 0; j < size; j++) {
        entry *b = block(a, k) + j * size;
        double factor = right[(size_t)a->columns[k] * size + j];
        for (int i = 0; i < size; i++) {
          double value = left[row * size + i] * factor * b[i];
          is_finite &= fabs(value) < 1 / NEGLIGIBLE;
          b[i] = fabs(value) < NEGLIGIBLE ? 0 : value;
        }
      }
  return is_finite;
}

void multiply(const block_matrix *a, int first, int last, const double *x, double *y, void *work) {
  int size = a->size;
  double largest = normalise(x, (size_t)a->num_rows * size, work);
  entry sum[size + WIDTH];
  for (int row = first; row < last; row++, y += size) {
    const int start = a->starts[row], count = a->starts[row + 1] - start;
    times_vector(size, count, block(a, start), a->columns + start, work, sum);
    for (int i = 0; i < size; i++) y[i] = largest * sum[i];
  }
}

int add_galerkin(const block_matrix *a, int first, int last, int corners, const petsc_int *nodes,
                 const double *weights, int num_components, const int *components,
                 insertion insert, void *coarse, int mode) {
  size_t size = a->size, most = 1;
  for (int row = first; row < last; row++)
    if (most < corners * (a->starts[row + 1] - a->starts[row]))
      most = corners * (a->starts[row + 1] - a->starts[row]);
  petsc_int reached[most];
  double(*right)[size] = malloc(most * num_components * sizeof *right);  // A P, by columns
  void *room = malloc(most * corners * num_components * num_components * sizeof(double));
  int is_stored = right && room;
  for (size_t row = first; row < last && is_stored; row++) {
    int count = 0;
    for (int k = a->starts[row]; k < a->starts[row + 1]; k++)
      for (int c = 0; c < corners; c++) {
        size_t other = a->columns[k];
        int place = 0;
        while (place < count && reached[place] != nodes[other * corners + c]) place++;
        if (place == count) {
          reached[count++] = nodes[other * corners + c];
          memset(right[place * num_components], 0, num_components * sizeof *right);
        }
        for (int j = 0; j < size; j++) {
          double weight = weights[(other * size + j) * corners + c];
          double *sum = right[place * num_components + components[j]];
          if (weight != 0)
            for (int i = 0; i < size; i++) sum[i] += weight * block(a, k)[j * size + i];
        }
      }
    int width = count * num_components;
    double(*product)[width] = room;
    memset(product, 0, corners * num_components * sizeof *product);
    for (int i = 0; i < size; i++)
      for (int c = 0; c < corners; c++) {
        double weight = weights[(row * size + i) * corners + c];
        if (weight != 0)
          for (int j = 0; j < width; j++)
            product[c * num_components + components[i]][j] += weight * right[j][i];
      }
    is_stored = !insert(coarse, corners, nodes + row * corners, count, reached, *product, mode);
  }
  free(right);
  free(room);
  return is_stored;
}
