static char help[] = "Steady heat conduction on [-1, 1]^2 for many conductivities: KSPSolve in a loop.\n"
                     "The conductivity is 1 + p in the unit disk and 1 elsewhere.\n"
                     "  -n <100>       grid points along a side\n"
                     "  -solves <100>  values of p, from 0 to 5\n\n";

/*
  An ordinary PETSc program. docs/ksp.md shows how to speed it up from the command line.

    mpicc examples/ksp_loop.c -o ksp_loop $(pkg-config --cflags --libs PETSc) -lm
*/
#include <petscksp.h>

static PetscReal Conductivity(PetscReal x, PetscReal y, PetscReal p)
{
  return x * x + y * y <= 1 ? 1 + p : 1;
}

/* Five-point differences with zero boundary values; the conductivity is taken midway between points. */
static PetscErrorCode Assemble(Mat A, PetscInt n, PetscReal p)
{
  const PetscInt  di[4] = {-1, 1, 0, 0}, dj[4] = {0, 0, -1, 1};
  const PetscReal h     = 2.0 / (n + 1);
  PetscInt        first, last;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(A, &first, &last));
  for (PetscInt row = first; row < last; row++) {
    const PetscInt i = row / n, j = row % n;
    PetscInt       columns[5] = {row}, count = 1;
    PetscScalar    values[5]  = {0};

    for (PetscInt k = 0; k < 4; k++) {
      const PetscReal sigma = Conductivity(-1 + h * (i + 1 + 0.5 * di[k]), -1 + h * (j + 1 + 0.5 * dj[k]), p);

      values[0] += sigma / (h * h);
      if (i + di[k] < 0 || i + di[k] >= n || j + dj[k] < 0 || j + dj[k] >= n) continue;
      columns[count]  = row + di[k] * n + dj[k];
      values[count++] = -sigma / (h * h);
    }
    PetscCall(MatSetValues(A, 1, &row, count, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Mat            A;
  Vec            x, b, r;
  KSP            ksp;
  PC             pc;
  PetscInt       n = 100, solves = 100, iterations = 0;
  PetscReal      worst = 0, hottest = 0;
  PetscLogDouble seconds = 0;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-solves", &solves, NULL));
  PetscCheck(n > 0 && solves > 1, PETSC_COMM_WORLD, PETSC_ERR_ARG_OUTOFRANGE, "-n must be at least 1, and -solves at least 2");

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n * n, n * n, 5, NULL, 4, NULL, &A));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSet(b, 1.0));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCGAMG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(ksp));

  for (PetscInt k = 0; k < solves; k++) {
    PetscLogDouble began, ended;
    PetscInt       its;
    PetscReal      norm;

    PetscCall(Assemble(A, n, 5.0 * k / (solves - 1)));
    PetscCall(PetscTime(&began));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(PetscTime(&ended));
    PetscCall(KSPGetIterationNumber(ksp, &its));
    seconds += ended - began;
    iterations += its;

    PetscCall(MatResidual(A, b, x, r));
    PetscCall(VecNorm(r, NORM_2, &norm));
    worst = PetscMax(worst, norm / n); /* the norm of b is n */
  }
  PetscCall(VecNorm(x, NORM_INFINITY, &hottest));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " solves took %" PetscInt_FMT " iterations and %.3f s\n", solves, iterations, seconds));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "worst relative residual %.3e\n", (double)worst));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "highest temperature at p = 5: %.10f\n", (double)hottest));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
