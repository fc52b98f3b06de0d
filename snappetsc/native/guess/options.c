/* The options, each -snap_NAME under the prefix of the KSP. */
#include "guess.h"
#include <errno.h>

const SNAPGuessSettings SNAPGuessDefaults = {.max_snapshots = 40, .oversampling = 4, .margin = 1e-4, .backoff = PETSC_TRUE};

const char *const SNAPGuessPCSetUps[] = {"auto", "lazy", "eager"};

/* Each of these takes the text of an option, and returns whether it will do. */

static int Number(const char text[], double low, double high, double *value)
{
  char *end;

  *value = strtod(text, &end);
  return end != text && !*end && *value >= low && *value <= high;
}

static int Flag(const char text[], PetscBool *value)
{
  static const char *const words[] = {"", "1", "true", "yes", "on", "0", "false", "no", "off"};

  for (int i = 0; i < 9; i++)
    if (!strcasecmp(text, words[i])) return *value = (PetscBool)(i < 5), 1;
  return 0;
}

static int MaxSnapshots(const char text[], SNAPGuessSettings *settings)
{
  double value;

  return Number(text, 1, 1000, &value) && (settings->max_snapshots = (PetscInt)value) == value;
}

static int Oversampling(const char text[], SNAPGuessSettings *settings)
{
  double value;

  return Number(text, 1, 1000, &value) && (settings->oversampling = (PetscReal)value) > 0;
}

static int Seed(const char text[], SNAPGuessSettings *settings)
{
  errno          = 0;
  settings->seed = strtoull(text, NULL, 10);
  return text[0] && !text[strspn(text, "0123456789")] && !errno && settings->seed <= INT64_MAX;
}

static int Margin(const char text[], SNAPGuessSettings *settings)
{
  double value;

  settings->margin_named = PETSC_TRUE;
  return Number(text, 1e-16, 1, &value) && (settings->margin = (PetscReal)value) > 0;
}

static int Backoff(const char text[], SNAPGuessSettings *settings)
{
  return Flag(text, &settings->backoff);
}

static int SetUpMode(const char text[], SNAPGuessSettings *settings)
{
  for (int i = 0; i < 3; i++)
    if (!strcasecmp(text, SNAPGuessPCSetUps[i])) return settings->pc_setup = (SNAPPCSetUp)i, 1;
  return 0;
}

static int Keep(const char text[], SNAPGuessSettings *settings)
{
  return text[0] && snprintf(settings->keep, sizeof(settings->keep), "%s", text) < (int)sizeof(settings->keep);
}

static int Monitor(const char text[], SNAPGuessSettings *settings)
{
  return Flag(text, &settings->monitor);
}

/* A flag, or [ascii][:file] as PETSc writes its viewers. A file stays where it is if the program changes folder. */
static int View(const char text[], SNAPGuessSettings *settings)
{
  char        folder[PETSC_MAX_PATH_LEN] = "";
  const char *name                       = text + (strncmp(text, "ascii", 5) ? 0 : 5);
  PetscBool   wanted                     = PETSC_TRUE;
  int         length;

  if (Flag(text, &wanted)) name = "";
  else if (*name && *name++ != ':') return 0;
  length = (int)strcspn(name, ":");
  if (!length) name = "stdout", length = wanted ? 6 : 0;
  if (name[0] != '/' && (length > 6 || (strncmp(name, "stdout", 6) && strncmp(name, "stderr", 6))) &&
      PetscGetWorkingDirectory(folder, sizeof(folder)))
    return 0;
  return snprintf(settings->view, sizeof(settings->view), "%s%s%.*s", folder, folder[0] ? "/" : "", length, name) < (int)sizeof(settings->view);
}

static const struct {
  const char *name, *initially, *meaning, *wanted;
  int (*read)(const char[], SNAPGuessSettings *);
} options[] = {
  {"max_snapshots", "40", "Largest size of the basis", "a whole number from 1 to 1000", MaxSnapshots},
  {"oversampling", "4", "Sampled rows for each basis vector", "a number from 1 to 1000", Oversampling},
  {"seed", "0", "Seed of the choice of rows", "a whole number from 0 to 2^63 - 1", Seed},
  {"margin", "unset", "How far below the tolerance a full solve goes", "a number from 1e-16 to 1", Margin},
  {"backoff", "true", "Stop guessing while guesses do not pay", "true or false", Backoff},
  {"pc_setup", "auto", "When the preconditioner is set up", "one of auto, lazy, eager", SetUpMode},
  {"keep", "unset", "Share what is learnt with later KSPs of this name", "a name of at most 127 bytes", Keep},
  {"monitor", "false", "Print a line for each solve", "true or false", Monitor},
  {"view", "unset", "Report at the end what was done", "nothing, or :FILE", View},
};

/* Set one option of the KSP's guess from its text. `rtol_named` is for snappetsc.KSP, which reads the database itself. */
PetscErrorCode SNAPGuessSetOption(KSP ksp, const char name[], const char text[])
{
  const char       *prefix = ((PetscObject)ksp)->prefix ? ((PetscObject)ksp)->prefix : "";
  SNAPGuessContext *context;
  SNAPGuessSettings settings;

  PetscFunctionBegin;
  PetscCall(SNAPGuessGetContext(ksp, &context));
  if (!context) PetscFunctionReturn(0);
  settings = context->settings;
  if (!strcmp(name, "rtol_named")) Flag(text, &settings.rtol_named);
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(options); i++)
    if (!strcmp(name, options[i].name))
      PetscCheck(options[i].read(text, &settings), PetscObjectComm((PetscObject)ksp), PETSC_ERR_ARG_OUTOFRANGE, "-%ssnap_%s must be %s, not '%s'",
                 prefix, name, options[i].wanted, text);
  if (!strcmp(name, "view")) {
    PetscCall(SNAPGuessStartReport(ksp, settings.view));
    if (context->sequence) PetscCall(PetscStrncpy(context->sequence->view, settings.view, PETSC_MAX_PATH_LEN));
  }
  context->settings = settings;
  PetscFunctionReturn(0);
}

PetscErrorCode SNAPGuessReadOptions(KSPGuess guess)
{
  KSP               ksp     = guess->ksp;
  PetscObject       object  = (PetscObject)ksp;
  SNAPGuessContext *context = (SNAPGuessContext *)guess->data;
  PetscBool         given;

  PetscFunctionBegin;
  if (context->outer && context->outer != ksp) PetscFunctionReturn(0);
  PetscCall(PetscOptionsHasName(object->options, object->prefix, "-ksp_rtol", &given));
  if (given) context->settings.rtol_named = PETSC_TRUE;
  PetscOptionsBegin(PetscObjectComm(object), object->prefix, "Options of the KSPGuess snap", "KSPGuess");
  PetscOptionsObject->options = object->options;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(options); i++) {
    char name[32], text[PETSC_MAX_PATH_LEN] = "";

    PetscCall(PetscSNPrintf(name, sizeof(name), "-snap_%s", options[i].name));
    PetscCall(PetscOptionsString(name, options[i].meaning, options[i].wanted, options[i].initially, text, sizeof(text), &given));
    if (given) PetscCall(SNAPGuessSetOption(ksp, options[i].name, text));
  }
  PetscOptionsEnd();
  PetscFunctionReturn(0);
}
