"""From poles to eigenpairs, by Gauss-Newton steps on the reduced model. No PETSc, no MPI.

With R_k the blocks of the R factor of [A_1 X ... A_Q X], M(z) = sum of theta_k(z) R_k has
||M(z) c|| = ||N(z) X c||. So a step lowers the true residual, at a cost free of n.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..online.results import Sweep
from . import contour

# Over the region's size: eigenvalues this close are refined as one block, at first and at last.
_CLUSTER_WIDTHS = (1e-3, 1e-6)
_STEPS = 8
# Poles up to this level of the ellipse are refined, since one may yet move inside.
_BORDER = 1.02
# The least relative error of a sample.
_ROUNDING = 1e-14
_DIFFERENCE = 1e-6


def clusters(values: np.ndarray, width: float) -> Iterator[np.ndarray]:
    """The indices of each chain of values with gaps of at most ``width``."""
    if len(values):
        count, labels = connected_components(np.abs(values[:, np.newaxis] - values) <= width)
        yield from (np.flatnonzero(labels == label) for label in range(count))


@dataclass(frozen=True, eq=False)
class ReducedOperator:
    #: (Q, rows, r)
    terms: np.ndarray
    #: Maps m points to the coefficients (m, Q).
    theta: Callable[[np.ndarray], np.ndarray]
    #: The size of the region.
    size: float

    def coefficients(self, z: complex) -> tuple[np.ndarray, np.ndarray]:
        """theta at z, and its derivative in units of the size. The latter only steers the iteration."""
        here, ahead, behind = self.theta(z + self.size * _DIFFERENCE * np.array([0, 1, -1], complex))
        return here, (ahead - behind) / (2 * _DIFFERENCE)

    def refine(self, values: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Better eigenvalues and unit vectors (r, m); NaN for a value that led nowhere."""
        values, vectors = values.copy(), vectors.copy()
        for index in clusters(values, _CLUSTER_WIDTHS[0] * self.size):
            values[index], vectors[:, index] = self._block(values[index], vectors[:, index])
            for part in clusters(values[index], _CLUSTER_WIDTHS[1] * self.size):
                if len(part) < len(index):
                    part = index[part]
                    values[part], vectors[:, part] = self._block(values[part], vectors[:, part])
        return values, vectors

    def _block(self, values: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve M(s) C + M'(s) C E = 0 about the mean s, which keeps close eigenvalues' vectors apart."""
        count, shift, last = len(values), complex(values.mean()), np.inf
        if not np.isfinite(shift):
            return values, vectors
        if count > 1 and (count > len(vectors) or scipy.linalg.svdvals(vectors)[-1] < 1e-8):
            pairs = [self._block(values[[k]], vectors[:, [k]]) for k in range(count)]  # they share a vector
            return np.concatenate([pair[0] for pair in pairs]), np.hstack([pair[1] for pair in pairs])
        start, block, spread = shift, vectors, np.zeros((count, count))
        for _ in range(_STEPS):
            factors = np.array(self.coefficients(shift))
            if not np.isfinite(factors).all() or abs(shift - start) > self.size:
                return np.full(count, np.nan), vectors
            matrix, slope = np.tensordot(factors, self.terms, 1)
            q = scipy.linalg.qr(block)[0]
            block, rest = q[:, :count], q[:, count:]
            system = np.hstack([matrix @ rest, slope @ block])
            norms = np.linalg.norm(system, axis=0) + np.finfo(float).tiny
            step = scipy.linalg.lstsq(system / norms, -matrix @ block, lapack_driver="gelsy")[0]
            step /= norms[:, np.newaxis]
            block, spread = block + rest @ step[:-count], step[-count:]
            mean = np.trace(spread) / count
            shift, spread = shift + self.size * mean, spread - mean * np.eye(count)
            change = abs(mean) + np.linalg.norm(step[:-count])
            if change < 1e-13 or 1e-8 > change > last / 4:
                break
            last = change
        offsets, mixing = np.linalg.eig(spread)
        block = block @ mixing
        return shift + self.size * offsets, block / np.linalg.norm(block, axis=0)


def distinct_pairs(values: np.ndarray, vectors: np.ndarray, size: float) -> np.ndarray:
    """The indices of the pairs, less those whose vector depends on the others of the same eigenvalue."""
    kept = [np.empty(0, int)]
    for index in clusters(values, _CLUSTER_WIDTHS[1] * size):
        factor, order = scipy.linalg.qr(vectors[:, index], mode="r", pivoting=True)
        kept.append(index[order[: np.count_nonzero(np.abs(factor.diagonal()) > 1e-5)]])
    return np.concatenate(kept)


@dataclass(frozen=True, eq=False)
class Extraction:
    """The poles of the sampled resolvent that are in or near the ellipse, refined."""

    ellipse: contour.Ellipse
    poles: contour.Poles
    #: For each refined pair, the index of the pole that it came from.
    origins: np.ndarray
    values: np.ndarray
    #: (r, m) twice: unit vectors in the poles' coordinates, and the same as coefficients of the basis.
    vectors: np.ndarray
    coefficients: np.ndarray
    #: (m, 2, Q): `Reduced.coefficients` at each value.
    factors: np.ndarray

    @classmethod
    def of(
        cls, ellipse: contour.Ellipse, theta: Callable[..., np.ndarray], terms: np.ndarray, sweep: Sweep
    ) -> "Extraction":
        """From a sweep of the probes over the ellipse's nodes.

        The left probes U have ||U^H x||^2 = sum of ||theta_k A_k x||^2 on the basis, with typical theta_k.
        Then a pole's weight does not depend on the units of the unknowns that it lives on.
        """
        assert sweep.coefficients is not None
        typical = np.median(np.abs(theta(sweep.parameters)), axis=0)
        left = np.linalg.qr(np.vstack(list(terms * typical[:, np.newaxis, np.newaxis])), mode="r")
        inverse = scipy.linalg.solve_triangular(left, np.eye(len(left)))
        errors = np.fmax(sweep.residuals, _ROUNDING)
        poles = contour.find_poles(ellipse, left @ np.nan_to_num(sweep.coefficients), errors)
        near = np.flatnonzero(ellipse.level(poles.values) < _BORDER)
        reduced = ReducedOperator(terms @ inverse, theta, ellipse.size)
        values, vectors = reduced.refine(poles.values[near], poles.vectors[:, near])
        kept = np.isfinite(values)
        values, vectors = values[kept].astype(complex), vectors[:, kept].astype(complex)
        factors = np.reshape([reduced.coefficients(z) for z in values], (len(values), 2, len(terms)))
        return cls(ellipse, poles, near[kept], values, vectors, inverse @ vectors, factors)

    def unexplained(self, genuine: np.ndarray) -> float:
        """`contour.unexplained` for the refined pairs that are marked genuine, and the poles outside."""
        poles = self.poles
        # A pole that hardly moved stands for itself. A defective eigenvalue shows as several such, whose
        # differences hold its Jordan chain, and refinement would merge them.
        overlaps = np.abs((poles.vectors[:, self.origins].conj() * self.vectors).sum(axis=0))
        moves = np.abs(self.values - poles.values[self.origins]) / self.ellipse.size
        confirmed = (moves < _CLUSTER_WIDTHS[1]) & (overlaps > 1 - _CLUSTER_WIDTHS[1] ** 2)
        unrefined, refined = self.ellipse.level(poles.values) > 1, genuine & ~confirmed
        unrefined[self.origins[genuine]] = confirmed[genuine]
        values = np.concatenate([self.values[refined], poles.values[unrefined]])
        vectors = np.hstack([self.vectors[:, refined], poles.vectors[:, unrefined]])
        return contour.unexplained(self.ellipse, poles, values, vectors)
