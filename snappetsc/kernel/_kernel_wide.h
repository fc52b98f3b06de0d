/* One problem at a time, with W neighbouring columns (a strip) in a vector: large or lone pencils, stacks of
 * matrices, and TSQR's update. Included once for each variant. Units are laid out
 * [strip][row][term][re, im][column % W] and sizes [strip][term][column % W]; right-hand sides are numbered
 * from column r on, so they may share a strip with the last columns of the matrix. */

typedef struct {
  vec *a; /* strip s starts at a + s * ld */
  idx ld, strips;
  idx r;         /* the columns to make triangular */
  idx top;       /* rows above this one are triangular already */
  idx *ends;     /* as from pad_ends */
  vec *scales;   /* what each column was divided by */
  vec *scratch;
  void *handle;
} Strips;

INLINE int create_strips(const int cplx, Strips *s, idx rows, idx r, idx columns, idx scratch) {
  s->ld = leading_dimension(cplx, rows), s->strips = round_up(columns, W) / W, s->r = r, s->top = 0;
  idx vectors = (s->ld + 1) * s->strips + scratch;
  s->a = allocate(vectors * sizeof(vec) + (r + TILE) * sizeof(idx), &s->handle);
  if (!s->a) return -1;
  s->scales = s->a + s->ld * s->strips, s->scratch = s->scales + s->strips, s->ends = (idx *)(s->a + vectors);
  return 0;
}

/* The real part of entry (i, j). The imaginary part is W doubles on. */
INLINE double *cell(const int cplx, const Strips *s, idx i, idx j) {
  return (double *)(s->a + (size_t)j / W * s->ld + i * (1 + cplx)) + (size_t)j % W;
}

/* Inner products, over rows `from` to `to`, of one column of a strip with all of its columns. */
INLINE num strip_inner(const int cplx, const vec *a, int place, idx from, idx to) {
  const int ways = cplx ? 2 : 4;
  const double *v = (const double *)a + place;
  Inner sums[4];
  UNROLL for (int n = 0; n < ways; n++) sums[n] = (Inner){zero(), zero()};
  idx i = from;
  for (; i + ways <= to; i += ways) {
    UNROLL for (int n = 0; n < ways; n++)
      sums[n] = extend(cplx, sums[n], spread(cplx, v + (i + n) * (1 + cplx) * W, W), load(cplx, a, i + n));
  }
  for (; i < to; i++)
    sums[0] = extend(cplx, sums[0], spread(cplx, v + i * (1 + cplx) * W, W), load(cplx, a, i));
  num sum = finish(cplx, sums[0]);
  UNROLL for (int n = 1; n < ways; n++) {
    num part = finish(cplx, sums[n]);
    sum = (num){sum.re + part.re, sum.im + part.im};
  }
  return sum;
}

/* Make reflector j, apply it to the rest of its strip, enter it in its group, and set R[j, j] aside. */
INLINE void reflector_wide(const int cplx, const Strips *s, idx j, Group *group, double diagonal[2]) {
  const int place = (int)(j % W), g = place - group->place;
  const idx from = larger(j + 1, s->top), to = s->ends[j];
  vec *a = s->a + j / W * s->ld;
  bits places;
  UNROLL for (int l = 0; l < W; l++) places[l] = l;

  num inner = strip_inner(cplx, a, place, from, to), row = load(cplx, a, j);
  double re = row.re[place], im = cplx ? row.im[place] : 0;
  double square = re * re + im * im, all = square + inner.re[place];
  diagonal[0] = re, diagonal[1] = im;
  if (all < 1e-240) return; /* nothing left of a column that began near 1: tau stays 0 */
  double norm = sqrt(all), modulus = cplx ? sqrt(square) : fabs(re);
  if (square < 1e-290) re = 1, im = 0, modulus = 0;
  else re /= modulus, im /= modulus;
  diagonal[0] = -re * norm, diagonal[1] = -im * norm;
  num head = {splat(re * (norm + modulus)), splat(im * (norm + modulus))};
  group->tau[g] = splat(1 / (norm * (norm + modulus)));

  inner = plus_inner(cplx, inner, head, row);
  for (int h = 0; h < g; h++)
    group->gram[g][h] =
        (num){splat(inner.re[group->place + h]), splat(cplx ? inner.im[group->place + h] : 0)};
  num w = scaled(inner, only((bits)(places > place), group->tau[g]));
  store(cplx, a, j, minus_product(cplx, row, head, w));
  double *first = cell(cplx, s, j, j);
  first[0] = head.re[0];
  if (cplx) first[W] = head.im[0];
  if (place == W - 1) return;
  const double *v = (const double *)a + place;
  for (idx i = from; i < to; i++)
    store(cplx, a, i, minus_product(cplx, load(cplx, a, i), spread(cplx, v + i * (1 + cplx) * W, W), w));
}

INLINE void factor_wide_as(const int cplx, const Strips *s) {
  const int G = group_size(cplx, 1);
  for (idx start = 0; start < s->r; start += W) {
    const int columns = (int)smaller(W, s->r - start);
    vec *a = s->a + start / W * s->ld;
    Group groups[W / 2];
    double diagonal[W][2];
    int count = 0;
    for (int place = 0; place < columns; place++) {
      if (place % G == 0) {
        Group *group = groups + count++;
        group->v = a, group->place = place, group->head = start + place;
        group->body = larger(group->head + G, s->top), group->ends = s->ends + group->head;
        UNROLL for (int g = 0; g < G; g++) {
          group->tau[g] = splat(0);
          UNROLL for (int h = 0; h < g; h++) group->gram[g][h] = zero();
        }
      }
      reflector_wide(cplx, s, start + place, groups + count - 1, diagonal[place]);
    }
    reflect(cplx, 1, groups, count, a + s->ld, s->ld, s->strips - start / W - 1);
    for (int place = 0; place < columns; place++) {
      double *first = cell(cplx, s, start + place, start + place);
      first[0] = diagonal[place][0];
      if (cplx) first[W] = diagonal[place][1];
    }
  }
}

/* Householder QR of the first r columns, applied to all. No column may be much larger than 1. */
OUTLINE void factor_wide(int cplx, const Strips *s) {
  if (cplx) factor_wide_as(1, s);
  else factor_wide_as(0, s);
}

/* Solve R x = b for the right-hand sides, and then for the probe if `sides` is one more. Each x takes whole
 * strips of the scratch space. Returns whether all pivots are above the tolerance. */
INLINE int substitute_wide(const int cplx, const Job *job, const Strips *s, idx sides) {
  const idx r = job->r, used = round_up(r, W) / W, parts = 1 + cplx;
  int sound = 1;
  /* Unknowns not yet found are zero, which hides the reflectors that share a strip with a row of R. */
  memset(s->scratch, 0, sides * used * parts * sizeof(vec));
  for (idx j = r - 1; j >= 0; j--) {
    const double *pivot = cell(cplx, s, j, j);
    double re = pivot[0], im = cplx ? pivot[W] : 0, square = re * re + im * im;
    sound &= square > job->tolerance * job->tolerance;
    re /= square, im /= -square;
    for (idx i = 0; i < sides; i++) {
      vec *x = s->scratch + i * used * parts;
      Inner sum = {zero(), zero()};
      for (idx strip = used - 1; strip >= j / W; strip--) {
        num known = load(cplx, s->a + strip * s->ld, j);
        sum = extend(cplx, sum, (num){known.re, -known.im}, load(cplx, x, strip));
      }
      num known = finish(cplx, sum);
      double rest_re = (i < job->nb ? cell(cplx, s, j, r + i)[0] : job->probe[j]) - total(known.re);
      double rest_im = cplx ? (i < job->nb ? cell(cplx, s, j, r + i)[W] : 0) - total(known.im) : 0;
      double *found = (double *)(x + j / W * parts) + j % W;
      found[0] = cplx ? rest_re * re - rest_im * im : rest_re * re;
      if (cplx) found[W] = rest_re * im + rest_im * re;
    }
  }
  return sound;
}

/* |S x| for the sketch of a deflated pencil. */
INLINE double lost_wide(const int cplx, const Job *job, const Strips *s, const vec *x) {
  double square = 0;
  for (idx i = job->rows - TILE; i < job->rows; i++) {
    num sum = zero();
    for (idx strip = 0; strip * W < job->r; strip++)
      sum = plus_product(cplx, cplx, sum, load(cplx, s->a + strip * s->ld, i), load(cplx, x, strip));
    square += total(sum.re) * total(sum.re) + (cplx ? total(sum.im) * total(sum.im) : 0);
  }
  return sqrt(square);
}

/* Solve the scaled problem in `s` as lane `lane` of the job. */
INLINE void finish_wide(const int cplx, const Job *job, const Strips *s, idx lane) {
  const idx r = job->r, nb = job->nb, used = round_up(r, W) / W, parts = 1 + cplx;
  const double *scales = (const double *)s->scales;
  factor_wide(cplx, s);
  int sound = substitute_wide(cplx, job, s, nb + !!job->probe);
  for (idx i = 0; i < nb; i++) {
    const vec *x = s->scratch + i * used * parts;
    double *out = (double *)entry(&job->coefficients, lane, 0, i);
    for (idx j = 0; j < r; j++, out += nb * parts) {
      const double *found = (const double *)(x + j / W * parts) + j % W, scale = scales[r + i] / scales[j];
      UNROLL for (int part = 0; part <= cplx; part++)
        out[part] = found[part * W] * scale;
    }
    vec squares = splat(0);
    for (idx strip = 0; strip < used; strip++) squares = plus_square(cplx, squares, load(cplx, x, strip));
    sound &= total(squares) * (job->tolerance * job->tolerance) < 1;
    if (job->probe) {
      vec residuals = column_norm(cplx, s->a + (r + i) / W * s->ld, r, s->ends[r - 1]);
      sound &= lost_wide(cplx, job, s, x) <= job->slack * residuals[(r + i) % W];
    }
  }
  if (job->probe) sound &= lost_wide(cplx, job, s, s->scratch + nb * used * parts) <= job->reach;
  job->failed[lane] = !sound;
}

INLINE void form_rows(const int cplx, const int cplx_units, const double *units, idx Q, const vec *weights,
                      vec *a, int add, idx from, idx to) {
  const idx piece = W * (1 + cplx_units);
  for (idx row = from; row < to; row += TILE) {
    num sums[TILE];
    UNROLL for (int i = 0; i < TILE; i++) sums[i] = add ? load(cplx, a, row + i) : zero();
    for (idx q = 0; q < Q; q++) {
      UNROLL for (int i = 0; i < TILE; i++) {
        const double *p = units + ((row + i) * Q + q) * piece;
        num unit = {unaligned(p), cplx_units ? unaligned(p + W) : splat(0)};
        sums[i] = plus_product(cplx, cplx_units, sums[i], unit, load(cplx, weights, q));
      }
    }
    UNROLL for (int i = 0; i < TILE; i++) store(cplx, a, row + i, sums[i]);
  }
}

/* Sum the terms of columns `from` to `to`, scaled to norm at most 1. A strip begun already is added to. */
INLINE void form_wide(const int cplx, const Job *job, const Terms *terms, idx lane, idx from, idx to,
                      const Strips *s) {
  const idx Q = terms->count, last = round_up(job->r, group_size(cplx, 1)) - 1;
  const double *units = terms->units, *sizes = terms->sizes;
  vec *weights = s->scratch;
  for (idx strip = from / W; strip * W < to; strip++, sizes += Q * W) {
    vec scale = splat(0);
    for (idx q = 0; q < Q; q++) {
      double z[2];
      read_scalar(&terms->factors, lane, q, z);
      num factor = {splat(z[0]), splat(z[1])};
      num weight = scaled(factor, unaligned(sizes + q * W));
      store(cplx, weights, q, weight);
      scale += size_of(cplx, weight);
    }
    const int shared = strip * W < from;
    s->scales[strip] = scale + (shared ? s->scales[strip] : splat(DBL_MIN));
    vec inverse = 1 / (scale + DBL_MIN), *a = s->a + strip * s->ld;
    for (idx q = 0; q < Q; q++) store(cplx, weights, q, scaled(load(cplx, weights, q), inverse));
    idx rows = s->ends[smaller(strip * W + W - 1, last)];
    for (int sketch = 0; sketch <= (job->probe && from == 0); sketch++) {
      const idx first = sketch ? job->rows - TILE : 0, end = sketch ? job->rows : rows;
      if (cplx && terms->cplx) form_rows(1, 1, units, Q, weights, a, shared, first, end);
      else form_rows(cplx, 0, units, Q, weights, a, shared, first, end);
    }
    units += job->rows * Q * W * (1 + terms->cplx);
  }
}

INLINE int solve_wide_as(const int cplx, const Job *job) {
  const idx r = job->r, nb = job->nb;
  Strips s;
  if (create_strips(cplx, &s, job->rows, r, r + nb,
                    2 * ((nb + 1) * (r / W + 1) + job->terms.count + job->rhs.count)))
    return -1;
  pad_ends(s.ends, job->ends, job->rows, r, group_size(cplx, 1));
  for (idx lane = 0; lane < job->m; lane++) {
    form_wide(cplx, job, &job->terms, lane, 0, r, &s);
    form_wide(cplx, job, &job->rhs, lane, r, r + nb, &s);
    finish_wide(cplx, job, &s, lane);
  }
  free(s.handle);
  return 0;
}

static int solve_wide(const Job *job) { return job->cplx ? solve_wide_as(1, job) : solve_wide_as(0, job); }

/* Copy a matrix, whose strides are those of the last two axes of `source`, to (row, column) of the strips. */
INLINE void copy_in(const int cplx, const Strips *s, idx row, idx column, const char *data, idx rows,
                    idx columns, const idx strides[2], int cplx_source) {
  const idx down = strides[0], across = strides[1];
  for (idx j = 0; j < columns;) {
    const char *p = data + j * across;
    if ((column + j) % W == 0 && j + W <= columns) {
      vec *a = s->a + (column + j) / W * s->ld;
      idx offsets[W];
      UNROLL for (int l = 0; l < W; l++) offsets[l] = l * across;
      if (!cplx_source && across == 8)
        for (idx i = 0; i < rows; i++) store(cplx, a, row + i, (num){unaligned(p + i * down), splat(0)});
      else
        for (idx i = 0; i < rows; i++) store(cplx, a, row + i, gather(cplx_source, p + i * down, offsets));
      j += W;
    } else {
      double *a = cell(cplx, s, row, column + j);
      for (idx i = 0; i < rows; i++, p += down, a += W * (1 + cplx)) {
        a[0] = read_double(p);
        if (cplx) a[W] = cplx_source ? read_double(p + 8) : 0;
      }
      j++;
    }
  }
}

/* The power of two just below the largest of an even count of entries, or `least` if that is more. */
INLINE vec binade(const vec *a, idx count, vec least) {
  bits most[2] = {(bits)least, (bits)least};
  for (idx i = 0; i < count; i += 2) {
    UNROLL for (int n = 0; n < 2; n++) {
      bits power = (bits)a[i + n] & 0x7ff0000000000000, more = (bits)((vec)power > (vec)most[n]);
      most[n] = (more & power) | (~more & most[n]);
    }
  }
  bits more = (bits)((vec)most[0] > (vec)most[1]);
  return (vec)((more & most[0]) | (~more & most[1]));
}

INLINE void rescale(vec *a, idx count, vec factor) {
  for (idx i = 0; i < count; i++) a[i] *= factor;
}

INLINE int solve_stacked_as(const int cplx, const Job *job) {
  const Array *A = &job->matrices, *B = &job->sides;
  const idx r = job->r, nb = job->nb, given = A->shape[1], parts = 1 + cplx, length = job->rows * parts;
  Strips s;
  if (create_strips(cplx, &s, job->rows, r, r + nb, 2 * nb * (r / W + 1))) return -1;
  pad_ends(s.ends, NULL, given, r, group_size(cplx, 1));
  for (idx lane = 0; lane < job->m; lane++) {
    memset(s.a + (s.strips - 1) * s.ld, 0, length * sizeof(vec));
    copy_in(cplx, &s, 0, 0, entry(A, lane, 0, 0), given, r, A->strides + 1, A->cplx);
    copy_in(cplx, &s, 0, r, entry(B, lane, 0, 0), given, nb, B->strides + 1, B->cplx);
    for (idx strip = 0; strip < s.strips; strip++) {
      vec *a = s.a + strip * s.ld, squares[TILE] = {splat(0), splat(0), splat(0), splat(0)};
      for (idx i = given * parts; i < length; i++) a[i] = splat(0);
      vec power = binade(a, length, splat(DBL_MIN)), inverse = 1 / power;
      for (idx i = 0; i < length; i += TILE) {
        UNROLL for (int n = 0; n < TILE; n++)
          squares[n] = plus(squares[n], a[i + n] * inverse, a[i + n] * inverse);
      }
      s.scales[strip] = plus(splat(DBL_MIN), power, root(squares[0] + squares[1] + squares[2] + squares[3]));
      rescale(a, length, 1 / s.scales[strip]);
    }
    finish_wide(cplx, job, &s, lane);
  }
  free(s.handle);
  return 0;
}

static int solve_stacked(const Job *job) {
  return job->cplx ? solve_stacked_as(1, job) : solve_stacked_as(0, job);
}

/* Replace the triangle by the R factor of itself on top of the block, a cache's worth of rows at a time. */
INLINE int fold_as(const int cplx, const Array *triangle, const Array *block) {
  const idx k = triangle->shape[0], rows = block->shape[0], top = round_up(k, TILE), parts = 1 + cplx;
  const idx step = smaller(round_up(rows, TILE), FOLD_ROWS / parts);
  const idx run = block->strides[0] > block->strides[1] ? 8 : step; /* so that memory is read in order */
  Strips s;
  if (create_strips(cplx, &s, top + step, k, k, 0)) return -1;
  s.top = top;
  memset(s.a, 0, s.strips * s.ld * sizeof(vec));
  for (idx i = 0; i < k; i++)
    copy_in(cplx, &s, i, i, entry(triangle, i, i, 0), 1, k - i, triangle->strides, cplx);
  for (idx strip = 0; strip < s.strips; strip++) {
    s.scales[strip] = binade(s.a + strip * s.ld, top * parts, splat(DBL_MIN));
    rescale(s.a + strip * s.ld, top * parts, 1 / s.scales[strip]);
  }
  for (idx start = 0; start < rows; start += step) {
    const idx count = smaller(step, rows - start), length = round_up(count, 2) * parts;
    for (idx i = 0; i < count; i += run)
      copy_in(cplx, &s, top + i, 0, entry(block, start + i, 0, 0), smaller(run, count - i), k, block->strides,
              block->cplx);
    for (idx strip = 0; strip < s.strips; strip++) {
      /* Dividing by a power of two near the largest entry so far is exact, and makes squares safe. */
      vec *a = s.a + strip * s.ld, *fresh = a + top * parts;
      for (idx i = count * parts; i < length; i++) fresh[i] = splat(0);
      vec power = binade(fresh, length, s.scales[strip]), inverse = 1 / power;
      rescale(a, smaller(top, strip * W + W) * parts, s.scales[strip] * inverse);
      rescale(fresh, length, inverse);
      s.scales[strip] = power;
    }
    pad_ends(s.ends, NULL, top + count, k, TILE);
    factor_wide(cplx, &s);
  }
  for (idx i = 0; i < k; i++)
    for (idx j = i; j < k; j++)
      for (idx part = 0; part < parts; part++)
        ((double *)entry(triangle, i, j, 0))[part] = cell(cplx, &s, i, j)[part * W] * ((double *)s.scales)[j];
  free(s.handle);
  return 0;
}

static int fold(const Array *triangle, const Array *block) {
  return triangle->cplx ? fold_as(1, triangle, block) : fold_as(0, triangle, block);
}
