/*
  How far below its tolerance a solve goes. It never stops above it.

  There are three reasons to go on. Plain solves end below their tolerance, some far below, and programs come to rely
  on that. A guess is no more accurate than the solutions that it is made from. And Newton's method, on a problem that
  is nearly linear, follows a solve with a *refinement*: a second one, for the residual of the first. That cannot be
  guessed, but a few more iterations in the first make it needless.
*/
#include "guess.h"

#define SLACK     1.02 /* so that rounding does not turn down an answer that a plain solve gave */
#define INVESTED  0.3  /* the part of the iterations that a guess has saved that goes on the margin */
#define FOR_SETUP 0.5  /* and of the work of a set-up of the PC, where an accepted guess saves that */
#define NEAR      4    /* two norms within this factor may be of one vector */
#define TIGHTEN   8    /* the depth changes by this factor after a refinement */
#define RELAX     1.1  /* and by this one without */

/* Whether a solve whose first norm this is refines the last one. */
static PetscBool Refines(const SNAPDepth *depth, PetscReal first)
{
  return (PetscBool)(first < NEAR * depth->last && NEAR * first > depth->last);
}

/* Whether it is a new problem, and no further step of Newton's method on the last. */
static PetscBool IsFresh(const SNAPDepth *depth, PetscReal first)
{
  return (PetscBool)(first > NEAR * depth->tolerance);
}

/* The norm at which a solve from a guess may stop. */
PetscReal SNAPGuessLevel(const SNAPSystem *system, PetscReal first, PetscReal tolerance)
{
  const SNAPDepth *depth  = &system->learner->depth;
  PetscReal        factor = SLACK * depth->overshoot;

  if (depth->factor > 0 && IsFresh(depth, first))
    factor = PetscMin(factor, PetscMax(PetscMax(depth->factor, system->context->settings.margin), tolerance / first));
  return PetscMin(tolerance, PetscMax(factor * tolerance, 4500 * PETSC_MACHINE_EPSILON * first));
}

/* Set the levels of a run, once its first norm and its tolerance are known. */
void SNAPGuessAim(SNAPRun *run)
{
  const SNAPSystem *system = run->system;
  const SNAPDepth  *depth  = &system->learner->depth;

  run->refines = Refines(depth, run->first);
  run->deep    = (PetscBool)(depth->factor > 0 && IsFresh(depth, run->first) && !run->as_given && run->standard);
  run->plain   = SNAPGuessPlainIterations(&system->learner->budget, run->first, PetscMax(depth->overshoot, 0.1) * run->tolerance);
  run->level   = run->from_guess || run->deep ? SNAPGuessLevel(system, run->first, run->tolerance) : run->tolerance;
  if (run->from_guess && !run->patience) run->patience = 10 + 4 * run->plain;
  /* A loose tolerance, as an inexact Newton method sets, gets a narrow margin. */
  run->goal = (run->deep ? run->level : run->tolerance) * PetscMax(system->context->settings.margin, run->tolerance / run->first);
  run->goal = PetscMin(run->level, PetscMax(run->goal, 50 * PETSC_MACHINE_EPSILON * run->first));
}

/* Whether to go on from an iteration at which the program's test is met. */
PetscBool SNAPGuessGoesOn(SNAPRun *run, PetscInt iteration, PetscReal norm)
{
  const SNAPBudget *budget = &run->system->learner->budget;

  if (run->needed < 0) run->needed = iteration, run->met_at = norm;
  if (iteration >= run->system->ksp->max_it || iteration > run->needed + 3 * run->plain || (run->patience && iteration >= run->patience))
    return PETSC_FALSE;
  if (norm > run->level) return PETSC_TRUE;
  if (!run->limit && run->system->context->settings.margin_named) run->limit = iteration + PetscMax(run->plain, 5);
  if (!run->limit)
    run->limit = iteration + (PetscInt)(INVESTED * ((run->deep ? 2 : 1) * run->plain - iteration) +
                                        (run->spares_setup ? FOR_SETUP * budget->setup / budget->iteration : 0));
  return (PetscBool)(run->from_guess && !run->refines && iteration > 0 && iteration < run->limit && norm > run->goal);
}

/* Learn from a run how deep the next should go. Returns the plain solves that the program has been spared by that. */
int SNAPGuessAdjustDepth(SNAPSystem *system, const SNAPRun *run)
{
  SNAPDepth      *depth  = &system->learner->depth;
  const PetscReal margin = system->context->settings.margin;
  const PetscBool fresh  = IsFresh(depth, run->first);
  int             spared = run->deep - (depth->was_deep && !fresh); /* counted in advance, and taken back */

  if (depth->was_deep) {
    if (run->refines) depth->factor /= TIGHTEN;
    else if (fresh) depth->factor *= RELAX;
    /* It has failed if the problem is not nearly linear, or if the program wants more digits than the margin gives. */
    if (depth->factor < margin / TIGHTEN || depth->factor > 0.25 || !(fresh || run->refines)) {
      depth->factor   = 0;
      depth->patience = PetscMin(4 * depth->patience + 4, 1 << 20);
    }
  } else if (run->refines && !depth->refined && depth->factor == 0) {
    if (depth->seen++ > depth->patience && margin < 1 && run->standard) depth->factor = margin, depth->seen = 0;
  } else if (fresh && depth->was_fresh) depth->factor = 0, depth->seen = 0;
  depth->refined   = run->refines;
  depth->was_fresh = fresh;
  depth->was_deep  = run->deep;
  depth->tolerance = run->tolerance;
  depth->last      = run->met && NEAR * NEAR * system->ksp->rnorm < run->first ? system->ksp->rnorm : 0;
  return spared;
}
