"""``qr``: the pivots of QR with column pivoting of (A(p) X)^T (Businger and Golub, 1965)."""

import numpy as np

from ..online.cells import Sample
from ..parallel.collectives import largest
from ..parallel.layout import Layout
from .pivot import best_row
from .remainders import Remainders
from .request import RowRequest
from .span import completed, range_map


def pivot_rows(layout: Layout, matrix: np.ndarray, count: int) -> list[int]:
    """The first ``count`` pivots of LAPACK's geqp3 on the transpose. Rescales the matrix. Collective."""
    peak = largest(layout.comm, max((np.abs(column).max(initial=0.0) for column in matrix.T), default=0.0))
    matrix *= np.ldexp(1.0, -np.frexp(peak)[1])  # exactly, and so that no square overflows
    remainders = Remainders(layout, matrix)
    while len(remainders.chosen) < count and (row := best_row(layout, remainders.squares)) is not None:
        remainders.choose(row)
    return remainders.chosen


def sample(request: RowRequest) -> Sample:
    rank = range_map(request, request.parameter).shape[1]
    rows = pivot_rows(request.layout, request.matrix(), rank)
    return completed(request, Sample.unweighted(rows), len(rows))
