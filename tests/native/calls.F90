! Each kind of argument and callback of the Fortran module, on (p + i + 1) x(i) = 1. test_native_fortran.py judges what it prints.
#include <petsc/finclude/petscksp.h>
#if PETSC_VERSION_LT(3,22,0)
#define PETSC_NULL_SCALAR_ARRAY PETSC_NULL_SCALAR
#endif

module diagonal
  use petscksp
  use snappetsc
  implicit none
  PetscInt, parameter :: n = 6, one = 1
  type Context
    PetscReal :: shift = 1
    PetscInt :: snapshots = 0
  end type

contains

  subroutine Row(snap, p, i, count, columns, values, b, ctx, ierr)
    type(tSNAP) :: snap
    PetscInt :: i, count, columns(*)
    PetscScalar :: p(*), values(*), b
    type(Context) :: ctx
    PetscErrorCode :: ierr
    count = 1
    columns(1) = i
    values(1) = p(1) + i + ctx%shift
    b = 1
    if (ctx%shift < 0) ierr = 1234
  end subroutine

  subroutine Assemble(snap, p, A, b, ctx, ierr)
    type(tSNAP) :: snap
    PetscScalar :: p(*)
    Mat :: A
    Vec :: b
    type(Context) :: ctx
    PetscErrorCode :: ierr
    PetscInt :: i, first, last
    PetscScalar, parameter :: entry = 1
    PetscCall(MatGetOwnershipRange(A, first, last, ierr))
    do i = first, last - 1
      PetscCall(MatSetValues(A, one, [i], one, [i], [p(1) + i + ctx%shift], INSERT_VALUES, ierr))
    end do
    PetscCall(VecSet(b, entry, ierr))
  end subroutine

  subroutine Theta(snap, p, coefficients, ctx, ierr)
    type(tSNAP) :: snap
    PetscScalar :: p(*), coefficients(*)
    PetscReal :: ctx(2)
    PetscErrorCode :: ierr
    coefficients(1) = ctx(2)
  end subroutine

  subroutine Entries(snap, p, count, rows, b, ctx, ierr)
    type(tSNAP) :: snap
    PetscInt :: count, rows(count)
    PetscScalar :: p(*), b(count)
    integer :: ctx
    PetscErrorCode :: ierr
    b = p(1) + rows
  end subroutine

  subroutine Monitor(snap, snapshots, residual, ctx, ierr)
    type(tSNAP) :: snap
    PetscInt :: snapshots
    PetscReal :: residual
    type(Context) :: ctx
    PetscErrorCode :: ierr
    if (residual < 1e-8) ctx%snapshots = snapshots
  end subroutine

  subroutine Show(name, values)
    character(*) :: name
    PetscReal :: values(:)
    PetscMPIInt :: rank, ierr
    call MPI_Comm_rank(PETSC_COMM_WORLD, rank, ierr)
    if (rank == 0) print '(2a, *(1x, g0))', name, ':', values
    flush (6)
  end subroutine
end module

program calls
  use diagonal
  implicit none
  type(tSNAP) :: snap
  type(Context), target :: ctx
  PetscInt, parameter :: zero = 0, two = 2
  PetscScalar, parameter :: snapshots(n) = [0, 1, 2, 4, 8, 16], ps(2) = [0.5, 3.0], entry = 1
  PetscReal, parameter :: rtol = 1e-9
  PetscReal, target :: scale(2) = [0, 4]
  PetscScalar :: outputs(2)
  PetscReal :: norm, errors(2), output_errors(2)
  IS :: field
  Mat :: A
  Vec :: b, c, x, gone
  integer :: reasons(2)
  character(30) :: prefix, reason
  PetscErrorCode :: ierr, codes(5)

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(MatCreateVecs(A, c, gone, ierr))
  PetscCallA(VecDestroy(gone, ierr))
  PetscCallA(VecSet(c, entry, ierr))
  PetscCallA(SNAPCreate(PETSC_COMM_WORLD, snap, ierr))
  PetscCallA(SNAPSetOptionsPrefix(snap, 'my_   ', ierr))
  PetscCallA(SNAPSetSnapshotParameters(snap, n, one, snapshots, ierr))
  PetscCallA(SNAPSetTrainingParameters(snap, zero, zero, PETSC_NULL_SCALAR_ARRAY, ierr))
  PetscCallA(SNAPSetTolerances(snap, rtol, PETSC_DEFAULT_INTEGER, ierr))
  PetscCallA(SNAPMonitorSet(snap, Monitor, ctx, ierr))
  PetscCallA(SNAPSetOutputs(snap, PETSC_NULL_MAT, ierr))
  PetscCallA(SNAPSetOutputVec(snap, c, ierr))

  PetscCallA(SNAPSetRowFunction(snap, PETSC_DECIDE, PETSC_DECIDE, n, n, one, Row, ctx, ierr))
  PetscCallA(SNAPSweep(snap, two, one, ps, PETSC_FALSE, ierr))
  PetscCallA(SNAPGetSweepOutputs(snap, two, outputs, ierr))
  PetscCallA(SNAPGetSweepReasons(snap, two, reasons, ierr))
  call Show('rows', real(outputs, kind(norm)))
  call Show('counts', real([integer :: reasons, ctx%snapshots], kind(norm)))
  call SNAPGetSweepOutputs(snap, two, PETSC_NULL_SCALAR_ARRAY, codes(5))
  ctx%shift = -1
  call SNAPSolve(snap, ps, x, codes(1))
  call SNAPSetRHS(snap, gone, codes(2))
  call SNAPGetSweepOutputs(snap, one, outputs, codes(3))
  ctx%shift = 2

  PetscCallA(SNAPSetFunction(snap, A, b, PETSC_FALSE, Assemble, ctx, ierr))
  PetscCallA(SNAPSweep(snap, two, one, ps, PETSC_TRUE, ierr))
  PetscCallA(SNAPGetSweepOutputs(snap, two, outputs, ierr))
  call Show('assembled', real(outputs, kind(norm)))

  PetscCallA(ISCreateStride(PETSC_COMM_WORLD, two, one, two, field, ierr))
  PetscCallA(SNAPSetFields(snap, one, [field], ierr))
  PetscCallA(ISDestroy(field, ierr))
  PetscCallA(SNAPSetRowWeights(snap, c, ierr))
  PetscCallA(SNAPSetInnerProduct(snap, PETSC_NULL_MAT, ierr))
  PetscCallA(SNAPSetProjection(snap, 'minres', ierr))
  PetscCallA(SNAPSetErrorTolerances(snap, rtol, rtol, PETSC_DEFAULT_REAL, ierr))
  PetscCallA(SNAPSweep(snap, two, one, ps, PETSC_FALSE, ierr))
  PetscCallA(SNAPGetSweepErrors(snap, two, errors, ierr))
  PetscCallA(SNAPGetSweepOutputErrors(snap, two, output_errors, ierr))
  PetscCallA(SNAPGetErrorNorm(snap, norm, ierr))
  call Show('errors', [norm, errors, output_errors])

  PetscCallA(MatZeroEntries(A, ierr))
  PetscCallA(MatShift(A, entry, ierr))
  PetscCallA(SNAPSetSplitOperator(snap, one, [A], Theta, scale, ierr))
  PetscCallA(SNAPSetRHSFunction(snap, Entries, 0, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(SNAPSolve(snap, ps, x, ierr))
  PetscCallA(VecNorm(x, NORM_1, norm, ierr))
  call Show('split', [norm])
  PetscCallA(SNAPGetOptionsPrefix(snap, prefix, ierr))
  PetscCallA(SNAPGetConvergedReasonString(snap, reason, ierr))
  call Show(trim(prefix)//reason(1:10), [norm])
  PetscCallA(SNAPView(snap, PETSC_VIEWER_STDOUT_WORLD, ierr))

  PetscCallA(SNAPDestroy(snap, ierr))
  call SNAPSetUp(snap, codes(4))
  call Show('codes', real(codes, kind(norm)))
#include "reasons.h"
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(c, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(PetscFinalize(ierr))
end program
