"""A frequency sweep of the transfer function H(s) = C (s E - A)^-1 b (section 6.2 of the paper).

    mpiexec -n 4 python examples/transfer.py                     convection-diffusion, r = 15, i[1, 1e6]
    mpiexec -n 4 python examples/transfer.py -f rail_79841.mat   a file's A, E, B, C; r = 30, i[1e-4, 1e2]

The file may also be the first argument, without -f. Options: -n 50 (grid points an axis), -r (snapshots),
-wmin and -wmax (the band), -input 0 (the column of B), -points 5000 (in the sweep),
-checks 7 (direct solves to compare with), -plot FILE (a picture of H, its error and the residual).
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from snappetsc import SNAP, Sweep, grids
from snappetsc.interop import to_mat, to_vec
from snappetsc.io import read_matrices
from snappetsc.runtime import PETSc


@dataclass(frozen=True)
class Model:
    name: str
    E: sp.csr_matrix
    A: sp.csr_matrix
    b: np.ndarray
    C: sp.csr_matrix
    band: tuple[complex, complex]
    r: int


@dataclass(frozen=True)
class Result:
    error: float
    residual: float


def convection_diffusion(n: int) -> dict[str, Any]:
    """LYAPACK's fdm_2d: central differences for u_xx + u_yy - 10 x u_x - 100 y u_y on the unit square.

    The input heats the strip 0.1 < x <= 0.3, and the output sums over the strip 0.7 < x <= 0.9.
    """
    h, x = 1 / (n + 1), np.arange(1, n + 1) / (n + 1)
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) / h**2
    drift = sp.diags(x) @ sp.diags([-1.0, 1.0], [-1, 1], shape=(n, n)) / (2 * h)
    return {
        "A": sp.kronsum(second - 10 * drift, second - 100 * drift),
        "B": np.tile(1.0 * ((0.1 < x) & (x <= 0.3)), n),
        "C": np.tile(1.0 * ((0.7 < x) & (x <= 0.9)), n),
    }


def first_argument() -> str:
    return sys.argv[1] if sys.argv[1:] and not sys.argv[1].startswith("-") else ""


def chosen_model(options: PETSc.Options, path: str = "") -> Model:
    """The model that the options ask for, on every rank."""
    path = options.getString("f", "") or path
    if path:
        found = {name.upper(): value for name, value in read_matrices(path).items()}
        if missing := sorted({"A", "B", "C"} - found.keys()):
            raise ValueError(f"{path} has no {' or '.join(missing)}: it holds {', '.join(found)}")
        name, low, high, r = Path(path).name, 1e-4, 1e2, 30
    else:
        found = convection_diffusion(options.getInt("n", 50))
        name, low, high, r = "convection-diffusion", 1.0, 1e6, 15
    A, column = sp.csr_matrix(found["A"]), options.getInt("input", 0)
    B = sp.csc_matrix(found["B"].reshape(-1, 1) if found["B"].ndim == 1 else found["B"])
    if not 0 <= column < B.shape[1]:
        raise ValueError(f"-input must be in 0..{B.shape[1] - 1}, not {column}")
    E = sp.csr_matrix(found.get("E", sp.eye(A.shape[0])))
    band = (1j * options.getReal("wmin", low), 1j * options.getReal("wmax", high))
    b = B[:, [column]].toarray().ravel()
    return Model(name, E, A, b, sp.csr_matrix(found["C"]), band, options.getInt("r", r))


def describe(snap: SNAP, model: Model) -> list[Any]:
    """Give the model to the SNAP. Returns E, A, b and C as PETSc objects, for the caller to destroy."""
    E, A, b, C = to_mat(model.E), to_mat(model.A), to_vec(model.b), to_mat(model.C)
    snap.setSplitOperator([E, A], lambda s: (s, -1.0), vectorized=True)
    snap.setRHS(b)
    snap.setOutputs(C)
    snap.setSnapshotParameters(grids.log(*model.band, model.r))
    return [E, A, b, C]


def direct_outputs(model: Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points halfway between snapshots, and H there by SciPy's sparse LU. The ranks share the points."""
    comm = PETSc.COMM_WORLD.tompi4py()
    middles = grids.log(*model.band, 2 * max(model.r, 2) - 1)[1::2] if model.r > 1 else np.array(model.band)
    points = middles[np.unique(np.linspace(0, len(middles) - 1, max(count, 1)).round().astype(int))]
    outputs = np.zeros((len(points), model.C.shape[0]), complex)
    for k in range(comm.rank, len(points), comm.size):
        outputs[k] = model.C @ splu((points[k] * model.E - model.A).tocsc()).solve(model.b.astype(complex))
    return points, comm.allreduce(outputs)


def plot(
    path: str, title: str, sweep: Sweep, points: np.ndarray, exact: np.ndarray, errors: np.ndarray
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.loglog(sweep.parameters.imag, np.linalg.norm(sweep.outputs, axis=1), label="SubApSnap")
    above.loglog(points.imag, np.linalg.norm(exact, axis=1), "ko", fillstyle="none", label="direct solve")
    above.loglog(points.imag, errors, "rx", label="error")
    above.set(title=title, ylabel=r"$\|H(i\omega)\|$")
    above.set_ylim(1e-17 * np.abs(exact).max(), 100 * np.abs(exact).max())
    above.legend()
    below.loglog(sweep.parameters.imag, sweep.residuals)
    below.set(xlabel=r"$\omega$", ylabel="relative residual")
    figure.savefig(path, dpi=110)


def main(path: str = "") -> Result:
    options = PETSc.Options()
    model, count = chosen_model(options, path), options.getInt("points", 5000)

    snap = SNAP().create()
    objects = describe(snap, model)
    snap.setFromOptions()

    start = time.perf_counter()
    snap.setUp()
    offline = time.perf_counter() - start
    sweep = snap.sweep(grids.log(*model.band, count))
    online = time.perf_counter() - start - offline

    points, exact = direct_outputs(model, options.getInt("checks", 7))
    errors = np.linalg.norm(snap.sweep(points).outputs - exact, axis=1)
    peak = np.linalg.norm(exact, axis=1).max()

    result = Result(float(errors.max() / peak), float(sweep.residuals.max()))
    full = snap.getSolveTime() / snap.getSolveCount()
    direct = full * count
    rows = len(snap.getSampledRows()[0]) or len(model.b)
    PETSc.Sys.Print(
        f"{model.name}: n = {len(model.b)}, {model.r} snapshots, {snap.getBasisSize()} basis vectors, "
        f"{rows} rows by {snap.getType()}\n"
        f"relative residual {result.residual:.2e}  (worst of {count} points; "
        f"median {np.median(sweep.residuals):.2e}; {np.count_nonzero(sweep.reasons < 0)} failed)\n"
        f"output error      {result.error:.2e}  (worst of {len(points)} direct solves, over their peak)\n"
        f"offline time      {offline:.3g} s\n"
        f"online time       {online:.3g} s  ({online / count:.2g} s a point; {full:.2g} s a full solve)\n"
        f"speed-up          {direct / online:.0f} online, {direct / (offline + online):.0f} all told"
    )
    if (picture := options.getString("plot", "")) and PETSc.COMM_WORLD.rank == 0:
        plot(picture, model.name, sweep, points, exact, errors)

    for obj in (snap, *objects):
        obj.destroy()
    return result


if __name__ == "__main__":
    main(first_argument())
