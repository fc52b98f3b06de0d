"""What the applications share: checks on their arguments, and the basis as an array."""

import math
import numbers
from typing import Any

import numpy as np

from ..problems.petsc_data import read_vectors
from ..snap import SNAP


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def whole(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def basis_rows(snap: SNAP) -> np.ndarray:
    """A copy of this rank's rows of X. Collective."""
    bv = snap.getBV()
    try:
        mat = bv.getMat()
        rows = read_vectors(mat)
        bv.restoreMat(mat)
    finally:
        bv.destroy()
    return rows[:, : snap.getBasisSize()]
