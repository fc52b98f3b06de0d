/* Real and complex arithmetic on vectors of W doubles. Included once for each variant. */

typedef double vec __attribute__((vector_size(8 * W)));
typedef int64_t bits __attribute__((vector_size(8 * W)));
typedef struct {
  vec re, im; /* im is ignored unless `cplx` */
} num;

#ifdef INTRINSIC
INLINE vec splat(double x) { return INTRINSIC(set1)(x); }
INLINE vec plus(vec sum, vec a, vec b) { return INTRINSIC(fmadd)(a, b, sum); }
INLINE vec minus(vec sum, vec a, vec b) { return INTRINSIC(fnmadd)(a, b, sum); }
INLINE vec root(vec x) { return INTRINSIC(sqrt)(x); }
#else
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec plus(vec sum, vec a, vec b) { return sum + a * b; }
INLINE vec minus(vec sum, vec a, vec b) { return sum - a * b; }
INLINE vec root(vec x) {
  UNROLL for (int l = 0; l < W; l++) x[l] = sqrt(x[l]);
  return x;
}
#endif

INLINE vec magnitude(vec x) { return (vec)((bits)x & INT64_MAX); }
INLINE vec only(bits where, vec x) { return (vec)(where & (bits)x); }

INLINE double total(vec x) {
  double sum = x[0];
  UNROLL for (int l = 1; l < W; l++) sum += x[l];
  return sum;
}

INLINE vec unaligned(const void *p) {
  typedef double loose __attribute__((vector_size(8 * W), aligned(1), may_alias));
  return *(const loose *)p;
}

INLINE num zero(void) { return (num){splat(0), splat(0)}; }

INLINE num load(const int cplx, const vec *column, idx i) {
  return cplx ? (num){column[2 * i], column[2 * i + 1]} : (num){column[i], splat(0)};
}

INLINE void store(const int cplx, vec *column, idx i, num x) {
  column[i * (1 + cplx)] = x.re;
  if (cplx) column[2 * i + 1] = x.im;
}

/* Load once: compilers would rather read a value from memory at each use, and loads are the scarcer. */
INLINE num held(const int cplx, num x) {
  IN_REGISTER(x.re);
  if (cplx) IN_REGISTER(x.im);
  return x;
}

/* The number with real part p[0] and imaginary part p[gap], in every place. */
INLINE num spread(const int cplx, const double *p, idx gap) {
  return (num){splat(p[0]), splat(cplx ? p[gap] : 0)};
}

/* The numbers at base + offsets[l], in bytes. */
INLINE num gather(int cplx, const char *base, const idx *offsets) {
  num x = zero();
  UNROLL for (int l = 0; l < W; l++) x.re[l] = read_double(base + offsets[l]);
  if (cplx) {
    UNROLL for (int l = 0; l < W; l++) x.im[l] = read_double(base + offsets[l] + 8);
  }
  return x;
}

INLINE num scaled(num x, vec factor) { return (num){x.re * factor, x.im * factor}; }

/* |re| + |im|: within a factor of 1.5 of the modulus, with no square to overflow. */
INLINE vec size_of(const int cplx, num x) {
  return cplx ? magnitude(x.re) + magnitude(x.im) : magnitude(x.re);
}

/* sum + |x|^2 */
INLINE vec plus_square(const int cplx, vec sum, num x) {
  sum = plus(sum, x.re, x.re);
  return cplx ? plus(sum, x.im, x.im) : sum;
}

/* sum + a b, where a may be real though b is complex */
INLINE num plus_product(const int cplx, const int cplx_a, num sum, num a, num b) {
  sum.re = plus(sum.re, a.re, b.re);
  if (cplx) sum.im = plus(sum.im, a.re, b.im);
  if (cplx_a) sum = (num){minus(sum.re, a.im, b.im), plus(sum.im, a.im, b.re)};
  return sum;
}

/* sum - a b */
INLINE num minus_product(const int cplx, num sum, num a, num b) {
  sum.re = minus(sum.re, a.re, b.re);
  if (cplx) sum = (num){plus(sum.re, a.im, b.im), minus(minus(sum.im, a.re, b.im), a.im, b.re)};
  return sum;
}

/* sum + conj(a) b */
INLINE num plus_inner(const int cplx, num sum, num a, num b) {
  sum.re = plus(sum.re, a.re, b.re);
  if (cplx) sum = (num){plus(sum.re, a.im, b.im), minus(plus(sum.im, a.re, b.im), a.im, b.re)};
  return sum;
}

/* An inner product as two sums that do not wait for each other, for loops that have no other work. */
typedef struct {
  num of_re, of_im;
} Inner;

INLINE Inner extend(const int cplx, Inner sum, num a, num b) {
  sum.of_re = plus_product(cplx, 0, sum.of_re, a, b);
  if (cplx) sum.of_im = (num){plus(sum.of_im.re, a.im, b.im), minus(sum.of_im.im, a.im, b.re)};
  return sum;
}

INLINE num finish(const int cplx, Inner sum) {
  return cplx ? (num){sum.of_re.re + sum.of_im.re, sum.of_re.im + sum.of_im.im} : sum.of_re;
}
