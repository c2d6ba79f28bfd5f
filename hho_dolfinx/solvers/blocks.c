// The type `entry` and the size of a block, SIZE, are fixed when this is compiled.
//
// A solve does little but read the matrix, so single precision makes it twice as fast. PETSc has
// one precision for everything, which is why these kernels are our own.

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { WIDTH = 32 / sizeof(entry), PACKS = (SIZE + WIDTH - 1) / WIDTH, AREA = SIZE * SIZE };
typedef entry pack __attribute__((vector_size(32), aligned(sizeof(entry)), may_alias));

// A column, padded to whole packs. The padding holds what follows it in memory, and is ignored.
typedef struct {
  pack packs[PACKS];
} column;

#define INLINE static inline __attribute__((always_inline))
#define EACH_PACK _Pragma("GCC unroll 16") for (int p = 0; p < PACKS; p++)

// Entries are about 1 after scaling. Smaller ones would only make denormal numbers, which are slow.
static const double NEGLIGIBLE = sizeof(entry) == 4 ? 1e-15 : 1e-100;

INLINE entry *block(const block_matrix *a, size_t number) {
  return (entry *)a->values + number * AREA;
}

// sum += B x
INLINE void add_product(column *sum, const entry *b, const entry *x) {
  for (int j = 0; j < SIZE; j++) EACH_PACK sum->packs[p] += x[j] * ((pack *)(b + j * SIZE))[p];
}

// The product of the blocks first ... last - 1, all of one row, and a vector.
INLINE column row_product(const block_matrix *a, int first, int last, const entry *x) {
  column sum = {0};
  for (int k = first; k < last; k++) add_product(&sum, block(a, k), x + (size_t)a->columns[k] * SIZE);
  return sum;
}

// out = A B or out -= A B, as many columns at a time as the registers hold. `out` may be B.
INLINE void block_product(const entry *a, const entry *b, entry *out, int subtracts) {
  enum { MOST = PACKS <= 2 ? 4 : PACKS == 3 ? 3 : PACKS <= 6 ? 2 : 1 };
  for (int first = 0; first < SIZE; first += MOST) {
    column sums[MOST] = {0};
    for (int k = 0; k < SIZE; k++) EACH_PACK {
        pack part = ((pack *)(a + k * SIZE))[p];
        _Pragma("GCC unroll 4") for (int l = 0; l < MOST; l++)
          sums[l].packs[p] += b[(first + l < SIZE ? first + l : first) * SIZE + k] * part;
      }
    for (int l = 0; l < MOST && first + l < SIZE; l++) {
      entry *target = out + (first + l) * SIZE, *sum = (entry *)(sums + l);
      for (int i = 0; i < SIZE; i++) target[i] = subtracts ? target[i] - sum[i] : sum[i];
    }
  }
}

// Gauss-Jordan with partial pivoting, in double precision.
static int invert(entry *b) {
  double m[SIZE][SIZE];
  int pivots[SIZE];
  for (int i = 0; i < AREA; i++) m[i / SIZE][i % SIZE] = b[i];
  for (int k = 0; k < SIZE; k++) {
    int best = k;
    for (int i = k; i < SIZE; i++)
      if (fabs(m[i][k]) > fabs(m[best][k])) best = i;
    double inverse = 1 / m[pivots[k] = best][k], row[SIZE];
    if (!isfinite(inverse)) return 0;
    m[best][k] = 1;
    for (int j = 0; j < SIZE; j++) row[j] = inverse * m[best][j], m[best][j] = m[k][j];
    for (int i = 0; i < SIZE; i++) {
      double factor = m[i][k];
      m[i][k] = 0;
      for (int j = 0; j < SIZE; j++) m[i][j] -= factor * row[j];
    }
    memcpy(m[k], row, sizeof row);
  }
  for (int k = SIZE - 1; k >= 0; k--)
    for (int i = 0; i < SIZE; i++) {
      double kept = m[i][k];
      m[i][k] = m[i][pivots[k]], m[i][pivots[k]] = kept;
    }
  for (int i = 0; i < AREA; i++) b[i] = m[i / SIZE][i % SIZE];
  return 1;
}

int add_cell(void *target, petsc_int m, const petsc_int *rows, petsc_int n,
             const petsc_int *columns, const double *values, int mode) {
  block_target *to = target;
  for (int r = 0; r < m; r++)
    for (int c = 0; c < n; c++) {
      entry *b = block(to->matrix, *to->slots++);
      const double *part = values + (r * n * SIZE + c) * SIZE;
      for (int j = 0; j < SIZE; j++)
        for (int i = 0; i < SIZE; i++) b[j * SIZE + i] += part[i * n * SIZE + j];
    }
  return 0;
}

int scale(block_matrix *a, const double *left, const double *right) {
  int is_finite = 1;
  for (size_t row = 0; row < a->num_rows; row++)
    for (int k = a->starts[row]; k < a->starts[row + 1]; k++)
      for (int j = 0; j < SIZE; j++) {
        entry *b = block(a, k) + j * SIZE;
        double factor = right[(size_t)a->columns[k] * SIZE + j];
        for (int i = 0; i < SIZE; i++) {
          double value = left[row * SIZE + i] * factor * b[i];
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
  double size = normalise(x, (size_t)a->num_rows * SIZE, work);
  for (int row = first; row < last; row++, y += SIZE) {
    column sum = row_product(a, a->starts[row], a->starts[row + 1], work);
    for (int i = 0; i < SIZE; i++) y[i] = size * ((entry *)&sum)[i];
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
  int is_regular = 1;
  for (int row = 0; row < a->num_rows && is_regular; row++) {
    int end = a->starts[row + 1], diagonal = a->diagonal[row];
    for (int k = a->starts[row]; k < diagonal; k++) {
      int above = a->columns[k], own = k + 1;
      for (int l = a->diagonal[above] + 1; l < a->starts[above + 1]; l++) {
        while (own < end && a->columns[own] < a->columns[l]) own++;
        if (own < end && a->columns[own] == a->columns[l])
          block_product(block(a, k), block(a, l), block(a, own), 1);
      }
    }
    if (row >= a->num_pivots) continue;
    is_regular = invert(block(a, diagonal));
    for (int k = diagonal + 1; k < end; k++)
      block_product(block(a, diagonal), block(a, k), block(a, k), 0);
  }
  restore_denormals(before);
  return is_regular;
}

void forward(const block_matrix *lu, void *vector) {
  unsigned before = flush_denormals();
  entry *z = vector;
  for (size_t row = 0; row < lu->num_rows; row++) {
    column known = row_product(lu, lu->starts[row], lu->diagonal[row], z), solved = {0};
    EACH_PACK known.packs[p] = ((pack *)(z + row * SIZE))[p] - known.packs[p];
    if (row < lu->num_pivots) add_product(&solved, block(lu, lu->diagonal[row]), (entry *)&known);
    memcpy(z + row * SIZE, row < lu->num_pivots ? &solved : &known, sizeof(entry) * SIZE);
  }
  restore_denormals(before);
}

void backward(const block_matrix *lu, int first, void *vector) {
  unsigned before = flush_denormals();
  entry *z = vector;
  for (long row = lu->num_pivots - 1; row >= first; row--) {
    if (row > 0)  // the processor does not foresee a jump backwards
      for (int i = 0; i < AREA && i < 256; i += 2 * WIDTH)
        __builtin_prefetch(block(lu, lu->diagonal[row - 1] + 1) + i);
    column known = row_product(lu, lu->diagonal[row] + 1, lu->starts[row + 1], z);
    for (int i = 0; i < SIZE; i++) z[row * SIZE + i] -= ((entry *)&known)[i];
  }
  restore_denormals(before);
}

void substitute(const block_matrix *lu, int first, int last, const double *x, double *y,
                void *work) {
  double size = normalise(x, (size_t)lu->num_rows * SIZE, work);
  forward(lu, work);
  backward(lu, first, work);
  for (size_t i = 0; i < (size_t)(last - first) * SIZE; i++)
    y[i] = size * ((entry *)work)[(size_t)first * SIZE + i];
}

int add_galerkin(const block_matrix *a, int first, int last, int corners, const petsc_int *nodes,
                 const double *weights, int num_components, const int *components,
                 insertion insert, void *coarse, int mode) {
  size_t most = 1;
  for (int row = first; row < last; row++)
    if (most < corners * (a->starts[row + 1] - a->starts[row]))
      most = corners * (a->starts[row + 1] - a->starts[row]);
  petsc_int reached[most];
  double(*right)[SIZE] = malloc(most * num_components * sizeof *right);  // A P, by columns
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
        for (int j = 0; j < SIZE; j++) {
          double weight = weights[(other * SIZE + j) * corners + c];
          double *sum = right[place * num_components + components[j]];
          if (weight != 0)
            for (int i = 0; i < SIZE; i++) sum[i] += weight * block(a, k)[j * SIZE + i];
        }
      }
    int width = count * num_components;
    double(*product)[width] = room;
    memset(product, 0, corners * num_components * sizeof *product);
    for (int i = 0; i < SIZE; i++)
      for (int c = 0; c < corners; c++) {
        double weight = weights[(row * SIZE + i) * corners + c];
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
