// The type `entry` is fixed when this is compiled.
//
// A solve does little but read the matrix, so single precision makes it twice as fast. PETSc has
// one precision for everything, which is why these kernels are our own.

#include <math.h>
#include <stdlib.h>
#include <string.h>

// Columns are read in whole packs. The last holds what follows in memory, which is ignored.
// A *strip* is as many rows of a block as the registers have room for.
enum { WIDTH = 32 / sizeof(entry), MOST_PACKS = 6, STRIP = MOST_PACKS * WIDTH };
typedef entry pack __attribute__((vector_size(32), aligned(sizeof(entry)), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 6")

// Calls a function with the number of packs in some rows as a constant first argument.
#define WITH_PACKS(rows, function, ...)         \
  switch (((rows) + WIDTH - 1) / WIDTH) {       \
    case 1: function(1, __VA_ARGS__); break;    \
    case 2: function(2, __VA_ARGS__); break;    \
    case 3: function(3, __VA_ARGS__); break;    \
    case 4: function(4, __VA_ARGS__); break;    \
    case 5: function(5, __VA_ARGS__); break;    \
    default: function(MOST_PACKS, __VA_ARGS__); \
  }

// Entries are about 1 after scaling. Smaller ones would only make denormal numbers, which are slow.
static const double NEGLIGIBLE = sizeof(entry) == 4 ? 1e-15 : 1e-100;

INLINE entry *block(const block_matrix *a, size_t number) {
  return (entry *)a->values + number * a->size * a->size;
}

INLINE void strip_times_vector(int packs, int n, int count, const entry *b, const int *columns,
                               const entry *x, entry *out) {
  pack even[MOST_PACKS] = {0}, odd[MOST_PACKS] = {0};  // two sums hide the latency of additions
  for (int k = 0; k < count; k++) {
    const entry *part = x + (size_t)columns[k] * n;
    int j = 0;
    for (; j + 1 < n; j += 2, b += 2 * n) UNROLLED for (int p = 0; p < packs; p++) {
        even[p] += part[j] * ((pack *)b)[p];
        odd[p] += part[j + 1] * ((pack *)(b + n))[p];
      }
    if (j == n) continue;
    UNROLLED for (int p = 0; p < packs; p++) even[p] += part[j] * ((pack *)b)[p];
    b += n;
  }
  UNROLLED for (int p = 0; p < packs; p++) ((pack *)out)[p] = even[p] + odd[p];
}

// out = `count` blocks in a row times some parts of x. `out` has room for one more pack.
static void times_vector(int n, int count, const entry *b, const int *columns, const entry *x,
                         entry *out) {
  for (int top = 0; top < n; top += STRIP)
    WITH_PACKS(n - top, strip_times_vector, n, count, b + top, columns, x, out + top);
}

INLINE void row_product(const block_matrix *a, int first, int last, const entry *x, entry *out) {
  times_vector(a->size, last - first, block(a, first), a->columns + first, x, out);
}

// The last pack of a column of `out` overlaps the next column, so the stores must ascend.
INLINE void subtract_columns(int packs, int count, int n, int height, const pack *a, const entry *b,
                             entry *out) {
  pack sums[MOST_PACKS][MOST_PACKS];
  UNROLLED for (int l = 0; l < count; l++)
    UNROLLED for (int p = 0; p < packs; p++) sums[l][p] = ((pack *)(out + l * n))[p];
  for (int k = 0; k < n; k++, a += height)
    UNROLLED for (int l = 0; l < count; l++)
      UNROLLED for (int p = 0; p < packs; p++) sums[l][p] -= b[l * n + k] * a[p];
  UNROLLED for (int l = 0; l < count; l++)
    UNROLLED for (int p = 0; p < packs; p++) ((pack *)(out + l * n))[p] = sums[l][p];
}

INLINE void subtract_strip(int packs, int n, int width, int height, const pack *a, const entry *b,
                           entry *out) {
  int most = packs <= 2 ? 6 : 12 / packs, l = 0;  // the sums take 12 of the 16 registers
  for (; l + most <= width; l += most)
    subtract_columns(packs, most, n, height, a, b + l * n, out + l * n);
  if (most > 3 && l + 3 <= width)
    subtract_columns(packs, 3, n, height, a, b + l * n, out + l * n), l += 3;
  for (; l < width; l++) subtract_columns(packs, 1, n, height, a, b + l * n, out + l * n);
}

INLINE int packs_in(int n) { return (n + WIDTH - 1) / WIDTH; }

// Copies a block into whole packs, whose further entries are zero and stay so.
static void widen(int n, const entry *b, pack *out) {
  for (int j = 0; j < n; j++) memcpy(out + j * packs_in(n), b + j * n, n * sizeof(entry));
}

// out -= A B, for a widened block A and `count` blocks in a row of B and of `out`.
static void subtract_product(int n, int count, const pack *a, const entry *b, entry *out) {
  for (int top = 0; top < n; top += STRIP)
    WITH_PACKS(n - top, subtract_strip, n, count * n, packs_in(n), a + top / WIDTH, b, out + top);
}

// Gauss-Jordan with partial pivoting, in double precision.
static int invert(int size, entry *b) {
  double m[size][size];
  int pivots[size];
  for (int i = 0; i < size; i++)
    for (int j = 0; j < size; j++) m[i][j] = b[i * size + j];
  for (int k = 0; k < size; k++) {
    int best = k;
    for (int i = k; i < size; i++)
      if (fabs(m[i][k]) > fabs(m[best][k])) best = i;
    double inverse = 1 / m[pivots[k] = best][k], row[size];
    if (!isfinite(inverse)) return 0;
    m[best][k] = 1;
    for (int j = 0; j < size; j++) row[j] = inverse * m[best][j], m[best][j] = m[k][j];
    for (int i = 0; i < size; i++) {
      double factor = m[i][k];
      m[i][k] = 0;
      for (int j = 0; j < size; j++) m[i][j] -= factor * row[j];
    }
    memcpy(m[k], row, sizeof row);
  }
  for (int k = size - 1; k >= 0; k--)
    for (int i = 0; i < size; i++) {
      double kept = m[i][k];
      m[i][k] = m[i][pivots[k]], m[i][pivots[k]] = kept;
    }
  for (int i = 0; i < size; i++)
    for (int j = 0; j < size; j++) b[i * size + j] = m[i][j];
  return 1;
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

// Stores x over its largest entry, so that it suits single precision in any units.
static double normalise(const double *x, size_t count, entry *out) {
  double largest = 0;
  for (size_t i = 0; i < count; i++) largest = fabs(x[i]) > largest ? fabs(x[i]) : largest;
  double factor = largest > 0 ? 1 / largest : 0;
  for (size_t i = 0; i < count; i++) out[i] = fabs(x[i] * factor) < NEGLIGIBLE ? 0 : x[i] * factor;
  return largest;
}

void multiply(const block_matrix *a, int first, int last, const double *x, double *y, void *work) {
  int size = a->size;
  double largest = normalise(x, (size_t)a->num_rows * size, work);
  entry sum[size + WIDTH];
  for (int row = first; row < last; row++, y += size) {
    row_product(a, a->starts[row], a->starts[row + 1], work, sum);
    for (int i = 0; i < size; i++) y[i] = largest * sum[i];
  }
}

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

// L has the pivots, and U a unit diagonal.
int factorise(block_matrix *a) {
  unsigned before = flush_denormals();
  int size = a->size, is_regular = 1;
  entry negated[size * size];
  pack left[size * packs_in(size)];
  memset(left, 0, sizeof left);
  for (int row = 0; row < a->num_rows && is_regular; row++) {
    int end = a->starts[row + 1], diagonal = a->diagonal[row];
    for (int k = a->starts[row]; k < diagonal; k++) {
      int above = a->columns[k], last = a->starts[above + 1], own = k + 1;
      widen(size, block(a, k), left);
      for (int l = a->diagonal[above] + 1; l < last;) {
        int run = 0;  // of neighbouring blocks that both rows have
        while (own < end && a->columns[own] < a->columns[l]) own++;
        while (own + run < end && l + run < last && a->columns[own + run] == a->columns[l + run]) run++;
        if (run) subtract_product(size, run, left, block(a, l), block(a, own));
        own += run, l += run ? run : 1;
      }
    }
    if (row >= a->num_pivots) continue;
    is_regular = invert(size, block(a, diagonal));
    widen(size, block(a, diagonal), left);
    for (int k = diagonal + 1; k < end; k++) {
      entry *b = block(a, k);
      for (int i = 0; i < size * size; i++) negated[i] = -b[i], b[i] = 0;
      subtract_product(size, 1, left, negated, b);
    }
  }
  restore_denormals(before);
  return is_regular;
}

void forward(const block_matrix *lu, void *vector) {
  unsigned before = flush_denormals();
  int size = lu->size, here = 0;
  entry *z = vector, sum[size + WIDTH];
  for (int row = 0; row < lu->num_rows; row++, z += size) {
    row_product(lu, lu->starts[row], lu->diagonal[row], vector, sum);
    for (int i = 0; i < size; i++) z[i] -= sum[i];
    if (row >= lu->num_pivots) continue;
    times_vector(size, 1, block(lu, lu->diagonal[row]), &here, z, sum);
    memcpy(z, sum, sizeof(entry) * size);
  }
  restore_denormals(before);
}

void backward(const block_matrix *lu, int first, void *vector) {
  unsigned before = flush_denormals();
  int size = lu->size;
  entry *z = vector, sum[size + WIDTH];
  for (long row = lu->num_pivots - 1; row >= first; row--) {
    if (row > 0)  // the processor does not foresee a jump backwards
      for (int i = 0; i < size * size && i < 256; i += 2 * WIDTH)
        __builtin_prefetch(block(lu, lu->diagonal[row - 1] + 1) + i);
    row_product(lu, lu->diagonal[row] + 1, lu->starts[row + 1], z, sum);
    for (int i = 0; i < size; i++) z[row * size + i] -= sum[i];
  }
  restore_denormals(before);
}

void substitute(const block_matrix *lu, int first, int last, const double *x, double *y,
                void *work) {
  size_t size = lu->size;
  double largest = normalise(x, lu->num_rows * size, work);
  forward(lu, work);
  backward(lu, first, work);
  for (size_t i = 0; i < (last - first) * size; i++)
    y[i] = largest * ((entry *)work)[first * size + i];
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
