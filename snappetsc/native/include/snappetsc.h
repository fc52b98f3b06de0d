/*
  The SNAP object: solves A(p) x = b(p) for many p. Compile and link with `snappetsc config --cflags --libs`.

  Each call does what the Python method of the same name does. A parameter is `dimension` scalars, and an
  array of parameters holds one after another. Arrays are copied, and PETSc objects are referenced, so the
  program may free or destroy its own at once. Calls are collective unless marked otherwise.

  The Fortran module is generated from this file, so a prototype stays on one line and names its arguments.
*/
#ifndef SNAPPETSC_H
#define SNAPPETSC_H

#include <petscksp.h>

#if !defined(PETSC_USE_REAL_DOUBLE)
  #error "snappetsc needs a PETSc in double precision"
#endif

/* A PetscObject. */
typedef struct _p_SNAP *SNAP;

PETSC_EXTERN PetscClassId SNAP_CLASSID;

/* Positive is converged and negative is not. */
typedef enum {
  SNAP_CONVERGED_ITERATING     = 0,
  SNAP_CONVERGED_RTOL          = 2,
  SNAP_CONVERGED_ESTIMATE      = 3,
  SNAP_CONVERGED_NO_TOLERANCE  = 4,
  SNAP_CONVERGED_FULL_SOLVE    = 5,
  SNAP_CONVERGED_ERROR         = 6,
  SNAP_DIVERGED_RTOL           = -2,
  SNAP_DIVERGED_SNAPSHOT_LIMIT = -3,
  SNAP_DIVERGED_STAGNATION     = -4,
  SNAP_DIVERGED_SINGULAR       = -5,
  SNAP_DIVERGED_SAMPLE         = -6,
  SNAP_DIVERGED_FULL_SOLVE     = -7,
  SNAP_DIVERGED_ROUNDING       = -8,
  SNAP_DIVERGED_NAN            = -9,
  SNAP_DIVERGED_INCOMPLETE     = -10,
  SNAP_DIVERGED_ITS            = -11,
  SNAP_DIVERGED_INDEFINITE     = -12,
  SNAP_DIVERGED_ERROR          = -13,
  SNAP_DIVERGED_OUTPUT_ERROR   = -14,
  SNAP_DIVERGED_COST           = -15,
  SNAP_DIVERGED_RANGE          = -16
} SNAPConvergedReason;

/* Callbacks. An error code that one returns on any rank is returned by the SNAP call on all. */

/* The coefficient of each term at p. Ranks are asked for different p, so it must not communicate. */
PETSC_EXTERN_TYPEDEF typedef PetscErrorCode SNAPThetaFn(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx);
/* The entries of b(p) in n global rows that this rank owns. It must not communicate. */
PETSC_EXTERN_TYPEDEF typedef PetscErrorCode SNAPRHSFn(SNAP snap, const PetscScalar p[], PetscInt n, const PetscInt rows[], PetscScalar b[], void *ctx);
/* One global row of A(p) that this rank owns, as n entries, and b(p) there. Negative columns are skipped, and repeated ones add. It must not communicate. */
PETSC_EXTERN_TYPEDEF typedef PetscErrorCode SNAPRowFn(SNAP snap, const PetscScalar p[], PetscInt row, PetscInt *n, PetscInt columns[], PetscScalar values[], PetscScalar *b, void *ctx);
/* Overwrite A and b with the system at p, on all ranks. The final assembly is done for it. */
PETSC_EXTERN_TYPEDEF typedef PetscErrorCode SNAPAssembleFn(SNAP snap, const PetscScalar p[], Mat A, Vec b, void *ctx);
/* Called on all ranks after each snapshot. */
PETSC_EXTERN_TYPEDEF typedef PetscErrorCode SNAPMonitorFn(SNAP snap, PetscInt snapshots, PetscReal residual, void *ctx);

/* Life cycle. The first SNAPCreate starts Python. SNAPInitializePackage does not, and only registers the class and the KSPGuess. */
PETSC_EXTERN PetscErrorCode SNAPInitializePackage(void);
PETSC_EXTERN PetscErrorCode SNAPCreate(MPI_Comm comm, SNAP *snap);
PETSC_EXTERN PetscErrorCode SNAPSetFromOptions(SNAP snap);
PETSC_EXTERN PetscErrorCode SNAPSetUp(SNAP snap);
PETSC_EXTERN PetscErrorCode SNAPReset(SNAP snap);
PETSC_EXTERN PetscErrorCode SNAPDestroy(SNAP *snap);

/* A(p) = sum of theta[k] mats[k], with b constant, a sum of the same kind, or given by its entries. */
PETSC_EXTERN PetscErrorCode SNAPSetSplitOperator(SNAP snap, PetscInt nterms, const Mat mats[], SNAPThetaFn *theta, void *ctx);
PETSC_EXTERN PetscErrorCode SNAPSetRHS(SNAP snap, Vec b);
PETSC_EXTERN PetscErrorCode SNAPSetSplitRHS(SNAP snap, PetscInt nterms, const Vec vecs[], SNAPThetaFn *theta, void *ctx);
PETSC_EXTERN PetscErrorCode SNAPSetRHSFunction(SNAP snap, SNAPRHSFn *rhs, void *ctx);
/* A(p) and b(p) by assembly; with `learn`, a split form is learnt from a few. With A NULL, only b(p) of a split operator. */
PETSC_EXTERN PetscErrorCode SNAPSetFunction(SNAP snap, Mat A, Vec b, PetscBool learn, SNAPAssembleFn *assemble, void *ctx);
/* A(p) and b(p) by rows of at most `width` entries. The sizes are those of MatSetSizes. */
PETSC_EXTERN PetscErrorCode SNAPSetRowFunction(SNAP snap, PetscInt mlocal, PetscInt nlocal, PetscInt m, PetscInt n, PetscInt width, SNAPRowFn *row, void *ctx);

/* The outputs C x or c^T x of a sweep, and what is known of units and norms. NULL, or no fields, removes each. */
PETSC_EXTERN PetscErrorCode SNAPSetOutputs(SNAP snap, Mat C);
PETSC_EXTERN PetscErrorCode SNAPSetOutputVec(SNAP snap, Vec c);
PETSC_EXTERN PetscErrorCode SNAPSetFields(SNAP snap, PetscInt nfields, const IS fields[]);
PETSC_EXTERN PetscErrorCode SNAPSetInnerProduct(SNAP snap, Mat M);
PETSC_EXTERN PetscErrorCode SNAPSetRowWeights(SNAP snap, Vec weights);

/* Snapshots: chosen by training, solved at given parameters, or given. A count of 0 with NULL removes a set. */
PETSC_EXTERN PetscErrorCode SNAPSetTrainingParameters(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[]);
PETSC_EXTERN PetscErrorCode SNAPSetSnapshotParameters(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[]);
PETSC_EXTERN PetscErrorCode SNAPAddSnapshot(SNAP snap, PetscInt dimension, const PetscScalar p[], Vec x);

/* Settings, logically collective. PETSC_DEFAULT keeps a value. The others are set through options. */
PETSC_EXTERN PetscErrorCode SNAPSetOptionsPrefix(SNAP snap, const char prefix[]);
PETSC_EXTERN PetscErrorCode SNAPAppendOptionsPrefix(SNAP snap, const char prefix[]);
PETSC_EXTERN PetscErrorCode SNAPSetType(SNAP snap, const char sampler[]);
PETSC_EXTERN PetscErrorCode SNAPSetProjection(SNAP snap, const char projection[]);
PETSC_EXTERN PetscErrorCode SNAPSetFallback(SNAP snap, const char fallback[]);
PETSC_EXTERN PetscErrorCode SNAPSetTolerances(SNAP snap, PetscReal rtol, PetscInt max_snapshots);
PETSC_EXTERN PetscErrorCode SNAPSetErrorTolerances(SNAP snap, PetscReal solution, PetscReal outputs, PetscReal output_floor);
PETSC_EXTERN PetscErrorCode SNAPSetErrorIfNotConverged(SNAP snap, PetscBool flag);
PETSC_EXTERN PetscErrorCode SNAPMonitorSet(SNAP snap, SNAPMonitorFn *monitor, void *ctx);
PETSC_EXTERN PetscErrorCode SNAPMonitorCancel(SNAP snap);
/* The solver for snapshots. It belongs to the SNAP. */
PETSC_EXTERN PetscErrorCode SNAPGetKSP(SNAP snap, KSP *ksp);

/* Solving. A sweep forms no x; with `coefficients` it keeps those from which SNAPExpand forms one. */
PETSC_EXTERN PetscErrorCode SNAPSolve(SNAP snap, const PetscScalar p[], Vec x);
PETSC_EXTERN PetscErrorCode SNAPSweep(SNAP snap, PetscInt count, PetscInt dimension, const PetscScalar ps[], PetscBool coefficients);
PETSC_EXTERN PetscErrorCode SNAPExpand(SNAP snap, PetscInt length, const PetscScalar coefficients[], Vec x);

/* The last sweep, point after point, on any rank. Not collective. `length` is the whole array's: the count of points, times the
   outputs or the basis size where a point has several values. Errors are estimates: relative in x, and absolute in the outputs. */
PETSC_EXTERN PetscErrorCode SNAPGetSweepOutputs(SNAP snap, PetscInt length, PetscScalar outputs[]);
PETSC_EXTERN PetscErrorCode SNAPGetSweepCoefficients(SNAP snap, PetscInt length, PetscScalar coefficients[]);
PETSC_EXTERN PetscErrorCode SNAPGetSweepResiduals(SNAP snap, PetscInt length, PetscReal residuals[]);
PETSC_EXTERN PetscErrorCode SNAPGetSweepErrors(SNAP snap, PetscInt length, PetscReal errors[]);
PETSC_EXTERN PetscErrorCode SNAPGetSweepOutputErrors(SNAP snap, PetscInt length, PetscReal errors[]);
PETSC_EXTERN PetscErrorCode SNAPGetSweepReasons(SNAP snap, PetscInt length, SNAPConvergedReason reasons[]);

/* Of the last solve, or the worst of the last sweep or training. Not collective. A string lasts until the same call is made again. */
PETSC_EXTERN PetscErrorCode SNAPGetConvergedReason(SNAP snap, SNAPConvergedReason *reason);
PETSC_EXTERN PetscErrorCode SNAPGetConvergedReasonString(SNAP snap, const char *reason[]);
PETSC_EXTERN PetscErrorCode SNAPGetResidualNorm(SNAP snap, PetscReal *residual);
PETSC_EXTERN PetscErrorCode SNAPGetErrorNorm(SNAP snap, PetscReal *estimate);

/* The model. Not collective, but for SNAPGetSampledRowCount, which sets up. */
PETSC_EXTERN PetscErrorCode SNAPGetOptionsPrefix(SNAP snap, const char *prefix[]);
PETSC_EXTERN PetscErrorCode SNAPGetType(SNAP snap, const char *sampler[]);
PETSC_EXTERN PetscErrorCode SNAPGetParameterDimension(SNAP snap, PetscInt *dimension);
PETSC_EXTERN PetscErrorCode SNAPGetBasisSize(SNAP snap, PetscInt *r);
PETSC_EXTERN PetscErrorCode SNAPGetSolveCount(SNAP snap, PetscInt *solves);
PETSC_EXTERN PetscErrorCode SNAPGetSampledRowCount(SNAP snap, PetscInt *rows);

/* An ASCII viewer, or NULL for standard output. The files are those of Python's save and load. */
PETSC_EXTERN PetscErrorCode SNAPView(SNAP snap, PetscViewer viewer);
PETSC_EXTERN PetscErrorCode SNAPSave(SNAP snap, const char path[]);
PETSC_EXTERN PetscErrorCode SNAPLoad(SNAP snap, const char path[]);

#endif
