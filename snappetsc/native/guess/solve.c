/* One solve of the sequence: guess, run the program's method from there, and learn from its answer. */
#include "guess.h"
#include <petsc/private/pcimpl.h>

#define RECHECK   40 /* after the work of this many plain solves, one more shows what they cost now */
#define OVERREACH 10 /* a guess may move x this many times as far as any plain solve has, for its residual */

static PetscBool SetUpChangesMatrix(KSP ksp)
{
#if PETSC_VERSION_LT(3, 26, 0)
  if (ksp->dscale) return PETSC_TRUE;
#endif
  return ksp->dmActive ? PETSC_TRUE : PETSC_FALSE;
}

static PetscErrorCode SetUpPC(SNAPSystem *system, SNAPCourse *course)
{
  PetscFunctionBegin;
  course->seconds -= MPI_Wtime();
  PetscCall(SNAPGuessSetUpPC(system));
  course->seconds += MPI_Wtime();
  course->pending = course->skipped = PETSC_FALSE;
  PetscFunctionReturn(0);
}

/* Put X c into the context's guess, if the basis holds a correction that is worth starting from. */
static PetscErrorCode Fit(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext *context    = system->context;
  const PetscReal   worthwhile = SNAPGuessWorthwhile(system);
  SNAPFit          *fit        = &course->fit;
  PetscBool         rows;

  PetscFunctionBegin;
  PetscCall(SNAPGuessHasRows(system->A, &rows));
  course->sampled = (PetscBool)(rows && !system->ksp->transpose_solve);
  if (course->sampled) {
    PetscCall(SNAPGuessFitSample(system, worthwhile, fit));
  } else {
    PetscCall(SNAPGuessFitImage(system, fit));
    if (fit->made && fit->left < worthwhile) PetscCall(SNAPGuessExpand(system, fit->c, context->guess));
    if (fit->made && fit->left < worthwhile && course->pending) PetscCall(SNAPGuessResidual(system, context->guess, context->scratch[1]));
  }
  course->guessed = course->run.from_guess = (PetscBool)(fit->made && fit->left < worthwhile);
  PetscFunctionReturn(0);
}

/*
  Decide whether that guess can do with the PC as it stands. Under a norm that needs no PC it can if it will be
  accepted, or if the few iterations that it lacks cost less than a set-up, even though an old PC is slower.
*/
static PetscErrorCode TrySkippingSetUp(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext *context = system->context;
  const SNAPBudget *budget  = &system->learner->budget;
  const PetscBool   lazy    = (PetscBool)(context->settings.pc_setup == SNAP_PC_SETUP_LAZY);
  PetscBool         may     = (PetscBool)(!system->preconditioned || lazy), foreign;
  PetscReal         norm, tolerance, level;

  PetscFunctionBegin;
  PetscCall(SNAPGuessIsForeign(system->program->pc, &foreign));
  if (budget->exact && foreign && !lazy) PetscFunctionReturn(0);
  if (course->once) {
    const PetscReal rtol = system->program->rtol;

    PetscCall(SNAPGuessMatchesDirectSolver(
      system, context->outer && (context->settings.rtol_named || rtol != (PetscReal)1e-5) ? rtol : SNAP_DIRECT_ERROR, &course->skipped));
    PetscFunctionReturn(0);
  }
  course->run.spares_setup = may;
  if (!may && budget->exact) PetscCall(SNAPGuessMatchesDirectSolver(system, SNAP_DIRECT_ERROR, &may));
  if (!may) PetscFunctionReturn(0);
  PetscCall(SNAPGuessNorm(system, system->rhs, context->scratch[0], &course->run.first));
  PetscCall(SNAPGuessNorm(system, context->scratch[1], context->scratch[0], &norm));
  PetscCall(SNAPGuessTolerance(system, course->run.first, &tolerance));
  level           = SNAPGuessLevel(system, course->run.first, tolerance);
  course->skipped = (PetscBool)(norm <= level);
  if (!system->preconditioned && !budget->exact && !foreign &&
      (SNAPGuessPlainIterations(budget, norm, level) + context->deferral.excess) * budget->iteration < budget->setup)
    course->skipped = PETSC_TRUE;
  if (course->skipped) course->run.patience = 1 + (PetscInt)(2 * budget->setup / budget->iteration);
  else if (system->preconditioned) course->run.first = -1;
  PetscFunctionReturn(0);
}

static PetscErrorCode Restart(SNAPSystem *system)
{
  PetscFunctionBegin;
  PetscCall(system->zero_start ? VecZeroEntries(system->x) : VecCopy(system->context->start, system->x));
  PetscFunctionReturn(0);
}

/* Guess, and solve from there. Unless that ends with course->run.met, x is as the program gave it. */
static PetscErrorCode SolveFromGuess(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext  *context = system->context;
  KSP                ksp     = system->ksp;
  SNAPRun           *run     = &course->run;
  KSPConvergedReason before;
  PetscReal          distance;

  PetscFunctionBegin;
  if (!system->zero_start) {
    PetscCall(SNAPGuessResidual(system, system->x, context->residual));
    system->rhs = context->residual;
  }
  run->first = -1;
  PetscCall(Fit(system, course));
  if (!run->from_guess) PetscFunctionReturn(0);
  PetscCall(SNAPGuessDistance(system, context->guess, NULL, &distance));
  if (!system->zero_start) PetscCall(VecAXPY(context->guess, 1, context->start));
  PetscCall(VecCopy(context->guess, system->x));
  if (course->pending) PetscCall(TrySkippingSetUp(system, course));
  if (course->once && course->skipped) {
    ksp->its    = 0;
    ksp->reason = KSP_CONVERGED_RTOL;
    run->met    = PETSC_TRUE;
    PetscFunctionReturn(0);
  }
  if (course->once || (system->learner->budget.exact && !course->skipped)) { /* one application does it all */
    PetscCall(Restart(system));
    PetscFunctionReturn(0);
  }
  if (course->pending && !course->skipped) PetscCall(SetUpPC(system, course));
  if (run->first < 0) PetscCall(SNAPGuessNorm(system, system->rhs, context->scratch[0], &run->first));
  before = ksp->reason;
  if (distance > OVERREACH * system->learner->basis.reach * run->first) course->reach = distance / run->first;
  else if (SNAPGuessUsable(run->first)) {
    course->seconds -= MPI_Wtime();
    PetscCall(SNAPGuessRun(system, run));
    course->seconds += MPI_Wtime();
    if (course->skipped && ksp->its)
      context->deferral.excess += PetscMax(0, ksp->its - SNAPGuessPlainIterations(&system->learner->budget, run->guess, ksp->rnorm));
    if (!run->met) system->work += (ksp->its + 1) * system->learner->budget.iteration;
  }
  if (run->needless) ksp->rnorm = run->first;
  if (run->needless || !run->met) PetscCall(Restart(system));
  if (!run->met) ksp->reason = before;
  PetscFunctionReturn(0);
}

/* Solve from the program's starting point. */
static PetscErrorCode SolvePlainly(SNAPSystem *system, SNAPCourse *course, PetscBool as_given)
{
  KSP                ksp    = system->ksp;
  const PetscBool    asleep = system->learner->budget.asleep;
  SNAPRun           *run    = &course->run;
  KSPConvergedReason reason;
  PetscLogDouble     before, after;

  PetscFunctionBegin;
  if (course->pending) PetscCall(SetUpPC(system, course));
  reason = ksp->reason;
  *run   = (SNAPRun){.as_given = (PetscBool)(as_given || system->learner->depth.factor == 0)};
  PetscCall(PetscGetFlops(&before));
  course->seconds -= MPI_Wtime();
  if (run->as_given) PetscCall(SNAPGuessResumeTraps(&system->traps));
  PetscCall(course->once || asleep ? system->method(ksp) : SNAPGuessRun(system, run));
  if (run->as_given) PetscCall(SNAPGuessSuspendTraps(&system->traps));
  course->seconds += MPI_Wtime();
  PetscCall(PetscGetFlops(&after));
  if (!asleep && !run->as_given && !run->met && (run->needed >= 0 || ksp->errorifnotconverged)) { /* going on has spoilt it */
    system->work += (ksp->its + 1) * system->learner->budget.iteration;
    system->learner->depth.factor = 0;
    ksp->reason                   = reason;
    PetscCall(Restart(system));
    PetscCall(SolvePlainly(system, course, PETSC_TRUE));
  } else if (!asleep) PetscCall(SNAPGuessObserve(system, course, after - before));
  PetscFunctionReturn(0);
}

/*
  No residual shows a null space that the matrix has not been given. The basis can come to span it, and then guesses
  drift along it, each from the last, until x has no digits left. So a guess that reaches too far is left to a plain
  solve. If that does not go as far, the basis starts again.
*/
static PetscErrorCode MeasureReach(SNAPSystem *system, SNAPCourse *course)
{
  SNAPBasis *basis = &system->learner->basis;
  PetscReal  reach;

  PetscFunctionBegin;
  PetscCall(SNAPGuessDistance(system, system->x, system->zero_start ? NULL : system->context->start, &reach));
  reach /= course->run.first;
  if (reach > basis->reach) basis->reach = reach;
  if (course->reach > 2 * reach) {
    SNAPGuessEmptyBasis(system->learner, &course->fit);
    course->guessed = PETSC_FALSE;
  }
  PetscFunctionReturn(0);
}

/* Give the basis what the solve has added to its starting point. */
static PetscErrorCode Learn(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext *context = system->context;
  const SNAPRun    *run     = &course->run;
  const PetscReal   size    = course->guessed && !run->from_guess ? PetscMax(course->fit.left, PETSC_MACHINE_EPSILON) * run->first : run->guess;
  Vec               start   = system->zero_start ? NULL : context->start;

  PetscFunctionBegin;
  if (system->ksp->its == 0) {
    if (run->from_guess && !run->needless) PetscCall(SNAPGuessRemember(system, &course->fit));
    PetscFunctionReturn(0);
  }
  if (run->refines && !course->guessed && system->learner->depth.factor > 0) PetscFunctionReturn(0); /* it is noise */
  if (system->learner->budget.exact && context->sequence->steady > 1) PetscFunctionReturn(0);        /* the factors last */
  if (course->sampled) PetscCall(SNAPGuessScore(system, course->guessed ? context->scratch[1] : system->rhs));
  PetscCall(SNAPGuessLearn(system, &course->fit, course->guessed, course->guessed ? context->guess : start, size,
                           SNAPGuessAffordableSize(system, run->plain * (run->deep ? 2 : 1))));
  PetscFunctionReturn(0);
}

static PetscErrorCode Solve(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext *context = system->context;
  SNAPBudget       *budget  = &system->learner->budget;
  PetscBool         guessing, checking, slept, learning;

  PetscFunctionBegin;
  if (!context->settings.backoff) budget->asleep = PETSC_FALSE;
  slept    = budget->asleep;
  learning = (PetscBool)(!slept && (system->zero_start || budget->known)); /* a program of one solve pays for no vectors */
  guessing = (PetscBool)(!slept && system->learner->basis.size > 0);
  checking = (PetscBool)(context->settings.backoff && !budget->exact && budget->unchecked > RECHECK * budget->plain);
  if (guessing || (learning && !system->zero_start)) PetscCall(SNAPGuessMakeVectors(system));
  PetscCall(SNAPGuessCompareOperators(system, guessing, &course->pending));
  if (context->deferral.held && !course->pending && system->work > 0) budget->idle = 0; /* a digest has saved a set-up */
  if (slept) system->work = 0; /* a comparison is made then only where it can save a set-up */
  if (!context->deferral.held && !course->pending) PetscCall(SetUpPC(system, course));
  if (learning && !system->zero_start) PetscCall(VecCopy(system->x, context->start));
  if (checking || ((course->once || budget->exact) && !(course->pending && budget->exact))) guessing = PETSC_FALSE; /* no factorisation to save */
  if (course->pending && (!guessing || (system->preconditioned && !budget->exact && context->settings.pc_setup != SNAP_PC_SETUP_LAZY)))
    PetscCall(SetUpPC(system, course));

  if (guessing) PetscCall(SolveFromGuess(system, course));
  if (!course->run.met) PetscCall(SolvePlainly(system, course, (PetscBool)(checking || course->run.from_guess)));
  learning = (PetscBool)(learning && course->run.met && budget->known);
  if (learning && !course->run.from_guess && system->ksp->its) PetscCall(MeasureReach(system, course));
  if (learning) PetscCall(Learn(system, course));
  if (budget->known) SNAPGuessAccount(system, course, slept);
  PetscFunctionReturn(0);
}

static PetscErrorCode Dispatch(SNAPSystem *system, SNAPCourse *course)
{
  SNAPGuessContext *context = system->context;
  KSP               ksp     = system->ksp;
  const double      began   = MPI_Wtime();
  PetscBool         takes = PETSC_FALSE, python = PETSC_FALSE, slept;

  PetscFunctionBegin;
  slept = (PetscBool)(context->settings.backoff && SNAPGuessStandsAside(&context->sequence->learners[ksp->transpose_solve ? 1 : 0].budget));
  if (!slept) PetscCall(SNAPGuessTakesGuess(system, &takes, &course->once));
  if (takes) {
    system->preconditioned = (PetscBool)(course->once || (ksp->normtype != KSP_NORM_UNPRECONDITIONED && ksp->pc_side != PC_RIGHT));
    PetscCall(SNAPGuessFitLayout(system));
    PetscCall(PetscMalloc1(system->learner->basis.capacity + 2, &course->fit.c));
    slept = (PetscBool)(system->learner->budget.asleep && context->settings.backoff);
    PetscCall(SNAPGuessSuspendTraps(&system->traps));
    PetscCall(Solve(system, course));
  } else {
    if (context->deferral.held || context->deferral.owed) PetscCall(SetUpPC(system, course));
    context->deferral.version = -1;
    PetscCall(system->method(ksp));
    course->seconds = MPI_Wtime() - began;
  }
  /* A method that is set up for each matrix needs the PC for that, and a PC's pre-solve may need its set-up. */
  if (takes) PetscCall(SNAPGuessIsOneOf(system->program->pc, &python, PCPYTHON));
  context->deferral.allowed = (PetscBool)(takes && (course->once ? system->learner->budget.exact : ksp->reason > 0) &&
                                          !SNAPGuessSetsUpForEachMatrix(ksp) && (python || !system->program->pc->ops->presolve));
  /* So that the program's own KSPSetUp() makes it good. */
  if (context->deferral.owed && !SetUpChangesMatrix(system->program)) system->program->setupstage = KSP_SETUP_NEWMATRIX;
  PetscCall(SNAPGuessRecord(system, course, slept, MPI_Wtime() - began));
  PetscFunctionReturn(0);
}

/* This takes the place of the KSP's solve, which is `method`. */
PetscErrorCode SNAPGuessSolve(SNAPGuessContext *context, KSP ksp, PetscErrorCode (*method)(KSP))
{
  SNAPSystem     system = {.context    = context,
                           .ksp        = ksp,
                           .program    = ksp,
                           .method     = method,
                           .b          = ksp->vec_rhs,
                           .rhs        = ksp->vec_rhs,
                           .x          = ksp->vec_sol,
                           .zero_start = ksp->guess_zero};
  SNAPCourse     course = {0};
  PetscErrorCode code;

  PetscFunctionBegin;
  if (context->outer) system.program = context->outer;
  system.comm = PetscObjectComm((PetscObject)ksp);
  PetscCallMPI(MPI_Comm_rank(system.comm, &system.rank));
  PetscCallMPI(MPI_Comm_size(system.comm, &system.ranks));
  PetscCall(PCGetOperators(ksp->pc, &system.A, &system.P));
  PetscCall(SNAPGuessJoinSequence(context, system.program));
  PetscCheck(!context->sequence->busy, system.comm, PETSC_ERR_ARG_INCOMP,
             "A KSP and one inside it cannot both have -snap_keep %s; give each a name of its own", context->sequence->name);
  context->sequence->busy = PETSC_TRUE;
  code                    = Dispatch(&system, &course);
  context->sequence->busy = PETSC_FALSE;
  PetscCall(SNAPGuessResumeTraps(&system.traps));
  PetscCall(PetscFree(course.fit.c));
  PetscCall(SNAPGuessReleasePC(&context->deferral));
  PetscCall(code);
  PetscFunctionReturn(0);
}
