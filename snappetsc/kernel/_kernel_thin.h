/* Products of a tall real matrix with a few columns. Included once for each variant.
 *
 * BLAS copies the tall matrix before it multiplies, which here takes three times as long as the product.
 * All three arrays have contiguous columns.
 */

#define THIN_ROWS 2048
#define THIN_SIDES (W == 8 ? 8 : 4)

INLINE double *column_of(const Array *a, idx row, idx j) { return (double *)entry(a, row, j, 0); }

/* Load, and ask for what the next tile will load, so many bytes on. That may lie outside the array. */
INLINE vec streamed(const double *x, idx ahead) {
  __builtin_prefetch((const void *)((uintptr_t)x + ahead), 0, 2);
  return unaligned(x);
}

/* small[j + a, k + b] += tall[rows, j + a] . block[rows, k + b], for a < 3 and b < sides */
INLINE void inner_tile(const Array *tall, const Array *block, const Array *small, idx first, idx rows, idx j, idx k,
                       const int sides) {
  const idx count = smaller(3, tall->shape[1] - j);
  const double *x[3], *y[8];
  vec sums[3][8];
  UNROLL for (int a = 0; a < 3; a++) x[a] = column_of(tall, first, j + smaller(a, count - 1));
  UNROLL for (int b = 0; b < sides; b++) {
    y[b] = column_of(block, first, k + b);
    UNROLL for (int a = 0; a < 3; a++) sums[a][b] = splat(0);
  }
  idx i = 0;
  for (; i + W <= rows; i += W) {
    vec left[3];
    UNROLL for (int a = 0; a < 3; a++) left[a] = streamed(x[a] + i, 3 * tall->strides[1]);
    UNROLL for (int b = 0; b < sides; b++) {
      vec right = unaligned(y[b] + i);
      IN_REGISTER(right);
      UNROLL for (int a = 0; a < 3; a++) sums[a][b] = plus(sums[a][b], left[a], right);
    }
  }
  UNROLL for (int b = 0; b < sides; b++) {
    UNROLL for (int a = 0; a < 3; a++) {
      double sum = total(sums[a][b]);
      for (idx rest = i; rest < rows; rest++) sum += x[a][rest] * y[b][rest];
      if (a < count) *column_of(small, j + a, k + b) += sum;
    }
  }
}

/* small += tall^T block */
static void thin_inner(const Array *tall, const Array *block, const Array *small) {
  for (idx first = 0; first < tall->shape[0]; first += THIN_ROWS) {
    const idx rows = smaller(THIN_ROWS, tall->shape[0] - first);
    for (idx j = 0; j < tall->shape[1]; j += 3)
      for (idx k = 0; k < block->shape[1]; k += THIN_SIDES) {
        const idx sides = smaller(THIN_SIDES, block->shape[1] - k);
        UNROLL for (int each = 1; each <= THIN_SIDES; each++)
          if (sides == each) inner_tile(tall, block, small, first, rows, j, k, each);
      }
  }
}

/* block[rows] += tall[rows, j + a] small[j + a], summed over a < count */
INLINE void times_tile(const Array *tall, const Array *block, const Array *small, idx first, idx rows, idx j,
                       const int count) {
  const idx sides = block->shape[1], apart = block->strides[1] / 8, gap = small->strides[1] / 8;
  const double *x[8], *const factors = column_of(small, j, 0);
  double *const y = column_of(block, first, 0);
  UNROLL for (int a = 0; a < count; a++) x[a] = column_of(tall, first, j + a);
  idx i = 0;
  for (; i + W <= rows; i += W) {
    vec left[8];
    UNROLL for (int a = 0; a < count; a++) left[a] = streamed(x[a] + i, count * tall->strides[1]);
    for (idx b = 0; b < sides; b++) {
      vec sum = unaligned(y + b * apart + i);
      UNROLL for (int a = 0; a < count; a++) sum = plus(sum, left[a], splat(factors[b * gap + a]));
      memcpy(y + b * apart + i, &sum, sizeof sum);
    }
  }
  for (; i < rows; i++)
    for (idx b = 0; b < sides; b++)
      for (int a = 0; a < count; a++) y[b * apart + i] += x[a][i] * factors[b * gap + a];
}

/* block += tall small */
static void thin_times(const Array *tall, const Array *block, const Array *small) {
  for (idx first = 0; first < tall->shape[0]; first += THIN_ROWS) {
    const idx rows = smaller(THIN_ROWS, tall->shape[0] - first);
    idx j = 0;
    for (; j + 8 <= tall->shape[1]; j += 8) times_tile(tall, block, small, first, rows, j, 8);
    for (; j < tall->shape[1]; j++) times_tile(tall, block, small, first, rows, j, 1);
  }
}
