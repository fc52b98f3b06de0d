"""All samplers on one set of snapshots, and the residual estimate (sections 5.3 and 6.2 of the paper).

    mpiexec -n 4 python examples/samplers.py
    mpiexec -n 4 python examples/samplers.py -f rail_79841.mat

The models and options are those of transfer.py. Also: -samplers lev,lu,... (which to compare).
-snap_type names the sampler whose estimate is checked. A point fails if its sampled rows miss b, or if its
residual is above -snap_rtol 0.1.
"""

from dataclasses import dataclass

import numpy as np
from transfer import chosen_model, describe, direct_outputs, first_argument

from snappetsc import SNAP, Reason, Sweep, grids
from snappetsc.runtime import PETSc

SAMPLERS = "apsnap,lev,bss,qr,lu,osinsky,arp,dpp,random"


@dataclass(frozen=True)
class Result:
    #: By sampler, with exact residuals.
    sweeps: dict[str, Sweep]
    #: The share of points whose estimate is within a factor of 3 of the true residual.
    within_three: float


def true_residuals(snap: SNAP, E: PETSc.Mat, A: PETSc.Mat, b: PETSc.Vec, sweep: Sweep) -> np.ndarray:
    """||(s E - A) X c - b|| / ||b||, from each rank's R factor of its rows of [E X, A X, b]."""
    basis, product, columns = snap.getBV(), b.duplicate(), []
    for mat in (E, A):
        for j in range(snap.getBasisSize()):
            x = basis.getColumn(j)
            mat.mult(x, product)
            basis.restoreColumn(j, x)
            columns.append(product.array_r.copy())
    factor = np.linalg.qr(np.column_stack([*columns, b.array_r]), mode="r")
    s, c = sweep.parameters[:, np.newaxis], sweep.coefficients
    squares = np.linalg.norm(np.hstack([s * c, -c, -np.ones_like(s)]) @ factor.T, axis=1) ** 2
    basis.destroy()
    product.destroy()
    return np.sqrt(b.comm.tompi4py().allreduce(squares)) / b.norm()


def verdict(sweep: Sweep) -> str:
    failed = sweep.reasons[sweep.reasons < 0]
    names = ", ".join(Reason(reason).name for reason in np.unique(failed))
    return f"FAILED at {len(failed)} points: {names}" if len(failed) else ""


def plot(path: str, sweeps: dict[str, Sweep], name: str, estimated: Sweep, true: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    omega = estimated.parameters.imag
    for label, sweep in sweeps.items():
        style = {"color": "k", "linestyle": "--", "zorder": 3} if label == "apsnap" else {}
        left.loglog(
            omega, sweep.residuals, linewidth=1, label=label + " (failed)" * bool(verdict(sweep)), **style
        )
    left.set(title="samplers", xlabel=r"$\omega$", ylabel="relative residual")
    left.legend(ncols=3, loc="lower center")
    right.loglog(omega, true, "k", linewidth=1, label="true")
    if estimated.intervals is not None:
        right.loglog(omega, estimated.residuals, "C1--", label="estimate")
        right.fill_between(omega, *estimated.intervals.T, color="C1", alpha=0.25, label="interval")
    right.set(title=f"the estimate with {name}", xlabel=r"$\omega$")
    right.legend(loc="lower center")
    figure.savefig(path, dpi=110)


def main(path: str = "") -> Result:
    options = PETSc.Options()
    model = chosen_model(options, path)
    frequencies = grids.log(*model.band, options.getInt("points", 5000))
    points, exact = direct_outputs(model, options.getInt("checks", 7))
    peak = np.linalg.norm(exact, axis=1).max()

    snap = SNAP().create()
    E, A, b, C = describe(snap, model)
    snap.setTolerances(rtol=0.1)
    snap.setFromOptions()
    chosen = snap.getType()

    PETSc.Sys.Print(
        f"{model.name}: n = {len(model.b)}, {model.r} snapshots, {np.count_nonzero(model.b)} nonzeros in b\n"
        "sampler    rows  worst residual  median residual  output error"
    )
    sweeps = {}
    snap.setResidualType("exact")
    for name in options.getString("samplers", SAMPLERS).split(","):
        snap.setType(name)  # the snapshots stay
        sweep = sweeps[name] = snap.sweep(frequencies, coefficients=False)
        error = np.linalg.norm(snap.sweep(points).outputs - exact, axis=1).max() / peak
        rows = len(snap.getSampledRows()[0]) or len(model.b)
        worst, median = sweep.residuals.max(), np.median(sweep.residuals)
        line = f"{name:8s} {rows:6d} {worst:15.2e} {median:16.2e} {error:13.2e}"
        PETSc.Sys.Print(f"{line}  {verdict(sweep)}".rstrip())

    snap.setType(chosen)
    snap.setResidualType("estimate")
    estimated = snap.sweep(frequencies)
    true = true_residuals(snap, E, A, b, estimated)
    result = Result(
        sweeps, float(np.mean((true <= 3 * estimated.residuals) & (estimated.residuals <= 3 * true)))
    )
    if estimated.intervals is None:
        PETSc.Sys.Print(f"{chosen} has no residual estimate")
    else:
        low, high = estimated.intervals.T
        PETSc.Sys.Print(
            f"estimate with {chosen}: within a factor of 3 at {result.within_three:.1%} of points; "
            f"its interval holds at {np.mean((low <= true) & (true <= high)):.1%}"
        )
    PETSc.Sys.Print(f"full solves: {snap.getSolveCount()}")
    if (picture := options.getString("plot", "")) and PETSc.COMM_WORLD.rank == 0:
        plot(picture, sweeps, chosen, estimated, true)

    for obj in (snap, E, A, b, C):
        obj.destroy()
    return result


if __name__ == "__main__":
    main(first_argument())
