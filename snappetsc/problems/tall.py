"""A rank's rows of a tall matrix such as [A(p) X, b(p)], which need not be held in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..kernel.thin import product
from ..parallel.collectives import Comm, anywhere

_BLOCK_ENTRIES = 1 << 19


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Blocks small enough for the last cache, yet long enough to hide the cost of a Python call."""
    step = max(4096, _BLOCK_ENTRIES // max(width, 1))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


class Tall(Protocol):
    """Nothing here communicates. ``dtype`` and the width are the same on all ranks."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of local rows with its values, which the caller must not change."""

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The leading ``len(vector)`` columns times the vector."""

    def take(self, rows: np.ndarray) -> np.ndarray:
        """A few local rows."""


@dataclass(frozen=True, eq=False)
class StoredTall:
    """A tall matrix that is held whole."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, self.values[rows]) for rows in row_blocks(*self.shape))

    def times(self, vector: np.ndarray) -> np.ndarray:
        return product(self.values[:, : len(vector)], vector)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self.values[rows]


@dataclass(frozen=True, eq=False)
class _Scaled:
    inner: Tall
    scale: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, block * self.scale[rows, np.newaxis]) for rows, block in self.inner.blocks())

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.inner.times(vector) * self.scale

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self.inner.take(rows) * self.scale[rows, np.newaxis]


def scaled(tall: Tall, scale: np.ndarray | None) -> Tall:
    """The matrix with each row multiplied by its scale."""
    return tall if scale is None else _Scaled(tall, scale)


def stored(tall: Tall) -> np.ndarray:
    """All local rows as one new array."""
    values = np.empty(tall.shape, tall.dtype, order="F")
    for rows, block in tall.blocks():
        values[rows] = block
    return values


def real_if_possible(comm: Comm, values: np.ndarray) -> np.ndarray:
    """Real arithmetic is four times cheaper, also on a complex build. Collective."""
    if np.iscomplexobj(values) and not anywhere(comm, values.imag.any()):
        return values.real.copy(order="K")
    return values
