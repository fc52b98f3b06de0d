/*
  SubApSnap proper: least squares on a few rows of A X and b, drawn by the leverage scores of [A X, b].

  The scores come at no cost. The residual of a guess is the image of the direction that the basis lacks, and is
  nearly orthogonal to the image of the basis. So the squares of the residuals that made the basis grow add up to
  its scores. A residual that the rows did not foresee is added too, which draws the rows that were missed.
*/
#include "guess.h"
#include <petscblaslapack.h>

#define SPARE_ROWS   24   /* a small basis needs more than its share */
#define UNIFORM      0.25 /* the part of the rows that is drawn without regard to the scores */
#define AGREEMENT    3    /* rows are trusted if the true residual is at most this many times theirs */
#define ROUNDS       3    /* of drawing them, in one solve */
#define SCORE_FADING 0.8  /* of the scores, each time they are added to */

/* An entry of a sampled row whose column belongs to another rank. */
typedef struct {
  PetscScalar value;
  PetscInt    row, column;
} RemoteEntry;

/* The largest entry of each of this rank's rows. */
static PetscErrorCode FindRowSizes(SNAPSystem *system, PetscReal sizes[])
{
  const PetscScalar *entries;
  PetscBool          quick;
  PetscInt           low, length;

  PetscFunctionBegin;
  PetscCall(SNAPGuessIsOneOf(system->A, &quick, MATSEQAIJ, MATMPIAIJ));
  system->work += (quick ? 2 : 6) * system->learner->budget.product;
  if (quick) {
    PetscCall(MatGetRowMaxAbs(system->A, system->context->scratch[0], NULL));
    PetscCall(VecGetArrayRead(system->context->scratch[0], &entries));
    for (PetscInt i = 0; i < system->n; i++) sizes[i] = PetscRealPart(entries[i]);
    PetscCall(VecRestoreArrayRead(system->context->scratch[0], &entries));
    PetscFunctionReturn(0);
  }
  PetscCall(MatGetOwnershipRange(system->A, &low, NULL));
  for (PetscInt i = 0; i < system->n; i++) {
    sizes[i] = 0;
    PetscCall(MatGetRow(system->A, low + i, &length, NULL, &entries));
    for (PetscInt e = 0; e < length; e++) sizes[i] = PetscMax(sizes[i], PetscAbsScalar(entries[e]));
    PetscCall(MatRestoreRow(system->A, low + i, &length, NULL, &entries));
  }
  PetscFunctionReturn(0);
}

/* A preconditioned norm does not see the units of a row, so then neither must the fit. */
static PetscErrorCode ScaleRows(SNAPSystem *system)
{
  SNAPSample      *sample = &system->learner->sample;
  const SNAPBasis *basis  = &system->learner->basis;

  PetscFunctionBegin;
  if (!system->preconditioned) PetscCall(PetscFree(sample->scales));
  if (!system->preconditioned || (sample->scales && basis->version < sample->scaled + 64)) PetscFunctionReturn(0);
  if (!sample->scales) PetscCall(PetscMalloc1(system->n + 1, &sample->scales));
  PetscCall(FindRowSizes(system, sample->scales));
  for (PetscInt i = 0; i < system->n; i++) sample->scales[i] = SNAPGuessUsable(sample->scales[i]) ? 1 / sample->scales[i] : 0;
  sample->scaled = basis->version;
  PetscFunctionReturn(0);
}

/* The norm of a vector with its rows scaled. */
static PetscErrorCode ScaledNorm(SNAPSystem *system, Vec v, PetscReal *norm)
{
  const PetscReal   *scales = system->learner->sample.scales;
  const PetscScalar *entries;
  PetscReal          parts[4] = {0};
  PetscScalar        sum;

  PetscFunctionBegin;
  system->work += 2.0 * system->N;
  if (!scales) {
    PetscCall(VecNorm(v, NORM_2, norm));
    PetscFunctionReturn(0);
  }
  PetscCall(VecGetArrayRead(v, &entries));
  for (PetscInt i = 0; i < system->n; i++) parts[i & 3] += SNAPGuessSquare(scales[i] * entries[i]);
  PetscCall(VecRestoreArrayRead(v, &entries));
  sum = parts[0] + parts[1] + parts[2] + parts[3];
  PetscCall(SNAPGuessSum(system, &sum, 1));
  *norm = PetscSqrtReal(PetscRealPart(sum));
  PetscFunctionReturn(0);
}

/* Add the scores of one vector, whose scaled norm this is. Older ones fade as the basis forgets. */
static PetscErrorCode AddScores(SNAPSystem *system, Vec v, PetscReal norm)
{
  SNAPSample        *sample = &system->learner->sample;
  const PetscReal    fading = SCORE_FADING, inverse = 1 / norm, *scales = sample->scales;
  PetscReal         *scores = sample->scores;
  const PetscScalar *entries;

  PetscFunctionBegin;
  if (!SNAPGuessUsable(norm) || !SNAPGuessUsable(inverse)) PetscFunctionReturn(0);
  PetscCall(VecGetArrayRead(v, &entries));
  for (PetscInt i = 0; i < system->n; i++) scores[i] = fading * scores[i] + SNAPGuessSquare((scales ? scales[i] : 1) * entries[i] * inverse);
  PetscCall(VecRestoreArrayRead(v, &entries));
  sample->mass  = fading * sample->mass + 1;
  sample->drawn = PETSC_FALSE;
  system->work += 3.0 * system->N;
  PetscFunctionReturn(0);
}

/* Add the scores of the image of the direction that the basis is about to take in. Some of them are enough. */
PetscErrorCode SNAPGuessScore(SNAPSystem *system, Vec image)
{
  SNAPSample      *sample = &system->learner->sample;
  const SNAPBasis *basis  = &system->learner->basis;
  PetscReal        norm;

  PetscFunctionBegin;
  if (sample->scores && basis->version <= sample->scored + basis->size / 4) PetscFunctionReturn(0);
  if (!sample->scores) PetscCall(PetscCalloc1(system->n + 1, &sample->scores));
  PetscCall(ScaledNorm(system, image, &norm));
  PetscCall(AddScores(system, image, norm));
  sample->scored = basis->version;
  PetscFunctionReturn(0);
}

/* Systematic sampling: each row has its own chance, and the rows of a rank are spread evenly. */
static PetscErrorCode Draw(SNAPSystem *system)
{
  const SNAPGuessSettings *settings = &system->context->settings;
  SNAPSample              *sample   = &system->learner->sample;
  const PetscReal          wanted   = settings->oversampling * system->learner->basis.size + SPARE_ROWS;
  const PetscReal          even     = wanted >= system->N ? 1 : UNIFORM * wanted / system->N;
  const PetscReal          rate     = sample->mass > 0 ? (1 - UNIFORM) * wanted / sample->mass : 0;
  const PetscInt           room     = (PetscInt)PetscMin(wanted + 2, (PetscReal)system->n);
  PetscReal                due      = (PetscReal)SNAPGuessUniform(SNAPGuessMix(SNAPGuessMix(settings->seed) + sample->draws++) + system->rank);

  PetscFunctionBegin;
  PetscCall(PetscFree2(sample->rows, sample->weights));
  PetscCall(PetscMalloc2(room + 1, &sample->rows, room + 1, &sample->weights));
  sample->count = 0;
  for (PetscInt i = 0; i < system->n && sample->count < room; i++) {
    const PetscReal chance = PetscMin(1, even + rate * sample->scores[i]);

    if ((due += chance) < 1) continue;
    due -= 1;
    sample->rows[sample->count]      = i;
    sample->weights[sample->count++] = 1 / PetscSqrtReal(chance);
  }
  PetscCallMPI(MPI_Scan(&sample->count, &sample->first, 1, MPIU_INT, MPI_SUM, system->comm));
  PetscCallMPI(MPI_Allreduce(&sample->count, &sample->total, 1, MPIU_INT, MPI_SUM, system->comm));
  sample->first -= sample->count;
  sample->drawn = PETSC_TRUE;
  system->work += 3.0 * system->N;
  system->context->sequence->statistics.sampled_rows = sample->total;
  PetscFunctionReturn(0);
}

/* Every rank gets all remote entries, and multiplies those in its own columns. So no part of X has to travel. */
static PetscErrorCode AddRemoteEntries(SNAPSystem *system, PetscSegBuffer buffer, PetscMPIInt count, PetscInt low, PetscInt stride,
                                       PetscScalar problem[])
{
  const SNAPBasis *basis = &system->learner->basis;
  RemoteEntry     *mine, *all;
  PetscMPIInt     *counts, *starts, total = 0;
  MPI_Datatype     type;

  PetscFunctionBegin;
  PetscCall(PetscSegBufferExtractInPlace(buffer, &mine));
  PetscCall(PetscMalloc2(system->ranks, &counts, system->ranks, &starts));
  PetscCallMPI(MPI_Allgather(&count, 1, MPI_INT, counts, 1, MPI_INT, system->comm));
  for (PetscMPIInt rank = 0; rank < system->ranks; total += counts[rank++]) starts[rank] = total;
  PetscCall(PetscMalloc1(total + 1, &all));
  PetscCallMPI(MPI_Type_contiguous(sizeof(RemoteEntry), MPI_BYTE, &type));
  PetscCallMPI(MPI_Type_commit(&type));
  PetscCallMPI(MPI_Allgatherv(mine, count, type, all, counts, starts, type, system->comm));
  PetscCallMPI(MPI_Type_free(&type));
  for (const RemoteEntry *entry = all; entry < all + total; entry++) {
    if (entry->column < low || entry->column >= low + system->n) continue;
    for (PetscInt j = 0; j < basis->size; j++)
      problem[j * stride + entry->row] += entry->value * basis->vectors[(size_t)j * system->n + entry->column - low];
  }
  system->work += 10.0 * system->ranks * total;
  PetscCall(PetscFree(all));
  PetscCall(PetscFree2(counts, starts));
  PetscFunctionReturn(0);
}

/* The weighted rows of [A X, rhs], summed over the ranks into an array of zeros. */
static PetscErrorCode Assemble(SNAPSystem *system, PetscInt stride, PetscScalar problem[])
{
  const SNAPSample  *sample = &system->learner->sample;
  const SNAPBasis   *basis  = &system->learner->basis;
  const PetscInt     k = basis->size, n = system->n;
  const PetscScalar *rhs;
  PetscSegBuffer     remote;
  PetscMPIInt        remote_count = 0;
  PetscInt           low;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(system->A, &low, NULL));
  PetscCall(PetscSegBufferCreate(sizeof(RemoteEntry), 256, &remote));
  PetscCall(VecGetArrayRead(system->rhs, &rhs));
  for (PetscInt s = 0; s < sample->count; s++) {
    const PetscInt     row    = sample->rows[s], *columns;
    const PetscReal    weight = sample->weights[s] * (sample->scales ? sample->scales[row] : 1);
    const PetscScalar *values;
    PetscScalar       *line = problem + sample->first + s;
    PetscInt           length;

    PetscCall(MatGetRow(system->A, low + row, &length, &columns, &values));
    for (PetscInt e = 0; e < length; e++) {
      const PetscScalar value  = weight * values[e];
      const PetscInt    column = columns[e] - low;
      RemoteEntry      *entry;

      if (value == 0) continue;
      if (column >= 0 && column < n) {
        for (PetscInt j = 0; j < k; j++) line[j * stride] += value * basis->vectors[(size_t)j * n + column];
      } else {
        PetscCall(PetscSegBufferGet(remote, 1, &entry));
        *entry = (RemoteEntry){value, sample->first + s, columns[e]};
        remote_count++;
      }
    }
    PetscCall(MatRestoreRow(system->A, low + row, &length, &columns, &values));
    line[k * stride] = weight * rhs[row];
  }
  PetscCall(VecRestoreArrayRead(system->rhs, &rhs));
  if (system->ranks > 1) PetscCall(AddRemoteEntries(system, remote, remote_count, low, stride, problem));
  PetscCall(PetscSegBufferDestroy(&remote));
  PetscCall(SNAPGuessSum(system, problem, stride * (k + 1)));
  system->work += 3.0 * k * sample->total * system->learner->budget.product / system->N;
  PetscFunctionReturn(0);
}

/* Solve by QR, with k further rows that keep dependent columns in bounds. c gets the coefficients and two norms. */
static PetscErrorCode SolveLeastSquares(SNAPBasis *basis, PetscInt rows, PetscScalar problem[], PetscScalar c[])
{
  const PetscInt     k = basis->size, stride = rows + k;
  const PetscBLASInt m = (PetscBLASInt)stride, n = (PetscBLASInt)k, one = 1, length = 64 * (n + 1);
  PetscBLASInt       info;
  PetscScalar       *work, *rhs = problem + k * stride;
  PetscReal          squares = 0, whole = 0;
  int                threads;

  PetscFunctionBegin;
  for (PetscInt j = 0; j < k; j++) {
    PetscReal column = 0;

    for (PetscInt i = 0; i < rows; i++) column += SNAPGuessSquare(problem[j * stride + i]);
    problem[j * stride + rows + j] = column > 0 ? 16 * PETSC_MACHINE_EPSILON * PetscSqrtReal(column) : 1;
  }
  for (PetscInt i = 0; i < rows; i++) whole += SNAPGuessSquare(rhs[i]);
  PetscCall(PetscMalloc1(length, &work));
  threads = SNAPGuessSetThreads(1);
  LAPACKgels_("N", &m, &n, &one, problem, &m, rhs, &m, work, &length, &info);
  SNAPGuessSetThreads(threads);
  PetscCall(PetscFree(work));
  for (PetscInt i = k; i < stride; i++) squares += SNAPGuessSquare(rhs[i]);
  PetscCall(PetscArraycpy(c, rhs, k));
  for (PetscInt j = 0; j < k; j++) PetscCall(PetscArraycpy(basis->factor + j * basis->capacity, problem + j * stride, j + 1));
  c[k]     = info ? PETSC_MAX_REAL : PetscSqrtReal(squares);
  c[k + 1] = PetscSqrtReal(whole);
  PetscFunctionReturn(0);
}

static PetscErrorCode Fit(SNAPSystem *system, PetscScalar c[])
{
  const SNAPSample *sample = &system->learner->sample;
  const PetscInt    k      = system->learner->basis.size;
  PetscScalar      *problem;

  PetscFunctionBegin;
  if (!sample->drawn) PetscCall(Draw(system));
  PetscCall(PetscCalloc1((size_t)(sample->total + k) * (k + 1), &problem));
  PetscCall(Assemble(system, sample->total + k, problem));
  if (system->rank == 0) PetscCall(SolveLeastSquares(&system->learner->basis, sample->total, problem, c));
  PetscCall(SNAPGuessBroadcast(system, c, k + 2));
  PetscCall(PetscFree(problem));
  system->work += system->ranks * (double)(sample->total + k) * k * k;
  PetscFunctionReturn(0);
}

/*
  Fit with scaled rows. If the sampled residual is below `worthwhile`, relative to the right-hand side, go on to the
  true one: then X c is in the context's guess and its residual in scratch[1].
*/
PetscErrorCode SNAPGuessFitSample(SNAPSystem *system, PetscReal worthwhile, SNAPFit *fit)
{
  const PetscInt k        = system->learner->basis.size;
  Vec            residual = system->context->scratch[1], guess = system->context->guess;

  PetscFunctionBegin;
  PetscCall(ScaleRows(system));
  if (!system->learner->sample.scores) PetscCall(SNAPGuessScore(system, system->rhs));
  for (int round = 0; round < ROUNDS; round++) {
    PetscReal estimate, whole;

    PetscCall(Fit(system, fit->c));
    fit->residual = estimate = PetscRealPart(fit->c[k]);
    whole                    = PetscRealPart(fit->c[k + 1]);
    fit->made                = (PetscBool)(SNAPGuessUsable(whole) && estimate < PETSC_MAX_REAL);
    fit->left                = 1;
    if (!fit->made || !(estimate < worthwhile * whole)) break;
    PetscCall(SNAPGuessExpand(system, fit->c, guess));
    PetscCall(SNAPGuessResidual(system, guess, residual));
    PetscCall(ScaledNorm(system, residual, &fit->residual));
    fit->made = (PetscBool)(fit->residual < PETSC_MAX_REAL);
    if (!fit->made) break;
    fit->left = fit->residual / whole;
    if (fit->residual <= AGREEMENT * estimate + 1000 * PETSC_MACHINE_EPSILON * whole) break;
    PetscCall(AddScores(system, residual, fit->residual));
  }
  PetscFunctionReturn(0);
}
