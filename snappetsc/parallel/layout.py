"""How the rows of a distributed array are divided among ranks."""

from dataclasses import dataclass

import numpy as np

from .collectives import Comm, exchange


@dataclass(frozen=True, eq=False)
class Layout:
    """Contiguous ownership: rank k holds rows ``ranges[k]`` up to ``ranges[k + 1]``."""

    comm: Comm
    ranges: np.ndarray

    @classmethod
    def from_local(cls, comm: Comm, local: int) -> "Layout":
        """Collective."""
        sizes = np.zeros(comm.size + 1, np.int64)
        comm.Allgather(np.array([local], np.int64), sizes[1:])
        return cls(comm, np.cumsum(sizes))

    @classmethod
    def even(cls, comm: Comm, size: int) -> "Layout":
        """As PETSc divides rows by default."""
        ranks = np.arange(comm.size + 1)
        return cls(comm, ranks * (size // comm.size) + np.minimum(ranks, size % comm.size))

    @property
    def start(self) -> int:
        return int(self.ranges[self.comm.rank])

    @property
    def stop(self) -> int:
        return int(self.ranges[self.comm.rank + 1])

    @property
    def local(self) -> int:
        return self.stop - self.start

    @property
    def size(self) -> int:
        return int(self.ranges[-1])

    def owned(self, rows: np.ndarray) -> np.ndarray:
        """The local indices of those global rows that this rank holds."""
        return rows[(rows >= self.start) & (rows < self.stop)] - self.start

    def overlaps(self, other: "Layout") -> np.ndarray:
        """How many of this rank's rows each rank holds under another layout."""
        return np.diff(np.clip(other.ranges, self.start, self.stop))

    def owner(self, row: int) -> int:
        return int(np.searchsorted(self.ranges, row, side="right")) - 1

    def gathered(self) -> "Layout":
        """With all rows on the first rank."""
        return Layout(self.comm, np.array([0] + [self.size] * self.comm.size, np.int64))

    def window(self, start: int, stop: int) -> tuple["Layout", slice]:
        """The layout of some consecutive global rows, and where this rank's are among its own."""
        first, last = np.clip([start, stop], self.start, self.stop) - self.start
        return Layout(self.comm, np.clip(self.ranges, start, stop) - start), slice(first, last)

    def move(self, values: np.ndarray, other: "Layout") -> np.ndarray:
        """From this rank's rows of an array, its rows under another layout of the same size. Collective."""
        if np.array_equal(other.ranges, self.ranges):
            return values
        return exchange(self.comm, values, self.overlaps(other), other.overlaps(self), most=self.size)

    def require(self, other: "Layout", name: str, what: str) -> None:
        """Raise, alike on all ranks, unless ``other`` (the layout of ``name``) equals this one."""
        if other.size != self.size:
            raise ValueError(f"{name} has size {other.size}, but {what} have size {self.size}")
        if not np.array_equal(other.ranges, self.ranges):
            rank = int(np.flatnonzero(np.diff(other.ranges) != np.diff(self.ranges))[0])
            raise ValueError(
                f"{name} has another parallel layout than {what}: its local size on rank {rank} is "
                f"{np.diff(other.ranges)[rank]}, not {np.diff(self.ranges)[rank]}"
            )
