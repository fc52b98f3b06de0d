"""The search for a pivot row across ranks."""

import numpy as np

from ..parallel.collectives import largest, smallest
from ..parallel.layout import Layout

# Values this close count as equal. A symmetric problem has exact ties, and rounding, which differs
# with the number of ranks, must not be what breaks them.
_TIE = 1e-9


def best_row(layout: Layout, values: np.ndarray) -> int | None:
    """The first global row whose value is the largest, or None if none is positive. Collective."""
    peak = largest(layout.comm, np.fmax.reduce(values, initial=0.0))
    if not peak > 0:
        return None
    ties = np.flatnonzero(values >= peak * (1 - _TIE))
    return int(smallest(layout.comm, layout.start + int(ties[0]) if len(ties) else layout.size))
