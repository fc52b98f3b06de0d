"""A thinner staircase for a pencil whose columns nearly depend on earlier ones.

A basis of snapshots makes them so: each snapshot x satisfies sum_q theta_q A_q x = b, up to the residual
of its solve. For two terms, the staircase without those residuals is a Hessenberg matrix, whose QR
factorisation costs O(r^2) in place of O(r^3).

Let A = T + E, with T the thin pencil at one parameter, c its solution and rho its residual. With
eta = |E T^+| < 1, the residual of c in A is at most rho + |E c|, and no other is less than
rho sqrt(1 - eta^2) - |E c|. The kernel estimates |E c| and eta from a Gaussian sketch of E, and gives
up a lane where either is too large.
"""

from dataclasses import dataclass

import numpy as np

from ._tiles import TILE, Units, column_ends
from .lstsq import triangle

_NEGLIGIBLE = 1e-7  # of a unit column; sets how often the thin pencil serves, not how well


@dataclass(frozen=True)
class Deflation:
    """The thin pencil, in rotated rows, and what the kernel needs to judge its solutions."""

    terms: Units  # the last TILE rows are random combinations of the rows of E
    rhs: Units
    ends: np.ndarray  # (r,) as from column_ends, without those rows
    probe: np.ndarray  # (r,) standard normal
    cost: float  # of a solve, as a share of that with the whole pencil


def deflate(terms: Units, rhs: Units) -> Deflation | None:
    """The deflation of a pencil, or None if it would not save enough to pay."""
    (Q, k, r), (P, _, nb) = terms[0].shape, rhs[0].shape
    first = P * nb
    matrix = np.hstack(
        [rhs[0].transpose(1, 0, 2).reshape(k, first), terms[0].transpose(1, 2, 0).reshape(k, -1)]
    )
    if not np.isfinite(matrix).all():
        return None
    leads = np.ones(matrix.shape[1], bool)  # the columns that get a row of their own
    pivots = np.abs(triangle(matrix).diagonal())
    leads[first : len(pivots)] = pivots[first:] > _NEGLIGIBLE
    whole = _work(column_ends(terms[0]), nb)
    while True:
        ends = np.minimum(np.cumsum(leads), k)
        cost = _work(ends[first + Q - 1 :: Q], nb + 1) / whole
        if ends[-1] <= r or cost > 0.7:
            return None
        order = np.argsort(~leads, kind="stable")
        factor = triangle(matrix[:, order])[:, np.argsort(order)]
        below = np.arange(len(factor))[:, None] >= ends
        defects = np.linalg.norm(factor * below, axis=0)
        if defects.max() <= _NEGLIGIBLE:
            break
        leads |= defects > _NEGLIGIBLE
    generator = np.random.default_rng(0)
    sketch = generator.standard_normal((TILE, len(factor))) @ (factor * below) / TILE**0.5
    thin = np.vstack(
        [np.where(below, 0, factor)[: ends[-1]], np.zeros((-ends[-1] % TILE, len(ends))), sketch]
    )
    return Deflation(
        (thin[:, first:].reshape(-1, r, Q).transpose(2, 0, 1), terms[1]),
        (thin[:, :first].reshape(-1, P, nb).transpose(1, 0, 2), rhs[1]),
        ends[first + Q - 1 :: Q].astype(np.int64),
        generator.standard_normal(r),
        cost,
    )


def _work(ends: np.ndarray, sides: int) -> int:
    """A measure of the time of one solve. Forming and substitution count as two more rows a reflector."""
    j = np.arange(len(ends))
    return int((np.maximum(ends - j, 1) + 2) @ (len(ends) - j + sides))
