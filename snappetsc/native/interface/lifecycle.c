/* The PETSc object: its class, creation, destruction and prefix. */
#include "snapimpl.h"

PetscClassId SNAP_CLASSID;

static PetscBool registered = PETSC_FALSE, outlived = PETSC_FALSE;

static PetscErrorCode SNAPFinalizePackage(void)
{
  registered = PETSC_FALSE;
  outlived   = snap_link.dispatch ? PETSC_TRUE : PETSC_FALSE;
  snap_alive = NULL;
  return 0;
}

PetscErrorCode SNAPInitializePackage(void)
{
  const PetscErrorCode code = registered ? 0 : PetscDLLibraryRegister_snappetsc();

  if (code || registered) return code; /* without PETSc's error handlers, since it may not be running */
  PetscFunctionBegin;
  PetscCall(PetscClassIdRegister("SNAP", &SNAP_CLASSID));
  PetscCall(PetscRegisterFinalize(SNAPFinalizePackage));
  registered = PETSC_TRUE;
  PetscFunctionReturn(0);
}

static PetscErrorCode Free(SNAP *snap)
{
  SNAP *place = &snap_alive;

  PetscFunctionBegin;
  while (*place != *snap) place = &(*place)->next;
  *place = (*snap)->next;
  while ((*snap)->closures) {
    SNAPClosure closure = (*snap)->closures;

    (*snap)->closures = closure->next;
    PetscCall(PetscFree(closure));
  }
  PetscCall(PetscHeaderDestroy(snap));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPCreate(MPI_Comm comm, SNAP *snap)
{
  PetscErrorCode code = SNAPInitializePackage();
  SNAP           made;

  if (snap) *snap = NULL;
  if (code) return code;
  PetscFunctionBegin;
  PetscCheck(snap, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "Argument snap is NULL");
  PetscCheck(comm != MPI_COMM_NULL, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "Argument comm is MPI_COMM_NULL");
  PetscCheck(!outlived, PETSC_COMM_SELF, PETSC_ERR_SUP, "SNAP was used before PetscFinalize(), and petsc4py cannot follow a restart of PETSc");
  PetscCall(SNAPStart(comm));
  PetscCall(PetscHeaderCreate(made, SNAP_CLASSID, "SNAP", "Solver for parametric linear systems", "SNAP", comm, SNAPDestroy, SNAPView));
  made->next = snap_alive;
  snap_alive = made;
  /* PETSc's own copy of the communicator lasts as long as the header, whatever the program does with the original. */
  code = Local(made, "create", Integer(MPI_Comm_c2f(PetscObjectComm((PetscObject)made))));
  if (code) PetscCall(Free(&made));
  *snap = made;
  PetscFunctionReturn(code);
}

PetscErrorCode SNAPDestroy(SNAP *snap)
{
  PetscFunctionBegin;
  if (!snap || !*snap) PetscFunctionReturn(0);
  PetscCall(SNAPCheckAlive(*snap));
  if (((PetscObject)*snap)->refct > 1) {
    ((PetscObject)*snap)->refct--;
  } else {
    PetscCheck(!(*snap)->depth, PETSC_COMM_SELF, PETSC_ERR_ARG_WRONGSTATE, "A callback cannot destroy the SNAP that called it");
    PetscCall(Collective(*snap, "destroy"));
    ((PetscObject)*snap)->refct = 0;
    PetscCall(Free(snap));
  }
  *snap = NULL;
  PetscFunctionReturn(0);
}

/* The header's prefix is the one that counts, so PetscObjectSetOptionsPrefix works too. */
static PetscErrorCode PassPrefix(SNAP snap, const char prefix[])
{
  return Local(snap, "setOptionsPrefix", prefix ? Text(prefix) : Absent(prefix));
}

PetscErrorCode SNAPSetOptionsPrefix(SNAP snap, const char prefix[])
{
  PetscFunctionBegin;
  PetscCall(PassPrefix(snap, prefix));
  PetscCall(PetscObjectSetOptionsPrefix((PetscObject)snap, prefix && prefix[0] ? prefix : NULL));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPAppendOptionsPrefix(SNAP snap, const char prefix[])
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  PetscCall(PetscObjectAppendOptionsPrefix((PetscObject)snap, prefix));
  PetscCall(PassPrefix(snap, ((PetscObject)snap)->prefix));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGetOptionsPrefix(SNAP snap, const char *prefix[])
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  PetscCheck(prefix, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "Argument prefix is NULL");
  PetscCall(PetscObjectGetOptionsPrefix((PetscObject)snap, prefix));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPSetFromOptions(SNAP snap)
{
  PetscFunctionBegin;
  PetscCall(SNAPCheckAlive(snap));
  PetscCall(PassPrefix(snap, ((PetscObject)snap)->prefix));
  PetscCall(Collective(snap, "setFromOptions"));
  PetscFunctionReturn(0);
}
