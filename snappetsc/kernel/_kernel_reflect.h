/* The inner loop of every factorisation: a group of Householder reflectors applied to a few columns, in two
 * passes that keep all sums in registers. Included once for each variant.
 *
 * Reflector g of a group is I - tau[g] v v^H with tau real. Its v lies where its column was, from the
 * diagonal down, not normalised.
 */

typedef struct {
  const vec *v;         /* the column of the first reflector, */
  int place;            /* and, if wide, its place in the vector */
  idx head, body;       /* reflector g has rows head + g to head + G, and then body to ends[g] */
  const idx *ends;
  vec tau[TILE];
  num gram[TILE][TILE]; /* v_g^H v_h for h < g */
} Group;

/* G: reflectors in a group. With the columns taken at a time it fills eight registers with sums. */
INLINE int group_size(const int cplx, const int wide) { return wide && !cplx && W >= 4 ? 4 : 2; }

/* Row i of reflectors `from` to `to` - 1 and C columns: add to the inner products w, or subtract v w. */
INLINE void reflect_row(const int cplx, const int wide, const int C, const int update, const int from,
                        const int to, const double *v, vec *a, idx ld, idx i, num w[TILE][4]) {
  num x[4];
  UNROLL for (int c = 0; c < C; c++) x[c] = held(cplx, load(cplx, a + c * ld, i));
  UNROLL for (int g = from; g < to; g++) {
    num y = wide ? spread(cplx, v + i * (1 + cplx) * W + g, W) : load(cplx, (const vec *)v + g * ld, i);
    y = held(cplx, y);
    UNROLL for (int c = 0; c < C; c++) {
      if (update) x[c] = minus_product(cplx, x[c], y, w[g][c]);
      else w[g][c] = plus_inner(cplx, w[g][c], y, x[c]);
    }
  }
  if (update) {
    UNROLL for (int c = 0; c < C; c++) store(cplx, a + c * ld, i, x[c]);
  }
}

INLINE void reflect_rows(const int cplx, const int wide, const int C, const int update, const Group *group,
                         vec *a, idx ld, num w[TILE][4]) {
  const int G = group_size(cplx, wide);
  const double *v = (const double *)group->v + (wide ? group->place : 0);
  idx head = group->head, i = group->body;
  UNROLL for (int g = 0; g < G; g++) reflect_row(cplx, wide, C, update, 0, g + 1, v, a, ld, head + g, w);
  UNROLL for (int g = 0; g < G; g++)
    for (idx end = group->ends[g]; i < end; i++) reflect_row(cplx, wide, C, update, g, G, v, a, ld, i, w);
}

INLINE void reflect_columns(const int cplx, const int wide, const int C, const Group *group, vec *a, idx ld) {
  const int G = group_size(cplx, wide);
  num w[TILE][4];
  UNROLL for (int g = 0; g < G; g++) UNROLL for (int c = 0; c < C; c++) w[g][c] = zero();
  reflect_rows(cplx, wide, C, 0, group, a, ld, w);
  __asm__("" ::: "memory"); /* or the head rows stay in registers through the loop above, and crowd it */
  UNROLL for (int g = 0; g < G; g++) UNROLL for (int c = 0; c < C; c++) {
    UNROLL for (int h = 0; h < g; h++) w[g][c] = minus_product(cplx, w[g][c], group->gram[g][h], w[h][c]);
    w[g][c] = scaled(w[g][c], group->tau[g]);
  }
  reflect_rows(cplx, wide, C, 1, group, a, ld, w);
}

/* Apply `count` groups in turn to the columns a, a + ld, ..., a few at a time while they are in cache. */
INLINE void reflect(const int cplx, const int wide, const Group *groups, int count, vec *a, idx ld,
                    idx columns) {
  const int most = 8 / (1 + cplx) / group_size(cplx, wide);
  UNROLL for (int C = most; C > 0; C /= 2)
    for (; columns >= C; columns -= C, a += C * ld)
      for (int g = 0; g < count; g++) reflect_columns(cplx, wide, C, groups + g, a, ld);
}

/* Vectors from one column to the next: 25 or 39 cache lines past a multiple of 64, the golden section of a
 * page, which spreads the same rows of neighbouring columns evenly over the sets of the cache. */
INLINE idx leading_dimension(const int cplx, idx rows) {
  const idx line = 8 / W;
  idx lines = round_up(rows * (1 + cplx), line) / line;
  while (lines > 25 && lines % 64 != 25 && lines % 64 != 39) lines++;
  return lines * line;
}
