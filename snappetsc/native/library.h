/* What the parts of the native library share. Programs do not see it. */
#ifndef SNAPPETSC_LIBRARY_H
#define SNAPPETSC_LIBRARY_H

#include <petscsys.h>

/* Check that the running PETSc is of the kind that the library was compiled for, and register the KSPGuess. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_snappetsc(void);

/* Register the KSPGuess "snap". */
PETSC_EXTERN PetscErrorCode SNAPRegisterGuess(void);

#endif
