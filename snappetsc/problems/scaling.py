"""Row scales that stop boundary conditions from drowning, or being drowned by, the other equations."""

from typing import Any

import numpy as np

from ..parallel.collectives import Comm, anywhere, total
from ..parallel.random import uniform
from .protocol import Problem
from .tall import stored

# In powers of two from the median row. Only such outliers are touched: scaling every row
# made the error on the T2DAL_BCI model 100 times worse.
_PENALTY_ABOVE = 27  # 1e8
_DIRICHLET_BELOW = 10  # 1e3
_PROBES = 3
_EXPONENTS = 1100  # float64 exponents lie within this of zero


def row_scale(problem: Problem, p: Any) -> np.ndarray | None:
    """A power of two for each local row of A(p), or None if no row on any rank needs one. Collective.

    Rows far above the median (penalties) come down to it. Rows far below it that hold only a diagonal
    entry (Dirichlet conditions) go up to it. Random products reveal both, for any kind of matrix.
    """
    comm = problem.rows.comm
    if not np.array_equal(problem.rows.ranges, problem.columns.ranges):
        return None  # scaling would change a least-squares problem
    counters = np.arange(problem.rows.start, problem.rows.stop)
    draws = np.array([2 * uniform(0, stream, counters) - 1 for stream in range(_PROBES)]).T
    probes = draws + np.sign(draws)
    with np.errstate(all="ignore"):
        ratios = stored(problem.image(p, probes))[:, :_PROBES] / probes
        sizes = np.abs(ratios).max(axis=1)
        diagonal = np.abs(ratios - ratios[:, :1]).max(axis=1) <= 1e-12 * sizes
    present = np.isfinite(sizes) & (sizes > 0)
    exponents = np.frexp(np.where(present, sizes, 1.0))[1]
    median = _median(comm, exponents[present & ~diagonal])
    if median is None:  # a diagonal matrix has no Dirichlet rows
        diagonal[:] = False
        median = _median(comm, exponents[present]) or 0
    excess = exponents - median
    outliers = present & ((excess > _PENALTY_ABOVE) | (diagonal & (excess < -_DIRICHLET_BELOW)))
    return np.ldexp(1.0, np.where(outliers, -excess, 0)) if anywhere(comm, outliers.any()) else None


def _median(comm: Comm, exponents: np.ndarray) -> int | None:
    counts = np.cumsum(total(comm, np.bincount(exponents + _EXPONENTS, minlength=2 * _EXPONENTS)))
    return int(np.searchsorted(counts, counts[-1] / 2)) - _EXPONENTS if counts[-1] else None
