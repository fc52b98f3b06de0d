/* The entry point for -dll_append, and the check that the library met the PETSc that it was built for. */
#include "library.h"

#define ADVICE "Run `snappetsc config` with the Python whose petsc4py uses this program's PETSc"

static const char *ScalarName(PetscDataType type)
{
  return type == PETSC_COMPLEX ? "complex" : type == PETSC_DOUBLE ? "real" : "other";
}

/* Until it has passed, nothing here may rest on the size of a PetscInt or the layout of an object. */
static PetscErrorCode SNAPCheckPetsc(void)
{
  PetscBool     found;
  PetscDataType scalar;
  size_t        index_size;
  char          version[256];
  int           major = PETSC_VERSION_MAJOR, minor = PETSC_VERSION_MINOR;

  /* PetscInitialized() is still false while -dll_append is handled. A PETSc that is not running cannot report errors. */
  if (PETSC_COMM_WORLD == MPI_COMM_NULL) {
    fprintf(stderr, "snappetsc: the library's PETSc is not running. Either PetscInitialize() was not called, or the library was built for another PETSc. " ADVICE "\n");
    return PETSC_ERR_ORDER;
  }
  PetscFunctionBegin;
  PetscCall(PetscGetVersion(version, sizeof(version)));
  (void)sscanf(version, "%*s Release Version %d.%d", &major, &minor); /* a development version has no number */
  PetscCall(PetscDataTypeFromString("scalar", &scalar, &found));
  PetscCall(PetscDataTypeGetSize(PETSC_INT, &index_size));
  PetscCheck(major == PETSC_VERSION_MAJOR && minor == PETSC_VERSION_MINOR && scalar == PETSC_SCALAR && index_size == sizeof(PetscInt), PETSC_COMM_SELF, PETSC_ERR_LIB,
             "The snappetsc library was built for another PETSc: %d.%d with %s scalars and %d-bit indices, but this is %d.%d with %s scalars and %d-bit indices. " ADVICE,
             PETSC_VERSION_MAJOR, PETSC_VERSION_MINOR, ScalarName(PETSC_SCALAR), (int)(8 * sizeof(PetscInt)), major, minor, ScalarName(scalar), (int)(8 * index_size));
  PetscFunctionReturn(0);
}

PetscErrorCode PetscDLLibraryRegister_snappetsc(void)
{
  PetscErrorCode code = SNAPCheckPetsc();

  return code ? code : SNAPRegisterGuess();
}
