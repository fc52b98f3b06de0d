/*
  One call into Python: its arguments are checked, the program is shielded from Python's ways, and a failure becomes a PETSc error.

  Errors are raised on PETSC_COMM_SELF although all ranks have them. On a larger communicator, PETSc's default handler would end all
  ranks but the first, where ours must return the code.
*/
#include <fenv.h>
#include "snapimpl.h"

#define MOST_ARGUMENTS 8

SNAP snap_alive = NULL;

/* An optimised PETSc checks no handles, and a destroyed one must not be read. */
PetscErrorCode SNAPCheckAlive(SNAP snap)
{
  SNAP each = snap_alive;

  PetscFunctionBegin;
  PetscCheck(snap, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "The SNAP is NULL: it has not been created, or has been destroyed");
  while (each && each != snap) each = each->next;
  PetscCheck(each, PETSC_COMM_SELF, PETSC_ERR_ARG_CORRUPT, "This is not a SNAP, or it has been destroyed");
  PetscFunctionReturn(0);
}

SNAPValue SNAPArray(int kind, const char *name, const void *data, PetscInt rows, PetscInt columns)
{
  const SNAPFault fault = rows < 0 || columns < 1 ? SNAP_FAULT_SIZE : rows && !data ? SNAP_FAULT_NULL : SNAP_FAULT_NONE;

  return (SNAPValue){.kind = kind, .name = name, .data = data, .rows = rows, .columns = columns, .fault = fault};
}

/* Fortran writes -1 for a null object in some versions, -2 for a destroyed one, and small numbers for its standard viewers. */
static PetscBool IsNull(PetscObject object)
{
  return !object || (intptr_t)object == -1 ? PETSC_TRUE : PETSC_FALSE;
}

SNAPValue SNAPObjects(int kind, const char *name, PetscInt count, const void *objects, PetscClassId classid)
{
  SNAPValue value = SNAPArray(kind, name, objects, count, 1);

  for (PetscInt k = 0; k < count && !value.fault; k++) {
    PetscObject object;

    memcpy(&object, (const PetscObject *)objects + k, sizeof(object));
    if (IsNull(object) || (intptr_t)object == -2) value.fault = SNAP_FAULT_NULL;
    else if ((uintptr_t)object < 4096 || object->classid != classid) value.fault = SNAP_FAULT_CLASS;
  }
  return value;
}

SNAPValue SNAPOptionalObject(const char *name, const void *address, PetscClassId classid)
{
  PetscObject object;

  memcpy(&object, address, sizeof(object));
  return IsNull(object) ? (SNAPValue){.kind = 'n', .name = name} : SNAPObjects('o', name, 1, address, classid);
}

/* An argument that is bad on any rank of comm is an error on all. */
static PetscErrorCode CheckArguments(MPI_Comm comm, const SNAPValue values[])
{
  int64_t found[MOST_ARGUMENTS][3] = {{0}};

  PetscFunctionBegin;
  for (int k = 0; values[k].kind; k++) {
    found[k][0] = values[k].fault;
    found[k][1] = values[k].rows;
    found[k][2] = -values[k].rows;
  }
  if (comm != MPI_COMM_NULL && values[0].kind) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, found, 3 * MOST_ARGUMENTS, MPI_INT64_T, MPI_MAX, comm));
  for (int k = 0; values[k].kind; k++) {
    const char *name = values[k].name, *where = values[k].fault ? "" : " on another rank";

    PetscCheck(found[k][0] != SNAP_FAULT_NULL, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "Argument %s is or holds NULL%s: not created, or destroyed", name, where);
    PetscCheck(found[k][0] != SNAP_FAULT_CLASS, PETSC_COMM_SELF, PETSC_ERR_ARG_WRONG, "Argument %s is or holds the wrong type of object%s, or a destroyed one", name, where);
    PetscCheck(found[k][0] != SNAP_FAULT_SIZE, PETSC_COMM_SELF, PETSC_ERR_ARG_OUTOFRANGE, "The size given for %s is not positive%s", name, where);
    PetscCheck(found[k][1] == -found[k][2], PETSC_COMM_SELF, PETSC_ERR_ARG_SIZ, "Argument %s must have the same length on all ranks, not %lld to %lld", name, (long long)-found[k][2], (long long)found[k][1]);
  }
  PetscFunctionReturn(0);
}

/* Python may catch an error or pass it to other ranks, so within a call it is only written down. */
static PetscErrorCode RecordError(MPI_Comm comm, int line, const char *function, const char *file, PetscErrorCode code, PetscErrorType type, const char *message, void *ctx)
{
  size_t used;

  if (type == PETSC_ERROR_INITIAL) snprintf(snap_link.trace, sizeof(snap_link.trace), "%s", message ? message : "");
  used = strlen(snap_link.trace);
  snprintf(snap_link.trace + used, sizeof(snap_link.trace) - used, "\n  in %s() at %s:%d", function ? function : "?", file ? file : "?", line);
  return code;
}

static void RequireReturn(const PetscBool *returned)
{
  if (*returned) return;
  fprintf(stderr, "snappetsc: a C++ exception left a callback, which Python cannot survive. Catch it there and return an error code\n");
  MPI_Abort(PETSC_COMM_WORLD, PETSC_ERR_LIB);
}

/* The clean-up also runs while an exception passes, since the library is built with -fexceptions. */
static PetscErrorCode Dispatch(SNAP snap, const char *method, const SNAPValue values[])
{
  PetscBool      returned __attribute__((cleanup(RequireReturn))) = PETSC_FALSE;
  PetscErrorCode code                                             = (PetscErrorCode)snap_link.dispatch(snap, method, values);

  returned = PETSC_TRUE;
  return code;
}

/* With no SNAP, only connect. NumPy computes with NaN, so floating-point traps are off meanwhile. */
static PetscErrorCode Shielded(SNAP snap, const char *method, const SNAPValue values[], PetscErrorCode *code)
{
  fenv_t environment;

  PetscFunctionBegin;
  feholdexcept(&environment);
  PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_OFF));
  PetscCall(PetscPushErrorHandler(RecordError, NULL));
  snap_link.trace[0] = 0;
  *code              = SNAPConnect();
  if (snap && !*code) {
    snap->depth++;
    *code = Dispatch(snap, method, values);
    snap->depth--;
  }
  PetscCall(PetscPopErrorHandler());
  PetscCall(PetscFPTrapPop());
  fesetenv(&environment);
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPStart(MPI_Comm comm)
{
  PetscErrorCode code;
  int            failed;

  PetscFunctionBegin;
  PetscCall(Shielded(NULL, NULL, NULL, &code));
  failed = code != 0;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &failed, 1, MPI_INT, MPI_MAX, comm));
  PetscCheck(!failed, PETSC_COMM_SELF, PETSC_ERR_LIB, "%s", code ? snap_link.message : "Python did not start on another rank");
  PetscFunctionReturn(0);
}

/* Errors are entered under the caller's name and line. */
PetscErrorCode SNAPCall(int line, const char *function, const char *file, PetscBool collective, SNAP snap, const char *method, const SNAPValue values[])
{
  PetscErrorCode code = SNAPCheckAlive(snap), raised = 0;

  if (!code) {
    code = CheckArguments(collective ? PetscObjectComm((PetscObject)snap) : MPI_COMM_NULL, values);
    if (code) (void)Shielded(snap, "refused", (const SNAPValue[]){Text(method), {0}}, &raised);
  }
  if (!code) code = Shielded(snap, method, values, &raised);
  if (code) return PetscError(PETSC_COMM_SELF, line, function, file, code, PETSC_ERROR_REPEAT, " ");
  return raised ? PetscError(PETSC_COMM_SELF, line, function, file, raised, PETSC_ERROR_INITIAL, "%s", snap_link.message) : 0;
}
