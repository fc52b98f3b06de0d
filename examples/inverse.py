"""Recover the conductivities of the four quarters of a plate from noisy temperatures at 16 sensors.

    -div(sigma grad u) = 1 in [-1, 1]^2,   u = 0 on the boundary,   sigma = p_k in quarter k

    mpiexec -n 4 python examples/inverse.py

SciPy's least_squares finds the optimum twice: on the reduced model, and on the full one.

Options: -n 100 (grid points an axis), -noise 0.01 (relative), -conductivities 0.3,2,7,0.9 (the true ones).
"""

import time
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from heat import diffusion

from snappetsc import SNAP, Reason
from snappetsc.applications.inverse import fit_parameters
from snappetsc.runtime import PETSc

BOUNDS, INITIAL, ACCURACY = (0.1, 10.0), np.ones(4), 1e-5


@dataclass(frozen=True)
class Result:
    reason: Reason
    #: The largest relative difference from the full model's optimum.
    error: float
    solves: int
    #: Those that the full model needs to come within ACCURACY, with SciPy's differences for the Jacobian.
    full_solves: int


def sensors(da: PETSc.DMDA) -> PETSc.Mat:
    """Reads the values at 4 x 4 grid points."""
    n = da.getSizes()[0]
    places = np.arange(1, 5) * n // 5
    ordering = da.getAO()
    columns = ordering.app2petsc((n * places[:, np.newaxis] + places).ravel().astype(PETSc.IntType))
    local = np.prod([stop - start for start, stop in da.getRanges()])
    C = PETSc.Mat().createAIJ(((None, len(columns)), (local, n * n)), nnz=(1, 1), comm=da.comm)
    for row in range(*C.getOwnershipRange()):
        C[row, columns[row]] = 1.0
    C.assemble()
    ordering.destroy()
    return C


class FullModel:
    """One factorisation for each p. Keeps the list of all p."""

    def __init__(self, mats: list[PETSc.Mat], b: PETSc.Vec, C: PETSc.Mat) -> None:
        self.mats, self.b, self.C = mats, b, C
        self.ksp = PETSc.KSP().create(b.comm)
        make_direct(self.ksp)
        self.ksp.setFromOptions()
        self.A, (self.x, self.y) = mats[0].duplicate(), C.createVecs()
        self.history: list[np.ndarray] = []

    def outputs(self, p: np.ndarray) -> np.ndarray:
        self.history.append(p.copy())
        self.A.zeroEntries()
        for conductivity, mat in zip(p, self.mats):
            self.A.axpy(conductivity, mat, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.ksp.setOperators(self.A)
        self.ksp.solve(self.b, self.x)
        self.C.mult(self.x, self.y)
        return np.concatenate(self.y.comm.tompi4py().allgather(self.y.array_r.real))

    def destroy(self) -> None:
        for obj in (self.ksp, self.A, self.x, self.y):
            obj.destroy()


def make_direct(ksp: PETSc.KSP) -> None:
    """LU by the package that a SNAP would choose, so that times compare."""
    ksp.setType("preonly")
    pc, serial = ksp.getPC(), ksp.comm.size == 1
    if PETSc.Sys.hasExternalPackage("suitesparse" if serial else "mumps"):
        pc.setType("lu")
        pc.setFactorSolverType("umfpack" if serial else "mumps")
    else:
        pc.setType("lu" if serial else "redundant")
    pc.destroy()


def main() -> Result:
    options = PETSc.Options()
    n, noise = options.getInt("n", 100), options.getReal("noise", 0.01)
    truth = np.array(options.getString("conductivities", "0.3,2,7,0.9").split(","), float)
    if truth.shape != (4,):
        raise SystemExit(f"-conductivities takes four numbers, not {len(truth)}")

    da = PETSc.DMDA().create([n, n], stencil_width=1, stencil_type="star")
    edge = 0.1 / n  # no face lies on it, so rounding cannot give a face to two quarters
    mats = [diffusion(da, lambda x, y, k=k: 1.0 * ((x > edge) + 2 * (y > edge) == k)) for k in range(4)]
    b, C = da.createGlobalVec(), sensors(da)
    b.set(1.0)
    full = FullModel(mats, b, C)
    data = full.outputs(truth) * (1 + noise * np.random.default_rng(0).standard_normal(C.getSize()[0]))

    start = time.perf_counter()
    snap = SNAP().create(da.comm)
    snap.setSplitOperator(mats, lambda p: p)
    snap.setRHS(b)
    snap.setOutputs(C)
    snap.setType("apsnap")  # the basis changes at every step, so a choice of rows would not pay
    snap.setFromOptions()
    fit = fit_parameters(snap, data, INITIAL, BOUNDS, rtol=ACCURACY, dtheta=lambda p: np.eye(4))
    seconds = time.perf_counter() - start

    full.history.clear()
    start = time.perf_counter()
    optimum = scipy.optimize.least_squares(
        lambda p: full.outputs(p) - data, INITIAL, bounds=BOUNDS, xtol=1e-9, ftol=None, gtol=None
    ).x
    each = (time.perf_counter() - start) / len(full.history)
    needed = 1 + int(np.argmax(np.abs(np.array(full.history) / optimum - 1).max(axis=1) <= ACCURACY))

    result = Result(fit.reason, float(np.abs(fit.parameter / optimum - 1).max()), fit.solves, needed)
    PETSc.Sys.Print(
        f"inverse: {n} x {n} grid, {noise:.0%} noise; {fit.reason.name}: {fit.message}\n"
        f"true conductivities {truth}\n"
        f"reduced model       {fit.parameter}, {fit.solves} full solves, {seconds:.3g} s\n"
        f"full model          {optimum}, {needed} full solves, {needed * each:.3g} s\n"
        f"relative difference {result.error:.1e}"
    )
    for obj in (full, snap, C, b, *mats, da):
        obj.destroy()
    return result


if __name__ == "__main__":
    main()
