/* snappetsc.kernel._kernel: batched Householder least squares, the block update of TSQR, and sparse products.
 *
 * This file checks arguments and picks a variant for the CPU. The arithmetic starts in _kernel_variant.h,
 * and _kernel.pyi describes the functions.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "_kernel_jobs.h"
#include "_kernel_sparse.h"

#define VARIANT baseline
#define W 2
#include "_kernel_variant.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(name) PRAGMA(clang attribute push(__attribute__((target(name))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(name) PRAGMA(GCC push_options) PRAGMA(GCC target(name))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

BEGIN_TARGET("avx2,fma")
#define VARIANT avx2
#define W 4
#define INTRINSIC(op) _mm256_##op##_pd
#include "_kernel_variant.h"
END_TARGET

BEGIN_TARGET("avx512f,avx2,fma")
#define VARIANT avx512
#define W 8
#define INTRINSIC(op) _mm512_##op##_pd
#include "_kernel_variant.h"
END_TARGET
#endif

/* The variants that this CPU runs, fastest first. */
static const Variant *usable[3];
static int usable_count;

static void find_variants(void) {
  usable_count = 0;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f")) usable[usable_count++] = &variant_avx512;
    usable[usable_count++] = &variant_avx2;
  }
#endif
  usable[usable_count++] = &variant_baseline;
}

/* The buffers that one call holds. After the first error every further step does nothing. */
typedef struct {
  Py_buffer views[11];
  int count, failed;
} Call;

static void require(Call *call, int condition, const char *name, const char *rule) {
  if (condition || call->failed) return;
  PyErr_Format(PyExc_ValueError, "%s must %s", name, rule);
  call->failed = 1;
}

static const Variant *take_variant(Call *call, const char *name) {
  for (int i = 0; i < usable_count; i++)
    if (!strcmp(name, usable[i]->name)) return usable[i];
  require(call, 0, "variant", "be one of those that variants() lists");
  return &variant_baseline;
}

enum { REAL = 1, COMPLEX = 2, INTEGER = 4, FLAG = 8, PACKED = 16, OUTPUT = 32, INDEX = 64, WRITABLE = 128 };

static int kind_of(const Py_buffer *view) {
  const char *format = view->format ? view->format : "B";
  if (*format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>')) format++;
  if (!strcmp(format, "d")) return REAL;
  if (!strcmp(format, "Zd")) return COMPLEX;
  if (!strcmp(format, "?")) return FLAG;
  if (!strcmp(format, "i") && view->itemsize == 4) return INDEX;
  return view->itemsize == 8 && (!strcmp(format, "l") || !strcmp(format, "q")) ? INTEGER : 0;
}

/* The array behind an object. `shape` gives the length of each axis, or -1 for any. */
static Array take(Call *call, PyObject *object, const char *name, int flags, int axes, const idx *shape) {
  Array array = {0};
  Py_buffer *view = call->views + call->count;
  const int access = flags & (OUTPUT | WRITABLE) ? PyBUF_RECORDS : PyBUF_RECORDS_RO;
  if (call->failed || PyObject_GetBuffer(object, view, access)) {
    call->failed = 1;
    return array;
  }
  call->count++;
  const int kind = kind_of(view), alignment = kind == FLAG ? 1 : kind == INDEX ? 4 : 8;
  require(call, kind & flags, name, "have the dtype that _kernel.pyi gives");
  require(call, view->ndim == axes, name, "have the number of axes that _kernel.pyi gives");
  if (flags & (PACKED | OUTPUT))
    require(call, PyBuffer_IsContiguous(view, 'C') && (uintptr_t)view->buf % alignment == 0, name,
            "be C-contiguous and aligned");
  for (int i = 0; i < axes && !call->failed; i++) {
    require(call, shape[i] < 0 || shape[i] == view->shape[i], name,
            "have a shape that fits the other arguments");
    require(call, view->shape[i] > 0, name, "not be empty");
    array.shape[i] = view->shape[i], array.strides[i] = view->strides[i];
  }
  array.data = view->buf, array.cplx = kind == COMPLEX;
  return array;
}

#define TAKE(call, object, name, flags, ...) \
  take(call, object, name, flags, sizeof((idx[]){__VA_ARGS__}) / sizeof(idx), (idx[]){__VA_ARGS__})

/* Give the buffers back. Returns 0, with an exception set, if the call has failed. */
static int release(Call *call, int status) {
  while (call->count) PyBuffer_Release(call->views + --call->count);
  if (status && !call->failed) PyErr_NoMemory();
  return !status && !call->failed;
}

static PyObject *conclude(Call *call, int status, Py_ssize_t result) {
  return release(call, status) ? PyLong_FromSsize_t(result) : NULL;
}

/* Run the job without the GIL, and return how many lanes failed. */
static PyObject *run(Call *call, Routine *routine, const Job *job) {
  int status = 0;
  Py_ssize_t failures = 0;
  if (!call->failed) {
    Py_BEGIN_ALLOW_THREADS
    status = routine(job);
    for (idx lane = 0; job->failed && !status && lane < job->m; lane++) failures += job->failed[lane];
    Py_END_ALLOW_THREADS
  }
  return conclude(call, status, failures);
}

static void take_coefficients(Call *call, Job *job, PyObject *object, int flags) {
  job->coefficients = TAKE(call, object, "coefficients", REAL | COMPLEX | flags, -1, -1, -1);
  job->m = job->coefficients.shape[0], job->r = job->coefficients.shape[1],
  job->nb = job->coefficients.shape[2];
}

/* Units, sizes and factors of columns `from` to `to`, in strips of `width` or, if that is 0, for lanes. */
static Terms take_terms(Call *call, Job *job, PyObject *const objects[3], idx from, idx to, idx width) {
  Terms terms = {.factors = TAKE(call, objects[2], "theta and phi", REAL | COMPLEX, job->m, -1)};
  const idx count = terms.factors.shape[1], run = width ? width : TILE;
  Array units, sizes;
  if (width) {
    idx strips = round_up(to, width) / width - from / width;
    units = TAKE(call, objects[0], "units", REAL | PACKED, strips, from ? job->rows : -1, count, -1);
    sizes = TAKE(call, objects[1], "sizes", REAL | PACKED, strips, count, width);
    job->rows = units.shape[1];
  } else {
    units =
        TAKE(call, objects[0], "units", REAL | PACKED, from ? job->rows / TILE : -1, to - from, count, -1);
    sizes = TAKE(call, objects[1], "sizes", REAL | PACKED, to - from, count);
    job->rows = units.shape[0] * TILE;
  }
  require(call, job->rows % TILE == 0 && (units.shape[3] == run || units.shape[3] == 2 * run), "units",
          "be packed for this variant");
  terms.units = (const double *)units.data, terms.sizes = (const double *)sizes.data;
  terms.count = count, terms.cplx = units.shape[3] == 2 * run;
  job->cplx |= terms.cplx | terms.factors.cplx;
  return terms;
}

static void take_pencil(Call *call, Job *job, PyObject *terms[3], PyObject *rhs[3], PyObject *ends,
                        idx width) {
  job->terms = take_terms(call, job, terms, 0, job->r, width);
  job->rhs = take_terms(call, job, rhs, job->r, job->r + job->nb, width);
  job->ends = (const int64_t *)TAKE(call, ends, "ends", INTEGER | PACKED, job->r).data;
  for (idx j = 0; j < job->r && !call->failed; j++)
    require(call, job->ends[j] >= (j ? job->ends[j - 1] : 0) && job->ends[j] <= job->rows, "ends",
            "not decrease, and lie within the rows");
}

static void require_solvable(Call *call, const Job *job) {
  require(call, job->coefficients.cplx == job->cplx, "coefficients", "be complex just if some input is");
  require(call, job->rows >= job->r, "the matrices", "have no fewer rows than columns");
}

static void take_verdicts(Call *call, Job *job, PyObject *failed) {
  job->failed = TAKE(call, failed, "failed", FLAG | OUTPUT, job->m).data;
  require_solvable(call, job);
}

static PyObject *py_solve(PyObject *module, PyObject *args) {
  const char *name;
  int wide;
  PyObject *terms[3], *rhs[3], *ends, *coefficients, *failed, *probe = NULL;
  Job job = {0};
  Call call = {0};
  if (!PyArg_ParseTuple(args, "sp(OOOOO)OOdOO|Odd", &name, &wide, terms, terms + 1, rhs, rhs + 1, &ends,
                        terms + 2, rhs + 2, &job.tolerance, &coefficients, &failed, &probe, &job.slack,
                        &job.reach))
    return NULL;
  const Variant *variant = take_variant(&call, name);
  take_coefficients(&call, &job, coefficients, OUTPUT);
  take_pencil(&call, &job, terms, rhs, ends, wide ? variant->width : 0);
  take_verdicts(&call, &job, failed);
  if (probe) job.probe = (const double *)TAKE(&call, probe, "probe", REAL | PACKED, job.r).data;
  if (probe && !call.failed)
    require(&call, larger(job.ends[job.r - 1], job.r) <= job.rows - TILE, "ends", "stop above the sketch");
  return run(&call, wide ? variant->run_wide : variant->run_lanes, &job);
}

static PyObject *py_solve_point(PyObject *module, PyObject *args) {
  const char *name;
  PyObject *terms[3], *rhs[3], *ends, *columns, *column_ends, *noise, *coefficients;
  char failed = 0;
  Job job = {.m = 1, .nb = 1, .failed = &failed};
  Call call = {0};
  if (!PyArg_ParseTuple(args, "s(OOOOO)(OOO)OOdO", &name, terms, terms + 1, rhs, rhs + 1, &ends, &columns,
                        &column_ends, &noise, terms + 2, rhs + 2, &job.tolerance, &coefficients))
    return NULL;
  const Variant *variant = take_variant(&call, name);
  job.coefficients = TAKE(&call, coefficients, "coefficients", REAL | COMPLEX | OUTPUT, 1, -1);
  job.r = job.coefficients.shape[1];
  take_pencil(&call, &job, terms, rhs, ends, variant->width);
  require_solvable(&call, &job);
  const idx count = job.terms.count * job.r + job.rhs.count;
  const Array residual = TAKE(&call, columns, "columns", REAL | PACKED, count, -1, -1);
  Point point = {(const double *)residual.data, .planes = residual.shape[1], .rows = residual.shape[2]};
  point.ends = (const int64_t *)TAKE(&call, column_ends, "ends", INTEGER | PACKED, count).data;
  point.noise = (const double *)TAKE(&call, noise, "noise", REAL | PACKED, job.terms.count * job.r).data;
  require(&call, point.planes <= 2, "columns", "have one or two planes");
  for (idx j = 0; j < count && !call.failed; j++)
    require(&call, point.ends[j] <= point.rows, "ends", "lie within the rows");
  point.residual = point.rhs_norm = point.rounding = NAN;
  int status = 0;
  if (!call.failed) {
    Py_BEGIN_ALLOW_THREADS
    status = variant->run_wide(&job);
    if (!status && !failed) status = variant->run_point(&job, &point);
    Py_END_ALLOW_THREADS
  }
  return release(&call, status) ? Py_BuildValue("ddd", point.residual, point.rhs_norm, point.rounding) : NULL;
}

static PyObject *py_norms(PyObject *module, PyObject *args) {
  const char *name;
  PyObject *terms[3], *rhs[3], *ends, *coefficients, *residuals, *sizes;
  Job job = {0};
  Call call = {0};
  if (!PyArg_ParseTuple(args, "s(OOOOO)OOOOO", &name, terms, terms + 1, rhs, rhs + 1, &ends, terms + 2,
                        rhs + 2, &coefficients, &residuals, &sizes))
    return NULL;
  const Variant *variant = take_variant(&call, name);
  take_coefficients(&call, &job, coefficients, 0);
  job.cplx = job.coefficients.cplx;
  take_pencil(&call, &job, terms, rhs, ends, 0);
  job.residuals = (double *)TAKE(&call, residuals, "residuals", REAL | OUTPUT, job.m, job.nb).data;
  job.sizes = (double *)TAKE(&call, sizes, "rhs_norms", REAL | OUTPUT, job.m, job.nb).data;
  return run(&call, variant->run_norms, &job);
}

static PyObject *py_solve_stacked(PyObject *module, PyObject *args) {
  const char *name;
  PyObject *matrices, *rhs, *coefficients, *failed;
  Job job = {0};
  Call call = {0};
  if (!PyArg_ParseTuple(args, "sOOdOO", &name, &matrices, &rhs, &job.tolerance, &coefficients, &failed))
    return NULL;
  const Variant *variant = take_variant(&call, name);
  take_coefficients(&call, &job, coefficients, OUTPUT);
  job.matrices = TAKE(&call, matrices, "matrices", REAL | COMPLEX, job.m, -1, job.r);
  job.sides = TAKE(&call, rhs, "rhs", REAL | COMPLEX, job.m, job.matrices.shape[1], job.nb);
  job.rows = round_up(job.matrices.shape[1], TILE), job.cplx = job.matrices.cplx | job.sides.cplx;
  take_verdicts(&call, &job, failed);
  return run(&call, variant->run_stacked, &job);
}

static PyObject *py_fold(PyObject *module, PyObject *args) {
  const char *name;
  PyObject *triangle, *block;
  Call call = {0};
  int status = 0;
  if (!PyArg_ParseTuple(args, "sOO", &name, &triangle, &block)) return NULL;
  const Variant *variant = take_variant(&call, name);
  Array rows = TAKE(&call, block, "block", REAL | COMPLEX, -1, -1);
  Array R = TAKE(&call, triangle, "triangle", REAL | COMPLEX | OUTPUT, rows.shape[1], rows.shape[1]);
  require(&call, R.cplx >= rows.cplx, "triangle", "be complex if the block is");
  if (!call.failed) {
    Py_BEGIN_ALLOW_THREADS
    status = variant->run_fold(&R, &rows);
    Py_END_ALLOW_THREADS
  }
  return conclude(&call, status, 0);
}

static PyObject *py_thin(PyObject *module, PyObject *args) {
  const char *name;
  int transposed;
  PyObject *objects[3];
  Call call = {0};
  if (!PyArg_ParseTuple(args, "spOOO", &name, &transposed, objects, objects + 1, objects + 2)) return NULL;
  const Variant *variant = take_variant(&call, name);
  Array arrays[3], *tall = arrays, *block = arrays + 1, *small = arrays + 2;
  *tall = TAKE(&call, objects[0], "tall", REAL, -1, -1);
  *block = TAKE(&call, objects[1], "block", REAL | (transposed ? 0 : WRITABLE), tall->shape[0], -1);
  *small = TAKE(&call, objects[2], "small", REAL | (transposed ? WRITABLE : 0), tall->shape[1], block->shape[1]);
  for (const Array *a = arrays; a < arrays + 3; a++)
    require(&call, (a->strides[0] == 8 || a->shape[0] == 1) && ((uintptr_t)a->data | a->strides[1]) % 8 == 0,
            "each array", "have contiguous, aligned columns");
  if (!call.failed) {
    Py_BEGIN_ALLOW_THREADS
    (transposed ? variant->run_inner : variant->run_times)(tall, block, small);
    Py_END_ALLOW_THREADS
  }
  return conclude(&call, 0, 0);
}

static PyObject *py_sparse_times(PyObject *module, PyObject *args) {
  PyObject *pointers, *indices, *data, *columns, *result;
  Call call = {0};
  int valid = 0;
  if (!PyArg_ParseTuple(args, "OOOOO", &pointers, &indices, &data, &columns, &result)) return NULL;
  const Array values = TAKE(&call, data, "values", REAL | COMPLEX | PACKED, -1);
  SparseProduct job = {.values = (const double *)values.data, .cplx = values.cplx};
  job.columns = TAKE(&call, columns, "columns", REAL | COMPLEX, -1, -1);
  job.result = TAKE(&call, result, "result", REAL | COMPLEX | WRITABLE, -1, job.columns.shape[1]);
  job.pointers = (const int32_t *)TAKE(&call, pointers, "pointers", INDEX | PACKED, job.result.shape[0] + 1).data;
  job.indices = (const int32_t *)TAKE(&call, indices, "indices", INDEX | PACKED, values.shape[0]).data;
  require(&call, job.result.cplx >= (job.cplx | job.columns.cplx), "result", "be complex if some input is");
  if (!call.failed) {
    Py_BEGIN_ALLOW_THREADS
    valid = sparse_times(&job, values.shape[0]);
    Py_END_ALLOW_THREADS
  }
  require(&call, valid, "pointers and indices", "be in range");
  return conclude(&call, 0, 0);
}

static PyObject *py_spin(PyObject *module, PyObject *args) {
  const char *name;
  Py_ssize_t turns;
  Call call = {0};
  if (!PyArg_ParseTuple(args, "sn", &name, &turns)) return NULL;
  const Variant *variant = take_variant(&call, name);
  require(&call, turns >= 0 && turns <= 1000000000, "turns", "be between 0 and 10^9");
  if (call.failed) return NULL;
  volatile double sum = variant->run_spin(turns);
  (void)sum;
  return PyFloat_FromDouble(24.0 * variant->width * (double)turns);
}

static PyObject *py_variants(PyObject *module, PyObject *unused) {
  PyObject *widths = PyDict_New();
  for (int i = 0; widths && i < usable_count; i++) {
    PyObject *width = PyLong_FromLong(usable[i]->width);
    if (!width || PyDict_SetItemString(widths, usable[i]->name, width)) Py_CLEAR(widths);
    Py_XDECREF(width);
  }
  return widths;
}

static PyMethodDef methods[] = {
    {"variants", py_variants, METH_NOARGS,
     "The vector width of each variant that this CPU runs, fastest first."},
    {"solve", py_solve, METH_VARARGS, "Solve a packed pencil at many parameters."},
    {"solve_point", py_solve_point, METH_VARARGS, "Solve at one parameter, and measure the residual."},
    {"norms", py_norms, METH_VARARGS, "Residual and right-hand-side norms of a packed pencil."},
    {"solve_stacked", py_solve_stacked, METH_VARARGS, "Solve a stack of least-squares problems."},
    {"fold", py_fold, METH_VARARGS, "Fold a block of rows into a triangular factor."},
    {"thin", py_thin, METH_VARARGS, "Multiply a tall matrix, or its transpose, by a few columns."},
    {"sparse_times", py_sparse_times, METH_VARARGS, "Multiply a CSR matrix by some columns."},
    {"spin", py_spin, METH_VARARGS, "Run multiply-adds at the peak rate, and return the flops done."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "snappetsc.kernel._kernel",
    .m_doc = "Batched Householder least squares.",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__kernel(void) {
  find_variants();
  return PyModuleDef_Init(&definition);
}
