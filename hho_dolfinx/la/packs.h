// Dense algebra on the small blocks of a sparse matrix, which are stored column by column.
// The type `entry` is fixed when this is compiled.

#include <limits.h>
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

INLINE pack load(const void *blocks, size_t i, int is_rounded) {
  if (!is_rounded) return *(pack *)((entry *)blocks + i);
  int __attribute__((vector_size(4 * WIDTH))) whole;
  for (int lane = 0; lane < WIDTH; lane++) whole[lane] = ((short *)blocks)[i + lane];
#if defined(__clang__) || __GNUC__ >= 9
  return __builtin_convertvector(whole, pack);
#else
  pack result;
  for (int lane = 0; lane < WIDTH; lane++) result[lane] = whole[lane];
  return result;
#endif
}

// Asks for memory some way past an entry. Left to itself, the processor asks too late.
INLINE void prefetch(const void *blocks, size_t i, int is_rounded) {
  enum { AHEAD = 4096 };
  size_t bytes = i * (is_rounded ? sizeof(short) : sizeof(entry));
  __builtin_prefetch((const char *)blocks + bytes + AHEAD);
}

INLINE void strip_times_vector(int packs, int is_rounded, int n, int count, const void *b,
                               const entry *steps, size_t top, const int *columns, const entry *x,
                               entry *out) {
  pack even[MOST_PACKS] = {0}, odd[MOST_PACKS] = {0};  // two sums hide the latency of additions
  size_t i = top;
  for (int k = 0; k < count; k++) {
    const entry *part = x + (size_t)columns[k] * n, step = is_rounded ? steps[k] : 1;
    int j = 0;
    for (; j + 1 < n; j += 2, i += 2 * n) UNROLLED for (int p = 0; p < packs; p++) {
        if (!is_rounded || p % 2 == 0) prefetch(b, i + 2 * p * WIDTH, is_rounded);
        even[p] += step * part[j] * load(b, i + p * WIDTH, is_rounded);
        odd[p] += step * part[j + 1] * load(b, i + n + p * WIDTH, is_rounded);
      }
    if (j == n) continue;
    UNROLLED for (int p = 0; p < packs; p++)
      even[p] += step * part[j] * load(b, i + p * WIDTH, is_rounded);
    i += n;
  }
  UNROLLED for (int p = 0; p < packs; p++) ((pack *)(out + top))[p] = even[p] + odd[p];
}

// out = `count` blocks in a row times some parts of x. `out` has room for one more pack.
static void times_vector(int n, int count, const entry *b, const int *columns, const entry *x,
                         entry *out) {
  for (int top = 0; top < n; top += STRIP)
    WITH_PACKS(n - top, strip_times_vector, 0, n, count, b, NULL, top, columns, x, out);
}

// The same for *rounded* blocks, each of which holds whole multiples of its step.
static void rounded_times_vector(int n, int count, const short *b, const entry *steps,
                                 const int *columns, const entry *x, entry *out) {
  for (int top = 0; top < n; top += STRIP)
    WITH_PACKS(n - top, strip_times_vector, 1, n, count, b, steps, top, columns, x, out);
}

// Returns the step.
static entry round_block(int n, const entry *b, short *out) {
  int bits = 0;  // those of positive floats ascend with them, and a maximum of integers vectorises
  for (int i = 0, own; i < n * n; i++) {
    memcpy(&own, &(float){fabsf(b[i])}, sizeof own);
    bits = own > bits ? own : bits;
  }
  float largest;
  memcpy(&largest, &bits, sizeof bits);
  entry step = (largest + NEGLIGIBLE) / SHRT_MAX, inverse = 1 / step;
  for (int i = 0; i < n * n; i++) out[i] = inverse * b[i] + (b[i] < 0 ? -0.5f : 0.5f);
  return step;
}

// The inverse, for `count` blocks in a row.
static void unround(size_t n, size_t count, const short *b, const entry *steps, entry *out) {
  for (size_t k = 0; k < count; k++) {
    entry step = steps[k];
    for (size_t i = k * n * n; i < (k + 1) * n * n; i++) out[i] = step * b[i];
  }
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
      for (int j = 0; j < size; j++) m[i][j] -= factor * row[j];
      m[i][k] = -factor * row[k];  // before the loop, this store would stall its loads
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

// Stores x over its largest entry, so that it suits single precision in any units.
static double normalise(const double *x, size_t count, entry *out) {
  double largest = 0;
  for (size_t i = 0; i < count; i++) largest = fabs(x[i]) > largest ? fabs(x[i]) : largest;
  double factor = largest > 0 ? 1 / largest : 0;
  for (size_t i = 0; i < count; i++) out[i] = fabs(x[i] * factor) < NEGLIGIBLE ? 0 : x[i] * factor;
  return largest;
}
