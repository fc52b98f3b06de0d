/* What a solve has cost, and what a plain one would have: the figures that the budget works with. */
#include "guess.h"

#define EXACT_BELOW 1e-7 /* a PC that leaves this relative residual after one application is a direct solver */

/* Note what a solve from the program's starting point has cost and achieved. */
PetscErrorCode SNAPGuessObserve(SNAPSystem *system, SNAPCourse *course, PetscLogDouble flops)
{
  SNAPBudget    *budget = &system->learner->budget;
  SNAPRun       *run    = &course->run;
  const PetscInt its    = run->needed > 0 ? run->needed : system->ksp->its;
  PetscReal      last   = run->needed > 0 ? run->met_at : system->ksp->rnorm;

  PetscFunctionBegin;
  if (course->once && (system->context->sequence->version < 2 || system->context->sequence->steady)) { /* no sign of a factorisation to save */
    run->plain = its;
    if (!budget->known) PetscCall(SNAPGuessMeasureWork(system, flops));
    PetscFunctionReturn(0);
  }
  if (course->once) { /* a failure, on whichever rank, has left an infinity in x */
    PetscCall(SNAPGuessMakeVectors(system));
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

/* Set what the solve has cost against a plain one. */
void SNAPGuessAccount(SNAPSystem *system, const SNAPCourse *course, PetscBool slept)
{
  SNAPBudget    *budget = &system->learner->budget;
  const SNAPRun *run    = &course->run;
  const PetscInt its =
    system->context->settings.margin_named && run->from_guess ? PetscMax(run->needed, 0) : system->ksp->its; /* the rest was asked for */
  const double setup  = course->skipped || (!system->context->sequence->steady && system->context->deferral.allowed) ? budget->setup : 0;
  const double work   = (run->from_guess && !its ? budget->product + system->preconditioned * budget->application : (its + 1) * budget->iteration) +
                        !course->skipped * setup;
  const int    spared = slept || course->once ? 0 : SNAPGuessAdjustDepth(system, run);

  budget->plain = ((slept || run->needless ? its : PetscMax(run->plain, 1)) + 1) * budget->iteration + setup;
  SNAPGuessSettle(system, budget->plain, work - spared * budget->plain);
}
