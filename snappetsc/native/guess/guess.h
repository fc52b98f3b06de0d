/*
  The KSPGuess "snap": guesses for a sequence of systems whose parameter is unknown. docs/ksp.md is the manual.

    guess.c      the KSPGuess type, and its hooks into the KSP
    solve.c      one solve: guess, run the program's method, learn
    krylov.c     the run of that method, under the program's convergence test
    depth.c      how far below the tolerance that run goes
    operators.c  whether the matrices have changed, and so whether the PC needs a set-up
    budget.c     when guessing pays, from what account.c says that each solve has cost and saved
    basis.c      the span X of earlier solutions
    sample.c     the fit on a few rows of A X (SubApSnap)
    image.c      the fit on all rows, for matrices that have no rows to read
    direct.c     whether a guess is as good as a direct solve
    sequence.c   the life of what has been learnt, and the report of it
    options.c, view.c, dense.c, traps.c

  Every function that takes a SNAPSystem is collective. Small dense problems are solved on rank 0 and broadcast.
*/
#pragma once

#include "library.h"
#include <fenv.h>
#include <petsc/private/kspimpl.h>

#define SNAP_NAME_LENGTH  128
#define SNAP_DIRECT_ERROR 1e-12 /* the error with which a guess may stand in for a direct solve */

typedef enum {
  SNAP_PC_SETUP_AUTO,
  SNAP_PC_SETUP_LAZY,
  SNAP_PC_SETUP_EAGER
} SNAPPCSetUp;

typedef struct {
  PetscInt    max_snapshots;
  PetscReal   oversampling, margin;
  uint64_t    seed;
  PetscBool   backoff, monitor;
  SNAPPCSetUp pc_setup;
  char        keep[SNAP_NAME_LENGTH];
  char        view[PETSC_MAX_PATH_LEN]; /* "stdout", "stderr", a file, or "" */
  PetscBool   margin_named;             /* so solves go the whole margin, whatever that costs */
  PetscBool   rtol_named;               /* -ksp_rtol was given */
} SNAPGuessSettings;

/* snappetsc/sequence/learner.py mirrors this. */
typedef struct {
  int64_t accepted, full, backed_off, iterations, basis_size, sampled_rows;
  double  accepted_time, full_time, learning_time;
} SNAPGuessStatistics;

typedef struct {
  PetscInt     size, capacity, touched;
  PetscScalar *vectors; /* n × capacity */
  PetscScalar *factor;  /* capacity × capacity, on rank 0: R in the last fit's A X = Q R */
  PetscScalar *history; /* capacity × 3 capacity: the coefficients of solutions, one a column */
  PetscReal   *weights; /* of those */
  PetscInt     recorded;
  PetscInt64   version;
  PetscReal    reach; /* the most that a plain solve has moved x, over the norm of its first residual */
  PetscBool    used;  /* a solve has started from a guess since it was last compressed */
} SNAPBasis;

typedef struct {
  PetscInt     size, gram_size;
  PetscScalar *vectors; /* A X */
  PetscScalar *gram;    /* capacity × capacity, the upper triangle */
  PetscInt64   version; /* of the operators */
} SNAPImage;

typedef struct {
  PetscReal *scores;                    /* n leverage scores, roughly */
  PetscReal *scales;                    /* n row scales, or NULL for all 1 */
  PetscReal  mass;                      /* the sum of the scores on all ranks */
  PetscInt64 scored;                    /* the version of the basis that the scores have seen */
  PetscInt64 scaled;                    /* and the scales */
  PetscInt  *rows, count, first, total; /* this rank's rows, and their place among all */
  PetscReal *weights;
  PetscBool  drawn;
  uint64_t   draws;
} SNAPSample;

/* A least-squares fit of the right-hand side, in a norm of the fit's own. */
typedef struct {
  PetscBool    made;
  PetscScalar *c;
  PetscReal    residual, left; /* absolute, and over the right-hand side */
} SNAPFit;

typedef struct {
  PetscReal overshoot;       /* the last residual norm of a plain solve over its tolerance */
  PetscReal factor;          /* on the tolerance, that makes refinements needless; 0 if the program makes none */
  PetscReal last, tolerance; /* of the last solve */
  PetscInt  seen, patience;  /* refinements, and how many it takes to try against them */
  PetscBool refined, was_fresh, was_deep;
} SNAPDepth;

/* Work is counted in flops of a sparse product, summed over the ranks. */
typedef struct {
  double    iteration, product, application, setup; /* the work of one of each */
  double    bits, iterations_per_bit;               /* of plain solves */
  double    credit, stake;                          /* the work that may be risked, and how much it takes to wake */
  double    direct_residual;                        /* the relative residual that preonly leaves */
  double    plain;                                  /* the work of the last solve, had it been plain */
  double    unchecked;                              /* work since the last plain solve */
  PetscInt  idle;                                   /* solves since it was last awake or saved a set-up */
  PetscBool asleep, known, exact;
} SNAPBudget;

typedef struct {
  SNAPBasis  basis;
  SNAPImage  image;
  SNAPSample sample;
  SNAPDepth  depth;
  SNAPBudget budget;
} SNAPLearner;

typedef struct {
  PetscObjectId    id;
  PetscObjectState state;
  uint64_t         digest;
  PetscBool        digested;
} SNAPMatrixRecord;

/* What has been learnt. It holds no PETSc object, so it can outlive a KSP. */
typedef struct SNAPSequence {
  struct SNAPSequence *next;
  char                 name[SNAP_NAME_LENGTH], prefix[SNAP_NAME_LENGTH], view[PETSC_MAX_PATH_LEN];
  MPI_Group            group;
  PetscMPIInt          rank;
  PetscInt            *ranges;
  PetscBool            busy;
  SNAPLearner          learners[2]; /* for A, and for its transpose */
  SNAPMatrixRecord     matrices[2]; /* A, and the matrix of the PC */
  PetscInt64           version;     /* goes up unless both are known to have kept their values */
  PetscInt64           steady;      /* solves since the version went up */
  PetscInt             changes;     /* solves in a row that have found new values */
  SNAPGuessStatistics  statistics;
} SNAPSequence;

/* The program's PC: its reuse flag, borrowed to put a set-up off, and what it was last set up for. */
typedef struct {
  PC            held;
  PetscBool     owed;    /* a set-up that the program asked for has not been done */
  PetscBool     solving; /* the set-up under way is that of KSPSolve() */
  PetscBool     allowed; /* the last solve showed no reason against putting one off */
  PetscInt      excess;  /* the iterations that have been lost since, through its age */
  PetscObjectId pc_id, pmat_id;
  unsigned char stamp[64]; /* the PC's own record of its matrix */
  PetscInt64    version;   /* of the operators, or -1 */
} SNAPDeferral;

/* The data of the KSPGuess. snappetsc.KSP gives the same to its own KSP and to the inner one. */
typedef struct {
  PetscInt          references;
  SNAPGuessSettings settings;
  SNAPSequence     *sequence;
  PetscBool         kept; /* the sequence has a name, and outlives this */
  SNAPDeferral      deferral;
  KSP               outer; /* of snappetsc.KSP, which has the program's PC and test; not a reference */
  Vec               start, guess, residual, scratch[2];
  struct SNAPRun   *run;
} SNAPGuessContext;

/* The program's floating-point traps, while they are off. */
typedef struct {
  PetscBool suspended;
  fenv_t    environment;
} SNAPTraps;

/* A x = b, or its transpose, during one call of the Krylov method. */
typedef struct {
  SNAPGuessContext *context;
  SNAPLearner      *learner;
  KSP               ksp;     /* iterates */
  KSP               program; /* has the PC and the test: the same, or the outer KSP */
  PetscErrorCode (*method)(KSP);
  MPI_Comm    comm;
  PetscMPIInt rank, ranks;
  Mat         A, P;
  Vec         b, x;
  Vec         rhs; /* b - A x for the program's starting point: the learner deals in corrections to that */
  PetscInt    n, N;
  PetscBool   zero_start, preconditioned; /* the latter is true of the natural norm too */
  double      work;                       /* of guessing and learning, in this solve */
  SNAPTraps   traps;
} SNAPSystem;

/* What a run of the method is to do, and what it saw. */
typedef struct SNAPRun {
  PetscBool   from_guess;
  PetscBool   as_given;     /* it is to stop where the program's test says */
  PetscBool   spares_setup; /* had the guess been accepted, the PC would have needed no set-up */
  PetscBool   standard;     /* that test is KSPConvergedDefault() */
  PetscReal   first;        /* the norm at the program's starting point */
  PetscReal   guess;        /* and where the run starts */
  PetscReal   tolerance;    /* on that norm */
  PetscReal   level, goal;  /* the norms that it must reach, and that it may */
  PetscInt    limit;        /* the iterations for the latter */
  PetscInt    patience;     /* the iterations after which a run from a guess gives up */
  PetscInt    plain;        /* the iterations of a plain solve, roughly */
  PetscInt    needed;       /* the iterations after which the program's test was first met, or -1 */
  PetscReal   met_at;       /* and the norm then */
  PetscBool   refines;      /* it solves for the residual of the last */
  PetscBool   deep;         /* it goes on so that the next need not */
  PetscBool   needless;     /* the program's starting point met the test */
  PetscBool   met;          /* the run has ended on a tolerance */
  SNAPSystem *system;
  PetscErrorCode (*test)(KSP, PetscInt, PetscReal, KSPConvergedReason *, void *);
} SNAPRun;

/* The course of a solve. */
typedef struct {
  PetscBool once;    /* the method is preonly */
  PetscBool pending; /* the PC is out of date */
  PetscBool skipped; /* and stays so */
  PetscBool sampled; /* the guess is from sampled rows */
  PetscBool guessed; /* the context holds the guess */
  PetscReal reach;   /* of a guess that was turned down for it, or 0 */
  SNAPFit   fit;
  SNAPRun   run;
  double    seconds; /* in the PC's set-up and the method */
} SNAPCourse;

#define SNAPGuessIsOneOf(object, flag, ...) PetscObjectTypeCompareAny((PetscObject)(object), flag, __VA_ARGS__, "")

PETSC_EXTERN PetscErrorCode SNAPGuessDelegate(KSP, KSP);
PETSC_EXTERN PetscErrorCode SNAPGuessSetOption(KSP, const char[], const char[]);
PETSC_EXTERN PetscErrorCode SNAPGuessGetStatistics(KSP, SNAPGuessStatistics *);

PETSC_INTERN PetscErrorCode SNAPGuessGetContext(KSP, SNAPGuessContext **);
PETSC_INTERN PetscBool      SNAPGuessSetsUpForEachMatrix(KSP);
PETSC_INTERN PetscErrorCode SNAPGuessFreeVectors(SNAPGuessContext *);
PETSC_INTERN PetscErrorCode SNAPGuessSolve(SNAPGuessContext *, KSP, PetscErrorCode (*)(KSP));

PETSC_INTERN const SNAPGuessSettings SNAPGuessDefaults;
PETSC_INTERN const char *const       SNAPGuessPCSetUps[];
PETSC_INTERN PetscErrorCode          SNAPGuessReadOptions(KSPGuess);
PETSC_INTERN PetscErrorCode          SNAPGuessView(KSPGuess, PetscViewer);
PETSC_INTERN PetscErrorCode          SNAPGuessRecord(SNAPSystem *, const SNAPCourse *, PetscBool, double);

PETSC_INTERN PetscErrorCode SNAPGuessJoinSequence(SNAPGuessContext *, KSP);
PETSC_INTERN PetscErrorCode SNAPGuessLeaveSequence(SNAPGuessContext *);
PETSC_INTERN PetscErrorCode SNAPGuessFitLayout(SNAPSystem *);
PETSC_INTERN PetscErrorCode SNAPGuessMakeVectors(SNAPSystem *);
PETSC_INTERN PetscErrorCode SNAPGuessStartReport(KSP, const char[]);
PETSC_INTERN PetscErrorCode SNAPGuessDescribe(const SNAPGuessStatistics *, size_t, char[]);

PETSC_INTERN PetscErrorCode SNAPGuessTakesGuess(const SNAPSystem *, PetscBool *, PetscBool *);
PETSC_INTERN PetscErrorCode SNAPGuessNorm(SNAPSystem *, Vec, Vec, PetscReal *);
PETSC_INTERN PetscErrorCode SNAPGuessTolerance(SNAPSystem *, PetscReal, PetscReal *);
PETSC_INTERN PetscErrorCode SNAPGuessRun(SNAPSystem *, SNAPRun *);

PETSC_INTERN PetscReal SNAPGuessLevel(const SNAPSystem *, PetscReal, PetscReal);
PETSC_INTERN void      SNAPGuessAim(SNAPRun *);
PETSC_INTERN PetscBool SNAPGuessGoesOn(SNAPRun *, PetscInt, PetscReal);
PETSC_INTERN int       SNAPGuessAdjustDepth(SNAPSystem *, const SNAPRun *);

PETSC_INTERN PetscErrorCode SNAPGuessHasRows(Mat, PetscBool *);
PETSC_INTERN PetscErrorCode SNAPGuessIsForeign(PC, PetscBool *);
PETSC_INTERN PetscErrorCode SNAPGuessProduct(SNAPSystem *, Vec, Vec);
PETSC_INTERN PetscErrorCode SNAPGuessResidual(SNAPSystem *, Vec, Vec);
PETSC_INTERN PetscErrorCode SNAPGuessCompareOperators(SNAPSystem *, PetscBool, PetscBool *);
PETSC_INTERN PetscErrorCode SNAPGuessHoldPC(SNAPDeferral *, PC);
PETSC_INTERN PetscErrorCode SNAPGuessReleasePC(SNAPDeferral *);
PETSC_INTERN PetscErrorCode SNAPGuessSetUpPC(SNAPSystem *);

PETSC_INTERN double         SNAPGuessBits(double);
PETSC_INTERN PetscInt       SNAPGuessPlainIterations(const SNAPBudget *, PetscReal, PetscReal);
PETSC_INTERN PetscReal      SNAPGuessWorthwhile(const SNAPSystem *);
PETSC_INTERN PetscInt       SNAPGuessAffordableSize(const SNAPSystem *, PetscInt);
PETSC_INTERN PetscErrorCode SNAPGuessMeasureWork(SNAPSystem *, PetscLogDouble);
PETSC_INTERN PetscBool      SNAPGuessStandsAside(SNAPBudget *);
PETSC_INTERN void           SNAPGuessSettle(SNAPSystem *, double, double);
PETSC_INTERN PetscErrorCode SNAPGuessObserve(SNAPSystem *, SNAPCourse *, PetscLogDouble);
PETSC_INTERN void           SNAPGuessAccount(SNAPSystem *, const SNAPCourse *, PetscBool);

PETSC_INTERN PetscErrorCode SNAPGuessBasisVector(SNAPSystem *, PetscInt, Vec);
PETSC_INTERN PetscErrorCode SNAPGuessExpand(SNAPSystem *, const PetscScalar[], Vec);
PETSC_INTERN PetscErrorCode SNAPGuessDistance(SNAPSystem *, Vec, Vec, PetscReal *);
PETSC_INTERN void           SNAPGuessEmptyBasis(SNAPLearner *, SNAPFit *);
PETSC_INTERN PetscErrorCode SNAPGuessRemember(SNAPSystem *, const SNAPFit *);
PETSC_INTERN PetscErrorCode SNAPGuessLearn(SNAPSystem *, SNAPFit *, PetscBool, Vec, PetscReal, PetscInt);

PETSC_INTERN PetscErrorCode SNAPGuessFitImage(SNAPSystem *, SNAPFit *);
PETSC_INTERN PetscErrorCode SNAPGuessRotateImage(SNAPSystem *, const PetscScalar[], PetscInt);
PETSC_INTERN PetscErrorCode SNAPGuessFitSample(SNAPSystem *, PetscReal, SNAPFit *);
PETSC_INTERN PetscErrorCode SNAPGuessScore(SNAPSystem *, Vec);
PETSC_INTERN PetscErrorCode SNAPGuessMatchesDirectSolver(SNAPSystem *, PetscReal, PetscBool *);

PETSC_INTERN PetscErrorCode SNAPGuessSuspendTraps(SNAPTraps *);
PETSC_INTERN PetscErrorCode SNAPGuessResumeTraps(SNAPTraps *);

PETSC_INTERN int            SNAPGuessSetThreads(int);
PETSC_INTERN PetscErrorCode SNAPGuessDots(SNAPSystem *, const PetscScalar[], PetscInt, const PetscScalar[], PetscInt, PetscScalar[], PetscInt);
PETSC_INTERN PetscErrorCode SNAPGuessCombine(SNAPSystem *, const PetscScalar[], PetscInt, const PetscScalar[], PetscScalar[]);
PETSC_INTERN PetscErrorCode SNAPGuessRotate(SNAPSystem *, PetscScalar[], PetscInt, const PetscScalar[], PetscInt);
PETSC_INTERN PetscErrorCode SNAPGuessSum(const SNAPSystem *, PetscScalar[], PetscInt);
PETSC_INTERN PetscErrorCode SNAPGuessBroadcast(const SNAPSystem *, PetscScalar[], PetscInt);

static inline PetscReal SNAPGuessSquare(PetscScalar value)
{
  return PetscRealPart(value) * PetscRealPart(value) + PetscImaginaryPart(value) * PetscImaginaryPart(value);
}

/* Whether a norm is neither 0, infinite nor NaN. */
static inline PetscBool SNAPGuessUsable(PetscReal norm)
{
  return (PetscBool)(norm > 0 && norm < PETSC_MAX_REAL);
}

/* The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), and from it a number in [0, 1). */
static inline uint64_t SNAPGuessMix(uint64_t z)
{
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
  return z ^ (z >> 31);
}

static inline double SNAPGuessUniform(uint64_t key)
{
  return (double)(SNAPGuessMix(key + 0x9e3779b97f4a7c15u) >> 11) * 0x1p-53;
}
