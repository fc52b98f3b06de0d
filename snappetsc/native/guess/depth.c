/*
  How far below its tolerance a solve goes. It never stops above it.

  There are three reasons to go on. Plain solves end below their tolerance, some far below, and programs come to rely
  on that. A guess is no more accurate than the solutions that it is made from. And Newton's method, on a problem that
  is nearly linear, follows a solve with a *refinement*: a second one, for the residual of the first. That cannot be
  guessed, but a few more iterations in the first make it needless.
*/
#include "guess.h"

#define SAFETY 0.5 /* the errors of guesses have a trend, so over many time steps they add up faster */
#define INVESTED 0.5 /* the part of the iterations that a guess has saved that goes on the margin */
#define RELAX 1.1
#define TIGHTEN 8
#define NEAR 4

/* Whether a solve whose first norm this is refines the last one. */
PetscBool SNAPGuessRefines(const SNAPDepth *depth, PetscReal first)
{
  return (PetscBool)(first < NEAR * depth->last && NEAR * first > depth->last);
}

/* The norm at which a solve from a guess may stop. */
PetscReal SNAPGuessLevel(const SNAPSystem *system, PetscReal first, PetscReal tolerance)
{
  const SNAPDepth *depth  = &system->learner->depth;
  PetscReal        factor = SAFETY * depth->overshoot;

  if (depth->factor > 0 && !SNAPGuessRefines(depth, first)) factor = PetscMin(factor, PetscMax(depth->factor, tolerance / first));
  return PetscMin(tolerance, PetscMax(factor * tolerance, 4500 * PETSC_MACHINE_EPSILON * first));
}

/* Set the levels of a run, once its first norm and its tolerance are known. */
void SNAPGuessAim(SNAPRun *run)
{
  const SNAPSystem *system = run->system;
  const SNAPDepth  *depth  = &system->learner->depth;

  run->refines = SNAPGuessRefines(depth, run->first);
  run->deep    = (PetscBool)(depth->factor > 0 && !run->refines && !run->as_given && run->standard);
  run->plain   = SNAPGuessPlainIterations(&system->learner->budget, run->first, run->tolerance);
  run->level   = run->from_guess || run->deep ? SNAPGuessLevel(system, run->first, run->tolerance) : run->tolerance;
  /* A loose tolerance, as an inexact Newton method sets, gets a narrow margin. */
  run->goal = (run->deep ? run->level : run->tolerance) * PetscMax(system->context->settings.margin, run->tolerance / run->first);
  run->goal = PetscMin(run->level, PetscMax(run->goal, 50 * PETSC_MACHINE_EPSILON * run->first));
}

/* Whether to go on from an iteration at which the program's test is met. */
PetscBool SNAPGuessGoesOn(SNAPRun *run, PetscInt iteration, PetscReal norm)
{
  if (run->needed < 0) run->needed = iteration, run->met_at = norm;
  if (iteration >= run->system->ksp->max_it || iteration > run->needed + 3 * run->plain) return PETSC_FALSE;
  if (norm > run->level) return PETSC_TRUE;
  if (!run->limit) run->limit = iteration + (PetscInt)(INVESTED * ((run->deep ? 2 : 1) * run->plain - iteration));
  return (PetscBool)(run->from_guess && !run->refines && iteration > 0 && iteration < run->limit && norm > run->goal);
}

/* Learn from a run how deep the next should go. Returns the plain solves that the program has been spared by that. */
int SNAPGuessAdjustDepth(SNAPSystem *system, const SNAPRun *run)
{
  SNAPDepth      *depth  = &system->learner->depth;
  const PetscReal margin = system->context->settings.margin;
  const PetscBool fresh  = (PetscBool)(run->first > NEAR * depth->tolerance); /* no further step of Newton's method */
  int             spared = run->deep - (depth->was_deep && !fresh); /* counted in advance, and taken back */

  if (run->refines && !depth->refined) {
    if (depth->was_deep) depth->factor = PetscMax(margin, depth->factor / TIGHTEN);
    else if (depth->seen && depth->factor == 0 && margin < 1) depth->factor = margin;
    depth->seen = PETSC_TRUE;
  } else if (depth->was_deep && !run->refines) {
    depth->factor *= fresh ? RELAX : TIGHTEN;
    if (depth->factor > 0.25) depth->factor = 0, depth->seen = PETSC_FALSE;
  } else if (fresh && depth->was_fresh) depth->factor = 0, depth->seen = PETSC_FALSE;
  depth->refined   = run->refines;
  depth->was_fresh = fresh;
  depth->was_deep  = run->deep;
  depth->tolerance = run->tolerance;
  depth->last      = run->met && NEAR * NEAR * system->ksp->rnorm < run->first ? system->ksp->rnorm : 0;
  return spared;
}
