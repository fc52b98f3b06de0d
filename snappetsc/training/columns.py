"""A growing set of distributed columns, held in a SLEPc BV and worked on through NumPy."""

import numpy as np

from ..parallel.layout import Layout
from ..problems.petsc_data import SCALAR, pin, reference
from ..runtime import PETSc, SLEPc


class Columns:
    """Growing or destroying this frees the memory behind any ``array`` taken before: keep none."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = 0
        self.bv: SLEPc.BV | None = None
        self._pin: PETSc.Object | None = None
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
        self._release()
        self.bv, self._memory = bv, memory

    def handle(self) -> SLEPc.BV:
        """A new handle to the BV, for a user. Collective."""
        if self._pin is None:
            self._pin = pin([self.bv])
        return reference(self.bv)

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
        self._release()

    def _release(self) -> None:
        for obj in (self.bv, self._pin):
            if obj is not None:
                obj.destroy()
        self.bv = self._pin = None
