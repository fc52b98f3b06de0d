"""``random``: rows drawn uniformly, without replacement. A baseline: it can miss a sparse b altogether."""

import numpy as np

from ..online.cells import Sample
from .priority import priority_sample
from .request import Request


def sample(request: Request) -> Sample:
    scores = np.ones(request.layout.local)
    return Sample.unweighted(
        priority_sample(request.comm, request.first_row, scores, request.count, request.seed)[0]
    )
