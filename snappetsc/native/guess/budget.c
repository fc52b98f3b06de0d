/*
  What guessing costs and saves. It counts work and never reads the clock, so runs repeat exactly.

  Guessing runs on credit. Each solve adds what it saved over a plain solve, which may be negative, and a small
  allowance. With no credit left the learner sleeps until the allowance has built up a stake, twice as large each
  time. So a program that gains nothing loses about the allowance, and a long one still gets long trials.
*/
#include "guess.h"

#define ALLOWANCE   0.02 /* of the work of a plain solve, as are the next three */
#define FIRST_STAKE 0.15
#define MOST_CREDIT 8.0
#define BASIS_SHARE 0.3   /* what the upkeep of the basis may cost in each solve */
#define START_UP    70    /* for each row: the first fit touches new memory, and reads the whole matrix */
#define CAUTION     1.3   /* on our own work, which finds the caches cold */
#define OWN_CALLS   1.5e4 /* the work that goes by in our calls for one solve, on each rank */
#define CHEAP_BITS  6     /* the most that a Krylov method gets cheaply at first */

/* And in the calls and the reductions of one iteration, on all ranks. Those of snappetsc.KSP go through Python. */
static double Calls(const SNAPSystem *system)
{
  return (system->context->outer ? 5e4 : system->ranks > 1 ? 5e3 : 1e3) * system->ranks;
}

/* log2 to within 0.09. Unlike the C library's, it rounds alike on every processor, and the ranks must agree. */
double SNAPGuessBits(double ratio)
{
  int          exponent;
  const double mantissa = frexp(ratio, &exponent);

  return ratio > 1 && ratio < HUGE_VAL ? exponent + 2 * mantissa - 2 : 0;
}

/* How many iterations a plain solve would take from one norm to another. */
PetscInt SNAPGuessPlainIterations(const SNAPBudget *budget, PetscReal first, PetscReal tolerance)
{
  return (PetscInt)PetscMin(1e9, PetscMax(1, 0.5 + budget->iterations_per_bit * SNAPGuessBits((double)(first / tolerance))));
}

/*
  The relative residual below which a guess is worth starting from. It must repay a product and perhaps an application
  of the PC. And a Krylov method gets its first digits cheaply, so a guess that gives only those often slows it down.
*/
PetscReal SNAPGuessWorthwhile(const SNAPSystem *system)
{
  const SNAPBudget *budget = &system->learner->budget;
  const double      cost =
    (budget->product + system->preconditioned * budget->application) / (budget->iteration * PetscMax(budget->iterations_per_bit, 0.01));

  return (PetscReal)ldexp(1, -1 - (int)PetscMin(PetscMax(cost, PetscMin(budget->bits / 3, CHEAP_BITS)), 0.7 * budget->bits));
}

/* The largest basis that is worth its upkeep, beside plain solves of this many iterations. */
PetscInt SNAPGuessAffordableSize(const SNAPSystem *system, PetscInt iterations)
{
  const SNAPGuessSettings *settings = &system->context->settings;
  const SNAPBudget        *budget   = &system->learner->budget;
  const double             plain    = (iterations + 1) * budget->iteration + (system->context->sequence->steady ? 0 : budget->setup);
  PetscInt                 k        = settings->max_snapshots;

  /* The guess and the POD stream through the vectors, and all ranks wait for the small problem. */
  while (settings->backoff && k > 8 && 2.0 * system->N * k + system->ranks * (settings->oversampling + 2) * k * k * k > BASIS_SHARE * plain)
    k -= 1 + k / 16;
  return k;
}

/* Price the parts of a solve, from the flops that a plain one has logged on this rank and from types that log none. */
PetscErrorCode SNAPGuessMeasureWork(SNAPSystem *system, PetscLogDouble flops)
{
  SNAPBudget *budget  = &system->learner->budget;
  double      sums[2] = {flops, 0}, least, arithmetic;
  PetscBool   stored, unlogged, light, levels;

  PetscFunctionBegin;
  PetscCall(SNAPGuessHasRows(system->A, &stored));
  if (stored) {
    MatInfo info;

    PetscCall(MatGetInfo(system->A, MAT_LOCAL, &info));
    sums[1] = 2 * info.nz_used;
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, sums, 2, MPI_DOUBLE, MPI_SUM, system->comm));
  PetscCall(SNAPGuessIsOneOf(system->program->pc, &unlogged, PCHYPRE, "amgx", PCLU, PCCHOLESKY));
  PetscCall(SNAPGuessIsOneOf(system->program->pc, &light, PCNONE, PCJACOBI, PCSOR, PCMAT));
  PetscCall(SNAPGuessIsOneOf(system->program->pc, &levels, PCHYPRE, "amgx", PCGAMG, PCML, PCMG, PCHMG, PCHPDDM));
  if (PetscDefined(USE_COMPLEX)) sums[0] /= 4; /* PETSc logs real flops */
  least             = stored ? sums[1] * (unlogged ? 15 : 1) + 8.0 * system->N : 30.0 * system->N;
  arithmetic        = PetscMax(sums[0] / (system->ksp->its + 1), least);
  budget->iteration = arithmetic + Calls(system);
  /* With no count of its entries, either the matrix or the PC may be most of an iteration. */
  budget->product     = (stored ? sums[1] : 0.7 * arithmetic) + 500.0 * system->ranks;
  budget->application = stored ? 0.8 * (arithmetic - sums[1]) : 0.7 * arithmetic;
  budget->setup       = (budget->exact ? 10 : levels ? 6 : light ? 0 : 2) * budget->iteration;
  if (!budget->known) {
    budget->stake  = FIRST_STAKE * ((system->ksp->its + 1) * budget->iteration + budget->setup);
    budget->credit = budget->stake - START_UP * system->N;
  }
  budget->known = PETSC_TRUE;
  PetscFunctionReturn(0);
}

/* Whether to leave the next solve quite alone. Asleep, it only looks now and then for set-ups that it can save. */
PetscBool SNAPGuessStandsAside(SNAPBudget *budget)
{
  budget->idle = budget->asleep ? (budget->idle + 1) % 64 : 0;
  if (budget->idle <= 4) return PETSC_FALSE;
  budget->credit += ALLOWANCE * budget->plain;
  return (PetscBool)(budget->credit < budget->stake);
}

/* Close the account of a solve, given the work of a plain one and of this run of the method. */
void SNAPGuessSettle(SNAPSystem *system, double plain, double run)
{
  SNAPBudget  *budget = &system->learner->budget;
  const double spent  = run + CAUTION * system->work + (budget->asleep ? 0 : OWN_CALLS * system->ranks);

  budget->unchecked += spent;
  budget->credit = PetscMin(budget->credit + (1 + ALLOWANCE) * plain - spent, PetscMax(MOST_CREDIT * plain, budget->stake));
  if (budget->asleep) {
    budget->asleep = (PetscBool)(budget->credit < budget->stake);
    if (!budget->asleep) budget->stake = PetscMin(2 * budget->stake, MOST_CREDIT * plain);
  } else if (budget->credit < 0) budget->asleep = system->context->settings.backoff;
  else if (budget->credit >= MOST_CREDIT * plain) budget->stake = FIRST_STAKE * plain;
}
