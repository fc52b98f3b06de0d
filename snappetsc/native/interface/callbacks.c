/* The loops around the program's callbacks, so that Python is left once a batch and not once a point or row. */
#include "snapimpl.h"

/* Results start as a NaN that no arithmetic gives, so that one which a callback forgets is reported. */
static const union
{
  uint64_t  bits;
  PetscReal value;
} unset = {0x7ff80000534e4150};

static void Spoil(size_t n, PetscScalar values[])
{
  for (size_t k = 0; k < n; k++) values[k] = unset.value;
}

static PetscBool IsUnset(const PetscScalar *value)
{
  return memcmp(value, &unset, sizeof(unset)) ? PETSC_FALSE : PETSC_TRUE;
}

PetscErrorCode SNAPRunTheta(SNAP snap, SNAPThetaFn *theta, void *ctx, size_t count, size_t dimension, const PetscScalar ps[], size_t nterms, PetscScalar values[])
{
  PetscErrorCode code = 0;

  Spoil(count * nterms, values);
  for (size_t k = 0; k < count && !code; k++) code = theta(snap, ps + k * dimension, values + k * nterms, ctx);
  return code;
}

PetscErrorCode SNAPRunRHS(SNAP snap, SNAPRHSFn *rhs, void *ctx, const PetscScalar p[], size_t count, const PetscInt rows[], PetscScalar b[])
{
  Spoil(count, b);
  return rhs(snap, p, (PetscInt)count, rows, b, ctx);
}

/* The rows in compressed sparse form. */
PetscErrorCode SNAPRunRows(SNAP snap, SNAPRowFn *row, void *ctx, const PetscScalar p[], size_t count, const PetscInt rows[], size_t width, PetscInt starts[], PetscInt columns[], PetscScalar values[], PetscScalar b[])
{
  PetscInt used    = 0;
  size_t   longest = PetscMin(width, 128); /* the width may be a bound far above any row */

  Spoil(count, b);
  for (size_t k = 0; k < count; k++) {
    PetscInt       n = -1;
    PetscErrorCode code;

    Spoil(longest, values + used);
    code = row(snap, p, rows[k], &n, columns + used, values + used, b + k, ctx);
    if (code) return code;
    PetscCheck(n >= 0 && (size_t)n <= width, PETSC_COMM_SELF, PETSC_ERR_ARG_SIZ, "Row %" PetscInt_FMT " has %" PetscInt_FMT " entries, but the width is %zu", rows[k], n, width);
    PetscCheck(!IsUnset(b + k), PETSC_COMM_SELF, PETSC_ERR_ARG_WRONG, "b was not set for row %" PetscInt_FMT, rows[k]);
    longest   = PetscMax(longest, (size_t)n);
    starts[k] = used;
    for (PetscInt j = starts[k]; j < starts[k] + n; j++) {
      if (columns[j] < 0) continue;
      PetscCheck(!IsUnset(values + j), PETSC_COMM_SELF, PETSC_ERR_ARG_WRONG, "The value in row %" PetscInt_FMT " and column %" PetscInt_FMT " was not set", rows[k], columns[j]);
      columns[used]  = columns[j];
      values[used++] = values[j];
    }
  }
  starts[count] = used;
  return 0;
}

PetscErrorCode SNAPRunAssemble(SNAP snap, SNAPAssembleFn *assemble, void *ctx, const PetscScalar p[], Mat A, Vec b)
{
  return assemble(snap, p, A, b, ctx);
}

PetscErrorCode SNAPRunMonitor(SNAP snap, SNAPMonitorFn *monitor, void *ctx, size_t snapshots, const double *residual)
{
  return monitor(snap, (PetscInt)snapshots, *residual, ctx);
}
