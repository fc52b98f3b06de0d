"""``arp``: adaptive randomised pivoting (Cortinovis and Kressner, 2024).

On an orthonormal basis U of the range of A(p) X, each row is drawn with a probability proportional to its
squared distance from the span of the rows before it. The expected squared residual at the anchor is then
r + 1 times the best, for any right-hand side.
"""

import numpy as np

from ..online.cells import Sample
from ..parallel.layout import Layout
from ..parallel.random import uniform
from .pivot import best_row
from .remainders import Remainders
from .request import RowRequest
from .span import completed, orthonormal

_FIRST_STREAM = 1 << 16  # clear of those that choose the rows for the residual estimate


def draw_rows(layout: Layout, basis: np.ndarray, seed: int) -> list[int]:
    """One global row for each orthonormal column. Collective."""
    remainders = Remainders(layout, basis)
    counters = np.arange(layout.start, layout.stop)
    for step in range(basis.shape[1]):
        # A race of exponential clocks: a row wins in proportion to its rate, however the rows are divided.
        clocks = -np.log(uniform(seed, _FIRST_STREAM + step, counters))
        if (row := best_row(layout, remainders.squares / clocks)) is None:
            break
        remainders.choose(row)
    return remainders.chosen


def sample(request: RowRequest) -> Sample:
    rows = draw_rows(request.layout, orthonormal(request, request.parameter), request.seed)
    return completed(request, Sample.unweighted(rows), len(rows))
