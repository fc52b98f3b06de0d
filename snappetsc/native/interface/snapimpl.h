/* A SNAP is a PETSc header in front of the Python object. Each call names a method of bridge/handle.py, and lists its arguments. */
#ifndef SNAPPETSC_SNAPIMPL_H
#define SNAPPETSC_SNAPIMPL_H

#include <petsc/private/petscimpl.h>
#include <snappetsc.h>
#include <stdint.h>
#include "library.h"

/* A linked program outlives an upgrade of the package. Raise this, here and in bridge/values.py, with any change that would break one. */
#define SNAP_PROTOCOL 1

typedef void (*SNAPFunction)(void);

typedef struct _n_SNAPClosure *SNAPClosure;
struct _n_SNAPClosure { /* a Fortran callback with its context */
  SNAPFunction function;
  void        *ctx;
  SNAPClosure  next;
};

struct _p_SNAP {
  PETSCHEADER(int);
  SNAP        next;  /* in the list of those that are alive */
  int         depth; /* calls in progress */
  SNAPClosure closures;
  char        sampler[64], reason[64];
};

/* An argument and the link are also laid out in bridge/values.py, which says what the kinds mean. */
typedef enum { SNAP_FAULT_NONE, SNAP_FAULT_NULL, SNAP_FAULT_CLASS, SNAP_FAULT_SIZE } SNAPFault;
typedef struct {
  int          kind; /* 0 ends a list */
  int          fault;
  const char  *name;
  int64_t      rows, columns, integer;
  double       real;
  const void  *data;
  SNAPFunction function, loop;
} SNAPValue;

typedef struct {
  int protocol, scalar_size, index_size;
  int (*dispatch)(SNAP, const char *, const SNAPValue *);
  char message[1800]; /* why a call failed */
  char trace[1024];   /* the last PETSc error within a call */
} SNAPLink;

PETSC_INTERN SNAPLink snap_link;

/* python.c: set snap_link.dispatch, or else snap_link.message. */
PETSC_INTERN PetscErrorCode SNAPConnect(void);

/* call.c */
PETSC_INTERN SNAP           snap_alive;
PETSC_INTERN PetscErrorCode SNAPCheckAlive(SNAP);
PETSC_INTERN PetscErrorCode SNAPStart(MPI_Comm);
PETSC_INTERN PetscErrorCode SNAPCall(int, const char *, const char *, PetscBool, SNAP, const char *, const SNAPValue[]);
PETSC_INTERN SNAPValue      SNAPObjects(int, const char *, PetscInt, const void *, PetscClassId);
PETSC_INTERN SNAPValue      SNAPOptionalObject(const char *, const void *, PetscClassId);
PETSC_INTERN SNAPValue      SNAPArray(int, const char *, const void *, PetscInt, PetscInt);

#define SNAP_CALL(collective, snap, method, ...) SNAPCall(__LINE__, PETSC_FUNCTION_NAME, __FILE__, collective, snap, method, (const SNAPValue[]){__VA_ARGS__})
#define Collective(...)                          SNAP_CALL(PETSC_TRUE, __VA_ARGS__, (SNAPValue){0})
#define Local(...)                               SNAP_CALL(PETSC_FALSE, __VA_ARGS__, (SNAPValue){0})

#define Absent(x)                  ((SNAPValue){.kind = 'n', .name = #x})
#define Integer(i)                 ((SNAPValue){.kind = 'i', .integer = (i)})
#define Positive(i)                ((SNAPValue){.kind = 'i', .integer = (i), .name = #i, .fault = (i) < 1 ? SNAP_FAULT_SIZE : SNAP_FAULT_NONE})
#define Flag(flag)                 ((SNAPValue){.kind = 'b', .integer = (flag)})
#define OptionalInteger(i)         ((i) == PETSC_DEFAULT ? Absent(i) : Integer(i))
#define OptionalReal(x)            ((x) == (PetscReal)PETSC_DEFAULT ? Absent(x) : (SNAPValue){.kind = 'r', .real = (x)})
#define Text(text)                 SNAPArray('t', #text, text, 1, 1)
#define Parameter(p)               SNAPArray('p', #p, p, 1, 1)
#define Scalars(a, rows, columns)  SNAPArray('S', #a, a, rows, columns)
#define Reals(a, length)           SNAPArray('R', #a, a, length, 1)
#define Integers(a, length)        SNAPArray('I', #a, a, length, 1)
#define Reasons(a, length)         SNAPArray('E', #a, a, length, 1)
#define Buffer(a)                  SNAPArray('B', #a, a, sizeof(a), 1)
#define Address(a)                 SNAPArray('A', #a, a, 1, 1)
#define Object(x, classid)         SNAPObjects('o', #x, 1, &(x), classid)
#define Objects(xs, n, classid)    SNAPObjects('O', #xs, n, xs, classid)
#define OptionalObject(x, classid) SNAPOptionalObject(#x, &(x), classid)
#define Callback(f, ctx, runner)   ((SNAPValue){.kind = 'f', .name = #f, .data = (ctx), .function = (SNAPFunction)(f), .loop = (SNAPFunction)(runner), .fault = (f) ? SNAP_FAULT_NONE : SNAP_FAULT_NULL})

/* callbacks.c: what bridge/callbacks.py calls. All arguments have the size of a pointer. */
PETSC_INTERN PetscErrorCode SNAPRunTheta(SNAP, SNAPThetaFn *, void *, size_t, size_t, const PetscScalar[], size_t, PetscScalar[]);
PETSC_INTERN PetscErrorCode SNAPRunRHS(SNAP, SNAPRHSFn *, void *, const PetscScalar[], size_t, const PetscInt[], PetscScalar[]);
PETSC_INTERN PetscErrorCode SNAPRunRows(SNAP, SNAPRowFn *, void *, const PetscScalar[], size_t, const PetscInt[], size_t, PetscInt[], PetscInt[], PetscScalar[], PetscScalar[]);
PETSC_INTERN PetscErrorCode SNAPRunAssemble(SNAP, SNAPAssembleFn *, void *, const PetscScalar[], Mat, Vec);
PETSC_INTERN PetscErrorCode SNAPRunMonitor(SNAP, SNAPMonitorFn *, void *, size_t, const double *);

#endif
