// What Python hands to the cell loop. cffi reads this file too, so it has no includes.

// Evaluates output j at n points into out[j * n ...], multiplied by the weights.
typedef void (*pointwise)(int n, const double *const *inputs, const double *constants,
                          const double *weights, double *out);

// One scalar that is linear in the local unknowns, such as d(u_T)[0]/dy, at a term's points.
typedef struct {
  const double *table;  // [row][point][width, padded]
  int first;            // it depends on `width` local unknowns, from first + side * side_shift
  int side_shift;
  int width;
  int is_rate;  // it reads the time derivative of the state
} channel;

// A known scalar at a term's points.
typedef struct {
  const double *values;  // [row or entity][point, padded]
  int by_row;
} datum;

// An integral over some cells or sides (its entities). Entities of one shape share a table row.
typedef struct {
  pointwise residual, jacobian;
  const int *starts;  // the entities of cell c are starts[c] ... starts[c + 1] - 1
  const int *sides, *rows;
  int num_points;
  const double *weights;  // [row][point, padded]
  int num_trials, num_tests, num_data, num_couplings;
  const channel *trials, *tests;
  const int *trial_order, *test_order;  // in which channels that share a table follow each other
  const datum *data;
  const double *constants;
  const int *couplings;  // (test, trial, output of `jacobian`), sorted by test, then by unknowns
} term;

// A multiple of a stored matrix, acting on the local unknowns from `first`.
typedef struct {
  const double *matrices;   // each [size][size, padded], with size = cell_size + sides * side_size
  const long long *starts;  // [shape]
  int cell_size, side_size, first;
  double factor;
} stored_operator;

typedef struct {
  int num_cells, num_sides, size, inner_size, block_size;
  const int *side_counts;     // [cell]: it has the first so many of the num_sides
  const int *shapes;          // [cell]
  const int *by_shape;        // the cells, ordered by their shapes
  const int *dofmap;          // [cell][size]
  const int *order;           // [size]: inner unknowns first
  const unsigned char *inactive;  // [shape][inner_size]
  int num_terms, num_operators;
  const term *terms;
  const stored_operator *operators;
  // Each unit vector n replaces the equation n . residual = 0 by speed * area * n . x = 0.
  const int *constraint_starts;  // [cell + 1]
  const double *constraints;     // [constraint][size, padded]
  const double *constraint_areas;
  double constraint_speed;
  const double *paces;  // [cell], or null: factors on the time derivative, for local steps
  const unsigned char *absent;  // [cell][size], or null: 0, UNSEEN or HELD. See spaces/dofmap.py.
  int holds_absent;  // whether the equation of an absent unknown is x = 0, or else that of the terms
  // On a periodic side that is a turned copy, the local vectors are a matrix times the facet's.
  const int *turn_of;    // [cell][num_sides], or null: the number of that matrix, or 0
  const double *turns;   // [number][dim][dim]
  const int *vectors;    // [side][num_vectors][dim]: positions in the local vector
  int dim, num_vectors;
} cell_loop;

// What static condensation keeps of each cell's Jacobian. See elimination.h.
typedef struct {
  void *forward, *backward;
  int *pivots;
  int is_single;            // whether they are stored as float, and not as double
  const long long *starts;  // [cell][3]: where its factors are in the three arrays
} cell_factors;

size_t factor_size(int size, int inner_size, int is_backward);

// dF/dx + (shift + i imaginary_shift) dF/drate at a state, or its transpose.
typedef struct {
  const cell_loop *loop;
  const double *x, *rate;
  double shift, imaginary_shift;
  int is_transposed;
} linearisation;

// Adds the residual to a ghosted array.
void add_residual(const cell_loop *loop, const double *x, const double *rate, double *out);

// out[i] = the local residual of cells[i].
void cell_residuals(const cell_loop *loop, const double *x, const double *rate, int count,
                    const int *cells, double *out);

// Adds the product with the real part of a Jacobian, in which dF/dx has the factor `of_state`.
void add_product(const linearisation *of, double of_state, const double *direction, double *out);

// Adds each cell's Schur complement to the matrix. `loop` describes its unknowns. If they are twice
// those of the Jacobian, they are its real and imaginary parts.
// Returns the number of cells with a singular inner block, or -1 if PETSc fails.
int condense(const linearisation *of, const cell_loop *loop, const cell_factors *factors,
             const petsc_int *facets, insertion insert, void *matrix, int mode);

// Condenses some cells. out[i] is the Schur complement of cells[i], with room for num_sides sides.
// Returns the number of those with a singular inner block.
int condense_apart(const linearisation *of, const cell_factors *factors, int count, const int *cells,
                   double *out);

// Eliminate the inner unknowns from a right-hand side, and recover them, in place.
void reduce(const cell_loop *loop, const cell_factors *factors, double *vector);
void recover(const cell_loop *loop, const cell_factors *factors, double *vector);
