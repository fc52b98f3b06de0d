"""A growing set of distributed columns, held in a SLEPc BV and worked on through NumPy."""

import numpy as np

from ..parallel.layout import Layout
from ..problems.petsc_data import SCALAR
from ..runtime import PETSc, SLEPc


class Columns:
    """Growing or destroying this frees the memory behind any ``array`` taken before: keep none."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0
        self.bv: SLEPc.BV | None = None
        self._memory = np.empty((layout.local, 0), SCALAR, order="F")

    @classmethod
    def of(cls, layout: Layout, blocks: list[np.ndarray]) -> "Columns":
        """Some blocks of local rows side by side, with no spare room. Collective."""
        columns = cls(layout)
        columns.reserve(max(1, sum(block.shape[1] for block in blocks)))
        for block in blocks:
            columns.append(block)
        return columns

    @property
    def array(self) -> np.ndarray:
        """The local rows, in the BV's own memory."""
        return self._memory[:, : self.count]

    @property
    def capacity(self) -> int:
        return self._memory.shape[1]

    def reserve(self, capacity: int) -> None:
        """Collective."""
        if capacity <= self.capacity:
            return
        bv = SLEPc.BV().create(PETSc.Comm(self.layout.comm))
        bv.setSizes((self.layout.local, self.layout.size), capacity)
        bv.setType("mat")  # contiguous, and not limited to 2^31 entries over all ranks as "svec" is
        mat = bv.getMat()
        memory = mat.getDenseArray() if self.layout.local else np.empty((0, capacity), SCALAR)
        bv.restoreMat(mat)
        memory[:, : self.count] = self.array
        old, self.bv, self._memory = self.bv, bv, memory
        if old is not None:
            old.destroy()

    def append(self, block: np.ndarray) -> None:
        """Collective."""
        count = self.count + block.shape[1]
        if count > self.capacity:
            self.reserve(max(count, 8, self.capacity * 3 // 2))
        self._memory[:, self.count : count] = block
        self.count = count

    def destroy(self) -> None:
        """Collective."""
        self.count, self._memory = 0, np.empty((self.layout.local, 0), SCALAR, order="F")
        if self.bv is not None:
            self.bv.destroy()
            self.bv = None
