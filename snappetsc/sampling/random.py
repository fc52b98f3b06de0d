"""``random``: rows drawn uniformly, without replacement. A baseline: it can miss a sparse b altogether."""

import numpy as np

from ..online.cells import Sample
from .priority import priority_sample
from .request import RowRequest


def sample(request: RowRequest) -> Sample:
    scores = np.ones(request.layout.local)
    return Sample.unweighted(
        priority_sample(request.comm, request.first_row, scores, request.count, request.seed)[0]
    )
