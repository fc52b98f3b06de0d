"""Ranks divided into groups, each of which gets a whole array that all ranks share. All is collective."""

import numpy as np
import scipy.sparse as sp

from .collectives import Comm, exchange
from .layout import Layout


class Groups:
    """Runs of neighbouring ranks, whose sizes differ by at most one."""

    def __init__(self, comm: Comm, count: int) -> None:
        self.parent = comm
        #: The first rank of each group, then the number of ranks.
        self.firsts = np.arange(count + 1) * comm.size // count
        self.mine = int(np.searchsorted(self.firsts, comm.rank, side="right")) - 1
        self.comm = comm.Split(self.mine, comm.rank)

    def free(self) -> None:
        self.comm.Free()


class GroupScatter:
    """Moves rows between a layout on all ranks and an even one on each group, in whole blocks of rows.

    With fewer arrays than groups, the last groups get and give no rows.
    """

    def __init__(self, groups: Groups, source: Layout, block: int) -> None:
        self._groups, self._source = groups, source
        self._ranges = [
            block * (np.arange(ranks + 1) * (source.size // block) // ranks)
            for ranks in np.diff(groups.firsts)
        ]
        #: The layout on this rank's group.
        self.layout = Layout(groups.comm, self._ranges[groups.mine])

    def _counts(self, arrays: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that go to each rank, and that come from each."""
        sent = [
            self._source.overlaps(Layout(self._source.comm, ranges)) * (group < arrays)
            for group, ranges in enumerate(self._ranges)
        ]
        return np.concatenate(sent), self.layout.overlaps(self._source) * (self._groups.mine < arrays)

    def scatter(self, arrays: list[np.ndarray]) -> np.ndarray:
        """From the local rows of an array for each group: this rank's rows of its own group's."""
        return exchange(self._groups.parent, np.concatenate(arrays), *self._counts(len(arrays)))

    def scatter_sparse(self, matrices: list[sp.csr_matrix], dtype: type) -> sp.csr_matrix:
        lengths = np.concatenate([np.diff(matrix.indptr) for matrix in matrices]).astype(np.int64)
        rows = self._counts(len(matrices))
        arrived = exchange(self._groups.parent, lengths, *rows)
        pointers = [np.concatenate([[0], np.cumsum(each)]) for each in (lengths, arrived)]
        entries = [np.diff(each[np.concatenate([[0], np.cumsum(n)])]) for each, n in zip(pointers, rows)]
        width = matrices[0].shape[1]
        indices = np.concatenate([m.indices for m in matrices], dtype=np.int32 if width < 2**31 else np.int64)
        indices = exchange(self._groups.parent, indices, *entries)
        values: np.ndarray = np.concatenate([matrix.data for matrix in matrices], dtype=dtype)
        values = exchange(self._groups.parent, values, *entries)
        return sp.csr_matrix((values, indices, pointers[1]), shape=(len(arrived), width))

    def collect(self, array: np.ndarray, count: int) -> list[np.ndarray]:
        """The inverse of `scatter`, for the first ``count`` groups."""
        return np.split(exchange(self._groups.parent, array, *self._counts(count)[::-1]), count)
