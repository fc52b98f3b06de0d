/* The life of what has been learnt: it ends with its KSP, or with PETSc if -snap_keep has named it. Then comes the report. */
#include "guess.h"
#include <errno.h>

static SNAPSequence *sequences; /* all that are alive, the oldest first */
static char        **reports;   /* the files that this run has started */
static int           report_count;
static PetscBool     registered;

static PetscBool IsStream(const char name[])
{
  return (PetscBool)(!strcmp(name, "stdout") || !strcmp(name, "stderr"));
}

/* It needs no communication, since garbage collectors destroy KSPs at different times on different ranks. */
static PetscErrorCode Report(SNAPSequence *sequence)
{
  const char *view = sequence->view, *label = sequence->name[0] ? sequence->name : sequence->prefix;
  char        text[512];
  FILE       *file;

  PetscFunctionBegin;
  if (!view[0] || sequence->rank) PetscFunctionReturn(0);
  file = !IsStream(view) ? fopen(view, "a") : strcmp(view, "stdout") ? PETSC_STDERR : PETSC_STDOUT;
  if (!file) file = PETSC_STDERR;
  PetscCall(SNAPGuessDescribe(&sequence->statistics, sizeof(text), text));
  fprintf(file, "snappetsc.KSP%s%s%s summary:\n%s", label[0] ? " (" : "", label, label[0] ? ")" : "", text);
  if (file == PETSC_STDOUT || file == PETSC_STDERR) fflush(file);
  else fclose(file);
  sequence->view[0] = 0;
  PetscFunctionReturn(0);
}

static PetscErrorCode Forget(SNAPSequence *sequence)
{
  PetscFunctionBegin;
  for (SNAPLearner *learner = sequence->learners; learner < sequence->learners + 2; learner++) {
    PetscCall(PetscFree(learner->basis.vectors));
    PetscCall(PetscFree3(learner->basis.history, learner->basis.weights, learner->basis.factor));
    PetscCall(PetscFree(learner->image.vectors));
    PetscCall(PetscFree(learner->image.gram));
    PetscCall(PetscFree(learner->sample.scores));
    PetscCall(PetscFree(learner->sample.scales));
    PetscCall(PetscFree2(learner->sample.rows, learner->sample.weights));
    *learner = (SNAPLearner){0};
  }
  PetscCall(PetscFree(sequence->ranges));
  PetscFunctionReturn(0);
}

static PetscErrorCode End(SNAPSequence *sequence)
{
  SNAPSequence **link = &sequences;

  PetscFunctionBegin;
  while (*link && *link != sequence) link = &(*link)->next;
  if (!*link) PetscFunctionReturn(0); /* PetscFinalize() has been here first */
  *link = sequence->next;
  PetscCall(Report(sequence));
  PetscCall(Forget(sequence));
  PetscCallMPI(MPI_Group_free(&sequence->group));
  PetscCall(PetscFree(sequence));
  PetscFunctionReturn(0);
}

static PetscErrorCode Finalize(void)
{
  PetscFunctionBegin;
  while (sequences) PetscCall(End(sequences));
  for (; report_count; report_count--) PetscCall(PetscFree(reports[report_count - 1]));
  PetscCall(PetscFree(reports));
  registered = PETSC_FALSE;
  PetscFunctionReturn(0);
}

static PetscErrorCode Register(void)
{
  PetscFunctionBegin;
  if (!registered) PetscCall(PetscRegisterFinalize(Finalize));
  registered = PETSC_TRUE;
  PetscFunctionReturn(0);
}

/* Empty the file of a report when this run first names it. So a file that cannot be written fails now, on all ranks. */
PetscErrorCode SNAPGuessStartReport(KSP ksp, const char name[])
{
  MPI_Comm    comm = PetscObjectComm((PetscObject)ksp);
  PetscMPIInt rank;
  int         failure = 0, known = 0;

  PetscFunctionBegin;
  if (!name[0] || IsStream(name)) PetscFunctionReturn(0);
  PetscCall(Register());
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  for (int i = 0; i < report_count; i++) known |= !strcmp(reports[i], name);
  if (rank == 0 && !known) {
    FILE *file = fopen(name, "w");

    if (file) {
      fclose(file);
      PetscCall(PetscRealloc((report_count + 1) * sizeof(char *), &reports));
      PetscCall(PetscStrallocpy(name, &reports[report_count++]));
    } else failure = errno;
  }
  PetscCallMPI(MPI_Bcast(&failure, 1, MPI_INT, 0, comm));
  PetscCheck(!failure, comm, PETSC_ERR_FILE_OPEN, "-snap_view cannot write %s: %s", name, strerror(failure));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessLeaveSequence(SNAPGuessContext *context)
{
  PetscFunctionBegin;
  if (context->sequence && !context->kept) PetscCall(End(context->sequence));
  context->sequence = NULL;
  PetscFunctionReturn(0);
}

/* Give the context the sequence that its settings name on the ranks of this KSP, or one of its own. */
PetscErrorCode SNAPGuessJoinSequence(SNAPGuessContext *context, KSP ksp)
{
  const char    *name = context->settings.keep, *prefix = ((PetscObject)ksp)->prefix;
  SNAPSequence **link = &sequences;
  MPI_Group      group;

  PetscFunctionBegin;
  if (context->sequence && !strcmp(context->sequence->name, name)) PetscFunctionReturn(0);
  PetscCall(SNAPGuessLeaveSequence(context));
  PetscCall(Register());
  PetscCallMPI(MPI_Comm_group(PetscObjectComm((PetscObject)ksp), &group));
  for (; *link; link = &(*link)->next) {
    int relation = MPI_UNEQUAL;

    if (name[0] && !strcmp((*link)->name, name)) PetscCallMPI(MPI_Group_compare(group, (*link)->group, &relation));
    if (relation == MPI_IDENT) break;
  }
  if (*link) PetscCallMPI(MPI_Group_free(&group));
  else {
    PetscCall(PetscNew(link));
    (*link)->group = group;
    PetscCallMPI(MPI_Group_rank(group, &(*link)->rank));
    PetscCall(PetscStrncpy((*link)->name, name, SNAP_NAME_LENGTH));
    PetscCall(PetscStrncpy((*link)->prefix, prefix ? prefix : "", SNAP_NAME_LENGTH));
  }
  context->sequence         = *link;
  context->kept             = (PetscBool)(name[0] != 0);
  context->deferral.version = -1;
  PetscCall(PetscStrncpy((*link)->view, context->settings.view, PETSC_MAX_PATH_LEN));
  PetscFunctionReturn(0);
}

/* Choose the learner of a system. Under a new layout everything starts again. */
PetscErrorCode SNAPGuessFitLayout(SNAPSystem *system)
{
  SNAPGuessContext *context  = system->context;
  SNAPSequence     *sequence = context->sequence;
  const PetscInt    capacity = context->settings.max_snapshots + 1, *ranges, *own;
  const size_t      bytes    = (system->ranks + 1) * sizeof(PetscInt);

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(system->x, &system->n));
  PetscCall(VecGetSize(system->x, &system->N));
  PetscCall(VecGetOwnershipRanges(system->x, &ranges));
  if (!sequence->ranges || memcmp(sequence->ranges, ranges, bytes) || sequence->learners[0].basis.capacity != capacity) {
    PetscCall(Forget(sequence));
    PetscCall(PetscMalloc(bytes, &sequence->ranges));
    PetscCall(PetscMemcpy(sequence->ranges, ranges, bytes));
    sequence->learners[0].basis.capacity = sequence->learners[1].basis.capacity = capacity;
  }
  system->learner = &sequence->learners[system->ksp->transpose_solve ? 1 : 0];
  if (context->guess) {
    PetscBool same;

    PetscCall(VecGetOwnershipRanges(context->guess, &own));
    PetscCall(PetscObjectTypeCompare((PetscObject)context->guess, ((PetscObject)system->x)->type_name, &same));
    if (!same || memcmp(own, ranges, bytes)) PetscCall(SNAPGuessFreeVectors(context));
  }
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessMakeVectors(SNAPSystem *system)
{
  SNAPGuessContext *context   = system->context;
  Vec              *vectors[] = {&context->guess, &context->scratch[0], &context->scratch[1], &context->start, &context->residual};

  PetscFunctionBegin;
  for (int i = 0; i < (system->zero_start ? 3 : 5); i++)
    if (!*vectors[i]) PetscCall(VecDuplicate(system->x, vectors[i]));
  PetscFunctionReturn(0);
}
