/* One solve of the sequence: guess, run the program's method from there, and learn from its answer. */
#include "guess.h"
#include <petsc/private/pcimpl.h>

#define EXACT_BELOW  1e-7  /* a PC that leaves this relative residual after one application is a direct solver */
#define DIRECT_ERROR 1e-12 /* the backward error with which a guess may stand in for one */
#define RECHECK      40    /* after the work of this many plain solves, one more shows what they cost now */

/* The course of a solve. */
typedef struct {
  PetscBool    once;    /* the method is preonly */
  PetscBool    pending; /* the PC is out of date */
  PetscBool    skipped; /* and stays so */
  PetscBool    sampled; /* the guess is from sampled rows */
  PetscBool    guessed; /* the context holds the guess */
  SNAPFit      fit;
  SNAPRun      run;
  double       seconds; /* in the PC's set-up and the method */
} Course;

static PetscErrorCode SetUpPC(SNAPSystem *system, Course *course)
{
  PetscFunctionBegin;
  course->seconds -= MPI_Wtime();
  PetscCall(SNAPGuessSetUpPC(system));
  course->seconds += MPI_Wtime();
  course->pending = course->skipped = PETSC_FALSE;
  PetscFunctionReturn(0);
}

/* Put X c into the context's guess, if the basis holds a correction that is worth starting from. */
static PetscErrorCode Fit(SNAPSystem *system, Course *course)
{
  SNAPGuessContext  *context    = system->context;
  const PetscReal    worthwhile = SNAPGuessWorthwhile(system);
  SNAPFit           *fit        = &course->fit;
  PetscBool          rows;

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

/* Whether the guess, which is in x with its residual in scratch[1], is as good as the answer of a direct solver. */
static PetscErrorCode MatchesDirectSolver(SNAPSystem *system, PetscReal allowed, PetscBool *matches)
{
  Vec       residual = system->context->scratch[1];
  PetscReal norm, whole, error = 1;
  PetscBool rows;

  PetscFunctionBegin;
  PetscCall(SNAPGuessHasRows(system->A, &rows));
  PetscCall(VecNorm(system->b, NORM_2, &whole));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  if (rows && !system->ksp->transpose_solve && norm <= PetscMax(allowed, 10 * (PetscReal)system->learner->budget.direct_residual) * whole) PetscCall(SNAPGuessBackwardError(system, system->x, residual, &error));
  *matches = (PetscBool)(error <= allowed);
  if (!*matches || allowed > DIRECT_ERROR) PetscFunctionReturn(0);
  /* Rounding leaves a rough residual, and a guess a smooth one, which means a larger error. The old factors show it. */
  PetscCall(SNAPGuessNorm(system, residual, system->context->scratch[0], &norm));
  PetscCall(VecNorm(system->x, NORM_2, &whole));
  *matches = (PetscBool)(norm <= allowed * whole);
  PetscFunctionReturn(0);
}

/*
  Decide whether that guess can do with the PC as it stands. Under a norm that needs no PC it can if it will be
  accepted, or if the few iterations that it lacks cost less than a set-up, even though an old PC is slower.
*/
static PetscErrorCode TrySkippingSetUp(SNAPSystem *system, Course *course)
{
  SNAPGuessContext *context = system->context;
  const SNAPBudget *budget  = &system->learner->budget;
  const PetscBool   lazy    = (PetscBool)(context->settings.pc_setup == SNAP_PC_SETUP_LAZY);
  PetscBool         may     = (PetscBool)(!system->preconditioned || lazy), foreign;
  PetscReal         norm, tolerance, level;

  PetscFunctionBegin;
  /* A PC of the program's own may point to data that has gone, so it is not applied until it has been set up. */
  PetscCall(SNAPGuessIsOneOf(system->program->pc, &foreign, PCSHELL, PCPYTHON));
  if (budget->exact && foreign && !lazy) PetscFunctionReturn(0);
  if (course->once) {
    const PetscReal rtol = system->program->rtol;

    PetscCall(MatchesDirectSolver(system, context->outer && (context->settings.rtol_named || rtol != (PetscReal)1e-5) ? rtol : DIRECT_ERROR, &course->skipped));
    PetscFunctionReturn(0);
  }
  course->run.spares_setup = may;
  if (!may && budget->exact) PetscCall(MatchesDirectSolver(system, DIRECT_ERROR, &may));
  if (!may) PetscFunctionReturn(0);
  PetscCall(SNAPGuessNorm(system, system->rhs, context->scratch[0], &course->run.first));
  PetscCall(SNAPGuessNorm(system, context->scratch[1], context->scratch[0], &norm));
  PetscCall(SNAPGuessTolerance(system, course->run.first, &tolerance));
  level           = SNAPGuessLevel(system, course->run.first, tolerance);
  course->skipped = (PetscBool)(norm <= level);
  if (!system->preconditioned && !budget->exact && !foreign && (SNAPGuessPlainIterations(budget, norm, level) + context->deferral.excess) * budget->iteration < budget->setup) course->skipped = PETSC_TRUE;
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
static PetscErrorCode SolveFromGuess(SNAPSystem *system, Course *course)
{
  SNAPGuessContext  *context = system->context;
  KSP                ksp     = system->ksp;
  SNAPRun           *run     = &course->run;
  KSPConvergedReason before;

  PetscFunctionBegin;
  if (!system->zero_start) {
    PetscCall(SNAPGuessResidual(system, system->x, context->residual));
    system->rhs = context->residual;
  }
  run->first = -1;
  PetscCall(Fit(system, course));
  if (!run->from_guess) PetscFunctionReturn(0);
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
  if (SNAPGuessUsable(run->first)) {
    course->seconds -= MPI_Wtime();
    PetscCall(SNAPGuessRun(system, run));
    course->seconds += MPI_Wtime();
    if (course->skipped && ksp->its) context->deferral.excess += PetscMax(0, ksp->its - SNAPGuessPlainIterations(&system->learner->budget, run->guess, ksp->rnorm));
    if (!run->met) system->work += (ksp->its + 1) * system->learner->budget.iteration;
  }
  if (run->needless) ksp->rnorm = run->first;
  if (run->needless || !run->met) PetscCall(Restart(system));
  if (!run->met) ksp->reason = before;
  PetscFunctionReturn(0);
}

/* Note what a solve from the program's starting point has cost and achieved. */
static PetscErrorCode Observe(SNAPSystem *system, Course *course, PetscLogDouble flops)
{
  SNAPBudget    *budget = &system->learner->budget;
  SNAPRun       *run    = &course->run;
  const PetscInt its    = run->needed > 0 ? run->needed : system->ksp->its;
  PetscReal      last   = run->needed > 0 ? run->met_at : system->ksp->rnorm;

  PetscFunctionBegin;
  if (course->once) { /* a failure, on whichever rank, has left an infinity in x */
    PetscCall(SNAPGuessResidual(system, system->x, system->context->scratch[0]));
    PetscCall(VecNorm(system->context->scratch[0], NORM_2, &last));
    PetscCall(VecNorm(system->b, NORM_2, &run->first));
    run->guess = run->first;
    run->met   = (PetscBool)(last < EXACT_BELOW * run->first);
  }
  run->plain = its;
  if (!its) PetscFunctionReturn(0);
  budget->exact           = (PetscBool)(run->met && its == 1 && last < EXACT_BELOW * run->first);
  budget->direct_residual = course->once ? (double)(last / run->first) : 0;
  if (run->met && !course->once && SNAPGuessUsable(run->tolerance) && (!run->refines || !budget->bits)) {
    /* A last step that is far longer than the others is luck. */
    const PetscReal step = (PetscReal)ldexp(1, -1 - (int)(SNAPGuessBits((double)(run->first / last)) / its));

    system->learner->depth.overshoot = PetscMin(1, PetscMax(last / run->tolerance, last > 0 ? step : 0));
    budget->bits                     = PetscMax(1, SNAPGuessBits((double)(run->first / PetscMax(last, 0.1 * run->tolerance))));
    budget->iterations_per_bit       = its / budget->bits;
    budget->unchecked                = 0;
  }
  PetscCall(SNAPGuessMeasureWork(system, flops));
  PetscFunctionReturn(0);
}

/* Solve from the program's starting point. */
static PetscErrorCode SolvePlainly(SNAPSystem *system, Course *course, PetscBool as_given)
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
  PetscCall(course->once || asleep ? system->method(ksp) : SNAPGuessRun(system, run));
  course->seconds += MPI_Wtime();
  PetscCall(PetscGetFlops(&after));
  if (!asleep && !run->as_given && !run->met && (run->needed >= 0 || ksp->errorifnotconverged)) { /* going on has spoilt it */
    system->work += (ksp->its + 1) * system->learner->budget.iteration;
    system->learner->depth.factor = 0;
    ksp->reason                   = reason;
    PetscCall(Restart(system));
    PetscCall(SolvePlainly(system, course, PETSC_TRUE));
  } else if (!asleep) PetscCall(Observe(system, course, after - before));
  PetscFunctionReturn(0);
}

/* Give the basis what the solve has added to its starting point. */
static PetscErrorCode Learn(SNAPSystem *system, Course *course)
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
  PetscCall(SNAPGuessLearn(system, &course->fit, course->guessed, course->guessed ? context->guess : start, size, SNAPGuessAffordableSize(system, run->plain * (run->deep ? 2 : 1))));
  PetscFunctionReturn(0);
}

/* Set what the solve has cost against a plain one. */
static void Settle(SNAPSystem *system, const Course *course, PetscBool slept)
{
  SNAPBudget    *budget = &system->learner->budget;
  const SNAPRun *run    = &course->run;
  const PetscInt its    = system->context->settings.margin_named && run->from_guess ? PetscMax(run->needed, 0) : system->ksp->its; /* the rest was asked for */
  const double   setup  = course->skipped || (!system->context->sequence->steady && system->context->deferral.allowed) ? budget->setup : 0;
  const double   work   = (run->from_guess && !its ? budget->product + system->preconditioned * budget->application : (its + 1) * budget->iteration) + !course->skipped * setup;
  const int      spared = slept || course->once ? 0 : SNAPGuessAdjustDepth(system, run);

  budget->plain = ((slept || run->needless ? its : PetscMax(run->plain, 1)) + 1) * budget->iteration + setup;
  SNAPGuessSettle(system, budget->plain, work - spared * budget->plain);
}

static PetscErrorCode Solve(SNAPSystem *system, Course *course)
{
  SNAPGuessContext *context = system->context;
  SNAPBudget       *budget  = &system->learner->budget;
  PetscBool         guessing, checking, slept;

  PetscFunctionBegin;
  if (!context->settings.backoff) budget->asleep = PETSC_FALSE;
  slept    = budget->asleep;
  guessing = (PetscBool)(!slept && system->learner->basis.size > 0);
  checking = (PetscBool)(context->settings.backoff && !budget->exact && budget->unchecked > RECHECK * budget->plain);
  if (guessing || (!slept && (course->once || !system->zero_start))) PetscCall(SNAPGuessMakeVectors(system));
  PetscCall(SNAPGuessCompareOperators(system, guessing, &course->pending));
  if (context->deferral.held && !course->pending && context->sequence->changes == 0 && system->work > 0) budget->idle = 0;
  if (slept) system->work = 0; /* a comparison is made then only where it can save a set-up */
  if (!context->deferral.held && !course->pending) PetscCall(SetUpPC(system, course));
  if (!slept && !system->zero_start) PetscCall(VecCopy(system->x, context->start));
  if (checking || ((course->once || budget->exact) && !(course->pending && budget->exact))) guessing = PETSC_FALSE; /* no factorisation to save */
  if (course->pending && (!guessing || (system->preconditioned && !budget->exact && context->settings.pc_setup != SNAP_PC_SETUP_LAZY))) PetscCall(SetUpPC(system, course));

  if (guessing) PetscCall(SolveFromGuess(system, course));
  if (!course->run.met) PetscCall(SolvePlainly(system, course, (PetscBool)(checking || course->run.from_guess)));
  if (course->run.met && budget->known) PetscCall(Learn(system, course));
  if (budget->known) Settle(system, course, slept);
  PetscFunctionReturn(0);
}

static PetscErrorCode Record(SNAPSystem *system, const Course *course, PetscBool slept, double seconds)
{
  SNAPGuessStatistics *statistics = &system->context->sequence->statistics;
  const char          *prefix     = ((PetscObject)system->program)->prefix;
  const PetscBool      accepted   = (PetscBool)(system->ksp->its == 0 && system->ksp->reason > 0);
  char                 outcome[64] = "accepted", remark[64] = "";
  PetscInt             tabs;

  PetscFunctionBegin;
  if (accepted) {
    statistics->accepted++;
    statistics->accepted_time += seconds;
  } else {
    statistics->full++;
    statistics->backed_off += slept;
    statistics->iterations += system->ksp->its;
    statistics->full_time += seconds;
    statistics->learning_time += seconds - course->seconds;
  }
  if (system->learner) statistics->basis_size = system->learner->basis.size;
  if (!system->context->settings.monitor) PetscFunctionReturn(0);
  if (!accepted) PetscCall(PetscSNPrintf(outcome, sizeof(outcome), "in full, %" PetscInt_FMT " iterations", system->ksp->its));
  if (course->run.from_guess) PetscCall(PetscSNPrintf(remark, sizeof(remark), ", relative residual of the guess %.2e", (double)(course->once ? course->fit.left : course->run.guess / course->run.first)));
  else if (slept) PetscCall(PetscStrncpy(remark, ", backed off", sizeof(remark)));
  PetscCall(PetscObjectGetTabLevel((PetscObject)system->program, &tabs));
  PetscCall(PetscPrintf(system->comm, "%*s%3lld %sSNAP %s%s, basis size %lld\n", (int)(2 * tabs), "", (long long)(statistics->accepted + statistics->full), prefix ? prefix : "", outcome, remark, (long long)statistics->basis_size));
  PetscFunctionReturn(0);
}

static PetscErrorCode Dispatch(SNAPSystem *system, Course *course)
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
    PetscCall(Solve(system, course));
  } else {
    if (context->deferral.held || context->deferral.owed) PetscCall(SetUpPC(system, course));
    context->deferral.version = -1;
    PetscCall(system->method(ksp));
    course->seconds = MPI_Wtime() - began;
  }
  /* A method that is set up for each matrix needs the PC for that, and a PC's pre-solve may need its set-up. */
  if (takes) PetscCall(SNAPGuessIsOneOf(system->program->pc, &python, PCPYTHON));
  context->deferral.allowed = (PetscBool)(takes && (course->once ? course->run.met : ksp->reason > 0) && !SNAPGuessSetsUpForEachMatrix(ksp) && (python || !system->program->pc->ops->presolve));
  PetscCall(Record(system, course, slept, MPI_Wtime() - began));
  PetscFunctionReturn(0);
}

/* This takes the place of the KSP's solve, which is `method`. */
PetscErrorCode SNAPGuessSolve(SNAPGuessContext *context, KSP ksp, PetscErrorCode (*method)(KSP))
{
  SNAPSystem     system = {.context = context, .ksp = ksp, .program = ksp, .method = method, .b = ksp->vec_rhs, .rhs = ksp->vec_rhs, .x = ksp->vec_sol, .zero_start = ksp->guess_zero};
  Course         course = {0};
  PetscErrorCode code;

  PetscFunctionBegin;
  if (context->outer) system.program = context->outer;
  system.comm = PetscObjectComm((PetscObject)ksp);
  PetscCallMPI(MPI_Comm_rank(system.comm, &system.rank));
  PetscCallMPI(MPI_Comm_size(system.comm, &system.ranks));
  PetscCall(PCGetOperators(ksp->pc, &system.A, &system.P));
  PetscCall(SNAPGuessJoinSequence(context, system.program));
  PetscCheck(!context->sequence->busy, system.comm, PETSC_ERR_ARG_INCOMP, "A KSP and one inside it cannot both have -snap_keep %s; give each a name of its own", context->sequence->name);
  context->sequence->busy = PETSC_TRUE;
  code                    = Dispatch(&system, &course);
  context->sequence->busy = PETSC_FALSE;
  PetscCall(PetscFree(course.fit.c));
  PetscCall(SNAPGuessReleasePC(&context->deferral));
  PetscCall(code);
  PetscFunctionReturn(0);
}
