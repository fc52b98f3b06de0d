/* What the module hands to a variant of the kernel: checked arrays, and nothing of Python. */

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#if defined(__clang__)
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 8")
#endif

#if defined(__x86_64__)
#define IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define IN_REGISTER(x) (void)0
#endif

/* Real rows that TSQR folds into its triangle at a time. */
#define FOLD_ROWS 512

/* Rows are padded with zeros to a multiple of this. It is also the most reflectors applied together. */
#define TILE 4

typedef ptrdiff_t idx;

/* float64 or complex128 with any strides, in bytes. */
typedef struct {
  char *data;
  idx shape[4], strides[4];
  int cplx;
} Array;

/* The terms or the right-hand sides of a pencil: unit columns and their norms, laid out by _tiles.py. */
typedef struct {
  const double *units, *sizes;
  idx count; /* Q or P */
  int cplx;
  Array factors; /* theta or phi */
} Terms;

typedef struct {
  idx m, rows, r, nb;
  int cplx;
  Terms terms, rhs;      /* a pencil, */
  const int64_t *ends;   /* whose column j is zero from row ends[j] on; */
  Array matrices, sides; /* or a stack of matrices and right-hand sides */
  double tolerance;
  /* Only for a deflated pencil (_deflation.py), whose last TILE rows are a sketch S of what was cut from it.
   * |S x| may be `slack` times the residual for a solution x, and `reach` for x = R^-1 probe. */
  const double *probe;
  double slack, reach;
  Array coefficients;
  char *failed;
  double *residuals, *sizes;
} Job;

/* The terms that give the residual at one parameter, laid out by single.py. */
typedef struct {
  const double *columns; /* (Q r + P, planes, rows): column j of term q at j Q + q, then the right-hand sides */
  const int64_t *ends;   /* each column is zero from this row on */
  const double *noise;   /* how much each column of a term magnifies rounding errors */
  idx planes, rows;
  double residual, rhs_norm, rounding; /* the results */
} Point;

/* Each function returns 0, or -1 if memory ran out. */
typedef int Routine(const Job *);
typedef void Thin(const Array *tall, const Array *block, const Array *small);
typedef struct {
  const char *name;
  int width;
  Routine *run_lanes, *run_wide, *run_stacked, *run_norms;
  int (*run_point)(const Job *, Point *);
  int (*run_fold)(const Array *triangle, const Array *block);
  Thin *run_inner, *run_times;
  double (*run_spin)(idx turns);
} Variant;

INLINE idx round_up(idx n, idx step) { return (n + step - 1) / step * step; }
INLINE idx larger(idx a, idx b) { return a > b ? a : b; }
INLINE idx smaller(idx a, idx b) { return a < b ? a : b; }

INLINE char *entry(const Array *a, idx i, idx j, idx k) {
  return a->data + i * a->strides[0] + j * a->strides[1] + k * a->strides[2];
}

INLINE double read_double(const char *p) {
  double x;
  memcpy(&x, p, sizeof x);
  return x;
}

/* Entry (i, j) of a matrix, as real and imaginary parts. */
INLINE void read_scalar(const Array *a, idx i, idx j, double z[2]) {
  const char *p = entry(a, i, j, 0);
  z[0] = read_double(p), z[1] = a->cplx ? read_double(p + sizeof(double)) : 0;
}

/* Room aligned to a cache line, to be released by free(*handle); NULL if there is none. */
static void *allocate(size_t bytes, void **handle) {
  *handle = malloc(bytes + 64);
  return *handle ? (char *)*handle + (-(uintptr_t)*handle & 63) : NULL;
}

/* The row at which each reflector ends, for r rounded up to whole groups. None ends inside the triangle
 * at the head of its group. With no `ends` the matrix is dense. */
static void pad_ends(idx *padded, const int64_t *ends, idx rows, idx r, idx group) {
  for (idx j = 0; j < round_up(r, group); j++)
    padded[j] = larger(ends ? (idx)ends[smaller(j, r - 1)] : rows, round_up(j + 1, group));
}
