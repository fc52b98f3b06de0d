"""The systems that a callback has assembled during one set-up, so that none is asked for twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..online.parameters import parameter_key
from ..parallel.collectives import Comm, anywhere


class KeptSystems:
    """This rank's rows of each. All ranks keep the same parameters, so `put` is collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._systems: dict[bytes, tuple[Any, np.ndarray]] = {}
        self._last: sp.csr_matrix | None = None
        #: The bytes that are left; None outside `keeping`.
        self._room: float | None = None
        #: The parameters of all whole evaluations within `keeping`, whether or not there was room for them.
        self.seen: dict[bytes, Any] = {}

    @contextmanager
    def keeping(self, room: float) -> Iterator[None]:
        """Nothing outlives the block: the user's function may change afterwards."""
        self._room = room
        try:
            yield
        finally:
            self._systems, self.seen, self._last, self._room = {}, {}, None, None

    @property
    def has_room(self) -> bool:
        return self._room is not None and self._room > 0

    def get(self, p: Any) -> tuple[Any, np.ndarray] | None:
        """The rows of A(p), or None for a split operator, and of b(p). They must not be changed."""
        return self._systems.get(parameter_key(p)) if self._systems else None

    def note(self, p: Any) -> None:
        if self._room is not None:
            self.seen[parameter_key(p)] = p

    def put(self, p: Any, matrix: sp.csr_matrix | None, rhs: np.ndarray) -> None:
        """Once the room is full no more are kept: a search returns to old points as often as to new."""
        self.note(p)
        if self._room is None or not self.has_room:
            return
        size, last = rhs.nbytes, self._last
        if matrix is not None:
            size += matrix.data.nbytes
            pattern = matrix.indptr, matrix.indices
            if last is not None and all(map(np.array_equal, pattern, (last.indptr, last.indices))):
                matrix.indptr, matrix.indices = last.indptr, last.indices
            else:
                size += matrix.indptr.nbytes + matrix.indices.nbytes
        if anywhere(self._comm, size >= self._room):
            self._room = 0.0
        else:
            self._systems[parameter_key(p)], self._last, self._room = (matrix, rhs), matrix, self._room - size
