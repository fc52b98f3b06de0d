"""A few random sums of the rows of a distributed matrix, which nearly keep the norms in its range."""

import numpy as np
import scipy.sparse as sp

from .collectives import total
from .layout import Layout
from .random import uniform

_ENTRIES = 4


class SparseSketch:
    """Each row goes, with a random sign, to one sum in each of a few groups (Kane and Nelson, 2014)."""

    def __init__(self, layout: Layout, rows: int) -> None:
        self.rows, self._comm, height = rows, layout.comm, rows // _ENTRIES
        draws = np.array(
            [uniform(0, 20 + k, np.arange(layout.start, layout.stop)) for k in range(_ENTRIES)]
        ).T
        picks = (draws * 2 * height).astype(np.int32)
        places, signs = (
            picks // 2 + height * np.arange(_ENTRIES, dtype=np.int32),
            (2 * (picks % 2) - 1) / _ENTRIES**0.5,
        )
        pointers = _ENTRIES * np.arange(layout.local + 1)
        self._matrix = sp.csc_matrix((signs.ravel(), places.ravel(), pointers), (rows, layout.local))

    def of(self, block: np.ndarray) -> np.ndarray:
        """From the local rows, on all ranks. Collective."""
        return total(self._comm, self._matrix @ block)
