"""``lu``: the pivot rows of LU with partial pivoting."""

import numpy as np

from ..online.cells import Sample
from .anchor import Anchor
from .pivot import best_row
from .request import RowRequest
from .span import completed, range_map


def pivot_rows(anchor: Anchor, width: int) -> np.ndarray:
    """The global rows that LAPACK's getrf would pick in the first ``width`` columns, in order. Collective.

    Column j of the Schur complement is the matrix times a short vector, so the matrix is never stored.
    """
    rows: list[int] = []
    combinations = np.eye(width, dtype=anchor.matrix.dtype)
    for j in range(width):
        with np.errstate(all="ignore"):
            column = anchor.matrix.times(combinations[: j + 1, j])
        sizes = np.abs(column.real)
        if np.iscomplexobj(column):
            sizes += np.abs(column.imag)  # LAPACK's measure of a complex pivot
        sizes[anchor.layout.owned(np.array(rows, np.int64))] = 0
        row = best_row(anchor.layout, sizes)
        if row is None:
            continue
        rows.append(row)
        remainder = anchor.row(row)[:width] @ combinations[:, j:]
        if remainder[0] != 0 and np.isfinite(remainder).all():
            combinations[:, j + 1 :] -= np.outer(combinations[:, j], remainder[1:] / remainder[0])
    return np.array(rows, np.int64)


def sample(request: RowRequest) -> Sample:
    width = request.width()
    if width > request.basis_size:  # at a snapshot, all that is left of b after r steps is rounding error
        width = max(request.basis_size, range_map(request, request.parameter).shape[1])
    rows = pivot_rows(request.anchor(), width)
    return completed(request, Sample.unweighted(rows), len(rows))
