"""Time stepping with TS: a plate whose conductivity rises while a pulsing source heats it.

    u_t = (1 + t) Δu + (1 + sin 20t) f  on the unit square,  u = 0 on the boundary and at t = 0

The program knows nothing of snappetsc. Run it as it is, and then with

    -dll_append $(snappetsc config --library) -ksp_guess_type snap -snap_view

Options: -n 100 (grid points along a side), -steps 200.
"""

import sys
import time

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

options = PETSc.Options()
n, steps, end = options.getInt("n", 100), options.getInt("steps", 200), 0.5

grid = PETSc.DMDA().create([n, n], stencil_width=1, stencil_type=PETSc.DMDA.StencilType.STAR)
h = 1 / (n + 1)
(left, right), (bottom, top) = grid.getRanges()

stiffness = grid.createMat()  # -Δ
row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
for j in range(bottom, top):
    for i in range(left, right):
        row.index = (i, j)
        for di, dj, weight in ((0, 0, 4), (-1, 0, -1), (1, 0, -1), (0, -1, -1), (0, 1, -1)):
            if 0 <= i + di < n and 0 <= j + dj < n:
                column.index = (i + di, j + dj)
                stiffness.setValueStencil(row, column, weight / h**2)
stiffness.assemble()

source = grid.createGlobalVec()
x, y = np.meshgrid(h * np.arange(left + 1, right + 1), h * np.arange(bottom + 1, top + 1))
source.setArray(100 * np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)).ravel())


def residual(ts: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
    stiffness.mult(u, out)
    out.aypx(1 + t, rate)
    out.axpy(-(1 + np.sin(20 * t)), source)


def jacobian(
    ts: PETSc.TS, t: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float, matrix: PETSc.Mat, _: PETSc.Mat
) -> None:
    stiffness.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.scale(1 + t)
    matrix.shift(shift)


u, work, matrix = source.duplicate(), source.duplicate(), stiffness.duplicate(copy=True)
u.zeroEntries()
ts = PETSc.TS().create()
ts.setType(PETSc.TS.Type.CN)
ts.setIFunction(residual, work)
ts.setIJacobian(jacobian, matrix)
ts.setTimeStep(end / steps)
ts.setMaxTime(end)
ts.setMaxSteps(steps)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.getSNES().setType(PETSc.SNES.Type.KSPONLY)
ksp = ts.getSNES().getKSP()
ksp.setType(PETSc.KSP.Type.CG)
ksp.getPC().setType(PETSc.PC.Type.GAMG)
ksp.setTolerances(rtol=1e-7)
ts.setFromOptions()

began = time.perf_counter()
ts.solve(u)
seconds = time.perf_counter() - began
PETSc.Sys.Print(f"{ts.getStepNumber()} steps took {ts.getKSPIterations()} iterations and {seconds:.3f} s")
PETSc.Sys.Print(f"highest temperature at t = {ts.getTime():g}: {u.norm(PETSc.NormType.INFINITY):.10f}")

for item in (ksp, ts, matrix, work, u, source, stiffness, grid):
    item.destroy()
