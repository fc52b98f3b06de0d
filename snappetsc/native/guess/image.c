/*
  Least squares over all rows of Z = A X.

  Z lasts as long as the operators do, so a new basis vector costs one product. The normal equations will do:
  The columns of Z are nearly orthogonal, and the Krylov method forms the true residual of every guess.
*/
#include "guess.h"
#include <petscblaslapack.h>

/* Give the image the basis vectors that it lacks. */
static PetscErrorCode Extend(SNAPSystem *system)
{
  const SNAPBasis *basis   = &system->learner->basis;
  SNAPImage       *image   = &system->learner->image;
  Vec             *scratch = system->context->scratch;

  PetscFunctionBegin;
  if (!image->vectors) {
    PetscCall(PetscMalloc1((size_t)basis->capacity * system->n + 1, &image->vectors));
    PetscCall(PetscCalloc1(basis->capacity * basis->capacity, &image->gram));
  }
  for (; image->size < basis->size; image->size++) {
    const PetscScalar *entries;

    PetscCall(SNAPGuessBasisVector(system, image->size, scratch[0]));
    PetscCall(SNAPGuessProduct(system, scratch[0], scratch[1]));
    PetscCall(VecGetArrayRead(scratch[1], &entries));
    PetscCall(PetscArraycpy(image->vectors + (size_t)image->size * system->n, entries, system->n));
    PetscCall(VecRestoreArrayRead(scratch[1], &entries));
    system->work += 4.0 * system->N;
  }
  PetscFunctionReturn(0);
}

/* The basis is about to become `keep` combinations of its vectors. */
PetscErrorCode SNAPGuessRotateImage(SNAPSystem *system, const PetscScalar modes[], PetscInt keep)
{
  const SNAPSequence *sequence = system->context->sequence;
  SNAPImage          *image    = &system->learner->image;

  PetscFunctionBegin;
  image->gram_size = 0;
  if (!image->size || !sequence->steady || image->version != sequence->version) {
    image->size = 0;
    PetscFunctionReturn(0);
  }
  PetscCall(Extend(system));
  PetscCall(SNAPGuessRotate(system, image->vectors, image->size, modes, keep));
  image->size = keep;
  PetscFunctionReturn(0);
}

/* c holds Z' rhs and then rhs' rhs. Overwrite them with the coefficients and the relative residual. */
static PetscErrorCode SolveNormalEquations(const SNAPImage *image, SNAPBasis *basis, PetscScalar c[])
{
  const PetscInt     k = image->size, stride = basis->capacity;
  const PetscBLASInt size = (PetscBLASInt)k, one = 1;
  PetscBLASInt       info = 1;
  PetscScalar       *factor, *solution;
  PetscReal         *scales, squares = PetscRealPart(c[k]);
  int                threads;

  PetscFunctionBegin;
  PetscCall(PetscMalloc3(k * k, &factor, k, &solution, k, &scales));
  for (PetscInt j = 0; j < k; j++) {
    const PetscReal diagonal = PetscRealPart(image->gram[j * stride + j]);

    scales[j]   = SNAPGuessUsable(diagonal) ? 1 / PetscSqrtReal(diagonal) : 0;
    solution[j] = scales[j] * c[j];
  }
  threads = SNAPGuessSetThreads(1);
  for (PetscReal shift = 4 * PETSC_MACHINE_EPSILON; info && shift < 1; shift *= 100) {
    for (PetscInt j = 0; j < k; j++) {
      for (PetscInt i = 0; i < j; i++) factor[j * k + i] = scales[i] * image->gram[j * stride + i] * scales[j];
      factor[j * k + j] = 1 + shift;
    }
    LAPACKpotrf_("U", &size, factor, &size, &info);
  }
  if (!info) LAPACKpotrs_("U", &size, &one, factor, &size, solution, &size, &info);
  SNAPGuessSetThreads(threads);
  for (PetscInt j = 0; j < k; j++) {
    squares -= PetscRealPart(PetscConj(c[j]) * scales[j] * solution[j]);
    c[j] = scales[j] * solution[j];
    for (PetscInt i = 0; i <= j; i++) basis->factor[j * stride + i] = scales[j] > 0 ? factor[j * k + i] / scales[j] : 0;
  }
  c[k] = info || PetscIsInfOrNanReal(squares) || c[k] == 0 ? 1 : PetscSqrtReal(PetscAbsReal(squares) / PetscRealPart(c[k]));
  PetscCall(PetscFree3(factor, solution, scales));
  PetscFunctionReturn(0);
}

/* The c that minimises ‖Z c - rhs‖, and that minimum over ‖rhs‖, which is right down to about 1e-7. */
PetscErrorCode SNAPGuessFitImage(SNAPSystem *system, SNAPFit *fit)
{
  const SNAPSequence *sequence = system->context->sequence;
  SNAPImage          *image    = &system->learner->image;
  const PetscInt      k = system->learner->basis.size, stride = system->learner->basis.capacity;
  const PetscScalar  *entries;
  PetscScalar        *c = fit->c;
  PetscReal           whole;

  PetscFunctionBegin;
  if (image->version != sequence->version) image->size = image->gram_size = 0;
  image->version = sequence->version;
  /* Wait for the credit to cover a product for each vector that the image lacks. */
  if (system->context->settings.backoff && (k - image->size - 1) * system->learner->budget.product > system->learner->budget.credit)
    PetscFunctionReturn(0);
  PetscCall(Extend(system));
  if (image->gram_size < k) {
    PetscScalar   *columns = image->gram + image->gram_size * stride;
    const PetscInt count   = k - image->gram_size;

    PetscCall(PetscArrayzero(columns, count * stride));
    PetscCall(SNAPGuessDots(system, image->vectors, k, image->vectors + (size_t)image->gram_size * system->n, count, columns, stride));
    PetscCall(SNAPGuessSum(system, columns, count * stride));
    image->gram_size = k;
  }
  PetscCall(VecGetArrayRead(system->rhs, &entries));
  PetscCall(SNAPGuessDots(system, image->vectors, k, entries, 1, c, k));
  PetscCall(SNAPGuessDots(system, entries, 1, entries, 1, c + k, 1));
  PetscCall(VecRestoreArrayRead(system->rhs, &entries));
  PetscCall(SNAPGuessSum(system, c, k + 1));
  whole = PetscSqrtReal(PetscRealPart(c[k]));
  if (system->rank == 0) PetscCall(SolveNormalEquations(image, &system->learner->basis, c));
  PetscCall(SNAPGuessBroadcast(system, c, k + 1));
  system->work += system->ranks * (0.3 * k + 10) * k * k;
  fit->left     = PetscMax(PetscRealPart(c[k]), PETSC_SQRT_MACHINE_EPSILON);
  fit->residual = fit->left * whole;
  fit->made     = SNAPGuessUsable(whole);
  PetscFunctionReturn(0);
}
