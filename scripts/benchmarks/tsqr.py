"""TSQR's R factor against scipy.linalg.qr and SLEPc's BV TSQR, with one thread a rank.

    scripts/run [--complex] [-n RANKS] scripts/benchmarks/tsqr.py [-rows 2000000] [-columns 30] [-repeats 41]

On several ranks it also times rank 0 alone on the whole matrix, while the others sleep. Times are medians,
and the rivals take turns. The condition number is about 1e10. The error is the largest distance of the
singular values of R from those of SciPy's R, relative to the largest. BV also forms Q.
"""

import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import scipy.linalg
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from snappetsc.kernel.lstsq import kernel_name
from snappetsc.parallel.collectives import share
from snappetsc.parallel.tsqr import tsqr
from snappetsc.runtime import PETSc, SLEPc

OPTIONS = PETSc.Options()
ROWS, COLUMNS = OPTIONS.getInt("rows", 2_000_000), OPTIONS.getInt("columns", 30)
WORLD, SCALAR = MPI.COMM_WORLD, np.dtype(PETSc.ScalarType)
SCIPY = '`scipy.linalg.qr(mode="r")`'


def matrix(rows: slice) -> np.ndarray:
    """Some rows of one fixed matrix, in Fortran order as in a BV."""
    generator = np.random.default_rng(0)
    rotation = np.linalg.qr(generator.standard_normal((COLUMNS, COLUMNS)))[0]
    mixing = (np.logspace(0, -10, COLUMNS)[:, None] * rotation).T
    parts = generator.random((COLUMNS, ROWS * SCALAR.itemsize // 8)).view(SCALAR)
    return (mixing @ parts[:, rows]).T


def timed(call: Callable[[], np.ndarray | None]) -> tuple[float, np.ndarray | None]:
    """This rank's time for a call. It then waits for the others without spinning, to leave them the cores."""
    WORLD.Barrier()
    start = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - start
    arrival = WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.01)
    return seconds, result


def by_bv(local: np.ndarray) -> tuple[float, np.ndarray | None]:
    bv = SLEPc.BV().create(PETSc.COMM_WORLD)
    bv.setSizes((len(local), ROWS), COLUMNS)
    bv.setType(SLEPc.BV.Type.SVEC)
    bv.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
    for j in range(COLUMNS):
        column = bv.getColumn(j)
        column.array[:] = local[:, j]
        bv.restoreColumn(j, column)
    R = PETSc.Mat().createDense((COLUMNS, COLUMNS), comm=PETSc.COMM_SELF)
    R.setUp()
    R.assemble()

    def factor() -> np.ndarray:
        bv.orthogonalize(R)
        return R.getDenseArray().copy()

    try:
        return timed(factor)
    finally:
        bv.destroy()
        R.destroy()


def main() -> None:
    first = WORLD.rank == 0
    whole = matrix(slice(None)) if first else None
    local = whole if WORLD.size == 1 else matrix(share(ROWS, WORLD))
    rivals = {
        (SCIPY, 1): lambda: timed(
            lambda: scipy.linalg.qr(whole, mode="r")[0][:COLUMNS].copy() if first else None
        ),
        ("SLEPc BV TSQR", WORLD.size): lambda: by_bv(local),
        ("TSQR", 1): lambda: timed(lambda: tsqr(MPI.COMM_SELF, [whole], COLUMNS, SCALAR) if first else None),
        ("TSQR", WORLD.size): lambda: timed(lambda: tsqr(WORLD, [local], COLUMNS, SCALAR)),
    }
    times, factors = defaultdict(list), {}
    for repeat in range(OPTIONS.getInt("repeats", 41)):
        for key, rival in rivals.items():
            if key[0] == "TSQR" or repeat < 3:  # the others take seconds
                seconds, factors[key] = rival()
                times[key].append(seconds)
    if not first:
        return
    median = {key: np.median(seconds) for key, seconds in times.items()}
    expected = scipy.linalg.svdvals(factors[SCIPY, 1])
    print(f"R of a {ROWS:,} × {COLUMNS} {SCALAR} matrix. Kernel: {kernel_name('auto')}.\n")
    print("| method | ranks | seconds | times faster than SciPy | error |\n|---|---|---|---|---|")
    for key, seconds in median.items():
        error = np.abs(scipy.linalg.svdvals(factors[key]) - expected).max() / expected[0]
        accuracy = "reference" if key[0] == SCIPY else f"{error:.0e}"
        print(f"| {key[0]} | {key[1]} | {seconds:.3f} | {median[SCIPY, 1] / seconds:.1f} | {accuracy} |")
    if WORLD.size > 1:
        gain = median["TSQR", 1] / median["TSQR", WORLD.size]
        print(f"\nTSQR on {WORLD.size} ranks is {gain:.2f} times faster than on 1.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
