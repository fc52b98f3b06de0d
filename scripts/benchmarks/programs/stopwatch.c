/*
  Preloaded into a PETSc program, this adds up the time in its outermost calls of KSPSolve(), KSPSolveTranspose() and
  KSPSetUp(). So it counts the PC's set-up and every guess, which -log_view puts in different events or in none.

  With STOPWATCH_CHECK set it also forms the residual of each answer, in the KSP's norm with an up-to-date PC, and
  keeps the worst ratio to the tolerance. The times mean nothing then.
*/
#define _GNU_SOURCE
#include <dlfcn.h>
#include <petscksp.h>
#include <time.h>

static int    depth, reports;
static long   solves, iterations;
static double seconds, worst;

static double Now(void)
{
  struct timespec now;

  clock_gettime(getenv("STOPWATCH_CPU") ? CLOCK_THREAD_CPUTIME_ID : CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

static PetscErrorCode Norm(KSP ksp, PetscBool transposed, Vec residual, PetscReal *norm)
{
  KSPNormType  kind;
  MatNullSpace null_space;
  Mat          A;
  PC           pc;
  Vec          image;

  PetscFunctionBeginUser;
  PetscCall(KSPGetNormType(ksp, &kind));
  PetscCall(VecNorm(residual, NORM_2, norm));
  if (kind != KSP_NORM_PRECONDITIONED) PetscFunctionReturn(0);
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(MatGetNullSpace(A, &null_space));
  PetscCall(VecDuplicate(residual, &image));
  PetscCall((transposed ? PCApplyTranspose : PCApply)(pc, residual, image));
  if (null_space) PetscCall(MatNullSpaceRemove(null_space, image));
  PetscCall(VecNorm(image, NORM_2, norm));
  PetscCall(VecDestroy(&image));
  PetscFunctionReturn(0);
}

static PetscErrorCode Check(KSP ksp, PetscBool transposed)
{
  KSPConvergedReason reason;
  PetscReal          rtol, atol, whole, left;
  Mat                A;
  Vec                b, x, residual;

  PetscFunctionBeginUser;
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  if (reason != KSP_CONVERGED_RTOL && reason != KSP_CONVERGED_ATOL) PetscFunctionReturn(0);
  PetscCall(KSPGetTolerances(ksp, &rtol, &atol, NULL, NULL));
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(KSPGetRhs(ksp, &b));
  PetscCall(KSPGetSolution(ksp, &x));
  PetscCall(VecDuplicate(b, &residual));
  PetscCall((transposed ? MatMultTranspose : MatMult)(A, x, residual));
  PetscCall(VecAYPX(residual, -1, b));
  PetscCall(Norm(ksp, transposed, b, &whole));
  PetscCall(Norm(ksp, transposed, residual, &left));
  PetscCall(VecDestroy(&residual));
  worst = PetscMax(worst, left / PetscMax(rtol * whole, atol));
  PetscFunctionReturn(0);
}

static PetscErrorCode Solve(PetscErrorCode (*solve)(KSP, Vec, Vec), PetscBool transposed, KSP ksp, Vec b, Vec x)
{
  PetscErrorCode code;
  PetscInt       count;

  if (depth) return solve(ksp, b, x);
  depth++;
  seconds -= Now();
  code = solve(ksp, b, x);
  seconds += Now();
  if (!code) code = KSPGetIterationNumber(ksp, &count);
  if (!code) solves++, iterations += count;
  if (!code && getenv("STOPWATCH_CHECK")) code = Check(ksp, transposed);
  depth--;
  reports = !PetscGlobalRank;
  return code;
}

PetscErrorCode KSPSolve(KSP ksp, Vec b, Vec x)
{
  static void *next;

  return Solve(next ? next : (next = dlsym(RTLD_NEXT, "KSPSolve")), PETSC_FALSE, ksp, b, x);
}

PetscErrorCode KSPSolveTranspose(KSP ksp, Vec b, Vec x)
{
  static void *next;

  return Solve(next ? next : (next = dlsym(RTLD_NEXT, "KSPSolveTranspose")), PETSC_TRUE, ksp, b, x);
}

PetscErrorCode KSPSetUp(KSP ksp)
{
  static PetscErrorCode (*next)(KSP);
  PetscErrorCode code;

  if (!next) next = dlsym(RTLD_NEXT, "KSPSetUp");
  if (!depth++) seconds -= Now();
  code = next(ksp);
  if (!--depth) seconds += Now();
  return code;
}

__attribute__((destructor)) static void Report(void)
{
  if (reports) fprintf(stderr, "stopwatch: %.6f %ld %ld %g\n", seconds, solves, iterations, worst);
}
