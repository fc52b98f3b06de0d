"""The transfer function of a large system with a delay (section 6.2.2 of the paper).

    H(p) = c^T (p I - A0 - exp(tau p) A1)^-1 b,   A1 = (T - kappa I) / tau,   A0 = 3 A1

T has ones beside its diagonal and in its two diagonal corners. b and c are random, and p = i[0.1, 1000].

    mpiexec -n 2 python examples/delay.py -n 10000000

Options: -n 100000 (unknowns), -r 20 (snapshots; 14 on a real build), -points 5000 (in the sweep),
-checks 50 (points at which to compare with the exact H), -small 10000 (the size to compare the online
cost with; 0 for none), -plot FILE (a picture of H and its error).
"""

import resource
import sys
import time
from dataclasses import dataclass

import numpy as np
import scipy.fft

from snappetsc import SNAP, Sweep, grids
from snappetsc.interop import to_vec
from snappetsc.runtime import PETSc

TAU, KAPPA = 0.1, 2.1
LOW, HIGH = 0.1j, 1000j
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
# On a real build a snapshot gives two basis vectors, its real and imaginary parts, so fewer do as well.
SNAPSHOTS = 20 if IS_COMPLEX else 14


@dataclass(frozen=True)
class Result:
    sweep: Sweep
    #: The largest error in H at the checks, over the largest |H|.
    error: float
    #: The sum of the ranks' peak resident memory, in bytes.
    memory: int


def ports(n: int) -> np.ndarray:
    """b and c, of norm 1. A constant b would be an eigenvector of T, and the problem trivial."""
    vectors = np.random.default_rng(0).standard_normal((2, n))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def assemble(n: int) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Vec, PETSc.Vec]:
    """I, A1, b and c."""
    b, c = map(to_vec, ports(n))
    start, stop = b.getOwnershipRange()
    rows = np.arange(start, stop, dtype=PETSc.IntType)[:, np.newaxis]
    matrices = []
    for offsets, stencil in (([0], [1.0]), ([-1, 0, 1], [1 / TAU, -KAPPA / TAU, 1 / TAU])):
        # A neighbour beyond either end is added to the diagonal, which gives T its corners.
        columns = np.clip(rows + np.array(offsets, PETSc.IntType), 0, n - 1)
        values = np.tile(np.array(stencil, PETSc.ScalarType), (len(rows), 1))
        foreign = ((columns < start) | (columns >= stop)).sum(axis=1, dtype=PETSc.IntType)
        matrix = PETSc.Mat().createAIJ([b.getSizes()] * 2, nnz=(len(offsets), foreign))
        matrix.setValuesRCV(rows, columns, values, addv=True)
        matrix.assemble()
        matrices.append(matrix)
    return matrices[0], matrices[1], b, c


def build(n: int, r: int) -> SNAP:
    """The problem with r snapshot parameters, not yet set up."""
    identity, A1, b, c = assemble(n)
    snap = SNAP().create()
    snap.setSplitOperator([identity, A1], lambda p: (p, -3 - np.exp(TAU * p)), vectorized=True)
    snap.setRHS(b)
    snap.setOutputs(c)
    snap.setSnapshotParameters(grids.log(LOW, HIGH, r))

    # ILU(0) of a tridiagonal block is its exact LU, in a fraction of a general sparse solver's memory.
    ksp = snap.getKSP()
    pc = ksp.getPC()
    ksp.setType("bcgs" if ksp.comm.size > 1 else "richardson")
    pc.setType("bjacobi")
    snap.setFromOptions()
    for obj in (pc, ksp, identity, A1, b, c):
        obj.destroy()
    return snap


def exact_transfer(n: int, ps: np.ndarray) -> np.ndarray:
    """H in closed form: the cosine transform diagonalises T."""
    residues = np.prod(scipy.fft.dct(ports(n), norm="ortho"), axis=0)
    eigenvalues = (2 * np.cos(np.pi * np.arange(n) / n) - KAPPA) / TAU
    return np.array([np.sum(residues / (p - (3 + np.exp(TAU * p)) * eigenvalues)) for p in ps])


def online_cost(snap: SNAP, ps: np.ndarray) -> float:
    """Seconds a point: the median of several sweeps."""
    seconds = []
    for _ in range(9):
        start = time.perf_counter()
        snap.sweep(ps, coefficients=False)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)) / len(ps)


def full_cost(n: int) -> float:
    """Seconds for a bare KSPSolve, without assembly: on one rank, a tridiagonal LU and one solve with it."""
    identity, A1, b, x = assemble(n)
    A, ksp, seconds = A1.duplicate(), PETSc.KSP().create(), []
    pc = ksp.getPC()
    ksp.setType("bcgs" if ksp.comm.size > 1 else "preonly")
    pc.setType("bjacobi" if ksp.comm.size > 1 else "ilu")
    ksp.setTolerances(rtol=1e-12)
    # A real build can only time a real p, which is less work than the real-equivalent system.
    for p in grids.log(LOW, HIGH, 5) if IS_COMPLEX else np.linspace(1, 5, 5):
        A1.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        A.scale(-3 - np.exp(TAU * p))
        A.shift(p)
        ksp.setOperators(A)
        start = time.perf_counter()
        ksp.solve(b, x)
        seconds.append(time.perf_counter() - start)
    for obj in (pc, ksp, A, identity, A1, b, x):
        obj.destroy()
    return float(np.median(seconds))


def peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return int(
        PETSc.COMM_WORLD.tompi4py().allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
    )


def plot(path: str, sweep: Sweep, checked: np.ndarray, errors: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axis, frequencies = figure.subplots(), sweep.parameters.imag
    axis.loglog(frequencies, np.abs(sweep.outputs[:, 0]), label="|H|")
    axis.loglog(frequencies, sweep.residuals, linewidth=0.7, label="relative residual")
    axis.loglog(frequencies[checked], errors, ".", label="error in H")
    axis.set(xlabel="frequency, Im p", title="Delay system")
    axis.legend()
    figure.savefig(path, dpi=110)


def main() -> Result:
    options = PETSc.Options()
    n, r = options.getInt("n", 100_000), options.getInt("r", SNAPSHOTS)
    ps, checks = grids.log(LOW, HIGH, options.getInt("points", 5000)), options.getInt("checks", 50)
    small, picture = options.getInt("small", 10_000), options.getString("plot", "")

    full = full_cost(n)
    with build(n, r) as snap:
        start = time.perf_counter()
        snap.setUp()
        offline = time.perf_counter() - start
        sweep, online = snap.sweep(ps, coefficients=False), online_cost(snap, ps)
        overall = online + offline / len(ps)
        even = f"{np.ceil(offline / (full - online)):.0f} points" if full > online else "never"
        PETSc.Sys.Print(
            f"delay: n = {n}, {r} snapshots, basis size {snap.getBasisSize()}, "
            f"{len(snap.getSampledRows()[0]) or n} rows by {snap.getType()}\n"
            f"relative residual {sweep.residuals.max():.2e}  "
            f"(worst of {len(ps)} points; median {np.median(sweep.residuals):.2e})\n"
            f"offline time      {offline:.3g} s  ({snap.getSolveTime():.3g} s in full solves)\n"
            f"online time       {online:.2g} s a point  ({full:.2g} s a full solve)\n"
            f"speed-up          {full / online:.0f} online, {full / overall:.0f} all told; break-even: {even}"
        )
    if small:
        with build(small, r) as snap:
            snap.setUp()
            PETSc.Sys.Print(
                f"online cost       {online / online_cost(snap, ps):.2f} times that at n = {small}"
            )

    comm = PETSc.COMM_WORLD.tompi4py()
    checked = np.linspace(0, len(ps), checks + 2)[1:-1].astype(int)
    errors = np.abs(
        sweep.outputs[checked, 0] - comm.bcast(exact_transfer(n, ps[checked]) if comm.rank == 0 else None)
    )
    result = Result(sweep, float(errors.max() / np.abs(sweep.outputs).max()), peak_memory())
    PETSc.Sys.Print(
        f"error in H        {errors.max():.2e}  (worst of {checks} points; {result.error:.2e} of the peak)\n"
        f"peak memory       {result.memory / 1e9:.2f} GB over all ranks"
    )
    if picture and comm.rank == 0:
        plot(picture, sweep, checked, errors)
    return result


if __name__ == "__main__":
    main()
