"""The stationary heat equation with a conductivity that depends on p (section 6.1 of the paper).

    -div(sigma grad u) = 1 in [-1, 1]^2,   u = 0 on the boundary,   sigma = 1 + p in the unit disk, else 1

    mpiexec -n 4 python examples/heat.py -snap_type lev

Options: -n 100 (grid points an axis), -r 5 (snapshots), -points 5000 (in the sweep),
-checks 11 (full solves to compare with), -plot FILE (a picture of the solution and the error).
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snappetsc import SNAP
from snappetsc.runtime import PETSc

P_MAX = 5.0


@dataclass(frozen=True)
class Result:
    error: float
    residual: float


def diffusion(da: PETSc.DMDA, sigma: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> PETSc.Mat:
    """Five-point differences for -div(sigma grad u), with sigma taken halfway between neighbours."""
    n = da.getSizes()[0]
    h = 2 / (n + 1)
    (i0, i1), (j0, j1) = da.getRanges()
    (gi0, gi1), (gj0, _) = da.getGhostRanges()
    i, j = (index.ravel() for index in np.meshgrid(np.arange(i0, i1), np.arange(j0, j1)))
    centre = (j - gj0) * (gi1 - gi0) + (i - gi0)  # in the rank's ghosted numbering

    columns, values = [centre], [np.zeros(len(centre))]
    for di, dj in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        conductance = sigma(-1 + h * (i + 1 + di / 2), -1 + h * (j + 1 + dj / 2)) / h**2
        interior = (0 <= i + di) & (i + di < n) & (0 <= j + dj) & (j + dj < n)
        columns.append(np.where(interior, centre + dj * (gi1 - gi0) + di, -1))  # PETSc skips -1
        values.append(-conductance)
        values[0] += conductance

    A = da.createMat()
    A.setValuesLocalRCV(
        centre[:, np.newaxis].astype(PETSc.IntType),
        np.column_stack(columns).astype(PETSc.IntType),
        np.column_stack(values).astype(PETSc.ScalarType),
    )
    A.assemble()
    return A


def assemble(n: int) -> tuple[PETSc.DMDA, PETSc.Mat, PETSc.Mat, PETSc.Vec]:
    """The grid, and A0, A1 and b of (A0 + p A1) x = b."""
    da = PETSc.DMDA().create([n, n], stencil_width=1, stencil_type="star")
    A0 = diffusion(da, lambda x, y: np.ones_like(x))
    A1 = diffusion(da, lambda x, y: 1.0 * (x**2 + y**2 <= 1))
    b = da.createGlobalVec()
    b.set(1.0)
    return da, A0, A1, b


def on_first_rank(da: PETSc.DMDA, x: PETSc.Vec) -> np.ndarray:
    """The values of x as a picture's rows; empty on the other ranks."""
    natural = da.createNaturalVec()
    da.globalToNatural(x, natural)
    scatter, whole = PETSc.Scatter.toZero(natural)
    scatter.scatter(natural, whole)
    values = whole.array_r.real.reshape(-1, da.getSizes()[0]).copy()
    for obj in (scatter, whole, natural):
        obj.destroy()
    return values


def plot(path: str, panels: list[tuple[float, np.ndarray, np.ndarray]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2 * len(panels)), layout="constrained")
    for axes, (p, solution, error) in zip(figure.subplots(len(panels), 2, squeeze=False), panels):
        for axis, values, name in zip(axes, (solution, np.abs(error)), ("solution", "error")):
            figure.colorbar(axis.imshow(values, origin="lower", extent=(-1, 1, -1, 1)))
            axis.set_title(f"{name} at p = {p:.2f}")
    figure.savefig(path, dpi=110)


def main() -> Result:
    options = PETSc.Options()
    n, r = options.getInt("n", 100), options.getInt("r", 5)
    points, checks = options.getInt("points", 5000), options.getInt("checks", 11)
    picture = options.getString("plot", "")
    da, A0, A1, b = assemble(n)

    snap = SNAP().create(da.comm)
    snap.setSplitOperator([A0, A1], lambda p: (1.0, p), vectorized=True)
    snap.setRHS(b)
    snap.setSnapshotParameters(np.linspace(0, P_MAX, r))
    snap.setFromOptions()

    start = time.perf_counter()
    snap.setUp()
    offline = time.perf_counter() - start
    sweep = snap.sweep(np.linspace(0, P_MAX, points))
    online = time.perf_counter() - start - offline

    # Compare with full solves between the snapshots, by the same KSP.
    A, ksp = A0.duplicate(), snap.getKSP()
    x, exact = b.duplicate(), b.duplicate()
    errors, seconds, panels = [], [], []
    for k, p in enumerate(P_MAX * ((np.arange(checks) + 0.5) / checks) ** 2):  # densest where the error peaks
        snap.solve(p, x)
        start = time.perf_counter()
        A0.copy(A, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        A.axpy(p, A1, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        ksp.setOperators(A)
        ksp.solve(b, exact)
        seconds.append(time.perf_counter() - start)
        x.axpy(-1.0, exact)
        errors.append(x.norm() / exact.norm())
        if picture and k in (checks // 4, checks - 1):
            panels.append((p, on_first_rank(da, exact) + on_first_rank(da, x), on_first_rank(da, x)))

    result, full = Result(max(errors), float(sweep.residuals.max())), float(np.median(seconds))
    direct = full * points
    rows = len(snap.getSampledRows()[0]) or n * n
    PETSc.Sys.Print(
        f"heat: {n} x {n} grid, r = {snap.getBasisSize()}, {rows} rows by {snap.getType()}\n"
        f"relative error    {result.error:.2e}  (worst of {checks} full solves)\n"
        f"relative residual {result.residual:.2e}  (worst of {points} points)\n"
        f"offline time      {offline:.3g} s\n"
        f"online time       {online:.3g} s  ({online / points:.2g} s a point; {full:.2g} s a full solve)\n"
        f"speed-up          {direct / online:.0f} online, {direct / (offline + online):.0f} all told"
    )
    if picture and da.comm.rank == 0:
        plot(picture, panels)

    for obj in (ksp, snap, x, exact, A, A0, A1, b, da):
        obj.destroy()
    return result


if __name__ == "__main__":
    main()
