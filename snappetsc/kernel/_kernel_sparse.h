/* A CSR matrix times a few columns at a time. With short rows most of the time of a single product goes on
 * indices and mispredicted loop ends, which the columns then share.
 */

enum { SHARED_COLUMNS = 4 }; /* sparse_typed has a case for each smaller count */

typedef struct {
  const int32_t *pointers, *indices;
  const double *values;
  int cplx;
  Array columns, result;
} SparseProduct;

static inline __attribute__((always_inline)) void sparse_columns(const SparseProduct *job, idx first,
                                                                 const int count, const int cplx_matrix,
                                                                 const int cplx_columns) {
  const idx step = job->columns.strides[0], stride = job->columns.strides[1];
  const char *columns = job->columns.data + first * stride;
  for (idx i = 0; i < job->result.shape[0]; i++) {
    /* The real and the imaginary part of the matrix, each times both parts of the columns. */
    double by_real[SHARED_COLUMNS][2] = {{0}}, by_imag[SHARED_COLUMNS][2] = {{0}};
    for (idx entry = job->pointers[i]; entry < job->pointers[i + 1]; entry++) {
      const double *value = job->values + (entry << cplx_matrix);
      const char *row = columns + job->indices[entry] * step;
      for (int j = 0; j < count; j++) {
        double x[2];
        memcpy(x, row + j * stride, sizeof(double) << cplx_columns);
        for (int part = 0; part <= cplx_columns; part++) {
          by_real[j][part] += value[0] * x[part];
          if (cplx_matrix) by_imag[j][part] += value[1] * x[part];
        }
      }
    }
    for (int j = 0; j < count; j++) {
      const double sum[2] = {by_real[j][0] - by_imag[j][1], by_real[j][1] + by_imag[j][0]};
      char *target = job->result.data + i * job->result.strides[0] + (first + j) * job->result.strides[1];
      if (job->result.cplx) memcpy(target, sum, 2 * sizeof(double));
      else memcpy(target, sum, sizeof(double));
    }
  }
}

static inline __attribute__((always_inline)) void sparse_typed(const SparseProduct *job, const int cplx_matrix,
                                                               const int cplx_columns) {
  idx first = 0;
  for (; first + SHARED_COLUMNS <= job->result.shape[1]; first += SHARED_COLUMNS)
    sparse_columns(job, first, SHARED_COLUMNS, cplx_matrix, cplx_columns);
  const idx rest = job->result.shape[1] - first;
  if (rest == 3) sparse_columns(job, first, 3, cplx_matrix, cplx_columns);
  if (rest == 2) sparse_columns(job, first, 2, cplx_matrix, cplx_columns);
  if (rest == 1) sparse_columns(job, first, 1, cplx_matrix, cplx_columns);
}

/* Returns 0, and does nothing, if a pointer or an index is out of range. */
static int sparse_times(const SparseProduct *job, idx entries) {
  uint32_t invalid = 0;
  for (idx i = 0; i <= job->result.shape[0]; i++) invalid |= job->pointers[i] < 0 || job->pointers[i] > entries;
  const uint32_t limit = job->columns.shape[0] < INT32_MAX ? job->columns.shape[0] : INT32_MAX;
  for (idx entry = 0; entry < entries; entry++) invalid |= (uint32_t)job->indices[entry] >= limit;
  if (invalid) return 0;
  if (job->cplx) job->columns.cplx ? sparse_typed(job, 1, 1) : sparse_typed(job, 1, 0);
  else job->columns.cplx ? sparse_typed(job, 0, 1) : sparse_typed(job, 0, 0);
  return 1;
}
