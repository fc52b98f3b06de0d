"""Poles and residues that fit samples of H: vector fitting (Gustavsen and Semlyen), in its relaxed form.

All entries share the poles. A real model has them in conjugate pairs, of which the arrays here hold the one
above the axis.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .samples import Samples, near_poles

#: A fit gives up at this many poles, or when its realization has this many states.
MOST_POLES, MOST_STATES = 800, 4000

# Of the allowed error. What a fit gets wrong in a large entry of H costs the truncation states, so aim far
# lower than the tolerance needs.
_AIM = 0.002
_PATIENCE = 4  # rounds without progress
_FARTHEST = 1e4  # a pole, in units of the highest frequency
_LEAST_DAMPING = 1e-13  # of a stable pole, so that rounding leaves it so


@dataclass(frozen=True, eq=False)
class RationalFit:
    """H(i omega) is near ``basis(poles, omega) @ coefficients``, whose last row is the feed-through."""

    poles: np.ndarray
    coefficients: np.ndarray  #: real, (order + 1) x outputs x inputs
    used: np.ndarray  #: the frequencies that it was fitted at
    excess: float  #: as in `Samples.excess`, over all samples

    def values(self, omega: np.ndarray) -> np.ndarray:
        return np.tensordot(basis(self.poles, omega), self.coefficients, 1)


def order_of(poles: np.ndarray) -> int:
    return len(poles) + np.count_nonzero(poles.imag)


def pairs(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first state of each pole, and which poles have a second."""
    paired = poles.imag != 0
    return np.cumsum(1 + paired) - 1 - paired, paired


def modal_form(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A real block diagonal A with these poles, and the b for which (s - A)^-1 b is `basis`."""
    first, paired = pairs(poles)
    A = np.diag(np.repeat(poles.real, 1 + paired))
    A[first[paired], first[paired] + 1] = poles.imag[paired]
    A[first[paired] + 1, first[paired]] = -poles.imag[paired]
    b = np.zeros(len(A))
    b[first] = 1 + paired
    return A, b


def basis(poles: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Partial fractions, combined so that real coefficients make a real model, and a constant."""
    first, paired = pairs(poles)
    s = 1j * omega[:, None]
    columns = np.ones((len(omega), order_of(poles) + 1), complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        above, below = 1 / (s - poles), 1 / (s - poles[paired].conj())
    columns[:, first] = above
    columns[:, first[paired]] += below
    columns[:, first[paired] + 1] = 1j * (above[:, paired] - below)
    return columns


def real_rows(matrix: np.ndarray) -> np.ndarray:
    return np.concatenate([matrix.real, matrix.imag])


def triangular(matrix: np.ndarray) -> np.ndarray:
    """The R of its QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, "r"))


def least_squares(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """With columns of one length, since those of partial fractions differ by many orders."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    return scipy.linalg.lstsq(matrix / norms, rhs, 1e-14, lapack_driver="gelsy")[0] / norms


def reflected(poles: np.ndarray) -> np.ndarray:
    """Mirror images in the left half plane, which have the same magnitude on the axis."""
    sizes = np.where(poles == 0, _LEAST_DAMPING * abs(poles).max(initial=0.0), abs(poles))
    return -np.maximum(abs(poles.real), _LEAST_DAMPING * sizes) + 1j * poles.imag


def fit(
    samples: Samples, stable: bool, start: RationalFit | None = None, spare: int = MOST_POLES
) -> RationalFit:
    """The best fit met while poles are added where the error peaks, and all are moved.

    It ends when the error is well within what is allowed, when more poles do not help a fit that is roughly
    right, or when it has added ``spare`` poles.
    """
    omega = samples.omega
    if start is None:
        poles, used = _first_poles(samples), omega[np.linspace(0, len(omega) - 1, 100).astype(int)]
    else:
        poles, used = reflected(start.poles) if stable else start.poles, start.used
    limit = min(order_of(poles) + spare, MOST_POLES, MOST_STATES // min(samples.peaks.shape), len(omega) // 2)
    best, least, waited = None, np.inf, 0
    while True:
        for _ in range(3):
            used = np.union1d(used, _nearest(omega, near_poles(poles, np.array([-3, -1, 0, 1, 3]), omega)))
            poles = _relocated(poles, samples, np.searchsorted(omega, used), stable)
        latest, excess = with_residues(poles, samples, used)
        if (unseen := np.setdiff1d(omega[_summits(excess)[: 10 + len(poles)]], used)).size:
            used = np.union1d(used, unseen)
        best = latest if best is None or latest.excess < best.excess else best
        typical = float(np.sqrt(np.mean(np.minimum(excess, 1e100) ** 2)))
        waited = 0 if typical < 0.7 * least or typical * samples.tol > 0.01 else waited + 1
        least = min(least, typical)
        if best.excess <= _AIM or waited >= (_PATIENCE if best.excess > 1 else 1) or order_of(poles) >= limit:
            return best
        poles = np.concatenate([poles, _starting_at(omega[_summits(excess)[: 1 + len(poles) // 5]], omega)])


def enriched(fit: RationalFit, samples: Samples) -> np.ndarray:
    """Where the poles go once a quarter more are put among them."""
    places = np.linspace(0, len(samples.omega) - 1, 4 + order_of(fit.poles) // 8).astype(int)[1:-1]
    poles = np.concatenate([fit.poles, _starting_at(samples.omega[places], samples.omega)])
    rows = np.union1d(np.searchsorted(samples.omega, fit.used), np.arange(0, len(samples.omega), 20))
    for _ in range(3):
        poles = _relocated(poles, samples, rows, stable=False)
    return poles


def with_residues(poles: np.ndarray, samples: Samples, used: np.ndarray) -> tuple[RationalFit, np.ndarray]:
    """The fit with these poles, and its excess at each sample."""
    rows = np.searchsorted(samples.omega, used)
    columns = basis(poles, samples.omega)
    coefficients = np.zeros((columns.shape[1], *samples.peaks.shape))
    for i, j in np.ndindex(samples.peaks.shape):
        weights = 1 / samples.allowed[rows, i, j]
        coefficients[:, i, j] = least_squares(
            real_rows(columns[rows] * weights[:, None]), real_rows(samples.H[rows, i, j] * weights)
        )
    excess = samples.excess(np.tensordot(columns, coefficients, 1))
    return RationalFit(poles, coefficients, used, float(excess.max())), excess


def _relocated(poles: np.ndarray, samples: Samples, rows: np.ndarray, stable: bool) -> np.ndarray:
    """The zeros of the function sigma, with these poles, for which sigma H has these poles too."""
    columns = basis(poles, samples.omega[rows])
    size = columns.shape[1]
    factor = np.zeros((0, size))
    for i, j in np.ndindex(samples.peaks.shape):
        weighted = columns / samples.allowed[rows, i, j, None]
        both = real_rows(np.hstack([weighted, weighted * samples.H[rows, i, j, None]]))
        # The entry's own residues are eliminated; these rows are what it says of sigma.
        factor = triangular(np.vstack([factor, triangular(both)[size:, size:]]))
    # Sigma has the mean 1, or 0 would do.
    weight = np.linalg.norm(samples.H[rows] / samples.allowed[rows]) or 1.0
    sigma = least_squares(
        np.vstack([factor, weight * columns.real.mean(axis=0)]), np.append(np.zeros(len(factor)), weight)
    )
    A, b = modal_form(poles)
    zeros = np.linalg.eigvals(A - np.outer(b, sigma[:-1]) / np.copysign(max(abs(sigma[-1]), 1e-8), sigma[-1]))
    zeros = zeros[zeros.imag >= 0].astype(complex)
    top = abs(samples.omega).max()
    zeros[abs(zeros.real) < 1e-30 * top] -= 1e-30 * top  # never on a sample
    zeros /= np.maximum(abs(zeros) / (_FARTHEST * top), 1)
    return reflected(zeros) if stable else zeros


def _first_poles(samples: Samples) -> np.ndarray:
    """One at each peak of the response, and a few across the band."""
    sizes = np.log(samples.scale).sum(axis=(1, 2))
    omega = samples.omega
    spread = omega[np.linspace(0, len(omega) - 1, 4).astype(int)[1:-1]]
    peaks = [k for k in _summits(sizes)[: MOST_POLES // 8] if 0 < k < len(omega) - 1]
    clear = [k for k in peaks if sizes[k] > max(sizes[:k].min(), sizes[k:].min()) + 0.01]
    return _starting_at(np.union1d(spread, omega[clear]), omega)


def _starting_at(frequencies: np.ndarray, omega: np.ndarray) -> np.ndarray:
    return np.maximum(abs(frequencies), abs(omega[omega != 0]).min()) * (-0.01 + 1j)


def _summits(values: np.ndarray) -> np.ndarray:
    """Where there is a local maximum, the highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    places = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return places[np.argsort(-values[places])]


def _nearest(omega: np.ndarray, points: np.ndarray) -> np.ndarray:
    return omega[np.searchsorted((omega[1:] + omega[:-1]) / 2, points)]
