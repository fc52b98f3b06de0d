"""``lev``: leverage-score sampling, made safe for reuse at other parameters.

Independent draws from the scores at one snapshot can miss the few rows that matter elsewhere, and then
the sampled residual stays small while the true one does not. So: scores are each row's largest over
several anchors, the pivot rows of the median anchor are always kept, the rest are drawn without
replacement, and the result is checked against the best solution at probes between the snapshots.
"""

import numpy as np

from ..online.cells import Sample
from . import lu
from .priority import priority_sample
from .request import RowRequest

_FEWEST_DRAWS = 32  # with fewer, a small basis is at the mercy of the seed
_WORST_EXCESS = 2.0
_WORST_UNSPLIT_EXCESS = 1.5  # with no split form the probes are few, and miss the worst parameter
_WORST_LEAST_SQUARES_EXCESS = 1.3  # that residual is the objective, and no snapshot lowers it
_ROUNDS = 6
_GROWTH = 1.3


def sample(request: RowRequest) -> Sample:
    pivots = lu.sample(request).rows
    draws = max(request.count - len(pivots), _FEWEST_DRAWS)
    square = request.scorer.problem.columns.size == request.size
    allowed = _WORST_EXCESS if request.scorer.cheap else _WORST_UNSPLIT_EXCESS
    for attempt in range(1, _ROUNDS + 1):
        rows, weights = priority_sample(
            request.comm, request.first_row, request.scores_without(pivots), draws, request.seed
        )
        chosen = Sample.sorted(
            np.concatenate([pivots, rows]), np.concatenate([np.ones(len(pivots)), weights])
        )
        if len(chosen.rows) == request.size or attempt == _ROUNDS:
            break
        excess = request.excess(chosen)
        if excess.max(initial=1.0) <= (allowed if square else _WORST_LEAST_SQUARES_EXCESS):
            break
        request.include(request.probes[[np.argmax(excess)]])
        draws = int(_GROWTH * draws)
    return chosen
