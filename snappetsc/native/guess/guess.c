/*
  The KSPGuess type, and its hooks into the KSP.

  KSPGuessFormGuess() comes too late to save the PC's set-up, and too early to see the system after scaling and the
  removal of a null space. So it only wraps the set-up and the solve of the KSP's type, and those do the work. The
  KSP keeps the functions that were wrapped. KSPSetType() drops the hooks, and the next solve puts them back.
*/
#include "guess.h"
#include <petsc/private/pcimpl.h>

typedef PetscErrorCode (*Operation)(KSP);

/* NULL unless the KSP's guess is ours. */
PetscErrorCode SNAPGuessGetContext(KSP ksp, SNAPGuessContext **context)
{
  PetscBool ours;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)ksp->guess, "snap", &ours));
  *context = ours ? (SNAPGuessContext *)ksp->guess->data : NULL;
  PetscFunctionReturn(0);
}

/* Whether a KSPSetUp() is that of KSPSolve(). WatchForSolve() runs at the end of each solve. */
#if PETSC_VERSION_LT(3, 26, 0)
typedef PetscErrorCode (*PreSolve)(KSP, Vec, Vec, void *);

/* KSPSolve() calls this just before KSPSetUp(). */
static PetscErrorCode PreSolveHook(KSP ksp, Vec b, Vec x, void *data)
{
  SNAPGuessContext *context;
  PreSolve          presolve;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction((PetscObject)ksp, "SNAPGuessWrappedPreSolve_C", &presolve));
  if (presolve) PetscCall(presolve(ksp, b, x, data));
  PetscCall(SNAPGuessGetContext(ksp, &context));
  if (context) context->deferral.solving = PETSC_TRUE;
  PetscFunctionReturn(0);
}

static PetscErrorCode WatchForSolve(KSP ksp)
{
  PetscFunctionBegin;
  if (ksp->presolve == PreSolveHook) PetscFunctionReturn(0);
  PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "SNAPGuessWrappedPreSolve_C", ksp->presolve));
  ksp->presolve = PreSolveHook;
  PetscFunctionReturn(0);
}

static PetscBool IsSolving(KSP ksp, const SNAPDeferral *deferral)
{
  return deferral->solving;
}
#else
/* The pre-solve comes after the set-up here. But KSPSolve() first clears this field, which only a solve reads. */
static PetscErrorCode WatchForSolve(KSP ksp)
{
  ksp->mat_rhs = ksp->pc->mat;
  return 0;
}

/* KSPMatSolve() clears it too, and goes through KSPSolve() unless the type has a method for blocks. */
static PetscBool IsSolving(KSP ksp, const SNAPDeferral *deferral)
{
  return (PetscBool)(!ksp->mat_rhs && !ksp->ops->matsolve);
}
#endif

static PetscErrorCode SetUpHook(KSP ksp)
{
  SNAPGuessContext *context;
  Operation         setup;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction((PetscObject)ksp, "SNAPGuessWrappedSetUp_C", &setup));
  if (setup && ksp->setupstage == KSP_SETUP_NEW) PetscCall(setup(ksp));
  PetscCall(SNAPGuessGetContext(ksp, &context));
  if (context && ksp->setupstage == KSP_SETUP_NEW) context->deferral.allowed = PETSC_FALSE; /* after KSPReset() */
  if (!context || !context->deferral.allowed || context->settings.pc_setup == SNAP_PC_SETUP_EAGER) PetscFunctionReturn(0);
  /* A program that calls KSPSetUp() itself may go on to use the PC. */
  if (context->settings.pc_setup == SNAP_PC_SETUP_LAZY || IsSolving(ksp, &context->deferral))
    PetscCall(SNAPGuessHoldPC(&context->deferral, (context->outer ? context->outer : ksp)->pc));
  PetscFunctionReturn(0);
}

PetscBool SNAPGuessSetsUpForEachMatrix(KSP ksp)
{
  return (PetscBool)(ksp->setupnewmatrix && ksp->ops->setup != SetUpHook);
}

static PetscErrorCode SolveHook(KSP ksp)
{
  SNAPGuessContext *context;
  Operation         solve;
  PetscErrorCode    code;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction((PetscObject)ksp, "SNAPGuessWrappedSolve_C", &solve));
  PetscCall(SNAPGuessGetContext(ksp, &context));
  if (!context) PetscFunctionReturn(solve(ksp));
  /* A matrix may have changed with no call of KSPSetOperators(). Then PETSc leaves the set-up to PCApply(). */
  if (context->deferral.allowed && context->settings.pc_setup != SNAP_PC_SETUP_EAGER)
    PetscCall(SNAPGuessHoldPC(&context->deferral, (context->outer ? context->outer : ksp)->pc));
  if (ksp != context->outer) PetscFunctionReturn(SNAPGuessSolve(context, ksp, solve));
  code = solve(ksp);
  PetscCall(SNAPGuessReleasePC(&context->deferral));
  PetscCall(code);
  PetscFunctionReturn(0);
}

static PetscErrorCode FormGuess(KSPGuess guess, Vec b, Vec x)
{
  KSP ksp = guess->ksp;

  PetscFunctionBegin;
  ((SNAPGuessContext *)guess->data)->deferral.solving = PETSC_FALSE;
  /* PETSc takes an x that was touched for a nonzero starting point, and any other for zero. Keep the program's choice. */
  if (!ksp->guess_zero) {
    PetscBool known;
    PetscReal norm;

    PetscCall(VecNormAvailable(x, NORM_2, &known, &norm)); /* PETSc saves work if it knows that x is zero */
    PetscCall(PetscObjectStateIncrease((PetscObject)x));
    if (known && norm == 0) PetscCall(VecSet(x, 0));
  }
  if (ksp->ops->solve != SolveHook) {
    PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "SNAPGuessWrappedSolve_C", ksp->ops->solve));
    ksp->ops->solve = SolveHook;
  }
  if (!ksp->setupnewmatrix) {
    if (ksp->ops->setup != SetUpHook) PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "SNAPGuessWrappedSetUp_C", ksp->ops->setup));
    ksp->ops->setup     = SetUpHook;
    ksp->setupnewmatrix = PETSC_TRUE;
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode Update(KSPGuess guess, Vec b, Vec x)
{
  return WatchForSolve(guess->ksp);
}

PetscErrorCode SNAPGuessFreeVectors(SNAPGuessContext *context)
{
  Vec *vectors[] = {&context->start, &context->guess, &context->residual, &context->scratch[0], &context->scratch[1]};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(vectors); i++) PetscCall(VecDestroy(vectors[i]));
  PetscFunctionReturn(0);
}

static PetscErrorCode Destroy(KSPGuess guess)
{
  SNAPGuessContext *context = (SNAPGuessContext *)guess->data;

  PetscFunctionBegin;
  guess->data    = NULL;
  context->outer = NULL; /* whichever of the two KSPs this is, the other is now on its own */
  PetscCall(SNAPGuessReleasePC(&context->deferral));
  if (--context->references) PetscFunctionReturn(0);
  PetscCall(SNAPGuessFreeVectors(context));
  PetscCall(SNAPGuessLeaveSequence(context));
  PetscCall(PetscFree(context));
  PetscFunctionReturn(0);
}

/* There is no reset: PETSc calls it for every new matrix, and those are what this guess is for. */
static PetscErrorCode Create(KSPGuess guess)
{
  SNAPGuessContext *context;

  PetscFunctionBegin;
  PetscCall(PetscNew(&context));
  context->references        = 1;
  context->settings          = SNAPGuessDefaults;
  context->deferral.version  = -1;
  guess->data                = context;
  guess->ops->formguess      = FormGuess;
  guess->ops->update         = Update;
  guess->ops->setfromoptions = SNAPGuessReadOptions;
  guess->ops->view           = SNAPGuessView;
  guess->ops->destroy        = Destroy;
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPRegisterGuess(void)
{
  PetscFunctionBegin;
  PetscCall(KSPGuessRegister("snap", Create));
  PetscFunctionReturn(0);
}

static PetscErrorCode Attach(KSP ksp, SNAPGuessContext **context)
{
  KSPGuess guess;

  PetscFunctionBegin;
  PetscCall(KSPGetGuess(ksp, &guess));
  PetscCall(KSPGuessSetType(guess, "snap"));
  *context = (SNAPGuessContext *)guess->data;
  PetscFunctionReturn(0);
}

/* For snappetsc.KSP: give the outer KSP the guess if it has none, and have the solves of the inner KSP use it. */
PetscErrorCode SNAPGuessDelegate(KSP outer, KSP inner)
{
  SNAPGuessContext *shared, *own;

  PetscFunctionBegin;
  PetscCall(Attach(outer, &shared));
  PetscCall(Attach(inner, &own));
  if (own != shared) {
    PetscCall(Destroy(inner->guess));
    inner->guess->data = shared;
    shared->references++;
  }
  shared->outer = outer;
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessGetStatistics(KSP ksp, SNAPGuessStatistics *statistics)
{
  SNAPGuessContext *context;

  PetscFunctionBegin;
  PetscCall(SNAPGuessGetContext(ksp, &context));
  *statistics = context && context->sequence ? context->sequence->statistics : (SNAPGuessStatistics){0};
  PetscFunctionReturn(0);
}
