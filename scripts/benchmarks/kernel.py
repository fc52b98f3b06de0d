"""The batched least-squares kernel against NumPy, LAPACK and the measured peak flop rate, on one thread.

    scripts/run scripts/benchmarks/kernel.py [-cpu_time]

Times are medians. The rivals of one line take turns, so that a machine whose speed drifts treats them alike.
The error is the largest distance of A c from that of numpy.linalg.lstsq, relative to |b|, over a few of the
parameters. -cpu_time measures processor time, for a busy machine.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from snappetsc.kernel import _kernel
from snappetsc.kernel.lstsq import VARIANTS, kernel_name, solve_stacked
from snappetsc.kernel.pencil import Pencil

CLOCK = time.process_time if "-cpu_time" in sys.argv else time.perf_counter
RANDOM = np.random.default_rng(0)
VARIANT = next(iter(VARIANTS))


def medians(repeats: int, *calls: Callable[[], object]) -> np.ndarray:
    """Microseconds for each call."""
    times = np.empty((repeats, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        start = CLOCK()
        calls[index]()
        times[repeat, index] = CLOCK() - start
    return np.median(times, axis=0) * 1e6


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title: str, *headings: str) -> None:
    print(f"\n{title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def normal(dtype: type, *shape: int) -> np.ndarray:
    values = RANDOM.standard_normal(shape)
    return values + 1j * RANDOM.standard_normal(shape) if dtype is complex else values


def staircase(dtype: type, r: int, Q: int, nb: int = 1) -> Pencil:
    """A pencil distributed as the compressed form of 4 r Q Gaussian rows."""
    k = Q * r + nb
    factor = np.triu(normal(dtype, k, k), 1) + np.diag(np.sqrt(4 * k - np.arange(k)))
    return Pencil.from_columns(factor, Q, 1, nb)


def error(matrices: np.ndarray, rhs: np.ndarray, coefficients: np.ndarray) -> str:
    distances = [
        np.linalg.norm(A @ (c - np.linalg.lstsq(A, b, rcond=None)[0])) / np.linalg.norm(b)
        for A, b, c in zip(matrices, rhs, coefficients)
    ]
    return f"{max(distances):.0e}"


def pencil_error(pencil: Pencil, theta: np.ndarray, phi: np.ndarray, c: np.ndarray, count: int) -> str:
    some = np.linspace(0, len(theta) - 1, count).astype(int)
    return error(np.tensordot(theta[some], pencil.terms, 1), np.tensordot(phi[some], pencil.rhs, 1), c[some])


def flops(pencil: Pencil, dtype: type) -> float:
    """Forming, Householder QR and substitution for one parameter. Known zeros do not count."""
    (Q, _, r), nb = pencil.terms.shape, pencil.rhs.shape[2]
    j = np.arange(r)
    rows = Q * (j + 1) - j
    reflections = 2 * (rows * (rows > 1)) @ (r - j - 1 + nb)
    forming = np.count_nonzero(pencil.terms) * (2 if dtype is complex else 1) * pencil.terms.itemsize / 4
    return (reflections + nb * r * r / 2) * (8 if dtype is complex else 2) + forming


def against_lstsq(name: str, pencil: Pencil, theta: np.ndarray, slack: float = 0.0) -> None:
    m, residual_pencil, phi = len(theta), Pencil(pencil.terms, pencil.rhs), np.ones((len(theta), 1))
    matrices, sides = normal(complex, 20, 120, 30), normal(complex, 20, 120)
    calls = max(1, 200 // m)

    def sweep() -> np.ndarray:
        for _ in range(calls):
            c = pencil.solve(theta, phi, "compiled", slack).coefficients
            residual_pencil.norms(theta, phi, c, "compiled")
        return c

    def loop() -> None:
        for matrix, side in zip(matrices, sides):
            np.linalg.lstsq(matrix, side, rcond=None)

    accuracy = pencil_error(pencil, theta, phi, sweep(), 20)
    ours, theirs = medians(41, sweep, loop) / (calls * m, len(matrices))
    row(name, m, short(ours), short(theirs), short(theirs / ours), accuracy)


def frequency_sweep() -> tuple[Pencil, np.ndarray]:
    """(s + D) x = b for 120 rates over six decades, on a basis of 30 snapshots; and 2000 values of s."""
    rates, b = np.logspace(-4, 2, 120), normal(float, 120, 1)
    basis = np.linalg.qr(b / (1j * np.logspace(-4, 2, 30) + rates[:, None]))[0]
    theta = np.column_stack([1j * np.logspace(-4, 2, 2000), np.ones(2000)])
    return Pencil(np.array([basis, rates[:, None] * basis]), b[None] + 0j).compressed(), theta


def against_numpy(r: int, Q: int, nb: int, terms: type, factors: type) -> None:
    pencil = staircase(terms, r, Q, nb)
    work = flops(pencil, factors)
    m = 8 * int(np.clip(1e7 / work, 1, 250))
    few = int(np.clip(3e6 / (Q * r**3), 1, m))
    theta, phi = normal(factors, m, Q), np.ones((m, 1))
    accuracy = pencil_error(pencil, theta, phi, pencil.solve(theta, phi, "compiled").coefficients, 1)
    pencil.solve(theta[:1], phi[:1], "compiled")
    ours, theirs, lone, their_lone, spin = medians(
        5,
        lambda: pencil.solve(theta, phi, "compiled"),
        lambda: pencil.solve(theta[:few], phi[:few], "numpy"),
        lambda: pencil.solve(theta[:1], phi[:1], "compiled"),
        lambda: pencil.solve(theta[:1], phi[:1], "numpy"),
        lambda: _kernel.spin(VARIANT, 10**6),
    ) / (m, few, 1, 1, _kernel.spin(VARIANT, 10**6))
    ratios = short(theirs / ours), short(their_lone / lone)
    row(r, Q, short(ours), f"{work * spin / ours:.0%}", short(theirs), *ratios, accuracy)


def stacked(r: int) -> None:
    m = int(np.clip(3e6 / r**3, 2, 1000))
    matrices, rhs = normal(complex, m, 4 * r, r), normal(complex, m, 4 * r, 1)
    ours, theirs = medians(
        5, lambda: solve_stacked(matrices, rhs, "compiled"), lambda: solve_stacked(matrices, rhs, "numpy")
    )
    accuracy = error(matrices[:2], rhs, solve_stacked(matrices, rhs, "compiled").coefficients)
    row(r, short(ours / m), short(theirs / m), short(theirs / ours), accuracy)


def main() -> None:
    peak = _kernel.spin(VARIANT, 10**6) / medians(21, lambda: _kernel.spin(VARIANT, 10**6))[0] / 1e3
    print(f"Kernel: {kernel_name('compiled')}. Measured peak: {peak:.1f} Gflop/s. Times are µs a parameter.")

    title = "Solve and exact residual, r = 30, two terms, beside `numpy.linalg.lstsq` on complex 120×30:"
    table(title, "pencil", "parameters a call", "time", "lstsq", "times faster", "error")
    theta = normal(complex, 2000, 2)
    against_lstsq("random, complex", staircase(complex, 30, 2), theta)
    against_lstsq("random, real terms, complex θ", staircase(float, 30, 2), theta)
    against_lstsq("snapshots, complex, slack 0.01", *frequency_sweep(), slack=0.01)
    against_lstsq("random, complex", staircase(complex, 30, 2), theta[:1])

    headings = (
        "r",
        "terms",
        "compiled",
        "share of peak",
        "NumPy",
        "times faster",
        "for one parameter",
        "error",
    )
    for dtype, name in (complex, "complex"), (float, "real"):
        table(f"Solve, random {name} pencils:", *headings)
        for r in 5, 10, 30, 60, 100, 200:
            for Q in 1, 2, 4, 8:
                against_numpy(r, Q, 1, dtype, dtype)
    table("Solve, real terms, complex θ, 7 right-hand sides:", *headings)
    for r in 150, 250, 350:
        against_numpy(r, 2, 7, float, complex)

    table("Stacks of complex 4r × r matrices:", "r", "compiled", "NumPy", "times faster", "error")
    for r in 5, 30, 100, 200:
        stacked(r)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
