"""What all matrix readers share: the size limits, and one clean form for what they return."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import FileFormatError
from . import budget

#: The most rows or columns, and the most stored entries, that a header may claim for one matrix.
MAX_DIMENSION = 10**8
MAX_ENTRIES = 10**9

#: How deep structs and cells are opened, and the most elements that an array of them may have.
MAX_DEPTH = 8
MAX_ELEMENTS = 1000

#: The name of the load vectors that some formats store beside a matrix.
RHS = "rhs"

#: By name, a matrix, or a few words on a variable that is something else.
Contents = dict[str, Any]


def check_size(name: str, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a claimed size before anything is allocated for it. A dense array leaves ``entries`` out."""
    shape = [int(size) for size in shape]
    entries = math.prod(shape) if entries is None else int(entries)
    claim = f"{name} claims to be {dimensions(shape)} with {entries} entries"
    if min(*shape, entries, 0) < 0:
        raise FileFormatError(f"{claim}; the file is damaged")
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise FileFormatError(
            f"{claim}, past the limit of {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        )


def dimensions(shape: Sequence[int]) -> str:
    """A shape as people write it."""
    return "x".join(str(size) for size in shape) or "1x1"


def widened(values: Any) -> Any:
    """The values in double precision: the integers that files use wrap when they are negated."""
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def dense(values: np.ndarray) -> np.ndarray | str:
    """A number, vector or matrix in double precision; for any other array, what it is."""
    if values.dtype.kind not in "biufc":
        return "text" if values.dtype.kind in "SU" else "not numeric"
    if values.ndim > 2:
        return f"a {dimensions(values.shape)} array"
    return widened(np.asarray(values))


def compressed(name: str, shape: Sequence[int], arrays: Sequence[np.ndarray], by_rows: bool) -> Any:
    """A CSR matrix from CSR or CSC (values, indices, starts). SciPy's C code trusts them, so check first."""
    values, indices, starts = (np.ravel(array) for array in arrays)
    check_size(name, shape, len(values))
    budget.spend_on_sparse(name, shape[0], len(values))
    major, minor = shape if by_rows else shape[::-1]
    indices, starts = indices.astype(np.int64), starts.astype(np.int64)
    if (
        len(starts) != major + 1
        or starts[0] != 0
        or (np.diff(starts) < 0).any()
        or starts[-1] > min(len(values), len(indices))
    ):
        raise FileFormatError(f"the row or column lengths of {name} do not add up; the file is damaged")
    values, indices = values[: starts[-1]], indices[: starts[-1]]
    if len(indices) and not 0 <= indices.min() <= indices.max() < minor:
        raise FileFormatError(f"{name} has an index outside its {dimensions(shape)}; the file is damaged")
    kind = scipy.sparse.csr_matrix if by_rows else scipy.sparse.csc_matrix
    matrix = kind((widened(values), indices, starts), shape=tuple(shape)).tocsr()
    matrix.sum_duplicates()
    return matrix
