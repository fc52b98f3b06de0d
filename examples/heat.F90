! The stationary heat equation with a conductivity that depends on p, as in heat.py and heat.c.
!
!   -div(sigma grad u) = 1 in [-1, 1]^2,   u = 0 on the boundary,   sigma = 1 + p in the unit disk, else 1
!
! Differences give (A0 + p A1) x = b. A few full solves then serve all p from 0 to 5.
!
!   mpif90 -ffree-line-length-none heat.F90 -o heat $(snappetsc config --cflags --libs)
!   mpiexec -n 4 ./heat -snap_view
!
! Options: -n 100 (grid points an axis), -r 5 (snapshots), -points 5000 (in the sweep),
! -checks 11 (full solves to compare with).
#include <petsc/finclude/petscksp.h>

module heat_problem
  use petscksp
  use snappetsc
  implicit none
  PetscReal, parameter :: p_max = 5, half = 0.5

contains

  ! Five-point differences for a conductivity of 1 in the disk and `outside` elsewhere, taken halfway between neighbours.
  subroutine Diffusion(n, outside, A, ierr)
    PetscInt :: n
    PetscReal :: outside
    Mat :: A
    PetscErrorCode :: ierr
    PetscInt, parameter :: di(4) = [-1, 1, 0, 0], dj(4) = [0, 0, -1, 1], one = 1, five = 5
    PetscInt :: first, last, row, i, j, k, columns(5)
    PetscScalar :: values(5)
    PetscReal :: h, x, y

    PetscCall(MatCreate(PETSC_COMM_WORLD, A, ierr))
    PetscCall(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n*n, n*n, ierr))
    PetscCall(MatSetType(A, MATAIJ, ierr))
    PetscCall(MatSetUp(A, ierr))
    PetscCall(MatGetOwnershipRange(A, first, last, ierr))
    h = 2/real(n + 1, kind(h))
    do row = first, last - 1
      i = mod(row, n)
      j = row/n
      do k = 1, 4
        x = -1 + h*(i + 1 + half*di(k))
        y = -1 + h*(j + 1 + half*dj(k))
        values(k) = -merge(real(1, kind(h)), outside, x*x + y*y <= 1)/h**2
        columns(k) = row + di(k) + n*dj(k)
        if (min(i + di(k), j + dj(k)) < 0 .or. max(i + di(k), j + dj(k)) >= n) columns(k) = -1 ! PETSc skips it
      end do
      columns(5) = row
      values(5) = -sum(values(1:4))
      PetscCall(MatSetValues(A, one, [row], five, columns, values, INSERT_VALUES, ierr))
    end do
    PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
    PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  end subroutine

  ! The coefficients of A0 and A1.
  subroutine Theta(snap, p, coefficients, ctx, ierr)
    type(tSNAP) :: snap
    PetscScalar :: p(1), coefficients(2)
    integer :: ctx
    PetscErrorCode :: ierr

    coefficients(1) = 1
    coefficients(2) = p(1)
    ierr = 0
  end subroutine

  function EvenlySpaced(count) result(ps)
    PetscInt :: count, k
    PetscScalar :: ps(count)

    ps = [(k*(p_max/max(count - 1, 1)), k=0, count - 1)]
  end function
end module

program heat
  use heat_problem
  implicit none
  PetscInt, parameter :: dimension = 1, nterms = 2
  PetscReal, parameter :: conducting = 1, insulating = 0
  PetscScalar, parameter :: one = 1
  PetscInt :: n = 100, r = 5, points = 5000, checks = 11, rows, k
  PetscReal :: error = 0, residual, difference, norm
  PetscScalar :: p(dimension)
  Mat :: terms(nterms), A
  Vec :: b, x, exact
  KSP :: ksp
  type(tSNAP) :: snap
  PetscBool :: given
  PetscMPIInt :: rank
  PetscErrorCode :: ierr
  character(20) :: sampler

  PetscCallA(PetscInitialize(ierr))
  PetscCallMPIA(MPI_Comm_rank(PETSC_COMM_WORLD, rank, ierr))
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-n', n, given, ierr))
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-r', r, given, ierr))
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-points', points, given, ierr))
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-checks', checks, given, ierr))

  PetscCallA(Diffusion(n, conducting, terms(1), ierr))
  PetscCallA(Diffusion(n, insulating, terms(2), ierr))
  PetscCallA(MatCreateVecs(terms(1), x, b, ierr))
  PetscCallA(VecSet(b, one, ierr))

  ! Describe the problem. With SNAPSetTrainingParameters, the snapshots would be chosen to meet a tolerance.
  PetscCallA(SNAPCreate(PETSC_COMM_WORLD, snap, ierr))
  PetscCallA(SNAPSetSplitOperator(snap, nterms, terms, Theta, 0, ierr))
  PetscCallA(SNAPSetRHS(snap, b, ierr))
  PetscCallA(SNAPSetSnapshotParameters(snap, r, dimension, EvenlySpaced(r), ierr))
  PetscCallA(SNAPSetFromOptions(snap, ierr))

  ! Solve for the snapshots, and then at all points.
  PetscCallA(SNAPSweep(snap, points, dimension, EvenlySpaced(points), PETSC_FALSE, ierr))
  PetscCallA(SNAPGetResidualNorm(snap, residual, ierr))

  ! Compare with full solves by the same KSP, most densely where the error peaks.
  PetscCallA(SNAPGetKSP(snap, ksp, ierr))
  PetscCallA(MatDuplicate(terms(1), MAT_DO_NOT_COPY_VALUES, A, ierr))
  PetscCallA(VecDuplicate(x, exact, ierr))
  do k = 1, checks
    p = p_max*((k - half)/checks)**2
    PetscCallA(SNAPSolve(snap, p, x, ierr))
    PetscCallA(MatCopy(terms(1), A, SAME_NONZERO_PATTERN, ierr))
    PetscCallA(MatAXPY(A, p(1), terms(2), SAME_NONZERO_PATTERN, ierr))
    PetscCallA(KSPSetOperators(ksp, A, A, ierr))
    PetscCallA(KSPSolve(ksp, b, exact, ierr))
    PetscCallA(VecAXPY(x, -one, exact, ierr))
    PetscCallA(VecNorm(x, NORM_2, difference, ierr))
    PetscCallA(VecNorm(exact, NORM_2, norm, ierr))
    error = max(error, difference/norm)
  end do

  PetscCallA(SNAPGetBasisSize(snap, r, ierr))
  PetscCallA(SNAPGetSampledRowCount(snap, rows, ierr))
  PetscCallA(SNAPGetType(snap, sampler, ierr))
  if (rows == 0) rows = n*n
  if (rank == 0) then
    print '(4(a, i0), 2a)', 'heat: ', n, ' x ', n, ' grid, r = ', r, ', ', rows, ' rows by ', trim(sampler)
    print '(a, es8.2, a, i0, a)', 'relative error    ', error, '  (worst of ', checks, ' full solves)'
    print '(a, es8.2, a, i0, a)', 'relative residual ', residual, '  (worst of ', points, ' points)'
  end if

  PetscCallA(SNAPDestroy(snap, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(exact, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(MatDestroy(terms(1), ierr))
  PetscCallA(MatDestroy(terms(2), ierr))
  PetscCallA(PetscFinalize(ierr))
end program
