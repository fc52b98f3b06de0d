/* The C side of native.py: prints the seconds of the first SNAPCreate, and the median ones of a sweep's point and of a solve. */
#include <snappetsc.h>

#define REPEATS 7

static PetscErrorCode Theta(SNAP snap, const PetscScalar p[], PetscScalar theta[], void *ctx)
{
  theta[0] = 1;
  theta[1] = p[0];
  return 0;
}

static PetscErrorCode Read(PetscViewer viewer, Vec *v, PetscInt *size, const PetscScalar *values[])
{
  PetscCall(VecCreate(PETSC_COMM_SELF, v));
  PetscCall(VecLoad(*v, viewer));
  PetscCall(VecGetSize(*v, size));
  return values ? VecGetArrayRead(*v, values) : 0;
}

int main(int argc, char **argv)
{
  PetscViewer        viewer;
  Mat                terms[2];
  Vec                b, x, snapshots, points;
  SNAP               snap;
  PetscInt           n, r, count;
  const PetscScalar *fixed, *ps;
  PetscReal          start, created, sweeps[REPEATS], solves[REPEATS];

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscViewerBinaryOpen(PETSC_COMM_SELF, argv[1], FILE_MODE_READ, &viewer));
  for (int k = 0; k < 2; k++) {
    PetscCall(MatCreate(PETSC_COMM_SELF, &terms[k]));
    PetscCall(MatLoad(terms[k], viewer));
  }
  PetscCall(Read(viewer, &b, &n, NULL));
  PetscCall(Read(viewer, &snapshots, &r, &fixed));
  PetscCall(Read(viewer, &points, &count, &ps));
  PetscCall(VecDuplicate(b, &x));

  start = MPI_Wtime();
  PetscCall(SNAPCreate(PETSC_COMM_SELF, &snap));
  created = MPI_Wtime() - start;
  PetscCall(SNAPSetSplitOperator(snap, 2, terms, Theta, NULL));
  PetscCall(SNAPSetRHS(snap, b));
  PetscCall(SNAPSetSnapshotParameters(snap, r, 1, fixed));
  PetscCall(SNAPSetUp(snap));
  for (int k = 0; k < REPEATS; k++) {
    start = MPI_Wtime();
    PetscCall(SNAPSweep(snap, count, 1, ps, PETSC_FALSE));
    sweeps[k] = (MPI_Wtime() - start) / count;
    start     = MPI_Wtime();
    for (int j = 0; j < 100; j++) PetscCall(SNAPSolve(snap, ps + j, x));
    solves[k] = (MPI_Wtime() - start) / 100;
  }
  PetscCall(PetscSortReal(REPEATS, sweeps));
  PetscCall(PetscSortReal(REPEATS, solves));
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "%e %e %e\n", created, sweeps[REPEATS / 2], solves[REPEATS / 2]));
  PetscCall(SNAPDestroy(&snap));
  return PetscFinalize();
}
