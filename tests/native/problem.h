/* (K + p[0] I + p[1] D) x = b0 + p[0] b1 in every form, with no rows on the second of three ranks. native_support.py has it in NumPy. */
#include <snappetsc.h>

#define N 30
#if defined(PETSC_USE_COMPLEX)
  #define TURN PetscCMPLX(1, 0.5)
#else
  #define TURN 1
#endif

typedef struct {
  Mat      terms[3], A;
  Vec      vecs[2], b, x;
  PetscInt local, first, calls;
} Problem;

static PetscErrorCode Theta(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  theta[0] = 1, theta[1] = p[0], theta[2] = p[1];
  return 0;
}

static PetscErrorCode Phi(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  theta[0] = 1, theta[1] = p[0];
  return 0;
}

static PetscErrorCode Entries(SNAP snap, const PetscScalar p[], PetscInt n, const PetscInt rows[], PetscScalar b[], void *ctx)
{
  for (PetscInt k = 0; k < n; k++) b[k] = 1 + p[0] * cos(rows[k]);
  return 0;
}

/* The diagonal comes in two parts, and the ends have a column to skip. */
static PetscErrorCode Row(SNAP snap, const PetscScalar p[], PetscInt row, PetscInt *n, PetscInt columns[], PetscScalar values[], PetscScalar *b, void *ctx)
{
  columns[0] = row - 1, columns[1] = row, columns[2] = row + 1 < N ? row + 1 : -1, columns[3] = row;
  values[0] = values[2] = -1, values[1] = 2, values[3] = p[0] + p[1] * row / N;
  *n = 4;
  return Entries(snap, p, 1, &row, b, ctx);
}

static PetscErrorCode Assemble(SNAP snap, const PetscScalar p[], Mat A, Vec b, void *ctx)
{
  Problem    *problem = (Problem *)ctx;
  PetscInt    n, columns[4];
  PetscScalar values[4], entry;

  problem->calls++;
  if (A) PetscCall(MatZeroEntries(A));
  for (PetscInt row = problem->first; row < problem->first + problem->local; row++) {
    PetscCall(Row(snap, p, row, &n, columns, values, &entry, ctx));
    if (A) PetscCall(MatSetValues(A, 1, &row, n, columns, values, ADD_VALUES));
    PetscCall(VecSetValue(b, row, entry, INSERT_VALUES));
  }
  return 0;
}

static PetscErrorCode Assembled(Problem *problem, PetscScalar p0, PetscScalar p1, Mat *A, Vec *b)
{
  const PetscScalar p[2] = {p0, p1};

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, problem->local, problem->local, N, N, 3, NULL, 2, NULL, A));
  PetscCall(MatCreateVecs(*A, NULL, b));
  PetscCall(Assemble(NULL, p, *A, *b, problem));
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(VecAssemblyBegin(*b));
  PetscCall(VecAssemblyEnd(*b));
  return 0;
}

static PetscErrorCode ProblemCreate(Problem *problem)
{
  PetscMPIInt rank, size;

  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  problem->local = size == 3 ? (rank == 1 ? 0 : N / 2) : N / size;
  problem->first = size == 3 ? (rank ? N / 2 : 0) : rank * N / size;
  PetscCall(Assembled(problem, 0, 0, &problem->terms[0], &problem->vecs[0]));
  PetscCall(Assembled(problem, 1, 0, &problem->terms[1], &problem->vecs[1]));
  PetscCall(Assembled(problem, 0, 1, &problem->terms[2], &problem->x));
  PetscCall(Assembled(problem, 0, 0, &problem->A, &problem->b));
  for (int k = 1; k < 3; k++) PetscCall(MatAXPY(problem->terms[k], -1, problem->terms[0], SAME_NONZERO_PATTERN));
  PetscCall(VecAXPY(problem->vecs[1], -1, problem->vecs[0]));
  return 0;
}

static PetscErrorCode ProblemDestroy(Problem *problem)
{
  for (int k = 0; k < 3; k++) PetscCall(MatDestroy(&problem->terms[k]));
  for (int k = 0; k < 2; k++) PetscCall(VecDestroy(&problem->vecs[k]));
  PetscCall(MatDestroy(&problem->A));
  PetscCall(VecDestroy(&problem->b));
  PetscCall(VecDestroy(&problem->x));
  return 0;
}

static const PetscScalar *Point(void)
{
  static PetscScalar p[2];

  p[0] = 1.3 * TURN, p[1] = 0.4;
  return p;
}

static PetscErrorCode Train(SNAP snap)
{
  PetscScalar ps[4][4][2];

  for (int i = 0; i < 4; i++)
    for (int j = 0; j < 4; j++) ps[i][j][0] = (1 + i / 3.0) * TURN, ps[i][j][1] = j / 3.0;
  PetscCall(SNAPSetTrainingParameters(snap, 16, 2, &ps[0][0][0]));
  PetscCall(SNAPSetTolerances(snap, 1e-7, PETSC_DEFAULT));
  return 0;
}

static PetscErrorCode SetSplit(SNAP snap, Problem *problem)
{
  PetscCall(SNAPSetSplitOperator(snap, 3, problem->terms, Theta, NULL));
  PetscCall(SNAPSetSplitRHS(snap, 2, problem->vecs, Phi, NULL));
  return 0;
}

/* Results are lines of the form `name: text`. */
static PetscErrorCode Show(const char name[], PetscInt n, const PetscScalar values[])
{
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s:", name));
  for (PetscInt k = 0; k < n; k++) PetscCall(PetscPrintf(PETSC_COMM_WORLD, " %.17e%+.17ej", (double)PetscRealPart(values[k]), (double)PetscImaginaryPart(values[k])));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "\n"));
  return 0;
}

static PetscErrorCode ShowVec(const char name[], Vec x)
{
  VecScatter         scatter;
  Vec                whole;
  const PetscScalar *values;

  PetscCall(VecScatterCreateToAll(x, &scatter, &whole));
  PetscCall(VecScatterBegin(scatter, x, whole, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(scatter, x, whole, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecGetArrayRead(whole, &values));
  PetscCall(Show(name, N, values));
  PetscCall(VecRestoreArrayRead(whole, &values));
  PetscCall(VecScatterDestroy(&scatter));
  PetscCall(VecDestroy(&whole));
  return 0;
}

static PetscErrorCode Solve(const char name[], SNAP snap, Vec x)
{
  PetscCall(VecSet(x, 0));
  PetscCall(SNAPSolve(snap, Point(), x));
  return ShowVec(name, x);
}
