"""Tuning kernel ridge regression on a grid of p = (lambda, sigma) (section 6.3 of the paper).

    (K + lambda I) x = y,   K_ij = exp(-|t_i - t_j|^2 / (2 sigma^2))

K is dense and has no split form. A point of the grid forms only the s sampled rows of it, which takes
8 s n bytes; every rank holds the data and the n x r basis.

    mpiexec -n 2 python examples/kernel_ridge.py -n 10000 -snap_type lev
    mpiexec -n 2 python examples/kernel_ridge.py -data abalone.csv -verify

Options: -n 2000 (training points of the paper's noisy sine), -grid 30 (values an axis), -r 64 (snapshots;
a square), -lambda_min 1e-5, -lambda_max 100, -sigma_min 0.1, -sigma_max 10, -verify (solve the whole grid
in full as well), -plot FILE (a picture of the fit, the test errors and the times).
With -data FILE the last column of a table, or the one named by -target, is fitted to the others, which are
standardised. The first -n rows (three quarters) train, and the rest test: shuffle a sorted file first.
"""

import math
import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from snappetsc import SNAP, FileFormatError
from snappetsc.interop import to_vec
from snappetsc.io.text import read_table
from snappetsc.runtime import PETSc

MOST_LABELS = 100


@dataclass(frozen=True)
class Data:
    #: (n, d) points and their n targets, and the same for the test set.
    points: np.ndarray
    targets: np.ndarray
    test_points: np.ndarray
    test_targets: np.ndarray
    #: What is being fitted, in words.
    name: str = "a noisy sine"


@dataclass(frozen=True)
class Result:
    #: The chosen (lambda, sigma), and the test RMSE of a full solve there.
    chosen: np.ndarray
    rmse: float
    #: (sigmas, lambdas): the test RMSE of the reduced solutions and, with -verify, of the full ones.
    reduced: np.ndarray
    exact: np.ndarray | None


def noisy_sine(n: int) -> Data:
    generator = np.random.default_rng(0)
    t = generator.permutation(np.linspace(0, 10, n + max(1, n // 10)))
    y = np.sin(t) + 0.3 * generator.standard_normal(len(t))
    return Data(t[:n, np.newaxis], y[:n], t[n:, np.newaxis], y[n:])


def read_data(path: str, target: str = "", n: int = 0) -> Data:
    """A table with centred targets, standardised numbers, and one feature of 0 or 1 for each label."""
    table = read_table(path)
    if target and table.names.count(target) != 1:
        raise ValueError(f"-target must name one of the columns {', '.join(table.names)}, not {target!r}")
    columns = list(zip(table.names, table.columns))
    name, y = columns.pop(table.names.index(target) if target else -1)
    n = n or round(0.75 * len(y))
    if y.dtype.kind != "f" or not columns:
        raise ValueError(f"{path}: the target, column {name}, must hold numbers and have others beside it")
    if not 2 <= n < len(y):
        raise ValueError(
            f"{path} has {len(y)} rows: too few to train on {max(n, 2)} (-n) and test on the rest"
        )
    features = []
    for feature, column in columns:
        if column.dtype.kind == "f":
            features.append((column - column[:n].mean()) / (column[:n].std() if np.ptp(column[:n]) else 1.0))
        elif len(labels := np.unique(column)) <= MOST_LABELS:
            features += [1.0 * (column == label) for label in labels]
        else:
            raise ValueError(f"{path}: column {feature} has more than {MOST_LABELS} labels; remove it")
    points, y = np.column_stack(features), y - y[:n].mean()
    return Data(points[:n], y[:n], points[n:], y[n:], f"column {name}, from {len(columns)} others")


def kernel(left: np.ndarray, right: np.ndarray, sigma: float) -> np.ndarray:
    """A floor of 2e-22 on the entries keeps out subnormal numbers, which are slow."""
    values = cdist(left, right, "sqeuclidean")
    values *= -0.5 / sigma**2
    return np.exp(np.maximum(values, -50.0, out=values), out=values)


class KernelRows:
    """The row function. It keeps its last rows, since from one lambda to the next only the diagonal moves."""

    def __init__(self, data: Data) -> None:
        self.data, self.sigma, self.idx, self.rows = data, 0.0, np.empty(0), np.empty(0)

    def __call__(self, snap: SNAP | None, p: np.ndarray, idx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ridge, sigma = p
        if sigma != self.sigma or not np.array_equal(idx, self.idx):
            self.sigma, self.idx, self.rows = (
                sigma,
                idx,
                kernel(self.data.points[idx], self.data.points, sigma),
            )
        self.rows[np.arange(len(idx)), idx] = 1 + ridge
        return self.rows, self.data.targets[idx]


def full_solve(data: Data, p: np.ndarray) -> np.ndarray:
    """What one point costs without SubApSnap: assembly, and a dense Cholesky factorisation."""
    n, rows = len(data.targets), KernelRows(data)
    matrix = np.empty((n, n))
    for idx in np.array_split(np.arange(n), 1 + n // 64):
        matrix[idx] = rows(None, p, idx)[0]
    factors = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factors, data.targets, check_finite=False)


def spectrum(points: np.ndarray, sigma: float, max_rank: int) -> tuple[np.ndarray, np.ndarray]:
    """K = U diag(w) U^T to rounding: by pivoted Cholesky if that ends within max_rank steps, else densely."""
    factor, remainder = np.empty((max_rank, len(points))), np.ones(len(points))
    for k in range(max_rank):
        pivot = np.argmax(remainder)
        if remainder[pivot] < 1e-14:
            vectors, values, _ = scipy.linalg.svd(factor[:k].T, full_matrices=False)
            return values**2, vectors
        row = kernel(points[[pivot]], points, sigma)[0] - factor[:k, pivot] @ factor[:k]
        factor[k] = row / np.sqrt(remainder[pivot])
        remainder -= factor[k] ** 2
    return scipy.linalg.eigh(kernel(points, points, sigma), overwrite_a=True, driver="evd")


def exact_solutions(data: Data, lambdas: np.ndarray, sigmas: np.ndarray, max_rank: int) -> list[np.ndarray]:
    """For each sigma, the solutions at all lambdas as columns. The ranks share the sigmas."""
    comm, parts = PETSc.COMM_WORLD.tompi4py(), []
    for sigma in np.array_split(sigmas, comm.size)[comm.rank]:
        values, vectors = spectrum(data.points, sigma, max_rank)
        inside = data.targets @ vectors
        outside = data.targets - vectors @ inside
        outside -= vectors @ (outside @ vectors)  # again: what is left of U is magnified by 1 / lambda
        parts.append(vectors @ (inside / np.add.outer(lambdas, values)).T + np.outer(outside, 1 / lambdas))
    return [part for share in comm.allgather(parts) for part in share]


def build(data: Data, lambdas: np.ndarray, sigmas: np.ndarray) -> SNAP:
    """The problem, with snapshots on a grid: one decomposition a sigma is far cheaper than KSP solves."""
    snap = SNAP().create()
    snap.setRowFunction(KernelRows(data), len(data.targets))
    for sigma, solutions in zip(sigmas, exact_solutions(data, lambdas, sigmas, len(data.targets) // 5)):
        for ridge, solution in zip(lambdas, solutions.T):
            x = to_vec(solution)
            snap.addSnapshot((ridge, sigma), x)
            x.destroy()
    snap.setFromOptions()
    return snap


def rmse(data: Data, sigma: float, solutions: np.ndarray) -> np.ndarray:
    """The error on the test set of a solution, or of each column."""
    predictions = kernel(data.test_points, data.points, sigma) @ solutions
    return np.sqrt(np.mean((predictions.T - data.test_targets) ** 2, axis=-1))


def whole_basis(snap: SNAP) -> np.ndarray:
    """X on all ranks."""
    bv = snap.getBV()
    mat = bv.getMat()
    local = mat.getDenseArray().real.copy() if mat.getLocalSize()[0] else np.empty((0, mat.getSize()[1]))
    bv.restoreMat(mat)
    bv.destroy()
    return np.vstack(snap.getComm().tompi4py().allgather(local))


def plot(
    path: str, data: Data, x: np.ndarray, ps: np.ndarray, result: Result, times: dict[str, float]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    fit, errors, bars = figure.subplots(1, 3)
    predictions = kernel(data.test_points, data.points, result.chosen[1]) @ x
    if data.points.shape[1] == 1:
        t, order = data.test_points[:, 0], np.argsort(data.test_points[:, 0])
        fit.plot(t, data.test_targets, ".", color="0.7", markersize=3, label="test data")
        fit.plot(t[order], predictions[order], label="tuned fit")
        fit.legend()
    else:
        fit.plot(data.test_targets, predictions, ".", markersize=3)
        fit.set(xlabel="test target, centred", ylabel="tuned fit")
    ratios = result.reduced / result.reduced.min()
    figure.colorbar(errors.pcolormesh(np.log10(ps[..., 0]), ps[..., 1], ratios, vmax=1.2), extend="max")
    errors.plot(np.log10(result.chosen[0]), result.chosen[1], "r*", markersize=12)
    errors.set(xlabel="log10 lambda", ylabel="sigma", title="test RMSE over the lowest")
    bars.bar(list(times), list(times.values()), log=True)
    bars.set_title("seconds for the whole grid")
    figure.savefig(path, dpi=110)


def main() -> Result:
    options, comm = PETSc.Options(), PETSc.COMM_WORLD.tompi4py()
    count, side = options.getInt("grid", 30), math.isqrt(options.getInt("r", 64))
    ridges = options.getReal("lambda_min", 1e-5), options.getReal("lambda_max", 100.0)
    widths = options.getReal("sigma_min", 0.1), options.getReal("sigma_max", 10.0)
    path, picture = options.getString("data", ""), options.getString("plot", "")
    try:
        if not min(count, side, *ridges, *widths) > 0:
            raise ValueError("-grid, -r and the limits of lambda and sigma must be positive")
        if options.hasName("data"):
            data = read_data(path, options.getString("target", ""), options.getInt("n", 0))
        else:
            data = noisy_sine(options.getInt("n", 2000))
    except (OSError, ValueError, FileFormatError) as error:
        raise SystemExit(f"kernel_ridge: {error}" if comm.rank == 0 else 1) from None
    n, lambdas, sigmas = len(data.targets), np.geomspace(*ridges, count), np.linspace(*widths, count)
    ps = np.stack(np.meshgrid(lambdas, sigmas), axis=-1)

    start = time.perf_counter()
    with build(data, np.geomspace(*ridges, side), np.geomspace(*widths, side)) as snap:
        snap.setUp()
        offline = time.perf_counter() - start
        sweep = snap.sweep(ps.reshape(-1, 2))
        online = time.perf_counter() - start - offline
        basis, sampler, rows = whole_basis(snap), snap.getType(), len(snap.getSampledRows()[0]) or n
    coefficients = sweep.coefficients.real.reshape(count, count, -1)
    reduced = np.array([rmse(data, sigma, basis @ c.T) for sigma, c in zip(sigmas, coefficients)])
    best = np.unravel_index(np.nanargmin(reduced), reduced.shape)

    start = time.perf_counter()
    x = full_solve(data, ps[best]) if comm.rank == 0 else None
    full = time.perf_counter() - start
    x, exact = comm.bcast(x), None
    if options.getBool("verify", False):  # densely, where that takes no more than minutes
        solutions = exact_solutions(data, lambdas, sigmas, 0 if n <= 4000 else n // 5)
        exact = np.array([rmse(data, *pair) for pair in zip(sigmas, solutions)])
    result = Result(ps[best], float(rmse(data, ps[best][1], x)), reduced, exact)

    point = online / count**2
    lines = [
        f"kernel ridge: n = {n}, {count} x {count} grid, r = {basis.shape[1]}, {rows} rows by {sampler}",
        f"fitted            {data.name}",
        f"chosen            lambda = {result.chosen[0]:.3g}, sigma = {result.chosen[1]:.3g}",
        f"test RMSE         {result.rmse:.6g} by a full solve there, {reduced[best]:.6g} reduced",
    ]
    if exact is not None:
        lines.append(
            f"best on the grid  {exact.min():.6g}  (ours is {result.rmse / exact.min() - 1:.4%} above)"
        )
    if sweep.residual_type != "none":
        mean = np.exp(np.log(sweep.residuals.clip(1e-300)).mean())
        lines.append(
            f"relative residual {sweep.residuals.reshape(count, count)[best]:.1e} there  "
            f"({sweep.residual_type}; worst {sweep.residuals.max():.1e}, geometric mean {mean:.1e})"
        )
    lines += [
        f"offline time      {offline:.3g} s",
        f"online time       {online:.3g} s  ({point:.2g} s a point; {full:.2g} s a full solve on one rank)",
        f"speed-up          {full / point:.0f} online, {full * count**2 / (offline + online):.0f} all told",
    ]
    PETSc.Sys.Print("\n".join(lines))
    if picture and comm.rank == 0:
        plot(
            picture,
            data,
            x,
            ps,
            result,
            {"full solves": full * count**2, "offline": offline, "online": online},
        )
    return result


if __name__ == "__main__":
    main()
