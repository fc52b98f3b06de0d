/* Products with blocks of this rank's vectors, and the reductions that follow them. */
#define _GNU_SOURCE
#include "guess.h"
#include <dlfcn.h>
#include <petscblaslapack.h>

/* The work of a flop in BLAS 2 and BLAS 3, for blocks that do not fit in the cache. */
#define STREAMED 0.4
#define BLOCKED  0.12

/* Set the number of OpenBLAS's threads, and return what it was. Ranks fill the cores; threads on top only compete. */
int SNAPGuessSetThreads(int count)
{
  static int (*get)(void);
  static void (*set)(int);
  static int sought;
  int        before;

  if (!sought) {
    *(void **)&get = dlsym(RTLD_DEFAULT, "openblas_get_num_threads");
    *(void **)&set = dlsym(RTLD_DEFAULT, "openblas_set_num_threads");
    sought         = 1;
  }
  if (!get || !set) return count;
  before = get();
  if (before != count) set(count);
  return before;
}

/* This rank's part of left' right, for k and m vectors, into a k × m array whose columns lie `stride` apart. */
PetscErrorCode SNAPGuessDots(SNAPSystem *system, const PetscScalar left[], PetscInt k, const PetscScalar right[], PetscInt m, PetscScalar dots[],
                             PetscInt stride)
{
  const PetscScalar  one = 1, zero = 0;
  const PetscBLASInt rows = (PetscBLASInt)k, columns = (PetscBLASInt)m, apart = (PetscBLASInt)stride, step = 1;
  PetscBLASInt       n;

  PetscFunctionBegin;
  PetscCall(PetscBLASIntCast(system->n, &n));
  if (n && k) {
    const int threads = SNAPGuessSetThreads(1);

    if (m == 1) BLASgemv_("C", &n, &rows, &one, left, &n, right, &step, &zero, dots, &step);
    else BLASgemm_("C", "N", &rows, &columns, &n, &one, left, &n, right, &n, &zero, dots, &apart);
    SNAPGuessSetThreads(threads);
  } else {
    for (PetscInt j = 0; j < m; j++) PetscCall(PetscArrayzero(dots + j * stride, k));
  }
  system->work += 2.0 * system->N * k * (STREAMED + BLOCKED * (m - 1));
  PetscCall(PetscLogFlops(2.0 * n * k * m));
  PetscFunctionReturn(0);
}

/* y = vectors c, for k > 0 vectors. */
PetscErrorCode SNAPGuessCombine(SNAPSystem *system, const PetscScalar vectors[], PetscInt k, const PetscScalar c[], PetscScalar y[])
{
  const PetscScalar  one = 1, zero = 0;
  const PetscBLASInt columns = (PetscBLASInt)k, step = 1;
  PetscBLASInt       n;

  PetscFunctionBegin;
  PetscCall(PetscBLASIntCast(system->n, &n));
  if (n) {
    const int threads = SNAPGuessSetThreads(1);

    BLASgemv_("N", &n, &columns, &one, vectors, &n, c, &step, &zero, y, &step);
    SNAPGuessSetThreads(threads);
  }
  system->work += 2.0 * system->N * k * STREAMED;
  PetscCall(PetscLogFlops(2.0 * n * k));
  PetscFunctionReturn(0);
}

/* Overwrite the first m of k vectors with their combinations by the k × m array, a few rows at a time. */
PetscErrorCode SNAPGuessRotate(SNAPSystem *system, PetscScalar vectors[], PetscInt k, const PetscScalar change[], PetscInt m)
{
  const PetscScalar  one = 1, zero = 0;
  const PetscBLASInt block = 512, inner = (PetscBLASInt)k, columns = (PetscBLASInt)m;
  PetscBLASInt       n;
  PetscScalar       *buffer;
  int                threads;

  PetscFunctionBegin;
  if (!m) PetscFunctionReturn(0);
  PetscCall(PetscBLASIntCast(system->n, &n));
  PetscCall(PetscMalloc1(block * m, &buffer));
  threads = SNAPGuessSetThreads(1);
  for (PetscBLASInt first = 0, rows; first < n; first += rows) {
    rows = PetscMin(block, n - first);
    BLASgemm_("N", "N", &rows, &columns, &inner, &one, vectors + first, &n, change, &inner, &zero, buffer, &block);
    for (PetscInt j = 0; j < m; j++) memcpy(vectors + (size_t)j * n + first, buffer + j * block, rows * sizeof(PetscScalar));
  }
  SNAPGuessSetThreads(threads);
  PetscCall(PetscFree(buffer));
  system->work += 2.0 * system->N * k * (STREAMED + BLOCKED * m);
  PetscCall(PetscLogFlops(2.0 * n * k * m));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessSum(const SNAPSystem *system, PetscScalar values[], PetscInt count)
{
  PetscFunctionBegin;
  if (system->ranks > 1) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, values, (PetscMPIInt)count, MPIU_SCALAR, MPIU_SUM, system->comm));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessBroadcast(const SNAPSystem *system, PetscScalar values[], PetscInt count)
{
  PetscFunctionBegin;
  if (system->ranks > 1) PetscCallMPI(MPI_Bcast(values, (PetscMPIInt)count, MPIU_SCALAR, 0, system->comm));
  PetscFunctionReturn(0);
}
