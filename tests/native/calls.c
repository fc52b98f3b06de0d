/* Every call of snappetsc.h, used rightly and then wrongly. test_native_c.py judges what it prints. */
#include <signal.h>
#include "problem.h"

static PetscMPIInt rank, size;
static char        message[2048];

#define NUMBERS(name, ...) \
  do { \
    const PetscScalar numbers[] = {__VA_ARGS__}; \
    PetscCall(Show(name, sizeof(numbers) / sizeof(*numbers), numbers)); \
  } while (0)

static PetscErrorCode Count(SNAP snap, PetscInt snapshots, PetscReal residual, void *ctx)
{
  return SNAPGetSolveCount(snap, (PetscInt *)ctx);
}

/* The cheapest model that is right at Point(). */
static PetscErrorCode TwoSnapshots(SNAP snap)
{
  const PetscScalar ps[] = {2 * TURN, 1, Point()[0], Point()[1]};

  PetscCall(SNAPSetSnapshotParameters(snap, 2, 2, ps));
  return SNAPSetTolerances(snap, 1e-7, PETSC_DEFAULT);
}

static PetscErrorCode Forms(Problem *problem)
{
  const PetscScalar corners[] = {TURN, 0, TURN, 1, 2 * TURN, 0, 2 * TURN, 1};
  SNAP              snap;
  PetscInt          solves, r;

  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(TwoSnapshots(snap));
  PetscCall(SNAPSetSplitOperator(snap, 3, problem->terms, Theta, NULL));
  PetscCall(SNAPSetRHSFunction(snap, Entries, NULL));
  PetscCall(Solve("entries", snap, problem->x));
  PetscCall(SNAPSetFunction(snap, NULL, problem->b, PETSC_FALSE, Assemble, problem));
  PetscCall(Solve("assembled b", snap, problem->x));
  PetscCall(SNAPSetFunction(snap, problem->A, problem->b, PETSC_FALSE, Assemble, problem));
  PetscCall(Solve("assembled", snap, problem->x));
  PetscCall(SNAPSetRowFunction(snap, problem->local, problem->local, PETSC_DECIDE, PETSC_DECIDE, 4, Row, NULL));
  PetscCall(Solve("rows", snap, problem->x));

  PetscCall(SNAPReset(snap));
  PetscCall(Train(snap));
  PetscCall(SNAPSetTrainingParameters(snap, 0, 0, NULL));
  PetscCall(SetSplit(snap, problem));
  PetscCall(SNAPSetSnapshotParameters(snap, 4, 2, corners));
  PetscCall(SNAPAddSnapshot(snap, 2, Point(), problem->x));
  PetscCall(Solve("given snapshot", snap, problem->x));
  PetscCall(SNAPGetSolveCount(snap, &solves));
  PetscCall(SNAPGetBasisSize(snap, &r));
  NUMBERS("given snapshot counts", solves, r);
  return SNAPDestroy(&snap);
}

/* The program lets go of its matrices, and the SNAP is on a communicator that is freed first. */
static PetscErrorCode Sweep(Vec x)
{
  const PetscScalar   ps[] = {1.9 * TURN, 0.1, Point()[0], Point()[1], 90 * TURN, -80};
  Problem             problem;
  SNAP                snap, copy;
  KSP                 ksp;
  MPI_Comm            comm;
  SNAPConvergedReason reasons[3], reason;
  PetscScalar         outputs[3], coefficients[3 * N];
  PetscReal           residuals[3], worst;
  PetscInt            r, monitored = 0, solves, dimension;
  const char         *texts[5];

  PetscCall(ProblemCreate(&problem));
  PetscCallMPI(MPI_Comm_dup(PETSC_COMM_WORLD, &comm));
  PetscCall(SNAPCreate(comm, &snap));
  PetscCallMPI(MPI_Comm_free(&comm));
  PetscCall(SetSplit(snap, &problem));
  PetscCall(SNAPSetOutputVec(snap, problem.vecs[1]));
  PetscCall(ProblemDestroy(&problem));
  copy = snap;
  PetscCall(PetscObjectReference((PetscObject)copy));
  PetscCall(PetscObjectDestroy((PetscObject *)&copy));

  PetscCall(Train(snap));
  PetscCall(SNAPSetOptionsPrefix(snap, "my_"));
  PetscCall(SNAPAppendOptionsPrefix(snap, "own_"));
  PetscCall(SNAPSetFromOptions(snap));
  PetscCall(SNAPMonitorSet(snap, Count, &monitored));
  PetscCall(SNAPSweep(snap, 3, 2, ps, PETSC_TRUE));
  PetscCall(SNAPGetBasisSize(snap, &r));
  PetscCall(SNAPGetSweepOutputs(snap, 3, outputs));
  PetscCall(SNAPGetSweepResiduals(snap, 3, residuals));
  PetscCall(SNAPGetSweepReasons(snap, 3, reasons));
  PetscCall(SNAPGetSweepCoefficients(snap, 3 * r, coefficients));
  PetscCall(SNAPGetResidualNorm(snap, &worst));
  PetscCall(SNAPGetConvergedReason(snap, &reason));
  PetscCall(SNAPGetSolveCount(snap, &solves));
  PetscCall(SNAPGetParameterDimension(snap, &dimension));
  PetscCall(SNAPExpand(snap, r, coefficients + r, x));
  PetscCall(ShowVec("expanded", x));
  PetscCall(Show("outputs", 3, outputs));
  NUMBERS("residuals", residuals[0], residuals[1], residuals[2], worst);
  NUMBERS("reasons", reasons[0], reasons[1], reasons[2], reason);
  NUMBERS("counts", monitored, solves, dimension);

  PetscCall(SNAPGetKSP(snap, &ksp));
  PetscCall(SNAPGetOptionsPrefix(snap, &texts[0]));
  PetscCall(SNAPGetType(snap, &texts[1]));
  PetscCall(SNAPGetConvergedReasonString(snap, &texts[2]));
  PetscCall(KSPGetOptionsPrefix(ksp, &texts[3]));
  PetscCall(KSPGetType(ksp, &texts[4]));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "texts: %s %s %s %s %s\n", texts[0], texts[1], texts[2], texts[3], texts[4]));
  PetscCall(SNAPView(snap, NULL));
  PetscCall(SNAPSave(snap, "from_c.snap"));

  PetscCall(SNAPSetFallback(snap, "ksp"));
  PetscCall(SNAPSweep(snap, 3, 2, ps, PETSC_FALSE));
  PetscCall(SNAPGetSweepOutputs(snap, 3, outputs));
  PetscCall(Show("outputs with fallback", 3, outputs));
  return SNAPDestroy(&snap);
}

/* Tolerances on the errors alone, with the odd and the even unknowns as fields. */
static PetscErrorCode Errors(Problem *problem)
{
  const PetscScalar   ps[] = {1.9 * TURN, 0.1, Point()[0], Point()[1], 90 * TURN, -80};
  PetscScalar         training[16][2], outputs[3];
  PetscReal           errors[3], output_errors[3], worst;
  SNAPConvergedReason reasons[3];
  SNAP                snap;
  IS                  odd;
  Mat                 M;
  Vec                 weights;
  const PetscInt      first = problem->first | 1;

  for (int k = 0; k < 16; k++) training[k][0] = (1 + k / 4 / 3.0) * TURN, training[k][1] = k % 4 / 3.0;
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, (problem->first + problem->local + 1 - first) / 2, first, 2, &odd));
  PetscCall(MatDuplicate(problem->terms[0], MAT_COPY_VALUES, &M));
  PetscCall(VecDuplicate(problem->x, &weights));
  PetscCall(VecSet(weights, 4));
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SetSplit(snap, problem));
  PetscCall(SNAPSetOutputVec(snap, problem->vecs[1]));
  PetscCall(SNAPSetFields(snap, 1, &odd));
  PetscCall(SNAPSetInnerProduct(snap, M));
  PetscCall(SNAPSetRowWeights(snap, weights));
  PetscCall(ISDestroy(&odd));
  PetscCall(MatDestroy(&M));
  PetscCall(VecDestroy(&weights));
  PetscCall(SNAPSetProjection(snap, "galerkin"));
  PetscCall(SNAPSetErrorTolerances(snap, 1e-3, PETSC_DEFAULT, 1e-2));
  PetscCall(SNAPSetErrorTolerances(snap, PETSC_DEFAULT, 1e-5, PETSC_DEFAULT));
  PetscCall(SNAPSetTrainingParameters(snap, 16, 2, training[0]));
  PetscCall(SNAPSweep(snap, 3, 2, ps, PETSC_FALSE));
  PetscCall(SNAPGetSweepOutputs(snap, 3, outputs));
  PetscCall(SNAPGetSweepErrors(snap, 3, errors));
  PetscCall(SNAPGetSweepOutputErrors(snap, 3, output_errors));
  PetscCall(SNAPGetSweepReasons(snap, 3, reasons));
  PetscCall(SNAPGetErrorNorm(snap, &worst));
  PetscCall(Show("checked outputs", 3, outputs));
  NUMBERS("errors", errors[0], errors[1], errors[2], worst);
  NUMBERS("output errors", output_errors[0], output_errors[1], output_errors[2]);
  NUMBERS("reasons by error", reasons[0], reasons[1], reasons[2]);
  PetscCall(Solve("with units", snap, problem->x));
  PetscCall(SNAPSetFields(snap, 0, NULL));
  PetscCall(SNAPSetInnerProduct(snap, NULL));
  PetscCall(SNAPSetRowWeights(snap, NULL));
  PetscCall(Solve("without units", snap, problem->x));
  return SNAPDestroy(&snap);
}

static PetscErrorCode Load(Problem *problem)
{
  SNAP     snap;
  PetscInt solves;

  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SNAPLoad(snap, "from_python.snap"));
  PetscCall(SetSplit(snap, problem));
  PetscCall(Solve("loaded", snap, problem->x));
  PetscCall(SNAPGetSolveCount(snap, &solves));
  NUMBERS("solves after load", solves);
  return SNAPDestroy(&snap);
}

static PetscErrorCode Keep(MPI_Comm comm, int line, const char *function, const char *file, PetscErrorCode code, PetscErrorType type, const char *text, void *ctx)
{
  if (type == PETSC_ERROR_INITIAL) snprintf(message, sizeof(message), "%s", text);
  for (char *letter = message; *letter; letter++) *letter = *letter == '\n' ? ' ' : *letter;
  return code;
}

/* On how many ranks the call returned the right code, and the first rank's message. */
static PetscErrorCode Refused(const char name[], PetscErrorCode expected, PetscErrorCode code)
{
  int right = code == expected;

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &right, 1, MPI_INT, MPI_SUM, PETSC_COMM_WORLD));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s: %d ranks, code %d, %s\n", name, right, (int)code, message));
  message[0] = 0;
  return 0;
}

#define REFUSED(name, expected, call) PetscCall(Refused(name, expected, call))
#define LAST                          (rank == size - 1)

static PetscErrorCode FailingTheta(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  PetscCheck(!LAST || !*(int *)ctx, PETSC_COMM_WORLD, PETSC_ERR_USER, "100%% the program's fault");
  return Theta(snap, p, theta, NULL);
}

static PetscErrorCode FailingAssemble(SNAP snap, const PetscScalar p[], Mat A, Vec b, void *ctx)
{
  return LAST ? (PetscErrorCode)1234 : Assemble(snap, p, A, b, ctx);
}

/* Forgets b, or with a context an entry. */
static PetscErrorCode ForgetfulRow(SNAP snap, const PetscScalar p[], PetscInt row, PetscInt *n, PetscInt columns[], PetscScalar values[], PetscScalar *b, void *ctx)
{
  *n = 1, columns[0] = row;
  *(ctx ? b : values) = 1;
  return 0;
}

static PetscErrorCode Destroying(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  return SNAPDestroy(&snap);
}

static PetscErrorCode Mistakes(Problem *problem)
{
  SNAP                snap, gone;
  SNAPConvergedReason reason;
  Vec                 x = problem->x, shorter;
  PetscScalar         many[200][2], values[N];
  PetscReal           reals[3];
  PetscInt            dimension;
  PetscViewer         viewer;
  int                 fail = 1;

  for (int k = 0; k < 200; k++) many[k][0] = Point()[0], many[k][1] = Point()[1];
  PetscCall(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, N - 1, &shorter));
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &gone));
  {
    SNAP copy = gone;

    PetscCall(SNAPDestroy(&copy));
    PetscCall(SNAPDestroy(&copy));
  }
  PetscCall(PetscPushErrorHandler(Keep, NULL));
  REFUSED("null handle", PETSC_ERR_ARG_NULL, SNAPSetUp(NULL));
  REFUSED("destroyed handle", PETSC_ERR_ARG_CORRUPT, SNAPSetUp(gone));
  REFUSED("destroyed twice", PETSC_ERR_ARG_CORRUPT, SNAPDestroy(&gone));
  REFUSED("null on one rank", PETSC_ERR_ARG_NULL, SNAPSetRHS(snap, LAST ? NULL : x));
  REFUSED("wrong class", PETSC_ERR_ARG_WRONG, SNAPSetRHS(snap, (Vec)problem->A));
  REFUSED("null callback", PETSC_ERR_ARG_NULL, SNAPSetSplitOperator(snap, 3, problem->terms, NULL, NULL));
  REFUSED("no terms", PETSC_ERR_ARG_WRONG, SNAPSetSplitOperator(snap, 0, NULL, Theta, NULL));
  if (size > 1) REFUSED("uneven terms", PETSC_ERR_ARG_SIZ, SNAPSetSplitOperator(snap, LAST ? 2 : 3, problem->terms, Theta, NULL));
  REFUSED("negative count", PETSC_ERR_ARG_OUTOFRANGE, SNAPSetTrainingParameters(snap, -1, 2, many[0]));
  REFUSED("no parameters", PETSC_ERR_ARG_WRONGSTATE, SNAPSolve(snap, Point(), x));
  PetscCall(TwoSnapshots(snap));
  REFUSED("no operator", PETSC_ERR_ARG_WRONGSTATE, SNAPSolve(snap, Point(), x));
  REFUSED("bad setting", PETSC_ERR_ARG_WRONG, SNAPSetType(snap, "100%s"));
  REFUSED("bad projection", PETSC_ERR_ARG_WRONG, SNAPSetProjection(snap, "petrov"));
  REFUSED("bad tolerance", PETSC_ERR_ARG_WRONG, SNAPSetErrorTolerances(snap, -1e-3, PETSC_DEFAULT, PETSC_DEFAULT));
  REFUSED("bad weights", PETSC_ERR_ARG_WRONG, SNAPSetRowWeights(snap, problem->vecs[1]));
  REFUSED("bad field", PETSC_ERR_ARG_WRONG, SNAPSetFields(snap, 1, (IS *)&x));
  REFUSED("no file", PETSC_ERR_FILE_OPEN, SNAPLoad(snap, "missing.snap"));
  REFUSED("foreign file", PETSC_ERR_FILE_UNEXPECTED, SNAPLoad(snap, __FILE__));
  REFUSED("no sweep", PETSC_ERR_ARG_WRONGSTATE, SNAPGetSweepResiduals(snap, 3, reals));

  PetscCall(SNAPSetFunction(snap, problem->A, problem->b, PETSC_FALSE, FailingAssemble, problem));
  REFUSED("assembly fails", (PetscErrorCode)1234, SNAPSetUp(snap));
  PetscCall(SNAPSetRowFunction(snap, PETSC_DECIDE, PETSC_DECIDE, N, N, 3, Row, NULL));
  REFUSED("row too long", PETSC_ERR_ARG_SIZ, SNAPSetUp(snap));
  PetscCall(SNAPSetRowFunction(snap, PETSC_DECIDE, PETSC_DECIDE, N, N, 1, ForgetfulRow, NULL));
  REFUSED("b unset", PETSC_ERR_ARG_WRONG, SNAPSetUp(snap));
  PetscCall(SNAPSetRowFunction(snap, PETSC_DECIDE, PETSC_DECIDE, N, N, 1, ForgetfulRow, problem));
  REFUSED("entry unset", PETSC_ERR_ARG_WRONG, SNAPSetUp(snap));
  PetscCall(SetSplit(snap, problem));
  PetscCall(SNAPSetSplitOperator(snap, 3, problem->terms, Destroying, NULL));
  REFUSED("callback destroys", PETSC_ERR_ARG_WRONGSTATE, SNAPSetUp(snap));
  PetscCall(SNAPSetSplitOperator(snap, 3, problem->terms, Phi, NULL));
  REFUSED("coefficient unset", PETSC_ERR_ARG_WRONG, SNAPSetUp(snap));
  PetscCall(SNAPSetSplitOperator(snap, 3, problem->terms, FailingTheta, &fail));
  REFUSED("theta fails in set-up", PETSC_ERR_USER, SNAPSetUp(snap));
  fail = 0;
  PetscCall(SNAPSetUp(snap));
  PetscCall(SNAPSweep(snap, 2, 2, many[0], PETSC_FALSE));
  REFUSED("wrong length", PETSC_ERR_ARG_SIZ, SNAPGetSweepResiduals(snap, 3, reals));
  REFUSED("not kept", PETSC_ERR_ARG_WRONGSTATE, SNAPGetSweepCoefficients(snap, N, values));
  REFUSED("no errors", PETSC_ERR_ARG_WRONGSTATE, SNAPGetSweepErrors(snap, 2, reals));
  fail = 1;
  REFUSED("theta fails in a sweep", PETSC_ERR_USER, SNAPSweep(snap, 200, 2, many[0], PETSC_FALSE));
  REFUSED("stale sweep", PETSC_ERR_ARG_WRONGSTATE, SNAPGetSweepResiduals(snap, 2, reals));
  fail = 0;
  PetscCall(SNAPSweep(snap, 2, 2, many[0], PETSC_FALSE));
  REFUSED("null parameters", PETSC_ERR_ARG_NULL, SNAPSweep(snap, 2, 2, NULL, PETSC_FALSE));
  REFUSED("sweep before a refusal", PETSC_ERR_ARG_WRONGSTATE, SNAPGetSweepResiduals(snap, 2, reals));
  PetscCall(SNAPGetConvergedReason(snap, &reason));
  PetscCall(SNAPSetTrainingParameters(snap, 2, 3, many[0]));
  PetscCall(SNAPSetTrainingParameters(snap, 0, 0, NULL));
  PetscCall(SNAPGetParameterDimension(snap, &dimension));
  NUMBERS("reason and dimension", reason, dimension);
  REFUSED("wrong dimension", PETSC_ERR_ARG_WRONG, SNAPSweep(snap, 2, 3, many[0], PETSC_FALSE));
  REFUSED("wrong vector", PETSC_ERR_ARG_WRONG, SNAPSolve(snap, Point(), shorter));
  REFUSED("wrong coefficients", PETSC_ERR_ARG_WRONG, SNAPExpand(snap, 5, many[0], x));
  PetscCall(SNAPSetErrorIfNotConverged(snap, PETSC_TRUE));
  many[0][1] = -80;
  REFUSED("not converged", PETSC_ERR_NOT_CONVERGED, SNAPSolve(snap, many[0], x));
  PetscCall(PetscViewerCreate(PETSC_COMM_WORLD, &viewer));
  PetscCall(PetscViewerSetType(viewer, PETSCVIEWERBINARY));
  REFUSED("PETSc fails", PETSC_ERR_ARG_WRONG, SNAPView(snap, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  PetscCall(PetscPopErrorHandler());

  PetscCall(Solve("after mistakes", snap, x));
  PetscCall(VecDestroy(&shorter));
  return SNAPDestroy(&snap);
}

int main(int argc, char **argv)
{
  Problem problem;

  signal(SIGINT, SIG_DFL);
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  PetscCall(ProblemCreate(&problem));
  PetscCall(Forms(&problem));
  PetscCall(Sweep(problem.x));
  PetscCall(Errors(&problem));
  PetscCall(Load(&problem));
  PetscCall(Mistakes(&problem));
  NUMBERS("interrupts end the program", signal(SIGINT, SIG_DFL) == SIG_DFL);
  PetscCall(ProblemDestroy(&problem));
  return PetscFinalize();
}
