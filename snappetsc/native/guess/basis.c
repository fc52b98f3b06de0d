/* An orthonormal basis for the solutions seen lately. When it is full it keeps their leading POD modes. */
#include "guess.h"
#include <petscblaslapack.h>

#define FADING 0.5 /* of every older solution's weight, each time the basis grows */

PetscErrorCode SNAPGuessBasisVector(SNAPSystem *system, PetscInt j, Vec v)
{
  PetscScalar *entries;

  PetscFunctionBegin;
  PetscCall(VecGetArrayWrite(v, &entries));
  PetscCall(PetscArraycpy(entries, system->learner->basis.vectors + (size_t)j * system->n, system->n));
  PetscCall(VecRestoreArrayWrite(v, &entries));
  PetscFunctionReturn(0);
}

/* v = X c */
PetscErrorCode SNAPGuessExpand(SNAPSystem *system, const PetscScalar c[], Vec v)
{
  const SNAPBasis *basis = &system->learner->basis;
  PetscScalar     *entries;

  PetscFunctionBegin;
  PetscCall(VecGetArrayWrite(v, &entries));
  PetscCall(SNAPGuessCombine(system, basis->vectors, basis->size, 1, c, 0, entries));
  PetscCall(VecRestoreArrayWrite(v, &entries));
  PetscFunctionReturn(0);
}

/* The history's left singular vectors, k × k, and after them its k singular values. */
static PetscErrorCode FindModes(SNAPSystem *system, PetscScalar modes[])
{
  SNAPBasis     *basis = &system->learner->basis;
  const PetscInt k     = basis->size;

  PetscFunctionBegin;
  if (system->rank == 0) {
    const PetscBLASInt rows = (PetscBLASInt)k, columns = (PetscBLASInt)basis->recorded, stride = (PetscBLASInt)basis->capacity, one = 1;
    const PetscBLASInt length = 64 * (rows + columns);
    PetscBLASInt       info;
    PetscScalar       *work;
    PetscReal         *values;
    int                threads;

    PetscCall(PetscCalloc2(length, &work, 6 * k, &values));
    PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF));
    threads = SNAPGuessSetThreads(1);
#if defined(PETSC_USE_COMPLEX)
    LAPACKgesvd_("A", "N", &rows, &columns, basis->history, &stride, values, modes, &rows, work, &one, work, &length, values + k, &info);
#else
    LAPACKgesvd_("A", "N", &rows, &columns, basis->history, &stride, values, modes, &rows, work, &one, work, &length, &info);
#endif
    SNAPGuessSetThreads(threads); /* if it has not converged, the modes are orthonormal all the same */
    PetscCall(PetscFPTrapPop());
    for (PetscInt j = 0; j < k; j++) modes[k * k + j] = values[j];
    PetscCall(PetscFree2(work, values));
  }
  PetscCall(SNAPGuessBroadcast(system, modes, k * k + k));
  system->work += system->ranks * (10.0 * k + 2.0 * basis->recorded) * k * k;
  PetscFunctionReturn(0);
}

/* Shorten the history to `keep` columns. If that is below the size of the basis, drop the other modes. */
static PetscErrorCode Compress(SNAPSystem *system, PetscInt keep)
{
  SNAPBasis     *basis = &system->learner->basis;
  const PetscInt k     = basis->size;
  PetscScalar   *modes, *values;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(k * k + k, &modes));
  PetscCall(FindModes(system, modes));
  values = modes + k * k;
  PetscCall(PetscArrayzero(basis->history, 3 * basis->capacity * basis->capacity));
  basis->recorded = keep;
  for (PetscInt j = 0; j < keep; j++) {
    PetscScalar *column = basis->history + j * basis->capacity;

    if (keep < k) column[j] = values[j];
    else
      for (PetscInt i = 0; i < k; i++) column[i] = values[j] * modes[j * k + i];
  }
  if (keep < k) {
    PetscCall(SNAPGuessRotateImage(system, modes, keep));
    PetscCall(SNAPGuessRotate(system, basis->vectors, k, modes, keep));
    basis->size = keep;
  }
  PetscCall(PetscFree(modes));
  PetscFunctionReturn(0);
}

/* Count the solution X c, so that its directions are not forgotten. */
PetscErrorCode SNAPGuessRemember(SNAPSystem *system, const PetscScalar c[])
{
  SNAPBasis *basis   = &system->learner->basis;
  PetscReal  squares = 0;

  PetscFunctionBegin;
  for (PetscInt i = 0; i < basis->size; i++) squares += SNAPGuessSquare(c[i]);
  if (!SNAPGuessUsable(squares)) PetscFunctionReturn(0);
  if (basis->recorded == 3 * basis->capacity) PetscCall(Compress(system, basis->size));
  for (PetscInt i = 0; i < basis->size; i++) basis->history[basis->recorded * basis->capacity + i] = c[i] / PetscSqrtReal(squares);
  basis->recorded++;
  PetscFunctionReturn(0);
}

/* Gram-Schmidt on the vector after the last of the basis, repeated only after cancellation. It adds to c. */
static PetscErrorCode Orthogonalise(SNAPSystem *system, PetscScalar c[], PetscReal *length)
{
  const SNAPBasis *basis = &system->learner->basis;
  const PetscInt   k     = basis->size;
  PetscScalar     *next  = basis->vectors + (size_t)k * system->n, *dots;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(k + 1, &dots));
  *length = 0;
  for (int pass = 0; pass < 3; pass++) {
    PetscReal whole, outside;

    PetscCall(SNAPGuessDots(system, basis->vectors, k + 1, next, 1, dots, k + 1));
    PetscCall(SNAPGuessSum(system, dots, k + 1));
    outside = whole = PetscRealPart(dots[k]);
    if (!SNAPGuessUsable(whole)) break;
    if (k) PetscCall(SNAPGuessCombine(system, basis->vectors, k, -1, dots, 1, next));
    for (PetscInt i = 0; i < k; i++) c[i] += dots[i], outside -= SNAPGuessSquare(dots[i]);
    if (outside > 0.25 * whole) {
      *length = PetscSqrtReal(outside);
      break;
    }
  }
  PetscCall(PetscFree(dots));
  PetscFunctionReturn(0);
}

/* Take in the solution X c + rest. A basis that outgrows `most` vectors forgets a quarter. c is overwritten. */
PetscErrorCode SNAPGuessLearn(SNAPSystem *system, Vec rest, PetscScalar c[], PetscInt most)
{
  SNAPBasis         *basis = &system->learner->basis;
  const PetscScalar *entries;
  PetscScalar       *next;
  PetscReal          length, squares = 0;

  PetscFunctionBegin;
  if (!basis->vectors) { /* pages are touched only as it grows */
    PetscCall(PetscMalloc1((size_t)basis->capacity * system->n + 1, &basis->vectors));
    PetscCall(PetscCalloc1(3 * basis->capacity * basis->capacity, &basis->history));
  }
  next = basis->vectors + (size_t)basis->size * system->n;
  PetscCall(VecGetArrayRead(rest, &entries));
  PetscCall(PetscArraycpy(next, entries, system->n));
  PetscCall(VecRestoreArrayRead(rest, &entries));
  PetscCall(Orthogonalise(system, c, &length));
  for (PetscInt i = 0; i < basis->size; i++) squares += SNAPGuessSquare(c[i]);
  if (length > 4 * PETSC_MACHINE_EPSILON * PetscSqrtReal(squares)) {
    const PetscReal scale = 1 / length, fading = FADING;

    for (PetscInt i = 0; i < system->n; i++) next[i] *= scale;
    for (PetscInt i = 0; i < basis->recorded * basis->capacity; i++) basis->history[i] *= fading;
    c[basis->size++] = length;
    basis->version++;
  }
  system->work += 4.0 * system->N;
  PetscCall(SNAPGuessRemember(system, c));
  if (basis->size > most) PetscCall(Compress(system, most - most / 4));
  PetscFunctionReturn(0);
}
