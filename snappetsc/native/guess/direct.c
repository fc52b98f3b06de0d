/* A program with a direct solver names no norm, and yet expects the accuracy of one, in any units. */
#include "guess.h"

/*
  The componentwise backward error max |r| / (|A| |x| + |b|) of Oettli and Prager. No scaling of rows or columns
  changes it. Entries in other ranks' columns are left out of |A| |x|, which only makes it larger.
*/
static PetscErrorCode BackwardError(SNAPSystem *system, Vec answer, Vec residual, PetscReal *error)
{
  const PetscScalar *x, *r, *b;
  PetscInt           low;

  PetscFunctionBegin;
  *error = 0;
  PetscCall(MatGetOwnershipRange(system->A, &low, NULL));
  PetscCall(VecGetArrayRead(answer, &x));
  PetscCall(VecGetArrayRead(residual, &r));
  PetscCall(VecGetArrayRead(system->b, &b));
  for (PetscInt i = 0; i < system->n; i++) {
    const PetscInt    *columns;
    const PetscScalar *values;
    PetscInt           length;
    PetscReal          size = PetscAbsScalar(b[i]);

    if (PetscAbsScalar(r[i]) <= *error * size) continue;
    PetscCall(MatGetRow(system->A, low + i, &length, &columns, &values));
    for (PetscInt e = 0; e < length; e++)
      if (columns[e] >= low && columns[e] < low + system->n) size += PetscAbsScalar(values[e] * x[columns[e] - low]);
    PetscCall(MatRestoreRow(system->A, low + i, &length, &columns, &values));
    if (!(PetscAbsScalar(r[i]) <= *error * size)) *error = PetscAbsScalar(r[i]) < size ? PetscAbsScalar(r[i]) / size : 1;
  }
  PetscCall(VecRestoreArrayRead(system->b, &b));
  PetscCall(VecRestoreArrayRead(residual, &r));
  PetscCall(VecRestoreArrayRead(answer, &x));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, error, 1, MPIU_REAL, MPIU_MAX, system->comm));
  system->work += 5 * system->learner->budget.product;
  PetscFunctionReturn(0);
}

/* Whether the guess, which is in x with its residual in scratch[1], is as good as the answer of a direct solver. */
PetscErrorCode SNAPGuessMatchesDirectSolver(SNAPSystem *system, PetscReal allowed, PetscBool *matches)
{
  Vec       residual = system->context->scratch[1];
  PetscReal norm, whole, error = 1;
  PetscBool rows;

  PetscFunctionBegin;
  PetscCall(SNAPGuessHasRows(system->A, &rows));
  PetscCall(VecNorm(system->b, NORM_2, &whole));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  if (rows && !system->ksp->transpose_solve && norm <= PetscMax(allowed, 10 * (PetscReal)system->learner->budget.direct_residual) * whole)
    PetscCall(BackwardError(system, system->x, residual, &error));
  *matches = (PetscBool)(error <= allowed);
  if (!*matches || allowed > SNAP_DIRECT_ERROR) PetscFunctionReturn(0);
  /* Rounding leaves a rough residual, and a guess a smooth one, which means a larger error. The old factors show it. */
  PetscCall(SNAPGuessNorm(system, residual, system->context->scratch[0], &norm));
  PetscCall(VecNorm(system->x, NORM_2, &whole));
  *matches = (PetscBool)(norm <= allowed * whole);
  PetscFunctionReturn(0);
}
