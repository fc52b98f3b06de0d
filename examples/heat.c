static char help[] = "The stationary heat equation with a conductivity that depends on p, as in heat.py.\n\
  -n <100>       grid points an axis\n\
  -r <5>         snapshots\n\
  -points <5000> parameters in the sweep\n\
  -checks <11>   full solves to compare with\n\n";

/*
    -div(sigma grad u) = 1 in [-1, 1]^2,   u = 0 on the boundary,   sigma = 1 + p in the unit disk, else 1

  Differences give (A0 + p A1) x = b. A few full solves then serve all p from 0 to 5.

    mpicc heat.c -o heat $(snappetsc config --cflags --libs)
    mpiexec -n 4 ./heat -snap_view
*/
#include <petscdmda.h>
#include <snappetsc.h>

#define P_MAX 5.0

/* Five-point differences for a conductivity of 1 in the disk and `outside` elsewhere, taken halfway between neighbours. */
static PetscErrorCode Diffusion(DM da, PetscReal outside, Mat *A)
{
  const PetscInt di[4] = {-1, 1, 0, 0}, dj[4] = {0, 0, -1, 1};
  DMDALocalInfo  grid;
  PetscReal      h;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetLocalInfo(da, &grid));
  PetscCall(DMCreateMatrix(da, A));
  h = 2.0 / (grid.mx + 1);
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++) {
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      MatStencil  columns[5] = {{.i = i, .j = j}};
      PetscScalar values[5]  = {0};
      PetscInt    count      = 1;

      for (PetscInt k = 0; k < 4; k++) {
        const PetscReal x = -1 + h * (i + 1 + 0.5 * di[k]), y = -1 + h * (j + 1 + 0.5 * dj[k]);
        const PetscReal conductance = (x * x + y * y <= 1 ? 1 : outside) / (h * h);

        values[0] += conductance;
        if (i + di[k] < 0 || i + di[k] >= grid.mx || j + dj[k] < 0 || j + dj[k] >= grid.my) continue;
        columns[count]  = (MatStencil){.i = i + di[k], .j = j + dj[k]};
        values[count++] = -conductance;
      }
      PetscCall(MatSetValuesStencil(*A, 1, columns, count, columns, values, INSERT_VALUES));
    }
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* The coefficients of A0 and A1. */
static PetscErrorCode Theta(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  PetscFunctionBeginUser;
  theta[0] = 1;
  theta[1] = p[0];
  PetscFunctionReturn(0);
}

static PetscErrorCode EvenlySpaced(PetscInt count, PetscScalar **ps)
{
  PetscFunctionBeginUser;
  PetscCall(PetscMalloc1(count, ps));
  for (PetscInt k = 0; k < count; k++) (*ps)[k] = k * (P_MAX / PetscMax(count - 1, 1));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  DM             da;
  Mat            terms[2], A;
  Vec            b, x, exact;
  KSP            ksp;
  SNAP           snap;
  PetscScalar   *snapshots, *ps;
  PetscReal      error = 0, residual;
  PetscInt       n = 100, r = 5, points = 5000, checks = 11, rows;
  PetscLogDouble start, ready, done;
  const char    *sampler;

  PetscFunctionBeginUser;
  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-r", &r, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-points", &points, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-checks", &checks, NULL));

  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, &da));
  PetscCall(DMSetUp(da));
  PetscCall(Diffusion(da, 1, &terms[0]));
  PetscCall(Diffusion(da, 0, &terms[1]));
  PetscCall(DMCreateGlobalVector(da, &b));
  PetscCall(VecSet(b, 1));
  PetscCall(EvenlySpaced(r, &snapshots));
  PetscCall(EvenlySpaced(points, &ps));

  /* Describe the problem. With SNAPSetTrainingParameters, the snapshots would be chosen to meet a tolerance. */
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SNAPSetSplitOperator(snap, 2, terms, Theta, NULL));
  PetscCall(SNAPSetRHS(snap, b));
  PetscCall(SNAPSetSnapshotParameters(snap, r, 1, snapshots));
  PetscCall(SNAPSetFromOptions(snap));

  /* Solve for the snapshots, and then at all points. */
  PetscCall(PetscTime(&start));
  PetscCall(SNAPSetUp(snap));
  PetscCall(PetscTime(&ready));
  PetscCall(SNAPSweep(snap, points, 1, ps, PETSC_TRUE));
  PetscCall(PetscTime(&done));
  PetscCall(SNAPGetResidualNorm(snap, &residual));

  /* Compare with full solves by the same KSP, most densely where the error peaks. */
  PetscCall(SNAPGetKSP(snap, &ksp));
  PetscCall(MatDuplicate(terms[0], MAT_DO_NOT_COPY_VALUES, &A));
  PetscCall(VecDuplicate(b, &x));
  PetscCall(VecDuplicate(b, &exact));
  for (PetscInt k = 0; k < checks; k++) {
    const PetscScalar p = P_MAX * PetscSqr((k + 0.5) / checks);
    PetscReal         difference, norm;

    PetscCall(SNAPSolve(snap, &p, x));
    PetscCall(MatCopy(terms[0], A, SAME_NONZERO_PATTERN));
    PetscCall(MatAXPY(A, p, terms[1], SAME_NONZERO_PATTERN));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSolve(ksp, b, exact));
    PetscCall(VecAXPY(x, -1, exact));
    PetscCall(VecNorm(x, NORM_2, &difference));
    PetscCall(VecNorm(exact, NORM_2, &norm));
    error = PetscMax(error, difference / norm);
  }

  PetscCall(SNAPGetBasisSize(snap, &r));
  PetscCall(SNAPGetSampledRowCount(snap, &rows));
  PetscCall(SNAPGetType(snap, &sampler));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "heat: %" PetscInt_FMT " x %" PetscInt_FMT " grid, r = %" PetscInt_FMT ", %" PetscInt_FMT " rows by %s\n", n, n, r, rows ? rows : n * n, sampler));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "relative error    %.2e  (worst of %" PetscInt_FMT " full solves)\n", (double)error, checks));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "relative residual %.2e  (worst of %" PetscInt_FMT " points)\n", (double)residual, points));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "offline time      %.3g s\nonline time       %.3g s\n", ready - start, done - ready));

  PetscCall(SNAPDestroy(&snap));
  PetscCall(PetscFree(snapshots));
  PetscCall(PetscFree(ps));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&exact));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&terms[0]));
  PetscCall(MatDestroy(&terms[1]));
  PetscCall(DMDestroy(&da));
  PetscCall(PetscFinalize());
  return 0;
}
