"""Newton's method with SNES, continued along the lower branch of Bratu's problem.

    -Δu = λ exp(u)  on the unit square,  u = 0 on the boundary,  λ from 0 to 6.5 (the fold is near 6.81)

Each solve starts from the one before. The program knows nothing of snappetsc. Run it as it is, and then with

    -dll_append $(snappetsc config --library) -ksp_guess_type snap -snap_view

Options: -n 100 (grid points along a side), -steps 100.
"""

import sys
import time

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

options = PETSc.Options()
n, steps = options.getInt("n", 100), options.getInt("steps", 100)
area = 1 / (n + 1) ** 2

laplacian = PETSc.Mat().createAIJ(n * n, nnz=(5, 4))
for row in range(*laplacian.getOwnershipRange()):
    i, j = divmod(row, n)
    others = [
        row + step for step, inside in ((-n, i > 0), (-1, j > 0), (1, j < n - 1), (n, i < n - 1)) if inside
    ]
    laplacian.setValues(row, [row, *others], [4] + [-1] * len(others))
laplacian.assemble()
u, work = laplacian.createVecs()
reaction, matrix = u.duplicate(), laplacian.duplicate(copy=True)


def residual(snes: PETSc.SNES, u: PETSc.Vec, out: PETSc.Vec) -> None:
    reaction.setArray(-strength * area * np.exp(u.array_r))
    laplacian.multAdd(u, reaction, out)


def jacobian(snes: PETSc.SNES, u: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
    reaction.setArray(-strength * area * np.exp(u.array_r))
    laplacian.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.setDiagonal(reaction, PETSc.InsertMode.ADD_VALUES)


snes = PETSc.SNES().create()
snes.setFunction(residual, work)
snes.setJacobian(jacobian, matrix)
ksp = snes.getKSP()
ksp.setType(PETSc.KSP.Type.CG)
ksp.getPC().setType(PETSc.PC.Type.GAMG)
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
snes.setFromOptions()

newton = linear = 0
u.zeroEntries()
began = time.perf_counter()
for strength in np.linspace(0, 6.5, steps + 1)[1:]:
    snes.solve(None, u)
    if snes.getConvergedReason() <= 0:
        sys.exit(f"Newton's method failed at λ = {strength:g}, with reason {snes.getConvergedReason()}")
    newton += snes.getIterationNumber()
    linear += snes.getLinearSolveIterations()
seconds = time.perf_counter() - began
PETSc.Sys.Print(f"{newton} Newton steps took {linear} iterations and {seconds:.3f} s")
PETSc.Sys.Print(f"largest u at λ = {strength:g}: {u.norm(PETSc.NormType.INFINITY):.10f}")

for item in (ksp, snes, matrix, reaction, work, u, laplacian):
    item.destroy()
