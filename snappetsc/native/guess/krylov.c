/*
  The run of the program's own Krylov method, under the program's own convergence test.

  From a guess, the test is shown the program's starting point as iteration 0, so that it sets the tolerance that it
  would have set, and then the guess as iteration 1. We may go on after it is met, but never stop before.
*/
#include "guess.h"
#include <petsc/private/pcimpl.h>

/* Whether a guess can do this solve no harm, and whether the method only applies the PC once. */
PetscErrorCode SNAPGuessTakesGuess(const SNAPSystem *system, PetscBool *takes, PetscBool *once)
{
  KSP           ksp = system->ksp;
  PetscBool     anywhere, left, rewrites, richardson, shortcut = PETSC_FALSE;
  PetscInt      rows, columns;
  MatFactorType factored[2];

  PetscFunctionBegin;
  /* Others ignore a starting point, as trust-region methods do, or test another norm than the one that they name. */
  PetscCall(SNAPGuessIsOneOf(ksp, &anywhere, KSPGMRES, KSPCG, KSPFGMRES, KSPBCGS, KSPLGMRES, KSPDGMRES, KSPPGMRES, KSPPIPEFGMRES, KSPGCR, KSPFCG,
                             KSPPIPECG, KSPPIPECR, KSPGROPPCG, KSPCR, KSPBICG, KSPFBCGS, KSPMINRES, KSPRICHARDSON, KSPCHEBYSHEV));
  /* Under their other norms these get a nonzero starting point wrong. */
  PetscCall(SNAPGuessIsOneOf(ksp, &left, KSPCGS, KSPTFQMR));
  PetscCall(SNAPGuessIsOneOf(ksp, once, KSPPREONLY, "none"));
  PetscCall(SNAPGuessIsOneOf(ksp, &richardson, KSPRICHARDSON));
  if (richardson && ksp->converged == KSPConvergedDefault) PetscCall(PCApplyRichardsonExists(ksp->pc, &shortcut)); /* which has a test of its own */
  PetscCall(SNAPGuessIsOneOf(system->program->pc, &rewrites, PCEISENSTAT, PCBDDC, PCDEFLATION, PCLMVM));
  PetscCall(MatGetSize(system->A, &rows, &columns));
  PetscCall(MatGetFactorType(system->A, &factored[0]));
  PetscCall(MatGetFactorType(system->P, &factored[1]));
  *takes = (PetscBool)(rows == columns && rows > 0 && !factored[0] && !factored[1] && !rewrites);
  if (*once) PetscFunctionReturn(0);
  if (!(anywhere || (left && ksp->normtype == KSP_NORM_PRECONDITIONED)) || shortcut || ksp->pc_side == PC_SYMMETRIC) *takes = PETSC_FALSE;
  if (ksp->normtype == KSP_NORM_NONE || ksp->max_it < 1 || ksp->chknorm >= 0 || ksp->lagnorm || ksp->calc_sings || ksp->calc_ritz)
    *takes = PETSC_FALSE;
#if PETSC_VERSION_GE(3, 20, 0)
  if (system->program->min_it > 0) *takes = PETSC_FALSE;
#endif
  PetscFunctionReturn(0);
}

/* The norm of a residual that the method would test. Under a preconditioned norm, B r is left in `image`. */
PetscErrorCode SNAPGuessNorm(SNAPSystem *system, Vec residual, Vec image, PetscReal *norm)
{
  PetscScalar dot;

  PetscFunctionBegin;
  if (system->preconditioned) {
    PetscCall(KSP_PCApply(system->ksp, residual, image));
    system->work += system->learner->budget.application;
  }
  if (system->ksp->normtype == KSP_NORM_NATURAL) {
    PetscCall(VecDot(residual, image, &dot));
    *norm = PetscSqrtReal(PetscAbsScalar(dot));
  } else PetscCall(VecNorm(system->preconditioned ? image : residual, NORM_2, norm));
  PetscFunctionReturn(0);
}

/* The tolerance that the default test will set, when the norm at the program's starting point is `first`. */
PetscErrorCode SNAPGuessTolerance(SNAPSystem *system, PetscReal first, PetscReal *tolerance)
{
  KSP                           program   = system->program;
  const KSPConvergedDefaultCtx *test      = program->converged == KSPConvergedDefault ? (KSPConvergedDefaultCtx *)program->cnvP : NULL;
  PetscReal                     reference = first;

  PetscFunctionBegin;
  if (!system->zero_start && test && !test->initialrtol) {
    PetscCall(SNAPGuessNorm(system, system->b, system->context->scratch[0], &reference));
    if (test->mininitialrtol) reference = PetscMin(reference, first);
  }
  *tolerance = PetscMax(program->rtol * reference, program->abstol);
  PetscFunctionReturn(0);
}

static PetscBool Met(KSPConvergedReason reason)
{
  return (PetscBool)(reason == KSP_CONVERGED_RTOL || reason == KSP_CONVERGED_ATOL);
}

static PetscErrorCode Converged(KSP ksp, PetscInt iteration, PetscReal norm, KSPConvergedReason *reason, void *data)
{
  SNAPRun  *run      = ((SNAPGuessContext *)ksp->guess->data)->run;
  KSP       program  = run->system->program;
  PetscBool standard = (PetscBool)((program == ksp ? run->test : program->converged) == KSPConvergedDefault);

  PetscFunctionBegin;
  if (iteration == 0 && !run->from_guess) run->first = norm;
  if (iteration == 0) {
    const PetscBool zero  = ksp->guess_zero;
    SNAPTraps       traps = {0};
    PetscErrorCode  code;

    run->guess      = norm;
    ksp->guess_zero = run->system->zero_start;
    code            = run->test(ksp, 0, run->first, reason, data);
    ksp->guess_zero = zero;
    PetscCall(code);
    run->standard  = standard;
    run->tolerance = standard ? program->ttol : PetscMax(program->rtol * run->first, program->abstol);
    PetscCall(SNAPGuessSuspendTraps(&traps));
    SNAPGuessAim(run);
    PetscCall(SNAPGuessResumeTraps(&traps));
    /* A test of the program's own may have built the solution, and so have judged the guess and not the norm shown. */
    if (*reason > 0 && run->from_guess && !standard) *reason = KSP_DIVERGED_NULL;
    run->needless = (PetscBool)(*reason > 0);
    /* The fit has a norm of its own. A point that is worse in the program's would cost iterations, and even digits. */
    if (!*reason && run->from_guess && !(norm <= run->first)) *reason = KSP_DIVERGED_DTOL;
    if (*reason || !run->from_guess) PetscFunctionReturn(0);
  }
  PetscCall(run->test(ksp, PetscMax(iteration, 1), norm, reason, data));
  if (iteration == 0 && !Met(*reason)) *reason = KSP_CONVERGED_ITERATING;
  if (Met(*reason) && (standard || iteration == 0) && SNAPGuessGoesOn(run, iteration, norm)) *reason = KSP_CONVERGED_ITERATING;
  if (!*reason && run->patience && iteration > run->patience) *reason = KSP_DIVERGED_ITS;
  PetscFunctionReturn(0);
}

/* Run the method from what x holds. Unless it runs as given it may fail without an error: a plain run follows. */
PetscErrorCode SNAPGuessRun(SNAPSystem *system, SNAPRun *run)
{
  KSP             ksp   = system->ksp;
  const PetscBool fatal = ksp->errorifnotconverged;
  PetscBool       keeps;
  PetscErrorCode  code;

  PetscFunctionBegin;
  run->system          = system;
  run->test            = ksp->converged;
  run->needed          = -1;
  system->context->run = run;
  ksp->converged       = Converged;
  if (run->from_guess) ksp->guess_zero = PETSC_FALSE;
  if (!run->as_given) ksp->errorifnotconverged = PETSC_FALSE;
  code                     = system->method(ksp);
  ksp->converged           = run->test;
  ksp->guess_zero          = system->zero_start;
  ksp->errorifnotconverged = fatal;
  PetscCall(code);
  run->met = Met(ksp->reason);
  /* From the right, BiCGStab keeps a nonzero starting point and would add it to the answers of later solves from zero. */
  PetscCall(SNAPGuessIsOneOf(ksp, &keeps, KSPBCGS));
  if (keeps && run->from_guess && ksp->pc_side == PC_RIGHT) PetscTryTypeMethod(ksp, reset);
  PetscFunctionReturn(0);
}
