/*
  Whether the operators are those of the last solve, and the set-up of the PC.

  Many programs assemble the same values again and again. A digest of them tells, and then both the image of the
  basis and the PC stay as they are. To put a set-up off we raise the PC's reuse flag before KSPSetUp() reaches
  PCSetUp(), and lower it before KSPSolve() returns. The PC is then just out of date, and PCApply() would mend that.
*/
#include "guess.h"
#include <petsc/private/pcimpl.h>

/* Whether MatGetRow() gives whole rows. Symmetric storage gives half of each. */
PetscErrorCode SNAPGuessHasRows(Mat A, PetscBool *has)
{
  PetscFunctionBegin;
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, has, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ, MATSEQDENSE, MATMPIDENSE, ""));
  PetscFunctionReturn(0);
}

/* A PC of the program's own may rest on more than the matrix, or point to data that has gone. It must be set up before it is applied. */
PetscErrorCode SNAPGuessIsForeign(PC pc, PetscBool *foreign)
{
  PetscFunctionBegin;
  PetscCall(SNAPGuessIsOneOf(pc, foreign, PCSHELL, PCPYTHON));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessProduct(SNAPSystem *system, Vec v, Vec product)
{
  PetscFunctionBegin;
  PetscCall(KSP_MatMult(system->ksp, system->A, v, product));
  system->work += system->learner->budget.product;
  PetscFunctionReturn(0);
}

/* The residual that is left by a correction to the program's starting point. */
PetscErrorCode SNAPGuessResidual(SNAPSystem *system, Vec correction, Vec residual)
{
  PetscFunctionBegin;
  PetscCall(SNAPGuessProduct(system, correction, residual));
  PetscCall(VecAYPX(residual, -1, system->rhs));
  system->work += 2.0 * system->N;
  PetscFunctionReturn(0);
}

/* Four lanes, so that the multiplications overlap. Each step is one to one, so a change in one word always shows. */
static uint64_t Digest(uint64_t seed, const PetscScalar values[], size_t count)
{
  const char *bytes = (const char *)values, *end = bytes + count * sizeof(PetscScalar);
  uint64_t    lanes[4] = {seed, 1, 2, 3}, words[4];

  for (; bytes < end; bytes += sizeof(words)) {
    if (end - bytes >= (ptrdiff_t)sizeof(words)) memcpy(words, bytes, sizeof(words));
    else memcpy(memset(words, 0, sizeof(words)), bytes, end - bytes);
    for (int i = 0; i < 4; i++) {
      lanes[i] = (lanes[i] ^ words[i]) * 0x9e3779b97f4a7c15u;
      lanes[i] ^= lanes[i] >> 32;
    }
  }
  return SNAPGuessMix(SNAPGuessMix(SNAPGuessMix(SNAPGuessMix(lanes[0]) + lanes[1]) + lanes[2]) + lanes[3]);
}

static PetscErrorCode IsAIJ(Mat A, PetscBool *is)
{
  PetscFunctionBegin;
  PetscCall(SNAPGuessIsOneOf(A, is, MATSEQAIJ, MATMPIAIJ));
  PetscFunctionReturn(0);
}

static PetscErrorCode DigestValues(SNAPSystem *system, Mat A, uint64_t *digest)
{
  Mat              blocks[2] = {A, NULL};
  PetscBool        parallel;
  PetscObjectState pattern;

  PetscFunctionBegin;
  PetscCall(MatGetNonzeroState(A, &pattern));
  *digest = (uint64_t)pattern;
  PetscCall(SNAPGuessIsOneOf(A, &parallel, MATMPIAIJ));
  if (parallel) PetscCall(MatMPIAIJGetSeqAIJ(A, &blocks[0], &blocks[1], NULL));
  for (int i = 0; i < 2 && blocks[i]; i++) {
    const PetscScalar *values;
    MatInfo            info;

    PetscCall(MatGetInfo(blocks[i], MAT_LOCAL, &info));
    PetscCall(MatSeqAIJGetArrayRead(blocks[i], &values));
    *digest = Digest(*digest, values, (size_t)info.nz_used);
    PetscCall(MatSeqAIJRestoreArrayRead(blocks[i], &values));
  }
  system->work += 0.4 * system->learner->budget.product;
  PetscFunctionReturn(0);
}

/* The digest of a product with a fixed vector. It can miss a change in a column of tiny entries. */
static PetscErrorCode DigestProduct(SNAPSystem *system, uint64_t *digest)
{
  Vec               *scratch = system->context->scratch;
  PetscScalar       *probe;
  const PetscScalar *product;

  PetscFunctionBegin;
  PetscCall(VecGetArrayWrite(scratch[0], &probe));
  for (PetscInt i = 0; i < system->n; i++) probe[i] = 1 + (PetscReal)(((uint32_t)i * 2654435761u) >> 8) * (PetscReal)0x1p-24;
  PetscCall(VecRestoreArrayWrite(scratch[0], &probe));
  PetscCall(SNAPGuessProduct(system, scratch[0], scratch[1]));
  PetscCall(VecGetArrayRead(scratch[1], &product));
  *digest = Digest(0, product, system->n);
  PetscCall(VecRestoreArrayRead(scratch[1], &product));
  system->work += 2.0 * system->N;
  PetscFunctionReturn(0);
}

/* Compare A or the PC's matrix with its record, and renew that. With `look`, values count; else only PETSc's state. */
static PetscErrorCode Compare(SNAPSystem *system, Mat A, PetscBool look, SNAPMatrixRecord *record, PetscBool *same, PetscBool *looked)
{
  const SNAPMatrixRecord before = *record;
  PetscBool              stored, aij, differenced;

  PetscFunctionBegin;
  PetscCall(PetscObjectGetId((PetscObject)A, &record->id));
  PetscCall(PetscObjectStateGet((PetscObject)A, &record->state));
  PetscCall(SNAPGuessHasRows(A, &stored));
  /* A shell may change without telling PETSc. That matters to the image of A, but PETSc would not renew a PC for it. */
  *same = (PetscBool)(record->id == before.id && record->state == before.state && (stored || A != system->A));
  if (*same) PetscFunctionReturn(0);
  PetscCall(IsAIJ(A, &aij));
  PetscCall(SNAPGuessIsOneOf(A, &differenced, MATMFFD));
  record->digested = (PetscBool)(look && (aij || (A == system->A && !differenced)));
  if (!record->digested) PetscFunctionReturn(0);
  PetscCall(aij ? DigestValues(system, A, &record->digest) : DigestProduct(system, &record->digest));
  *same   = (PetscBool)(before.digested && record->digest == before.digest);
  *looked = PETSC_TRUE;
  PetscFunctionReturn(0);
}

/* Whether the PC is the one that we last saw set up, and nobody has set it up since. This makes it the one. */
static PetscErrorCode RecognisePC(SNAPSystem *system, PetscBool *known)
{
  SNAPDeferral *deferral = &system->context->deferral;
  PC            pc       = system->program->pc;
  PetscObjectId pc_id, pmat_id;

  PetscFunctionBegin;
  _Static_assert(sizeof(pc->matstate) <= sizeof(deferral->stamp), "the stamp is too short");
  PetscCall(PetscObjectGetId((PetscObject)pc, &pc_id));
  PetscCall(PetscObjectGetId((PetscObject)pc->pmat, &pmat_id));
  *known            = (PetscBool)(pc->setupcalled && pc_id == deferral->pc_id && pmat_id == deferral->pmat_id &&
                                  !memcmp(deferral->stamp, &pc->matstate, sizeof(pc->matstate)));
  deferral->pc_id   = pc_id;
  deferral->pmat_id = pmat_id;
  memcpy(deferral->stamp, &pc->matstate, sizeof(pc->matstate));
  PetscFunctionReturn(0);
}

/* Bring the versions up to date. `pending` says whether the PC needs a set-up that has been put off. */
PetscErrorCode SNAPGuessCompareOperators(SNAPSystem *system, PetscBool guessing, PetscBool *pending)
{
  SNAPSequence *sequence = system->context->sequence;
  SNAPDeferral *deferral = &system->context->deferral;
  PetscBool     same[2], looked = PETSC_FALSE, look, aij, foreign, known;
  int           agreed[2];

  PetscFunctionBegin;
  PetscCall(IsAIJ(system->P, &aij));
  PetscCall(SNAPGuessIsForeign(system->program->pc, &foreign));
  if (foreign && system->context->settings.pc_setup != SNAP_PC_SETUP_LAZY) aij = PETSC_FALSE;
  /* Values that keep changing are compared in two solves of sixteen. */
  look =
    (PetscBool)((guessing || (aij && deferral->held && system->learner->budget.setup > 0)) && (sequence->changes < 4 || sequence->changes % 16 < 2));
  PetscCall(Compare(system, system->A, look, &sequence->matrices[0], &same[0], &looked));
  if (system->P != system->A) PetscCall(Compare(system, system->P, look, &sequence->matrices[1], &same[1], &looked));
  else same[1] = same[0];
  PetscCall(RecognisePC(system, &known));
  agreed[0] = same[0] && same[1];
  agreed[1] = known;
  /* PETSc's states are not always the same on all ranks. */
  if (system->ranks > 1) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, agreed, 2, MPI_INT, MPI_LAND, system->comm));
  if (agreed[0]) {
    sequence->steady++;
    if (looked) sequence->changes = 0;
  } else {
    sequence->version++;
    sequence->steady  = 0;
    sequence->changes = sequence->changes % 1024 + (sequence->changes == 1024 ? 17 : 1);
  }
  if (!agreed[1]) deferral->version = -1;
  if (deferral->held) deferral->owed = (PetscBool) !(aij && deferral->version == sequence->version);
  *pending = deferral->owed;
  PetscFunctionReturn(0);
}

/* Keep a PC that has been set up as it is, unless the program does so itself. */
PetscErrorCode SNAPGuessHoldPC(SNAPDeferral *deferral, PC pc)
{
  PetscFunctionBegin;
  if (deferral->held != pc) PetscCall(SNAPGuessReleasePC(deferral));
  if (!pc->setupcalled || pc->reusepreconditioner) PetscFunctionReturn(0);
  PetscCall(PCSetReusePreconditioner(pc, PETSC_TRUE));
  if (!deferral->held) PetscCall(PetscObjectReference((PetscObject)pc));
  deferral->held = pc;
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessReleasePC(SNAPDeferral *deferral)
{
  PetscFunctionBegin;
  if (deferral->held) PetscCall(PCSetReusePreconditioner(deferral->held, PETSC_FALSE));
  PetscCall(PCDestroy(&deferral->held));
  PetscFunctionReturn(0);
}

/* Do what KSPSolve() would have done. A program that now reuses its PC still gets a set-up that it is owed. */
PetscErrorCode SNAPGuessSetUpPC(SNAPSystem *system)
{
  SNAPSequence  *sequence = system->context->sequence;
  SNAPDeferral  *deferral = &system->context->deferral;
  PC             pc       = system->program->pc;
  PetscBool      lagging, known;
  PetscErrorCode code;

  PetscFunctionBegin;
  PetscCall(SNAPGuessReleasePC(deferral));
  lagging = pc->reusepreconditioner;
  if (lagging && !deferral->owed) PetscFunctionReturn(0);
  if (lagging) PetscCall(PCSetReusePreconditioner(pc, PETSC_FALSE));
  code = PCSetUp(pc);
  if (!code) code = KSPSetUpOnBlocks(system->program);
  if (lagging) PetscCall(PCSetReusePreconditioner(pc, PETSC_TRUE));
  PetscCall(code);
  if (system->program->reason == KSP_DIVERGED_PC_FAILED) system->ksp->reason = KSP_DIVERGED_PC_FAILED;
  PetscCall(RecognisePC(system, &known));
  deferral->version = sequence->version;
  deferral->owed    = PETSC_FALSE;
  deferral->excess  = 0;
  PetscFunctionReturn(0);
}
