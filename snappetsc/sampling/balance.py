"""Weights under which sampled rows give nearly the solution that all rows would.

The best residual is orthogonal to A(p) X, but not on a sample of rows. What is left there moves the
solution along its smooth directions, where a small residual means a large error: 3 to 5 times the error with
all rows, on a diffusion problem. So the weights are corrected until that vanishes at the probes, as survey
weights are calibrated to known totals (Deville and Sarndal, 1992).
"""

import numpy as np
import scipy.linalg

# How firmly a squared weight is held to its first value, and the least share of that which it keeps.
_STIFFNESS, _LEAST = 0.05, 0.1
_PASSES = 6
_ROUNDING = 1e-12


def _pulls(factor: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """(r nb, s): how far each row moves c from its best value, relative to c and to the best residual."""
    triangle, diagonal = factor[:size, :size], np.abs(factor.diagonal()[:size])
    if not (
        np.isfinite(factor).all() and np.isfinite(rows).all() and diagonal.min() > _ROUNDING * diagonal.max()
    ):
        return np.empty((0, len(rows)))
    best = scipy.linalg.solve_triangular(triangle, factor[:size, size:])
    residuals = np.linalg.norm(factor[size:, size:], axis=0) / np.linalg.norm(factor[:, size:], axis=0)
    sizes = np.where(residuals > _ROUNDING, residuals * np.linalg.norm(best, axis=0), np.inf)
    defects = (rows[:, :size] @ best - rows[:, size:]) / sizes
    moves = scipy.linalg.cho_solve((triangle, False), rows[:, :size].conj().T)
    return np.nan_to_num(moves * defects.T[:, np.newaxis]).reshape(-1, len(rows))


def balanced(weights: np.ndarray, stack: np.ndarray, factors: list[np.ndarray], size: int) -> np.ndarray:
    """For the scaled [A(p) X, b(p)] at each probe: its sampled rows in ``stack``, and its R factor."""
    used = np.flatnonzero(weights)
    gram = np.zeros((len(used), len(used)))
    with np.errstate(all="ignore"):
        for factor, rows in zip(factors, stack):
            pulls = _pulls(factor, rows[used] * weights[used, np.newaxis], size)
            gram += (pulls.conj().T @ pulls).real
    if not 0 < gram.trace() < np.inf:
        return weights
    gram = gram * len(used) / (_STIFFNESS**2 * gram.trace()) + np.eye(len(used))
    shares, free = np.full(len(used), _LEAST), np.ones(len(used), bool)
    for _ in range(_PASSES):
        held = _LEAST * gram[np.ix_(free, ~free)].sum(axis=1)
        shares[free] = np.maximum(np.linalg.solve(gram[np.ix_(free, free)], 1 - held), _LEAST)
        free &= shares > _LEAST
    result = weights.copy()
    result[used] *= np.sqrt(shares / shares.mean())
    return result
