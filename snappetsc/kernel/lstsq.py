"""Many small least-squares problems at once, by Householder QR with scaled columns.

One problem of a batch is a *lane*. A lane is rank deficient if, with columns of norm at most 1, a
diagonal entry of R is at rounding level or the solution is as large as the inverse of that level.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

try:
    import snappetsc.kernel._kernel as _kernel
except ImportError:
    #: The vector width of each compiled variant that this CPU runs, fastest first.
    VARIANTS: dict[str, int] = {}
else:
    VARIANTS = _kernel.variants()

#: Added to every scale, so that a zero column divides to zero.
TINY = float(np.finfo(float).tiny)

_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)
_EPS = float(np.finfo(float).eps)
_CHUNK_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Fit:
    """The solutions of m least-squares problems with r unknowns and nb right-hand sides."""

    coefficients: np.ndarray  # (m, r, nb); NaN in a lane whose data are not finite
    deficient: np.ndarray  # (m,) bool; the lane was solved with pivoting


def kernel_name(kernel: str) -> str:
    """What a choice of "auto", "compiled" or "numpy" runs here: "compiled (avx2)", say, or "numpy"."""
    variant = choose_variant(kernel)
    return f"compiled ({variant})" if variant else "numpy"


def choose_variant(kernel: str) -> str | None:
    """The compiled variant that a choice of kernel stands for, or None for NumPy."""
    if kernel not in ("auto", "compiled", "numpy"):
        raise ValueError(f"kernel must be 'auto', 'compiled' or 'numpy', not {kernel!r}")
    if kernel == "compiled" and not VARIANTS:
        raise ValueError("kernel 'compiled' is not built; reinstall with a C compiler, or use 'numpy'")
    return None if kernel == "numpy" else next(iter(VARIANTS), None)


def solve_stacked(matrices: np.ndarray, rhs: np.ndarray, kernel: str = "auto") -> Fit:
    """Minimise ``|matrices[i] c - rhs[i]|`` for matrices (m, s, r) and rhs (m, s, nb)."""
    variant = choose_variant(kernel)
    matrices, rhs = as_double(matrices), as_double(rhs)
    if matrices.ndim != 3 or rhs.ndim != 3 or matrices.shape[:2] != rhs.shape[:2]:
        raise ValueError(
            f"matrices and rhs must have shapes (m, s, r) and (m, s, nb), "
            f"not {matrices.shape} and {rhs.shape}"
        )
    m, s, r = matrices.shape
    nb = rhs.shape[2]
    fit = Fit(np.empty((m, r, nb), np.result_type(matrices, rhs)), np.ones(m, bool))
    if variant and fit.coefficients.size and s >= r:
        _kernel.solve_stacked(variant, matrices, rhs, suspect_tolerance(r), fit.coefficients, fit.deficient)
    for lanes in unsolved(fit, s * (r + nb)):
        system, scales = unit_columns(np.concatenate([matrices[lanes], rhs[lanes]], axis=2))
        fit.coefficients[lanes], fit.deficient[lanes] = solve_scaled(system, scales + TINY, r)
    return fit


def as_double(values: np.ndarray) -> np.ndarray:
    """The values as float64 or complex128, without a copy if they are already."""
    array = np.asarray(values)
    if array.dtype is _REAL or array.dtype is _COMPLEX:
        return array
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def chunks(count: int, entries: int) -> Iterator[slice]:
    """Runs of lanes, of so many entries each, whose work arrays stay near the size of a cache."""
    step = max(1, _CHUNK_ENTRIES // max(1, entries))
    return (slice(start, start + step) for start in range(0, count, step))


def unsolved(fit: Fit, entries: int) -> Iterator[np.ndarray]:
    """Runs of the lanes that are marked deficient, as the compiled kernel leaves those that it gave up."""
    lanes = np.flatnonzero(fit.deficient)
    return (lanes[run] for run in chunks(len(lanes), entries))


def rank_tolerance(r: int) -> float:
    """The size up to which a part of one of r unit columns counts as rounding error."""
    return 4 * _EPS * (r + 4) ** 0.5


def suspect_tolerance(r: int) -> float:
    """The size up to which such a part flags its lane: a basis holds a null vector only to some roundings."""
    return 32 * rank_tolerance(r)


def unit_columns(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stack of matrices with columns divided by their 2-norms, and the norms, at any scale.

    A zero column stays zero. One that is not finite has the norm NaN.
    """
    with np.errstate(all="ignore"):
        largest = np.abs(matrices).max(axis=-2, keepdims=True, initial=TINY)
        units = matrices * (1 / largest)
        norms = np.linalg.norm(units, axis=-2, keepdims=True)
        units *= 1 / (norms + TINY)
        return units, (norms * largest)[..., 0, :]


def triangle(matrices: np.ndarray) -> np.ndarray:
    """The R factor of a matrix, or of each of a stack."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def solve_scaled(system: np.ndarray, scales: np.ndarray, r: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and rank flags for a stack of ``[A b]`` whose columns were divided by ``scales``."""
    m, rows, columns = system.shape
    tolerance = suspect_tolerance(r)
    solution = np.zeros((m, r, columns - r), system.dtype)
    finite = np.isfinite(scales).all(axis=1)
    deficient = finite & (rows < r)
    with np.errstate(all="ignore"):
        if 0 < r <= rows:
            system[~finite] = 0
            factor = triangle(system)
            for j in reversed(range(r)):
                known = factor[:, j, None, j + 1 : r] @ solution[:, j + 1 :]
                solution[:, j] = (factor[:, j, r:] - known[:, 0]) / factor[:, j, j, None]
            pivots = np.abs(np.diagonal(factor, axis1=1, axis2=2)[:, :r])
            bounded = (np.linalg.norm(solution, axis=1) * tolerance < 1).all(axis=1)
            deficient = finite & ~(bounded & (pivots > tolerance).all(axis=1))
        for lane in np.flatnonzero(deficient):
            solution[lane] = _solve_pivoted(system[lane, :, :r], system[lane, :, r:], rank_tolerance(r))
        solution = solution * scales[:, None, r:] / scales[:, :r, None]
    solution[~finite] = np.nan
    return solution, deficient


def _solve_pivoted(matrix: np.ndarray, rhs: np.ndarray, tolerance: float) -> np.ndarray:
    """The shortest solution once the directions of size up to ``tolerance`` are dropped."""
    solution = np.zeros((matrix.shape[1], rhs.shape[1]), matrix.dtype)
    norms = np.linalg.norm(matrix, axis=0)
    kept = norms > tolerance
    if kept.any() and rhs.size:
        solution[kept] = scipy.linalg.lstsq(
            matrix[:, kept], rhs, cond=tolerance / norms.max(), lapack_driver="gelsy", check_finite=False
        )[0]
    return solution
