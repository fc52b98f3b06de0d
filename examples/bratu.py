"""Minimise Bratu's energy for many p, by Newton steps that read a few rows of the Hessian.

    f(u, p) = integral of |grad u|^2 / 2 - p exp(u) over the unit square,   u = 0 on the boundary

It has a local minimum for p below about 6.81.

    mpiexec -n 4 python examples/bratu.py -sizes 50,200

Options: -sizes 40,160 (grid points an axis, one run each), -r 10 (snapshots), -points 200 (in the sweep),
-checks 3 (solves by SNES to compare with), -rtol 1e-6.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from inverse import make_direct

from snappetsc import grids
from snappetsc.applications.minimize import Minimizer
from snappetsc.runtime import PETSc

P_MIN, P_MAX = 0.5, 6.0


@dataclass(frozen=True)
class Result:
    converged: bool
    error: float
    #: Sampled rows, and the points that needed more than those.
    rows: int
    checked: int


class Bratu:
    """Five-point differences on an n x n grid, numbered row by row."""

    def __init__(self, n: int) -> None:
        self.n = n

    def stencil(self, idx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Laplacian's columns and weights. Past the boundary, the centre stands in with weight 0."""
        n, i, j = self.n, idx % self.n, idx // self.n
        present = np.column_stack([i >= 0, i > 0, i < n - 1, j > 0, j < n - 1])
        return idx[:, np.newaxis] + present * [0, -1, 1, -n, n], present * [4.0, -1, -1, -1, -1] * (
            n + 1
        ) ** 2

    def derivatives(self, p: float, idx: np.ndarray, x: Any) -> tuple[sp.csr_matrix, np.ndarray]:
        """Some rows of the Hessian and entries of the gradient."""
        columns, values = self.stencil(idx)
        near = x[columns]
        source = p * np.exp(near[:, 0])
        gradient = (values * near).sum(axis=1) - source
        values[:, 0] -= source
        pointers = 5 * np.arange(len(idx) + 1)
        return sp.csr_matrix((values.ravel(), columns.ravel(), pointers), (len(idx), self.n**2)), gradient

    def laplacian(self) -> PETSc.Mat:
        A = PETSc.Mat().createAIJ(self.n**2, nnz=(5, 4))
        A.setUp()
        idx = np.arange(*A.getOwnershipRange())
        columns, values = self.stencil(idx)
        A.setValuesRCV(
            idx[:, np.newaxis].astype(PETSc.IntType),
            columns.astype(PETSc.IntType),
            values.astype(PETSc.ScalarType),
            addv=True,
        )
        A.assemble()
        return A


class FullModel:
    """Newton's method on all of the gradient, by SNES."""

    def __init__(self, laplacian: PETSc.Mat) -> None:
        self.laplacian, self.p = laplacian, 0.0
        self.hessian, (self.work, self.residual) = laplacian.duplicate(), laplacian.createVecs()
        self.snes = PETSc.SNES().create(laplacian.comm)
        self.snes.setFunction(self.gradient, self.residual)
        self.snes.setJacobian(self.jacobian, self.hessian)
        self.snes.setTolerances(rtol=1e-12, stol=1e-10)
        ksp = self.snes.getKSP()
        make_direct(ksp)
        ksp.destroy()
        self.snes.setFromOptions()

    def source(self, u: PETSc.Vec) -> PETSc.Vec:
        self.work.setArray(-self.p * np.exp(u.array_r))
        return self.work

    def gradient(self, snes: PETSc.SNES, u: PETSc.Vec, g: PETSc.Vec) -> None:
        self.laplacian.multAdd(u, self.source(u), g)

    def jacobian(self, snes: PETSc.SNES, u: PETSc.Vec, H: PETSc.Mat, P: PETSc.Mat) -> None:
        self.laplacian.copy(H, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        H.setDiagonal(self.source(u), addv=True)

    def solve(self, p: float, u: PETSc.Vec) -> int:
        """Starts from u, and returns the number of steps."""
        self.p = p
        self.snes.solve(None, u)
        if self.snes.getConvergedReason() <= 0:
            raise RuntimeError(f"SNES failed at p = {p} with reason {self.snes.getConvergedReason()}")
        return self.snes.getIterationNumber()

    def destroy(self) -> None:
        for obj in (self.snes, self.hessian, self.work, self.residual):
            obj.destroy()


def run(n: int, options: PETSc.Options) -> Result:
    r, points, checks = options.getInt("r", 10), options.getInt("points", 200), options.getInt("checks", 3)
    problem = Bratu(n)
    laplacian = problem.laplacian()
    full, (u, exact) = FullModel(laplacian), laplacian.createVecs()

    start = time.perf_counter()
    minimizer = Minimizer(problem.derivatives, laplacian)
    for p in grids.chebyshev(P_MIN, P_MAX, r):
        full.solve(p, u)
        minimizer.addSnapshot(p, u)
    minimizer.setUp()
    offline = time.perf_counter() - start
    minima = minimizer.sweep(np.linspace(P_MIN, P_MAX, points), options.getReal("rtol", 1e-6))
    online = time.perf_counter() - start - offline

    errors, full_steps, full_time = [], 0, 0.0
    for k in ((np.arange(checks) + 0.7) * points / checks).astype(int):
        start = time.perf_counter()
        exact.set(0.0)
        full_steps += full.solve(minima.parameters[k], exact)
        full_time += time.perf_counter() - start
        minimizer.expand(minima.coefficients[k], u)
        u.axpy(-1.0, exact)
        errors.append(u.norm() / exact.norm())

    rows, checked = len(minimizer.getSampledRows()[0]), int(minima.checked.sum())
    PETSc.Sys.Print(
        f"bratu: {n} x {n} grid, {r} snapshots, {rows} rows; {minima.message}, {checked} checked in full\n"
        f"  relative error    {max(errors):.2e}  (worst of {checks} solves by SNES)\n"
        f"  relative gradient {minima.residuals.max():.2e}  (worst of {points} points)\n"
        f"  offline time      {offline:.3g} s\n"
        f"  a Newton step     {online / minima.steps.sum():.2g} s ({minima.steps.mean():.1f} a point); "
        f"by SNES {full_time / full_steps:.2g} s"
    )
    for obj in (minimizer, full, u, exact, laplacian):
        obj.destroy()
    return Result(bool((minima.reasons > 0).all()), max(errors), rows, checked)


def main() -> list[Result]:
    options = PETSc.Options()
    return [run(int(n), options) for n in options.getString("sizes", "40,160").split(",")]


if __name__ == "__main__":
    main()
