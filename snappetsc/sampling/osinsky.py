"""``osinsky``: Osinsky's deterministic choice of r rows of an orthonormal basis U (2025).

Each step takes the row that adds least to ||pinv(U[J])||_F^2. In the end

    ||inv(U[J])||_F^2 <= r (n - r + 1)   and   ||inv(U[J])||_2^2 <= 1 + r (n - r),

and the second bounds the square of the factor in Lemma 5.1. For ``lu`` and ``qr`` it can grow as 4^r.
"""

import numpy as np

from ..online.cells import Sample
from ..parallel.layout import Layout
from .pivot import best_row
from .remainders import Remainders
from .request import RowRequest
from .span import completed, orthonormal


def pivot_rows(layout: Layout, basis: np.ndarray) -> list[int]:
    """One global row for each orthonormal column, in order. Collective.

    Row u adds (1 + ||w||^2) / ||u - w U[J]||^2, with w = u pinv(U[J]). The numerators are updated in
    O(r) a row, so that no w is stored.
    """
    remainders = Remainders(layout, basis)
    inverse = np.zeros((basis.shape[1], 0), basis.dtype)
    costs = np.ones(layout.local)
    for _ in range(basis.shape[1]):
        if (row := best_row(layout, remainders.squares / costs)) is None:
            break
        values, direction, parts = remainders.choose(row)
        pivot, w = values @ direction, values @ inverse
        multipliers = parts / pivot  # each row's w becomes [its w - multiplier * the pivot's w, multiplier]
        overlaps = basis @ (inverse @ w.conj())
        costs += (
            np.abs(multipliers) ** 2 * (1 + np.vdot(w, w).real) - 2 * (multipliers.conj() * overlaps).real
        )
        np.maximum(costs, 1, out=costs)
        inverse = np.column_stack([inverse - np.outer(direction / pivot, w), direction / pivot])
    return remainders.chosen


def sample(request: RowRequest) -> Sample:
    rows = pivot_rows(request.layout, orthonormal(request, request.parameter))
    return completed(request, Sample.unweighted(rows), len(rows))
