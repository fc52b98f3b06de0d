/* What the Fortran module cannot do by itself: communicators, and callbacks that take all by reference and end in ierr. */
#include "snapimpl.h"

PETSC_EXTERN PetscErrorCode SNAPCreate_Fortran(MPI_Fint comm, SNAP *snap)
{
  return SNAPCreate(MPI_Comm_f2c(comm), snap);
}

/* The context for one of the functions below. It lives as long as the SNAP. */
PETSC_EXTERN PetscErrorCode SNAPGetClosure_Fortran(SNAP snap, SNAPFunction function, void *ctx, SNAPClosure *closure)
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  for (*closure = snap->closures; *closure; *closure = (*closure)->next)
    if ((*closure)->function == function && (*closure)->ctx == ctx) PetscFunctionReturn(0);
  PetscCall(PetscNew(closure));
  **closure      = (struct _n_SNAPClosure){function, ctx, snap->closures};
  snap->closures = *closure;
  PetscFunctionReturn(0);
}

#define FORWARD(types, ...) \
  PetscErrorCode ierr = 0; \
  ((void(*) types)((SNAPClosure)closure)->function)(&snap, __VA_ARGS__, ((SNAPClosure)closure)->ctx, &ierr); \
  return ierr

typedef const void *Reference;

PETSC_EXTERN PetscErrorCode SNAPThetaFn_Fortran(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *closure)
{
  FORWARD((SNAP *, Reference, Reference, void *, PetscErrorCode *), p, theta);
}

PETSC_EXTERN PetscErrorCode SNAPRHSFn_Fortran(SNAP snap, const PetscScalar p[], PetscInt n, const PetscInt rows[], PetscScalar b[], void *closure)
{
  FORWARD((SNAP *, Reference, Reference, Reference, Reference, void *, PetscErrorCode *), p, &n, rows, b);
}

PETSC_EXTERN PetscErrorCode SNAPRowFn_Fortran(SNAP snap, const PetscScalar p[], PetscInt row, PetscInt *n, PetscInt columns[], PetscScalar values[], PetscScalar *b, void *closure)
{
  FORWARD((SNAP *, Reference, Reference, Reference, Reference, Reference, Reference, void *, PetscErrorCode *), p, &row, n, columns, values, b);
}

PETSC_EXTERN PetscErrorCode SNAPAssembleFn_Fortran(SNAP snap, const PetscScalar p[], Mat A, Vec b, void *closure)
{
  FORWARD((SNAP *, Reference, Reference, Reference, void *, PetscErrorCode *), p, &A, &b);
}

PETSC_EXTERN PetscErrorCode SNAPMonitorFn_Fortran(SNAP snap, PetscInt snapshots, PetscReal residual, void *closure)
{
  FORWARD((SNAP *, Reference, Reference, void *, PetscErrorCode *), &snapshots, &residual);
}
