// Small dense linear algebra on row-major matrices.
//
// The blocks of one cell are so small that the cost of calling BLAS and LAPACK rivals the
// arithmetic. Rows are processed in whole vectors of LANES numbers, so every routine may touch
// up to LANES - 1 entries past the end of a row. Callers pad with zeros.

#include <math.h>
#include <string.h>

// A tile of a product is held in registers, of which AVX-512 has more and wider ones.
#ifdef __AVX512F__
enum { WIDE = 8, TILE_ROWS = 8 };
#else
enum { WIDE = 4, TILE_ROWS = 4 };
#endif
enum { LANES = 4 };
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef double wide __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define AT(pointer) (*(lanes *)(pointer))

INLINE int padded(int n) { return (n + LANES - 1) / LANES * LANES; }

// Lanes i, j, k and l of two vectors side by side.
#ifdef __clang__
#define SHUFFLE(a, b, i, j, k, l) __builtin_shufflevector(a, b, i, j, k, l)
#else
typedef long long lane_numbers __attribute__((vector_size(8 * LANES)));
#define SHUFFLE(a, b, i, j, k, l) __builtin_shuffle(a, b, (lane_numbers){i, j, k, l})
#endif

// The part of product_strip() from column `first`. `rows` and `vectors` are compile-time constants.
#define DEFINE_TILE(name, vector)                                                          \
  INLINE void name(int rows, int vectors, int first, int depth, const double *const *a,    \
                   size_t step, const double *b, int ldb, double *const *c) {              \
    vector sum[TILE_ROWS][3] = {0};                                                        \
    for (size_t k = 0; k < depth; k++, b += ldb)                                           \
      UNROLLED for (int i = 0; i < rows; i++)                                              \
        UNROLLED for (int j = 0; j < vectors; j++)                                         \
          sum[i][j] += a[i][k * step] * ((vector *)(b + first))[j];                        \
    UNROLLED for (int i = 0; i < rows; i++)                                                \
      UNROLLED for (int j = 0; j < vectors; j++) ((vector *)(c[i] + first))[j] += sum[i][j]; \
  }
DEFINE_TILE(wide_tile, wide)
DEFINE_TILE(narrow_tile, lanes)

// c[i] += a[i] B for some rows i, with the entries of a[i] a step apart. B is depth x n.
INLINE void product_strip(int rows, int n, int depth, const double *const *a, size_t step,
                          const double *b, int ldb, double *const *c) {
  int j = 0, left = padded(n) / WIDE;
  for (; left >= 3 && left != 4; left -= 3, j += 3 * WIDE)
    wide_tile(rows, 3, j, depth, a, step, b, ldb, c);
  for (; left >= 2; left -= 2, j += 2 * WIDE) wide_tile(rows, 2, j, depth, a, step, b, ldb, c);
  if (left) wide_tile(rows, 1, j, depth, a, step, b, ldb, c), j += WIDE;
  if (WIDE > LANES && j < n) narrow_tile(rows, 1, j, depth, a, step, b, ldb, c);
}

// Calls strip(rows, first, ...) until m rows are done, with `rows` a compile-time constant.
#define IN_STRIPS(m, strip, ...)                                                   \
  {                                                                                \
    int done = 0;                                                                  \
    for (; m - done >= TILE_ROWS; done += TILE_ROWS) strip(TILE_ROWS, done, __VA_ARGS__); \
    if (TILE_ROWS > 4 && m - done >= 4) strip(4, done, __VA_ARGS__), done += 4;    \
    if (m - done == 3) strip(3, done, __VA_ARGS__);                                \
    if (m - done == 2) strip(2, done, __VA_ARGS__);                                \
    if (m - done == 1) strip(1, done, __VA_ARGS__);                                \
  }

INLINE void matrix_strip(int rows, int first, int n, int depth, const double *a, int lda,
                         const double *b, int ldb, double *c, int ldc) {
  const double *from[TILE_ROWS];
  double *to[TILE_ROWS];
  UNROLLED for (int i = 0; i < rows; i++) from[i] = a + first + i, to[i] = c + (first + i) * ldc;
  product_strip(rows, n, depth, from, lda, b, ldb, to);
}

// C (m x n) += A B, where A[i][k] is a[i + k * lda].
static void product(int m, int n, int depth, const double *a, int lda, const double *b, int ldb,
                    double *c, int ldc) {
  IN_STRIPS(m, matrix_strip, n, depth, a, lda, b, ldb, c, ldc)
}

INLINE void vector_strip(int rows, int first, int n, int top, int bottom, const double *const *x,
                         const double *a, double *const *y) {
  const double *from[TILE_ROWS];
  UNROLLED for (int i = 0; i < rows; i++) from[i] = x[first + i] + top;
  product_strip(rows, n, bottom - top, from, 1, a + top * padded(n), padded(n), y + first);
}

// y[i] += x[i] A for some vectors, with A of size m x n. A goes through the cache once, in slabs.
static void add_rows(int count, int m, int n, const double *const *x, const double *a,
                     double *const *y) {
  enum { SLAB = 2048 };
  for (int top = 0, height = SLAB / n + 16; top < m; top += height)
    IN_STRIPS(count, vector_strip, n, top, top + height < m ? top + height : m, x, a, y)
}

// LANES entries of dot_rows(), from `top`, for a compile-time number of vectors.
INLINE void dot_tile(int count, int top, int n, const double *const *rows, const double *const *x,
                     double *const *y) {
  lanes sum[3][LANES] = {0};
  for (int j = 0; j < n; j += LANES)
    UNROLLED for (int k = 0; k < LANES; k++)
      UNROLLED for (int i = 0; i < count; i++) sum[i][k] += AT(rows[k] + j) * AT(x[i] + j);
  UNROLLED for (int i = 0; i < count; i++) {
    const lanes *s = sum[i];
    lanes front = SHUFFLE(s[0], s[1], 0, 4, 2, 6) + SHUFFLE(s[0], s[1], 1, 5, 3, 7);
    lanes back = SHUFFLE(s[2], s[3], 0, 4, 2, 6) + SHUFFLE(s[2], s[3], 1, 5, 3, 7);
    AT(y[i] + top) = SHUFFLE(front, back, 0, 1, 4, 5) + SHUFFLE(front, back, 2, 3, 6, 7);
  }
}

// y[i] = A x[i] for some vectors, with A of size m x n. The last entry fills the padding.
static void dot_rows(int count, int m, int n, const double *a, const double *const *x,
                     double *const *y) {
  for (int top = 0; top < m; top += LANES) {
    const double *rows[LANES];
    UNROLLED for (int k = 0; k < LANES; k++) rows[k] = a + (top + k < m ? top + k : m - 1) * padded(n);
    int i = 0;
    for (; count - i >= 3 && count - i != 4; i += 3) dot_tile(3, top, n, rows, x + i, y + i);
    for (; count - i >= 2; i += 2) dot_tile(2, top, n, rows, x + i, y + i);
    if (i < count) dot_tile(1, top, n, rows, x + i, y + i);
  }
}

// y += factor x.
INLINE void add_multiple(int n, double factor, const double *x, double *y) {
  for (int j = 0; j < n; j += LANES) AT(y + j) += factor * AT(x + j);
}
