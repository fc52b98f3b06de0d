"""The heat equation given only by a function that returns rows of A(p) (section 6.1 of the paper).

    -div(sigma grad u) = 1 in [-1, 1]^2,   u = 0 on the boundary

-case moving   sigma rises from 1 to 5 in a disk with a soft edge, centred at (p, 0): no split form exists
-case abs      sigma = 1 + |p| in the unit disk, else 1: x(p) has a kink at p = 0

    mpiexec -n 2 python examples/heat_rows.py -case moving -n 100,316,1000

Options: -n 100 (grid points an axis; several to compare their online cost), -r (snapshots: 20 for moving,
8 for abs), -points 1000 (in the sweep), -checks 20 (points at which to compare with apsnap),
-plot FILE (a picture of the last grid's solution and residuals).
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from snappetsc import SNAP, grids
from snappetsc.runtime import PETSc

# South, west, east and north: the order of their columns.
DI, DJ = np.array([[0], [-1], [1], [0]]), np.array([[-1], [0], [0], [1]])


@dataclass(frozen=True)
class Case:
    sigma: Callable[[float, np.ndarray, np.ndarray], np.ndarray]
    low: float
    high: float
    snapshots: int


CASES = {
    "moving": Case(lambda p, x, y: 3 + 2 * np.tanh((0.09 - (x - p) ** 2 - y**2) / 0.09), -0.4, 0.4, 20),
    "abs": Case(lambda p, x, y: 1 + abs(p) * (x**2 + y**2 <= 1), -2.0, 5.0, 8),
}


@dataclass(frozen=True)
class Result:
    #: The checks, and the true relative residuals there with the sampled rows and with all rows.
    parameters: np.ndarray
    residuals: np.ndarray
    apsnap: np.ndarray
    #: The number of sampled rows, and how many the callback was asked for at each point of the sweep.
    sampled: int
    evaluated: float
    seconds_a_point: float


class HeatRows:
    """Five-point differences on an n x n grid, with sigma taken halfway between neighbours."""

    def __init__(self, case: Case, n: int) -> None:
        self.case, self.n = case, n
        #: The rows that this rank has been asked for.
        self.count = 0

    def __call__(self, snap: SNAP | None, p: float, idx: np.ndarray) -> tuple[sp.csr_matrix, np.ndarray]:
        self.count += len(idx)
        n, h = self.n, 2 / (self.n + 1)
        j, i = np.divmod(idx, n)
        conductance = self.case.sigma(p, h * (i + 1 + DI / 2) - 1, h * (j + 1 + DJ / 2) - 1) / h**2
        values = np.vstack([-conductance[:2], conductance.sum(axis=0), -conductance[2:]]).T
        columns = idx[:, np.newaxis] + (-n, -1, 0, 1, n)
        inside = np.array([j > 0, i > 0, idx >= 0, i < n - 1, j < n - 1]).T
        pointers = np.append(0, inside.sum(axis=1).cumsum())
        return sp.csr_matrix((values[inside], columns[inside], pointers), (len(idx), n * n)), np.ones(
            len(idx)
        )


def build(rows: HeatRows, r: int) -> SNAP:
    """The problem with r snapshot parameters, not yet set up."""
    snap = SNAP().create()
    snap.setRowFunction(rows, rows.n**2)
    snap.setSnapshotParameters(grids.chebyshev(rows.case.low, rows.case.high, r))
    if rows.n > 200:  # where multigrid overtakes the default, a direct solver
        ksp = snap.getKSP()
        pc = ksp.getPC()
        ksp.setType("cg")
        pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        pc.destroy()
        ksp.destroy()
    snap.setFromOptions()
    return snap


def plot(path: str, snap: SNAP, n: int, result: Result) -> None:
    """Collective."""
    comm = snap.getComm().tompi4py()
    p, x = result.parameters[-1], PETSc.Vec().createMPI(n * n)
    snap.solve(p, x)
    parts, (sampled, _) = comm.gather(x.array_r.real.copy()), snap.getSampledRows()
    x.destroy()
    if comm.rank > 0:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(np.concatenate(parts).reshape(n, n), origin="lower", extent=(-1, 1, -1, 1)))
    j, i = (np.array(np.divmod(sampled, n)) + 1) * 2 / (n + 1) - 1
    left.plot(i, j, "r.", markersize=3)
    left.set_title(f"solution at p = {p:.2f}, and the sampled rows")
    right.semilogy(result.parameters, result.residuals, "o-", label=snap.getType())
    right.semilogy(result.parameters, result.apsnap, ".-", label="apsnap")
    right.set(xlabel="p", title="relative residual")
    right.legend()
    figure.savefig(path, dpi=110)


def run(case: Case, n: int, r: int, points: int, checks: int, picture: str = "") -> Result:
    rows = HeatRows(case, n)
    with build(rows, r) as snap:
        start = time.perf_counter()
        snap.setUp()
        offline = time.perf_counter() - start

        rows.count, seconds = 0, []
        for _ in range(5):
            start = time.perf_counter()
            snap.sweep(np.linspace(case.low, case.high, points))
            seconds.append((time.perf_counter() - start) / points)
        evaluated = snap.getComm().tompi4py().allreduce(rows.count) / (points * len(seconds))
        sampler, sampled = snap.getType(), len(snap.getSampledRows()[0]) or n * n

        # True residuals evaluate every row. Changing a setting keeps the snapshots.
        ps = case.low + (case.high - case.low) * (np.arange(checks) + 0.5) / checks
        snap.setType("apsnap")
        best = snap.sweep(ps).residuals
        snap.setType(sampler)
        snap.setResidualType("exact")
        result = Result(ps, snap.sweep(ps).residuals, best, sampled, evaluated, min(seconds))
        excess = np.max(result.residuals / best.clip(1e-12))  # at a snapshot, both are rounding error
        PETSc.Sys.Print(
            f"heat by rows: {n} x {n} grid, r = {snap.getBasisSize()}, {sampled} rows by {sampler}\n"
            f"relative residual {result.residuals.max():.2e}  (worst of {checks}; apsnap {best.max():.2e})\n"
            f"over apsnap's     {excess:.2f}  (at the worst point)\n"
            f"rows evaluated    {evaluated:g} a point, of {n * n}\n"
            f"offline time      {offline:.3g} s\n"
            f"online time       {min(seconds):.2g} s a point  "
            f"({snap.getSolveTime() / snap.getSolveCount():.2g} s a full solve)"
        )
        if picture:
            plot(picture, snap, n, result)
    return result


def main() -> list[Result]:
    options = PETSc.Options()
    name, sizes = (
        options.getString("case", "moving"),
        [int(n) for n in options.getString("n", "100").split(",")],
    )
    if name not in CASES:
        raise SystemExit(f"-case must be one of {', '.join(CASES)}, not {name!r}")
    r = options.getInt("r", CASES[name].snapshots)
    points, checks = options.getInt("points", 1000), options.getInt("checks", 20)
    picture = options.getString("plot", "")

    results = [run(CASES[name], n, r, points, checks, picture if n == sizes[-1] else "") for n in sizes]
    for n, result in zip(sizes[1:], results[1:]):
        ratio = result.seconds_a_point / results[0].seconds_a_point
        PETSc.Sys.Print(f"online cost with {n * n} unknowns: {ratio:.2f} times that with {sizes[0] ** 2}")
    return results


if __name__ == "__main__":
    main()
