/* Solves and residual norms of a pencil with one parameter in each place of a vector. Included once for each
 * variant. Units are laid out [row / TILE][column][term][re, im][row % TILE], and sizes [column][term]. */

/* Byte offsets along the first axis for lanes `start` on. Lanes past the end repeat the last. */
INLINE void lane_offsets(idx *offsets, const Array *a, idx start) {
  UNROLL for (int l = 0; l < W; l++) offsets[l] = smaller(start + l, a->shape[0] - 1) * a->strides[0];
}

/* Weights [column][term] that sum the units to columns of norm at most 1, and the scales divided out. */
INLINE void weigh_lanes(const int cplx, const Terms *terms, idx columns, idx start, vec *factors,
                        vec *weights, vec *scales) {
  const idx Q = terms->count;
  idx offsets[W];
  lane_offsets(offsets, &terms->factors, start);
  for (idx q = 0; q < Q; q++)
    store(cplx, factors, q, gather(terms->factors.cplx, entry(&terms->factors, 0, q, 0), offsets));
  for (idx j = 0; j < columns; j++) {
    const double *sizes = terms->sizes + j * Q;
    vec scale = splat(DBL_MIN);
    for (idx q = 0; q < Q; q++) scale = plus(scale, size_of(cplx, load(cplx, factors, q)), splat(sizes[q]));
    vec inverse = 1 / scale;
    for (idx q = 0; q < Q; q++)
      store(cplx, weights, j * Q + q, scaled(scaled(load(cplx, factors, q), splat(sizes[q])), inverse));
    scales[j] = scale;
  }
}

/* Add to TILE rows `count` consecutive pieces of units, each times its weight. */
INLINE void add_pieces(const int cplx, const int cplx_units, num *sums, const double *units,
                       const vec *weights, idx count) {
  for (idx n = 0; n < count; n++, units += TILE * (1 + cplx_units)) {
    num weight = load(cplx, weights, n);
    UNROLL for (int i = 0; i < TILE; i++)
      sums[i] = plus_product(cplx, cplx_units, sums[i], spread(cplx_units, units + i, TILE), weight);
  }
}

INLINE void form_tiles(const int cplx, const int cplx_units, const Terms *terms, const vec *weights, idx row,
                       idx from, idx columns, vec *a, idx ld) {
  const idx Q = terms->count, piece = Q * TILE * (1 + cplx_units);
  const double *units = terms->units + row / TILE * columns * piece;
  for (idx j = from; j < columns; j++) {
    num sums[TILE] = {zero(), zero(), zero(), zero()};
    add_pieces(cplx, cplx_units, sums, units + j * piece, weights + j * Q * (1 + cplx), Q);
    UNROLL for (int i = 0; i < TILE; i++) store(cplx, a + j * ld, row + i, sums[i]);
  }
}

/* Sum the terms in rows `row` to `row` + TILE of the columns `from` on. */
INLINE void form_lanes(const int cplx, const Terms *terms, const vec *weights, idx row, idx from, idx columns,
                       vec *a, idx ld) {
  if (cplx && terms->cplx) form_tiles(1, 1, terms, weights, row, from, columns, a, ld);
  else form_tiles(cplx, 0, terms, weights, row, from, columns, a, ld);
}

/* The reflector for a column with first entry *head and `below` the sum of the other squares. Leaves the
 * first entry of v in *head and 1 / R[j, j] in *inverse, and returns tau. */
INLINE vec reflector_lanes(const int cplx, num *head, vec below, num *inverse, bits *sound,
                           double tolerance) {
  num x = {head->re + 1e-100, head->im}; /* gives zero a phase, and is far below rounding */
  vec square = plus_square(cplx, splat(0), x);
  vec modulus = cplx ? root(square) : magnitude(x.re), norm = root(square + below);
  vec sum = norm + modulus, tau = 1 / (norm * sum);
  num phase = scaled(x, 1 / modulus);
  *head = scaled(phase, sum);
  *inverse = scaled((num){-phase.re, phase.im}, tau * sum);
  *sound &= (bits)(norm > tolerance);
  return tau;
}

/* Turn columns j and j + 1 (x and y) into a group. If `lone`, y is a right-hand side, and is only updated. */
INLINE void factor_pair(const int cplx, Group *group, vec *x, vec *y, int lone, vec *inverses, bits *sound,
                        double tolerance) {
  const idx j = group->head, end = group->ends[0];
  num squares = zero(), head = load(cplx, x, j), inverse;
  Inner inner = {zero(), zero()};
  for (idx i = j + 1; i < end; i++) {
    num v = held(cplx, load(cplx, x, i));
    squares = (num){plus(squares.re, v.re, v.re), plus(squares.im, v.im, v.im)};
    inner = extend(cplx, inner, v, held(cplx, load(cplx, y, i)));
  }
  group->tau[0] =
      reflector_lanes(cplx, &head, cplx ? squares.re + squares.im : squares.re, &inverse, sound, tolerance);
  store(cplx, x, j, head);
  store(cplx, inverses, j, inverse);
  num w = scaled(plus_inner(cplx, finish(cplx, inner), head, load(cplx, y, j)), group->tau[0]);
  store(cplx, y, j, minus_product(cplx, load(cplx, y, j), head, w));
  head = minus_product(cplx, load(cplx, y, j + 1), load(cplx, x, j + 1), w);

  squares = zero();
  inner = (Inner){zero(), zero()};
  for (idx i = end; i < group->ends[1]; i++) squares.re = plus_square(cplx, squares.re, load(cplx, y, i));
  for (idx i = j + 2; i < end; i++) {
    num u = held(cplx, load(cplx, x, i)), v = minus_product(cplx, load(cplx, y, i), u, w);
    store(cplx, y, i, v);
    squares = (num){plus(squares.re, v.re, v.re), plus(squares.im, v.im, v.im)};
    inner = extend(cplx, inner, v, u);
  }
  group->tau[1] = splat(0);
  if (!lone) {
    group->tau[1] =
        reflector_lanes(cplx, &head, cplx ? squares.re + squares.im : squares.re, &inverse, sound, tolerance);
    store(cplx, inverses, j + 1, inverse);
  }
  store(cplx, y, j + 1, head);
  group->gram[1][0] = plus_inner(cplx, finish(cplx, inner), head, load(cplx, x, j + 1));
}

OUTLINE void reflect_lanes_real(const Group *group, vec *a, idx ld, idx columns) {
  reflect(0, 0, group, 1, a, ld, columns);
}

OUTLINE void reflect_lanes_complex(const Group *group, vec *a, idx ld, idx columns) {
  reflect(1, 0, group, 1, a, ld, columns);
}

/* Overwrite b by the solution of R x = b, and return its squared norm. */
INLINE vec substitute_lanes(const int cplx, const vec *a, idx ld, const vec *inverses, idx r, vec *b) {
  vec square = splat(0);
  for (idx j = r - 1; j >= 0; j -= 2) { /* two columns a pass */
    const vec *right = a + j * ld;
    num y = plus_product(cplx, cplx, zero(), load(cplx, inverses, j), load(cplx, b, j));
    store(cplx, b, j, y);
    square = plus_square(cplx, square, y);
    if (j == 0) break;
    num x = minus_product(cplx, load(cplx, b, j - 1), load(cplx, right, j - 1), y);
    x = plus_product(cplx, cplx, zero(), load(cplx, inverses, j - 1), x);
    store(cplx, b, j - 1, x);
    square = plus_square(cplx, square, x);
    for (idx i = j - 2; i >= 0; i--) {
      num rest = minus_product(cplx, load(cplx, b, i), held(cplx, load(cplx, right, i)), y);
      store(cplx, b, i, minus_product(cplx, rest, held(cplx, load(cplx, right - ld, i)), x));
    }
  }
  return square;
}

/* The norm of rows `from` to `to` of a column. */
INLINE vec column_norm(const int cplx, const vec *b, idx from, idx to) {
  vec square = splat(0);
  for (idx i = from; i < to; i++) square = plus_square(cplx, square, load(cplx, b, i));
  return root(square);
}

/* |S x| for the sketch of a deflated pencil. */
INLINE vec lost_lanes(const int cplx, const Job *job, const vec *a, idx ld, const vec *x) {
  const idx first = job->rows - TILE;
  num sums[TILE] = {zero(), zero(), zero(), zero()};
  for (idx j = 0; j < job->r; j++) {
    UNROLL for (int i = 0; i < TILE; i++)
      sums[i] = plus_product(cplx, cplx, sums[i], load(cplx, a + j * ld, first + i), load(cplx, x, j));
  }
  vec square = splat(0);
  UNROLL for (int i = 0; i < TILE; i++) square = plus_square(cplx, square, sums[i]);
  return root(square);
}

INLINE int solve_lanes_as(const int cplx, const Job *job) {
  const idx r = job->r, nb = job->nb, Q = job->terms.count, P = job->rhs.count, parts = 1 + cplx;
  const idx ld = leading_dimension(cplx, job->rows);
  const idx vectors = (ld + 1) * (r + nb) + parts * (r * Q + nb * P + r + Q + P);
  void *handle;
  vec *a = allocate(vectors * sizeof(vec) + (r + 1) * sizeof(idx), &handle);
  if (!a) return -1;
  vec *b = a + r * ld, *left = b + nb * ld, *right = left + parts * r * Q, *inverses = right + parts * nb * P;
  vec *factors = inverses + parts * r, *scales = factors + parts * (Q + P);
  idx *ends = (idx *)(a + vectors);
  pad_ends(ends, job->ends, job->rows, r, 2);

  for (idx start = 0; start < job->m; start += W) {
    weigh_lanes(cplx, &job->terms, r, start, factors, left, scales);
    weigh_lanes(cplx, &job->rhs, nb, start, factors, right, scales + r);
    bits sound = ~(bits){0};
    Group group;
    for (idx j = 0, formed = 0, from = 0; j < r; j += 2) {
      /* Rows are formed just before the first reflector reaches them, so that they are still in cache. */
      for (; formed < ends[j + 1]; formed += TILE) {
        while (ends[from] <= formed) from++;
        form_lanes(cplx, &job->terms, left, formed, from, r, a, ld);
        form_lanes(cplx, &job->rhs, right, formed, 0, nb, b, ld);
      }
      vec *x = a + j * ld;
      group.v = x, group.head = j, group.body = j + 2, group.ends = ends + j;
      factor_pair(cplx, &group, x, x + ld, j + 1 == r, inverses, &sound, job->tolerance);
      (cplx ? reflect_lanes_complex : reflect_lanes_real)(&group, x + 2 * ld, ld, r + nb - j - 2);
    }
    if (job->probe) form_lanes(cplx, &job->terms, left, job->rows - TILE, 0, r, a, ld);
    const idx lanes = smaller(W, job->m - start);
    for (idx i = 0; i < nb; i++) {
      vec square = substitute_lanes(cplx, a, ld, inverses, r, b + i * ld);
      sound &= (bits)(square * (job->tolerance * job->tolerance) < 1.0);
      if (job->probe) {
        vec residual = column_norm(cplx, b + i * ld, r, ends[r - 1]);
        sound &= (bits)(lost_lanes(cplx, job, a, ld, b + i * ld) <= job->slack * residual);
      }
      double *out = (double *)entry(&job->coefficients, start, 0, i);
      for (idx j = 0; j < r; j++, out += nb * parts) {
        num x = scaled(load(cplx, b + i * ld, j), scales[r + i] / scales[j]);
        UNROLL for (int l = 0; l < W; l++) {
          if (l >= lanes) break;
          out[l * r * nb * parts] = x.re[l];
          if (cplx) out[l * r * nb * parts + 1] = x.im[l];
        }
      }
    }
    if (job->probe) {
      for (idx j = 0; j < r; j++) store(cplx, b, j, (num){splat(job->probe[j]), splat(0)});
      substitute_lanes(cplx, a, ld, inverses, r, b);
      sound &= (bits)(lost_lanes(cplx, job, a, ld, b) <= job->reach);
    }
    for (idx l = 0; l < lanes; l++) job->failed[start + l] = !sound[l];
  }
  free(handle);
  return 0;
}

static int solve_lanes(const Job *job) { return job->cplx ? solve_lanes_as(1, job) : solve_lanes_as(0, job); }

/* Here a lane is one right-hand side of one parameter. */
INLINE int norms_as(const int cplx, const Job *job) {
  const Terms *terms = &job->terms, *rhs = &job->rhs;
  const Array *c = &job->coefficients;
  const idx r = job->r, nb = job->nb, Q = terms->count, P = rhs->count, parts = 1 + cplx, count = job->m * nb;
  const idx piece = TILE * (1 + terms->cplx), rhs_piece = TILE * (1 + rhs->cplx);
  void *handle;
  vec *left = allocate(parts * (r * Q + P + Q) * sizeof(vec), &handle);
  if (!left) return -1;
  vec *right = left + parts * r * Q, *factors = right + parts * P;

  for (idx start = 0, point = 0, side = 0; start < count; start += W) {
    idx at_theta[W], at_phi[W], at_c[W], at_sizes[W], at_units[W];
    for (int l = 0; l < W; l++) {
      at_theta[l] = point * terms->factors.strides[0];
      at_phi[l] = point * rhs->factors.strides[0];
      at_c[l] = point * c->strides[0] + side * c->strides[2];
      at_sizes[l] = side * P * 8;
      at_units[l] = at_sizes[l] * rhs_piece;
      if (start + l + 1 < count && ++side == nb) side = 0, point++;
    }
    vec rhs_scale = splat(DBL_MIN);
    for (idx p = 0; p < P; p++) {
      num phi = gather(rhs->factors.cplx, entry(&rhs->factors, 0, p, 0), at_phi);
      num weight = scaled(phi, -gather(0, (const char *)(rhs->sizes + p), at_sizes).re);
      store(cplx, right, p, weight);
      rhs_scale += size_of(cplx, weight);
    }
    for (idx q = 0; q < Q; q++)
      store(cplx, factors, q, gather(terms->factors.cplx, entry(&terms->factors, 0, q, 0), at_theta));
    vec scale = rhs_scale;
    for (idx j = 0; j < r; j++) {
      num x = gather(c->cplx, entry(c, 0, j, 0), at_c);
      for (idx q = 0; q < Q; q++) {
        num weight = scaled(load(cplx, factors, q), splat(terms->sizes[j * Q + q]));
        weight = plus_product(cplx, cplx, zero(), weight, x);
        store(cplx, left, j * Q + q, weight);
        scale += size_of(cplx, weight);
      }
    }

    vec inverse = 1 / scale, rhs_inverse = 1 / rhs_scale, square = splat(0), rhs_square = splat(0);
    for (idx tile = 0, from = 0; tile < job->rows / TILE; tile++) {
      num sums[TILE] = {zero(), zero(), zero(), zero()};
      const double *units = rhs->units + tile * nb * P * rhs_piece;
      for (idx p = 0; p < P; p++, units += rhs_piece) {
        UNROLL for (int i = 0; i < TILE; i++) {
          num unit = zero();
          unit.re = nb == 1 ? splat(units[i]) : gather(0, (const char *)(units + i), at_units).re;
          if (cplx && rhs->cplx)
            unit.im =
                nb == 1 ? splat(units[TILE + i]) : gather(0, (const char *)(units + TILE + i), at_units).re;
          sums[i] = plus_product(cplx, cplx, sums[i], unit, load(cplx, right, p));
        }
      }
      UNROLL for (int i = 0; i < TILE; i++)
        rhs_square = plus_square(cplx, rhs_square, scaled(sums[i], rhs_inverse));
      while (from < r && job->ends[from] <= tile * TILE) from++;
      units = terms->units + (tile * r + from) * Q * piece;
      if (cplx && terms->cplx) add_pieces(1, 1, sums, units, left + from * Q * parts, (r - from) * Q);
      else add_pieces(cplx, 0, sums, units, left + from * Q * parts, (r - from) * Q);
      UNROLL for (int i = 0; i < TILE; i++) square = plus_square(cplx, square, scaled(sums[i], inverse));
    }
    vec residuals = root(square) * scale, sizes = root(rhs_square) * rhs_scale;
    for (idx l = 0; l < smaller(W, count - start); l++)
      job->residuals[start + l] = residuals[l], job->sizes[start + l] = sizes[l];
  }
  free(handle);
  return 0;
}

static int norms(const Job *job) { return job->cplx ? norms_as(1, job) : norms_as(0, job); }
