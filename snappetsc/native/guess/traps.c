/*
  A program may trap floating-point exceptions, as -fp_trap and Fortran's -ffpe-trap do. Guessing divides by norms
  that may be 0 and lets scores underflow, so the traps are on only for a run from the program's own starting point.
*/
#ifndef _GNU_SOURCE
  #define _GNU_SOURCE /* fegetexcept() */
#endif
#include "guess.h"

PetscErrorCode SNAPGuessSuspendTraps(SNAPTraps *traps)
{
  PetscFunctionBegin;
#if defined(__GLIBC__)
  if (fegetexcept() <= 0) PetscFunctionReturn(0);
#endif
  feholdexcept(&traps->environment);
  PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF)); /* or PETSc would turn them on again after its calls of LAPACK */
  traps->suspended = PETSC_TRUE;
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessResumeTraps(SNAPTraps *traps)
{
  PetscFunctionBegin;
  if (!traps->suspended) PetscFunctionReturn(0);
  traps->suspended = PETSC_FALSE;
  feclearexcept(FE_ALL_EXCEPT);
  PetscCall(PetscFPTrapPop());
  fesetenv(&traps->environment);
  PetscFunctionReturn(0);
}
