// Kernels for a sparse matrix of small dense blocks. cffi reads this file too.

// Compressed block rows with ascending columns. Each block is stored column by column.
typedef struct {
  int size, num_rows;
  const int *starts, *columns;
  const int *diagonal;  // the number of each row's first block that is not below a pivot
  void *values;
} block_matrix;

// The LU factors of a matrix, within the blocks that it has.
typedef struct {
  const block_matrix *matrix;
  int num_pivots;  // the later rows are not eliminated, and so get the Schur complement
  void *values, *pivots;
  const int *lower, *upper;  // where each row's blocks before and after its pivot are in `values`
  const int *middle;         // where its inverted pivot is in `pivots`
  void *steps;               // if not null, `values` holds short multiples of each block's step
} block_factors;

// Where the cells' matrices go.
typedef struct {
  block_matrix *matrix;
  const int *slots;  // the number of the block for each pair of sides, from the next cell on
} block_target;

// Has the signature of MatSetValuesBlocked, and is called for each cell in turn.
int add_cell(void *target, petsc_int m, const petsc_int *rows, petsc_int n,
             const petsc_int *columns, const double *values, int mode);

// A = diag(left) A diag(right). Returns whether all entries are finite.
int scale(block_matrix *a, const double *left, const double *right);

// y = the rows first ... last - 1 of A x. `work` has room for x, and a block more.
void multiply(const block_matrix *a, int first, int last, const double *x, double *y, void *work);

// Raises entry i of each pivot's diagonal by the part diagonal_shift[i]. Returns if the factors exist.
// The last two arguments each have room for the longest row, and a block more.
int factorise(block_factors *lu, const double *diagonal_shift, void *own_row, void *room);

// The two triangular solves, in place. The second goes back to the row `first`.
void forward(const block_factors *lu, void *vector);
void backward(const block_factors *lu, int first, void *vector);

// y = the rows first ... last - 1 of (LU)^-1 x.
void substitute(const block_factors *lu, int first, int last, const double *x, double *y,
                void *work);

// Adds those rows' share of P^t A P to a PETSc matrix. Unknown i of block row r takes
// weights[r][i][c] of component components[i] at the coarse node nodes[r][c].
int add_galerkin(const block_matrix *a, int first, int last, int corners, const petsc_int *nodes,
                 const double *weights, int num_components, const int *components,
                 insertion insert, void *coarse, int mode);
