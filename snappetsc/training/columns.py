"""A growing set of distributed columns. They are real for as long as they can be, also on a complex build."""

import numpy as np

from ..parallel.layout import Layout


class Columns:
    """Growing this may move its memory, so an ``array`` taken before is out of date."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0
        self._memory = np.empty((layout.local, 0), order="F")

    @property
    def array(self) -> np.ndarray:
        """The local rows."""
        return self._memory[:, : self.count]

    @property
    def capacity(self) -> int:
        return self._memory.shape[1]

    def reserve(self, capacity: int, dtype: np.dtype | type = float) -> None:
        """Room that is not used is not touched, and so costs no memory."""
        dtype = np.result_type(self._memory, dtype)
        if capacity > self.capacity or dtype != self._memory.dtype:
            memory = np.empty((self.layout.local, max(capacity, self.capacity)), dtype, order="F")
            memory[:, : self.count] = self.array
            self._memory = memory

    def append(self, block: np.ndarray) -> None:
        """The block must have one type on all ranks."""
        count = self.count + block.shape[1]
        self.reserve(count if count <= self.capacity else max(count, 8, 2 * self.capacity), block.dtype)
        self._memory[:, self.count : count] = block
        self.count = count
