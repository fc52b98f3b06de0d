"""The residual and the two bounds of Corollary 5.3, with a b(p) that has no split form (section 5.2).

    A(p) = tridiag(-1, 2, -1) - p I,   b(p) = exp(g p sin(p / 10)),   g Gaussian,   p in [-10, -9]

    mpiexec -n 4 python examples/tridiagonal.py

The sampler is lu unless -snap_type names another. Options: -n 1000, -r 7 (snapshots),
-points 300 (in the sweep), -plot FILE (a picture of the residuals and the bounds).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from snappetsc import SNAP, bounds
from snappetsc.interop import to_mat
from snappetsc.runtime import PETSc

LOW, HIGH = -10.0, -9.0
LIPSCHITZ = 1.0  # ||A(p) - A(q)|| = |p - q|
ROUNDING = 1e-14  # the bounds are those of exact arithmetic, and are 0 at the snapshots


@dataclass(frozen=True)
class Result:
    parameters: np.ndarray
    residuals: np.ndarray
    best_residuals: np.ndarray
    #: Each bound on the residuals; infinity where it does not apply.
    bounds: dict[str, np.ndarray]


def plot(path: str, sampler: str, result: Result) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axis = figure.subplots()
    for name, values in result.bounds.items():
        axis.semilogy(result.parameters, values, linewidth=1, label=f"{name} bound")
    axis.semilogy(result.parameters, result.residuals, linewidth=1, label=f"SubApSnap ({sampler})")
    axis.semilogy(result.parameters, result.best_residuals, "k--", linewidth=1, label="ApSnap")
    axis.set(xlabel="p", ylabel="relative residual")
    axis.legend(loc="lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> Result:
    options = PETSc.Options()
    n, r = options.getInt("n", 1000), options.getInt("r", 7)
    ps = np.linspace(LOW, HIGH, options.getInt("points", 300))
    A0, identity = to_mat(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))), to_mat(sp.eye(n))
    g = np.random.default_rng(0).standard_normal(n)

    snap = SNAP().create()
    snap.setSplitOperator([A0, identity], lambda p: (1.0, -p), vectorized=True)
    snap.setRHSFunction(lambda snap, p, idx: np.exp(g[idx] * p * np.sin(p / 10)))
    snap.setSnapshotParameters(np.linspace(LOW, HIGH, r))
    snap.setType("lu")
    snap.setResidualType("exact")  # at the price of all of b(p) at each point
    snap.setFromOptions()

    residuals = snap.sweep(ps).residuals
    best = bounds.pointwise(snap, ps).best_residuals
    rows = len(snap.getSampledRows()[0]) or n
    PETSc.Sys.Print(
        f"tridiagonal: n = {n}, r = {snap.getBasisSize()}, {rows} rows by {snap.getType()}\n"
        f"relative residual {residuals.max():.2e}  (worst of {len(ps)} points; ApSnap {best.max():.2e})"
    )
    limits = {}
    for name, function in (("nearest", bounds.nearest), ("uniform", bounds.uniform)):
        bound = function(snap, ps, LIPSCHITZ)
        limits[name] = bound.factors * np.maximum(best, np.finfo(float).tiny)
        line = f"{name} bound applies at {np.count_nonzero(bound.applies)} points"
        if bound.applies.any():
            line += f", with a factor of at most {bound.factors[bound.applies].max():.3g}"
            line += f"; exceeded at {np.count_nonzero(residuals > limits[name] + ROUNDING)}"
        for reason in np.unique(bound.hypotheses[~bound.applies]):
            line += f"; {bounds.Hypothesis(reason).name} at {np.count_nonzero(bound.hypotheses == reason)}"
        PETSc.Sys.Print(line)

    result = Result(ps, residuals, best, limits)
    if (picture := options.getString("plot", "")) and PETSc.COMM_WORLD.rank == 0:
        plot(picture, snap.getType(), result)

    for obj in (snap, A0, identity):
        obj.destroy()
    return result


if __name__ == "__main__":
    main()
