/* The loops around the program's callbacks, so that Python is left once a batch and not once a point or row. */
#include "snapimpl.h"

/* Results start as NaN, so that one which a callback forgets is reported. */
static void Spoil(size_t n, PetscScalar values[])
{
  for (size_t k = 0; k < n; k++) values[k] = NAN;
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
  PetscInt used = 0;

  Spoil(count, b);
  for (size_t k = 0; k < count; k++) {
    PetscInt             n    = -1;
    const PetscErrorCode code = row(snap, p, rows[k], &n, columns + used, values + used, b + k, ctx);

    if (code) return code;
    PetscCheck(n >= 0 && (size_t)n <= width, PETSC_COMM_SELF, PETSC_ERR_ARG_SIZ, "Row %" PetscInt_FMT " has %" PetscInt_FMT " entries, but the width is %zu", rows[k], n, width);
    starts[k] = used;
    for (PetscInt j = starts[k]; j < starts[k] + n; j++) {
      if (columns[j] < 0) continue;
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
