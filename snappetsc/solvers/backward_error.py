"""Componentwise backward errors, and the scaling that lets a factorisation reach them. All is collective."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import total
from ..parallel.halo import fetch
from ..parallel.layout import Layout
from ..problems.magnitudes import AbsoluteMatrix
from ..problems.protocol import LinearSystem

_SWEEPS = 20
_SHARE = 0.02


def backward_error(
    matrix: AbsoluteMatrix, layout: Layout, x: np.ndarray, rhs: np.ndarray, defect: np.ndarray
) -> float:
    """|A x - b| over |A| |x| + |b|, row by row (Oettli and Prager, 1964): no choice of units changes it.

    The worst few rows are left out: one in which x vanishes has an error near 1 however good the solve.
    """
    with np.errstate(all="ignore"):
        terms = matrix.times(np.abs(x)) + np.abs(rhs)
        errors = np.nan_to_num(np.where(terms < 1e-280, 0.0, np.abs(defect) / terms), nan=1.0).max(axis=1)
    # In powers of two, so that counts can be summed over the ranks.
    digits = np.clip(-np.frexp(errors + 1e-20)[1], 0, 63)
    counts = np.cumsum(total(layout.comm, np.bincount(digits, minlength=64)))
    return float(2.0 ** -np.searchsorted(counts, _SHARE * counts[-1], side="right"))


@dataclass(frozen=True, eq=False)
class Equilibration:
    """Powers of two R and C, as columns, for which the rows and columns of |R A C| have like sums."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, matrix: AbsoluteMatrix, layout: Layout) -> "Equilibration":
        """By the iteration of Knight, Ruiz and Ucar (2014), which keeps a symmetric matrix symmetric."""
        rows = columns = np.ones(layout.local)
        for _ in range(_SWEEPS):
            sums = rows * matrix.times(columns), columns * matrix.transposed_times(rows)
            rows, columns = (
                old / np.sqrt(np.where(new > 0, new, 1)) for old, new in zip((rows, columns), sums)
            )
        return cls(*(np.ldexp(1.0, np.frexp(each)[1])[:, np.newaxis] for each in (rows, columns)))

    def applied(self, system: LinearSystem, rows: sp.csr_matrix, layout: Layout) -> LinearSystem:
        used, places = np.unique(rows.indices, return_inverse=True)
        factors = (
            np.repeat(self.rows[:, 0], np.diff(rows.indptr)) * fetch(layout, self.columns, used)[places, 0]
        )
        scaled = sp.csr_matrix((rows.data * factors, rows.indices, rows.indptr), shape=rows.shape)
        return replace(system, matrix=scaled, like=None)
