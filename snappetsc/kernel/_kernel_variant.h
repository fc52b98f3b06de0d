/* One variant of the kernel. The includer defines VARIANT (its name) and W (doubles in a vector), and may
 * define INTRINSIC(op) to spell the instruction set's own fused multiply-add and square root.
 *
 * A matrix is an array of columns of `num`, each a vector of real parts followed, if `cplx`, by one of
 * imaginary parts. The W entries of a vector are used in two ways:
 *
 *   lanes  the same entry of W problems: nothing is wasted however small they are;
 *   wide   W neighbouring columns of one problem: W times less cache, and no batch is needed.
 *
 * Arguments declared `const int` are constants where the function is inlined, so their branches vanish.
 */

#ifndef NAMED
#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)
#define NAMED(name) JOIN(name, VARIANT)
/* Every variant gets its own copy of these names. */
#define vec NAMED(vec)
#define bits NAMED(bits)
#define num NAMED(num)
#define splat NAMED(splat)
#define plus NAMED(plus)
#define minus NAMED(minus)
#define root NAMED(root)
#define magnitude NAMED(magnitude)
#define only NAMED(only)
#define total NAMED(total)
#define unaligned NAMED(unaligned)
#define zero NAMED(zero)
#define load NAMED(load)
#define store NAMED(store)
#define held NAMED(held)
#define spread NAMED(spread)
#define gather NAMED(gather)
#define scaled NAMED(scaled)
#define size_of NAMED(size_of)
#define plus_square NAMED(plus_square)
#define plus_product NAMED(plus_product)
#define minus_product NAMED(minus_product)
#define plus_inner NAMED(plus_inner)
#define Inner NAMED(Inner)
#define extend NAMED(extend)
#define finish NAMED(finish)
#define Group NAMED(Group)
#define group_size NAMED(group_size)
#define reflect_row NAMED(reflect_row)
#define reflect_rows NAMED(reflect_rows)
#define reflect_columns NAMED(reflect_columns)
#define reflect NAMED(reflect)
#define leading_dimension NAMED(leading_dimension)
#define lane_offsets NAMED(lane_offsets)
#define weigh_lanes NAMED(weigh_lanes)
#define add_pieces NAMED(add_pieces)
#define form_tiles NAMED(form_tiles)
#define form_lanes NAMED(form_lanes)
#define reflector_lanes NAMED(reflector_lanes)
#define factor_pair NAMED(factor_pair)
#define reflect_lanes_real NAMED(reflect_lanes_real)
#define reflect_lanes_complex NAMED(reflect_lanes_complex)
#define substitute_lanes NAMED(substitute_lanes)
#define column_norm NAMED(column_norm)
#define lost_lanes NAMED(lost_lanes)
#define solve_lanes_as NAMED(solve_lanes_as)
#define solve_lanes NAMED(solve_lanes)
#define norms_as NAMED(norms_as)
#define norms NAMED(norms)
#define Strips NAMED(Strips)
#define create_strips NAMED(create_strips)
#define cell NAMED(cell)
#define strip_inner NAMED(strip_inner)
#define reflector_wide NAMED(reflector_wide)
#define factor_wide_as NAMED(factor_wide_as)
#define factor_wide NAMED(factor_wide)
#define substitute_wide NAMED(substitute_wide)
#define lost_wide NAMED(lost_wide)
#define finish_wide NAMED(finish_wide)
#define form_rows NAMED(form_rows)
#define form_wide NAMED(form_wide)
#define solve_wide_as NAMED(solve_wide_as)
#define solve_wide NAMED(solve_wide)
#define copy_in NAMED(copy_in)
#define binade NAMED(binade)
#define rescale NAMED(rescale)
#define solve_stacked_as NAMED(solve_stacked_as)
#define solve_stacked NAMED(solve_stacked)
#define fold_as NAMED(fold_as)
#define fold NAMED(fold)
#define add_column NAMED(add_column)
#define norm_of NAMED(norm_of)
#define measure_point NAMED(measure_point)
#define column_of NAMED(column_of)
#define streamed NAMED(streamed)
#define inner_tile NAMED(inner_tile)
#define thin_inner NAMED(thin_inner)
#define times_tile NAMED(times_tile)
#define thin_times NAMED(thin_times)
#define spin NAMED(spin)
#endif

#include "_kernel_vector.h"

#include "_kernel_reflect.h"

#include "_kernel_lanes.h"
#include "_kernel_point.h"
#include "_kernel_thin.h"
#include "_kernel_wide.h"

/* Twelve independent chains of multiply-adds, 24 W flops a turn: the peak that benchmarks compare with. */
static double spin(idx turns) {
  vec x[12], sum = splat(0), factor = splat(1.0 / (double)(turns + 2));
  UNROLL for (int i = 0; i < 12; i++) x[i] = splat(i);
  for (idx turn = 0; turn < turns; turn++) {
    _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) x[i] = plus(factor, x[i], factor);
  }
  UNROLL for (int i = 0; i < 12; i++) sum += x[i];
  return total(sum);
}

static const Variant NAMED(variant) = {
    QUOTE(VARIANT), W, solve_lanes, solve_wide, solve_stacked, norms, measure_point, fold, thin_inner, thin_times, spin,
};

#undef VARIANT
#undef W
#undef INTRINSIC
