/*
  A basis X for the solutions seen lately. When it is full it keeps their leading POD modes.

  It needs no Gram-Schmidt. A new vector is what a solve has added to its guess, so its image is nearly the residual
  of a least-squares fit, which is orthogonal to the images of the others. The inner product of the POD is that of
  the images too, and comes from the triangular factor that the fit has left.
*/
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

/* v = X c, less any null space that the matrix has been given. */
PetscErrorCode SNAPGuessExpand(SNAPSystem *system, const PetscScalar c[], Vec v)
{
  const SNAPBasis *basis = &system->learner->basis;
  PetscScalar     *entries;
  MatNullSpace     null_space;

  PetscFunctionBegin;
  PetscCall(VecGetArrayWrite(v, &entries));
  PetscCall(SNAPGuessCombine(system, basis->vectors, basis->size, c, entries));
  PetscCall(VecRestoreArrayWrite(v, &entries));
  PetscCall((system->ksp->transpose_solve ? MatGetTransposeNullSpace : MatGetNullSpace)(system->A, &null_space));
  if (null_space) PetscCall(MatNullSpaceRemove(null_space, v));
  PetscFunctionReturn(0);
}

/* The norm of v - from, where `from` may be NULL. */
PetscErrorCode SNAPGuessDistance(SNAPSystem *system, Vec v, Vec from, PetscReal *distance)
{
  const PetscScalar *entries, *start = NULL;
  PetscReal          parts[4] = {0};
  PetscScalar        sum;
  PetscInt           i = 0;

  PetscFunctionBegin;
  PetscCall(VecGetArrayRead(v, &entries));
  if (from) PetscCall(VecGetArrayRead(from, &start));
  for (; i + 4 <= system->n; i += 4)
    for (int lane = 0; lane < 4; lane++) parts[lane] += SNAPGuessSquare(entries[i + lane] - (start ? start[i + lane] : 0));
  for (; i < system->n; i++) parts[0] += SNAPGuessSquare(entries[i] - (start ? start[i] : 0));
  if (from) PetscCall(VecRestoreArrayRead(from, &start));
  PetscCall(VecRestoreArrayRead(v, &entries));
  sum = parts[0] + parts[1] + parts[2] + parts[3];
  PetscCall(SNAPGuessSum(system, &sum, 1));
  *distance = PetscSqrtReal(PetscRealPart(sum));
  system->work += 0.5 * system->N; /* the vector has just been written */
  PetscFunctionReturn(0);
}

void SNAPGuessEmptyBasis(SNAPLearner *learner, SNAPFit *fit)
{
  learner->basis.size = learner->basis.recorded = learner->image.size = learner->image.gram_size = 0;
  fit->made                                                                                      = PETSC_FALSE;
}

/* image = R c, for the leading k × k block of the factor. Returns its norm. */
static PetscReal ApplyFactor(const SNAPBasis *basis, PetscInt k, const PetscScalar c[], PetscScalar image[])
{
  PetscReal squares = 0;

  for (PetscInt i = 0; i < k; i++) image[i] = 0;
  for (PetscInt j = 0; j < k; j++)
    for (PetscInt i = 0; i <= j; i++) image[i] += basis->factor[j * basis->capacity + i] * c[j];
  for (PetscInt i = 0; i < k; i++) squares += SNAPGuessSquare(image[i]);
  return PetscSqrtReal(squares);
}

/* The coefficients of the history's POD modes, k × k, and after them k singular values. Rank 0 calls this. */
static PetscErrorCode FindModes(const SNAPBasis *basis, PetscScalar modes[])
{
  const PetscInt     k = basis->size, m = basis->recorded;
  const PetscBLASInt rows = (PetscBLASInt)k, columns = (PetscBLASInt)m, one = 1, length = 64 * (rows + columns);
  PetscBLASInt       info;
  PetscScalar       *images, *work;
  PetscReal         *values, *scales;
  int                threads;

  PetscFunctionBegin;
  PetscCall(PetscCalloc4(k * m, &images, length, &work, 6 * k, &values, m, &scales));
  for (PetscInt j = 0; j < m; j++) {
    const PetscReal norm = ApplyFactor(basis, k, basis->history + j * basis->capacity, images + j * k);

    scales[j] = SNAPGuessUsable(norm) ? basis->weights[j] / norm : 0;
    for (PetscInt i = 0; i < k; i++) images[j * k + i] = scales[j] > 0 ? scales[j] * images[j * k + i] : 0;
  }
  threads = SNAPGuessSetThreads(1);
#if defined(PETSC_USE_COMPLEX)
  LAPACKgesvd_("N", "O", &rows, &columns, images, &rows, values, work, &one, work, &one, work, &length, values + k, &info);
#else
  LAPACKgesvd_("N", "O", &rows, &columns, images, &rows, values, work, &one, work, &one, work, &length, &info);
#endif
  SNAPGuessSetThreads(threads);
  /* Each mode is made of the solutions themselves, so a factor that is nearly singular does no harm. */
  for (PetscInt mode = 0; !info && mode < k && values[mode] > PETSC_MACHINE_EPSILON * values[0]; mode++) {
    for (PetscInt j = 0; j < m; j++) {
      const PetscScalar share = PetscConj(images[j * k + mode]) * (scales[j] / values[mode]);

      for (PetscInt i = 0; i < k; i++) modes[mode * k + i] += share * basis->history[j * basis->capacity + i];
    }
    modes[k * k + mode] = values[mode];
  }
  PetscCall(PetscFree4(images, work, values, scales));
  PetscFunctionReturn(0);
}

/* Replace the history by its `keep` leading modes. If that is below the size of the basis, they become the basis. */
static PetscErrorCode Compress(SNAPSystem *system, PetscInt keep)
{
  SNAPBasis      *basis   = &system->learner->basis;
  const PetscInt  k       = basis->size;
  const PetscBool shrinks = (PetscBool)(keep < k);
  PetscScalar    *modes;

  PetscFunctionBegin;
  PetscCall(PetscCalloc1(k * k + k, &modes));
  if (system->rank == 0) PetscCall(FindModes(basis, modes));
  PetscCall(SNAPGuessBroadcast(system, modes, k * k + k));
  system->work += system->ranks * (12.0 * k + 8.0 * basis->recorded) * k * k;
  while (keep && modes[k * k + keep - 1] == 0) keep--;
  PetscCall(PetscArrayzero(basis->history, 3 * basis->capacity * basis->capacity));
  basis->recorded = keep;
  for (PetscInt j = 0; j < keep; j++) {
    basis->weights[j] = PetscRealPart(modes[k * k + j]);
    if (shrinks) basis->history[j * basis->capacity + j] = 1;
    else PetscCall(PetscArraycpy(basis->history + j * basis->capacity, modes + j * k, k));
  }
  if (shrinks) {
    PetscCall(SNAPGuessRotateImage(system, modes, keep));
    PetscCall(SNAPGuessRotate(system, basis->vectors, k, modes, keep));
    basis->size = keep;
  }
  PetscCall(PetscFree(modes));
  PetscFunctionReturn(0);
}

static PetscErrorCode Record(SNAPBasis *basis, const PetscScalar c[])
{
  PetscScalar *column = basis->history + basis->recorded * basis->capacity;

  PetscFunctionBegin;
  PetscCall(PetscArrayzero(column, basis->capacity));
  PetscCall(PetscArraycpy(column, c, basis->size));
  basis->weights[basis->recorded++] = 1;
  PetscFunctionReturn(0);
}

/* Count a guess that was accepted, so that its directions are not forgotten. */
PetscErrorCode SNAPGuessRemember(SNAPSystem *system, const SNAPFit *fit)
{
  SNAPBasis *basis = &system->learner->basis;

  PetscFunctionBegin;
  basis->used = PETSC_TRUE;
  PetscCall(Record(basis, fit->c));
  if (basis->recorded >= 2 * basis->capacity) PetscCall(Compress(system, basis->size));
  PetscFunctionReturn(0);
}

/* Append (x - from) / size, where `from` may be NULL. */
static PetscErrorCode Append(SNAPSystem *system, Vec from, PetscReal size)
{
  SNAPBasis         *basis = &system->learner->basis;
  const PetscReal    scale = 1 / size;
  const PetscScalar *x, *start;
  PetscScalar       *next;

  PetscFunctionBegin;
  if (!basis->vectors) { /* pages are touched only as it grows */
    PetscCall(PetscMalloc1((size_t)basis->capacity * system->n + 1, &basis->vectors));
    PetscCall(PetscCalloc3(3 * basis->capacity * basis->capacity, &basis->history, 3 * basis->capacity, &basis->weights,
                           basis->capacity * basis->capacity, &basis->factor));
  }
  next = basis->vectors + (size_t)basis->size * system->n;
  PetscCall(VecGetArrayRead(system->x, &x));
  if (from) {
    PetscCall(VecGetArrayRead(from, &start));
    for (PetscInt i = 0; i < system->n; i++) next[i] = scale * (x[i] - start[i]);
    PetscCall(VecRestoreArrayRead(from, &start));
  } else {
    for (PetscInt i = 0; i < system->n; i++) next[i] = scale * x[i];
  }
  PetscCall(VecRestoreArrayRead(system->x, &x));
  for (PetscInt j = 0; j < basis->recorded; j++) basis->weights[j] *= FADING;
  system->work += (basis->size < basis->touched ? 3.0 : 8.0) * system->N;
  basis->size++;
  basis->touched = PetscMax(basis->touched, basis->size);
  basis->version++;
  PetscFunctionReturn(0);
}

/*
  Take in the answer of a solve that started at `from`, where the residual had the norm `size`. That point was the
  guess of the fit if `guessed`. A basis that outgrows `most` vectors forgets a quarter, or all if none was of use.
*/
PetscErrorCode SNAPGuessLearn(SNAPSystem *system, SNAPFit *fit, PetscBool guessed, Vec from, PetscReal size, PetscInt most)
{
  SNAPBasis *basis = &system->learner->basis;
  PetscInt   k;

  PetscFunctionBegin;
  if (!SNAPGuessUsable(size) || !SNAPGuessUsable(1 / size)) PetscFunctionReturn(0);
  if (guessed) basis->used = PETSC_TRUE;
  if (basis->size >= most && !basis->used) SNAPGuessEmptyBasis(system->learner, fit);
  if (basis->size >= most && !fit->made) PetscFunctionReturn(0);
  k = basis->size;
  PetscCall(Append(system, from, size));
  if (fit->made && system->rank == 0) {
    PetscScalar *column = basis->factor + k * basis->capacity;

    ApplyFactor(basis, k, fit->c, column);
    for (PetscInt i = 0; i < k; i++) column[i] *= guessed ? 0 : 1 / size;
    column[k] = fit->residual / size;
  }
  if (!guessed) PetscCall(PetscArrayzero(fit->c, k));
  fit->c[k] = size;
  PetscCall(Record(basis, fit->c));
  if (basis->size > most) {
    PetscCall(Compress(system, most - most / 4));
    basis->used = PETSC_FALSE;
  } else if (fit->made && basis->recorded >= 2 * basis->capacity) PetscCall(Compress(system, basis->size));
  PetscFunctionReturn(0);
}
