/* The statistics, the monitor and the view. */
#include "guess.h"

PetscErrorCode SNAPGuessRecord(SNAPSystem *system, const SNAPCourse *course, PetscBool slept, double seconds)
{
  SNAPGuessStatistics *statistics  = &system->context->sequence->statistics;
  const char          *prefix      = ((PetscObject)system->program)->prefix;
  const PetscBool      accepted    = (PetscBool)(system->ksp->its == 0 && system->ksp->reason > 0);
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
  if (course->run.from_guess)
    PetscCall(PetscSNPrintf(remark, sizeof(remark), ", relative residual of the guess %.2e",
                            (double)(course->once ? course->fit.left : course->run.guess / course->run.first)));
  else if (slept) PetscCall(PetscStrncpy(remark, ", backed off", sizeof(remark)));
  PetscCall(PetscObjectGetTabLevel((PetscObject)system->program, &tabs));
  PetscCall(PetscPrintf(system->comm, "%*s%3lld %sSNAP %s%s, basis size %lld\n", (int)(2 * tabs), "",
                        (long long)(statistics->accepted + statistics->full), prefix ? prefix : "", outcome, remark,
                        (long long)statistics->basis_size));
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessDescribe(const SNAPGuessStatistics *s, size_t length, char text[])
{
  PetscFunctionBegin;
  snprintf(text, length,
           "  solves accepted: %lld, in %.3g s\n  solves in full: %lld, in %.3g s (%.3g s of it guessing and learning)\n"
           "  iterations: %lld\n  solves backed off: %lld\n  basis size: %lld\n  sampled rows: %lld\n",
           (long long)s->accepted, s->accepted_time, (long long)s->full, s->full_time, s->learning_time, (long long)s->iterations,
           (long long)s->backed_off, (long long)s->basis_size, (long long)s->sampled_rows);
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessView(KSPGuess guess, PetscViewer viewer)
{
  const SNAPGuessContext  *context  = (SNAPGuessContext *)guess->data;
  const SNAPGuessSettings *settings = &context->settings;
  SNAPGuessStatistics      statistics;
  char                     text[512];

  PetscFunctionBegin;
  if (context->outer && context->outer != guess->ksp) PetscFunctionReturn(0); /* the outer KSP shows it */
  PetscCall(PetscViewerASCIIPrintf(viewer, "at most %" PetscInt_FMT " basis vectors, oversampling %g\n", settings->max_snapshots,
                                   (double)settings->oversampling));
  PetscCall(PetscViewerASCIIPrintf(viewer, "margin %s%g, back-off %s, PC set-up %s\n", settings->margin_named ? "" : "up to ",
                                   (double)settings->margin, settings->backoff ? "on" : "off", SNAPGuessPCSetUps[settings->pc_setup]));
  if (settings->keep[0]) PetscCall(PetscViewerASCIIPrintf(viewer, "kept as %s\n", settings->keep));
  PetscCall(SNAPGuessGetStatistics(guess->ksp, &statistics));
  PetscCall(SNAPGuessDescribe(&statistics, sizeof(text), text));
  for (char *line = text, *end; (end = strchr(line, '\n')); line = end + 1)
    PetscCall(PetscViewerASCIIPrintf(viewer, "%.*s\n", (int)(end - line - 2), line + 2));
  PetscFunctionReturn(0);
}
