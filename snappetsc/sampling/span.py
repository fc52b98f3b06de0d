"""The numerical range of the matrix that a sampler pivots on, and what to do where that falls short.

An anchor is a snapshot, so [A(p) X, b(p)] is rank deficient there by construction. A pivot taken from the
rounding error would be of no use, and would change with the number of ranks.
"""

from typing import Any

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import on_first
from .anchor import whitening
from .pivot import best_row
from .remainders import Remainders
from .request import RowRequest

# A right-hand side closer than this to the range of A(p) X differs from it only by the solver's error.
_SOLVED = 1e-8
# For a squared row norm of an orthonormal basis, times the number of rows.
_NEGLIGIBLE = 1e-12
_MOST_PROBES = 2


def range_map(request: RowRequest, p: Any) -> np.ndarray:
    """T such that M T is an orthonormal basis of the numerical range of the matrix M at p. Collective."""
    factor = request.scorer.factor(p)[:, : request.width()]
    # The rank and the signs of singular vectors must agree, and need not between processors.
    return on_first(request.comm, lambda: _range_map(factor, request.basis_size))


def _range_map(factor: np.ndarray, size: int) -> np.ndarray:
    width = factor.shape[1]
    if not np.isfinite(factor).all():
        return np.zeros((width, 0))
    leading = np.pad(whitening(factor[:, :size]), ((0, width - size), (0, 0)))
    if width == size:
        return leading
    peaks = np.abs(factor[:, size:]).max(axis=0)
    trailing = np.eye(width)[:, size:] / np.where(peaks > 0, peaks, np.inf)
    trailing = trailing - leading @ ((factor @ leading).conj().T @ (factor @ trailing))
    _, values, right = np.linalg.svd(factor @ trailing, full_matrices=False)
    kept = values > _SOLVED
    return np.hstack([leading, trailing @ right[kept].conj().T / values[kept]])


def orthonormal(request: RowRequest, p: Any) -> np.ndarray:
    """This rank's rows of that basis. Collective."""
    return request.scorer.anchor(p).times(range_map(request, p))


def completed(request: RowRequest, sample: Sample, rank: int) -> Sample:
    """The sample, with a row of weight 1 for each direction that the anchor's matrix lacks. Collective.

    They are pivots at parameters between the snapshots or, failing those, the rows of highest leverage.
    """
    rows, layout = sample.rows.tolist(), request.layout
    wanted = min(len(rows) + request.width() - rank, request.size)
    negligible = _NEGLIGIBLE / max(request.size, 1)
    for p in request.probes[:_MOST_PROBES]:
        if len(rows) >= wanted:
            break
        remainders = Remainders(layout, orthonormal(request, p))
        for taken in rows:
            remainders.choose(taken, negligible)
        rows = remainders.chosen
        while len(rows) < wanted and (row := best_row(layout, remainders.squares - negligible)) is not None:
            remainders.choose(row)
    while len(rows) < min(request.width(), request.size):
        row = best_row(layout, request.scores_without(np.array(rows, np.int64)))
        if row is None:
            break
        rows.append(row)
    weights = np.pad(sample.weights, (0, len(rows) - len(sample.rows)), constant_values=1.0)
    return Sample.sorted(np.array(rows, np.int64), weights)
