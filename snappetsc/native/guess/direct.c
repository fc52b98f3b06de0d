/* A program with a direct solver names no norm, and yet expects the accuracy of one, in any units. */
#include "guess.h"

/*
  The componentwise backward error max |r| / (|A| |x| + |b|) of Oettli and Prager. No scaling of rows or columns
  changes it. Entries in other ranks' columns are left out of |A| |x|, which only makes it larger.
*/
PetscErrorCode SNAPGuessBackwardError(SNAPSystem *system, Vec answer, Vec residual, PetscReal *error)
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
