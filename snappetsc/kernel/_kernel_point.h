/* The residual of a pencil at one parameter, as a plain sum of columns. Lanes would be all but one empty.
 * Nothing is scaled here: single.py keeps to sizes whose squares neither overflow nor underflow.
 */

INLINE void add_column(const Point *point, idx column, double x, double y, double *restrict re,
                       double *restrict im) {
  const double *restrict a = point->columns + column * point->planes * point->rows;
  const idx end = point->ends[column];
  if (point->planes == 2) {
    const double *restrict b = a + point->rows;
    for (idx i = 0; i < end; i++) re[i] += x * a[i] - y * b[i], im[i] += y * a[i] + x * b[i];
  } else if (y != 0) {
    for (idx i = 0; i < end; i++) re[i] += x * a[i], im[i] += y * a[i];
  } else {
    for (idx i = 0; i < end; i++) re[i] += x * a[i];
  }
}

INLINE double norm_of(const double *x, idx n) {
  vec squares = splat(0);
  for (idx i = 0; i < n; i += W) squares = plus(squares, unaligned(x + i), unaligned(x + i));
  return sqrt(total(squares));
}

/* Returns 0, or -1 if memory ran out. */
static int measure_point(const Job *job, Point *point) {
  const idx Q = job->terms.count, rows = round_up(point->rows, W);
  void *handle;
  double *re = allocate(2 * rows * sizeof(double), &handle), factor[2], c[2];
  if (!re) return -1;
  memset(re, 0, 2 * rows * sizeof(double));
  double *im = re + rows;
  for (idx l = 0; l < job->rhs.count; l++) {
    read_scalar(&job->rhs.factors, 0, l, factor);
    add_column(point, Q * job->r + l, -factor[0], -factor[1], re, im);
  }
  point->rhs_norm = norm_of(re, 2 * rows);
  point->rounding = 0;
  for (idx j = 0; j < job->r; j++) {
    read_scalar(&job->coefficients, 0, j, c);
    for (idx q = 0; q < Q; q++) {
      read_scalar(&job->terms.factors, 0, q, factor);
      const double x = factor[0] * c[0] - factor[1] * c[1], y = factor[0] * c[1] + factor[1] * c[0];
      add_column(point, j * Q + q, x, y, re, im);
      point->rounding += point->noise[j * Q + q] * sqrt(x * x + y * y);
    }
  }
  point->residual = norm_of(re, 2 * rows);
  free(handle);
  return 0;
}
