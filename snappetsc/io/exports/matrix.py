"""An exported matrix, with what its format tells of it, and the way to put several on the same equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import FileFormatError
from .. import budget, checks


@dataclass(frozen=True, eq=False)
class ExportedMatrix:
    """A CSR matrix. Formats that list entries by node leave out the rows that a matrix does not touch."""

    values: Any
    role: str | None = None  #: "K", "M" or "damping", where the file says so
    rows: np.ndarray | None = None  #: a label from `dofs.pack` for each row
    columns: np.ndarray | None = None  #: and for each column, unless the columns are load cases
    doubt: str | None = None  #: what the user should be told if this matrix is used

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape


def assemble(name: str, shape: Sequence[int], rows: np.ndarray, columns: np.ndarray, values: Any) -> Any:
    """A CSR matrix from entries whose indices count from 0. Explicit zeros are kept."""
    checks.check_size(name, shape, len(values))
    budget.spend_on_sparse(name, shape[0], len(values))
    for indices, size in zip((rows, columns), shape):
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise FileFormatError(
                f"{name} has an index outside its {checks.dimensions(shape)}; the file is damaged"
            )
    return scipy.sparse.csr_matrix((checks.widened(values), (rows, columns)), shape=tuple(shape))


def is_one_triangle(matrix: Any) -> bool:
    """Whether there are entries off the diagonal, none with its mirror image: a triangle in any ordering."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    pattern = scipy.sparse.csr_matrix(matrix != 0)
    diagonal = np.count_nonzero(pattern.diagonal())
    return pattern.nnz > diagonal and pattern.multiply(pattern.T).nnz == diagonal


def completed(matrix: Any, sign: int = 1, conjugate: bool = False) -> Any:
    """The whole of a symmetric (or skew, or Hermitian) matrix, if this is one triangle."""
    if not is_one_triangle(matrix):
        return matrix
    matrix = scipy.sparse.csr_matrix(matrix)
    mirror = (scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)).T
    return scipy.sparse.csr_matrix(matrix + sign * (mirror.conj() if conjugate else mirror))


def aligned(matrices: Mapping[str, Any]) -> tuple[dict[str, Any], np.ndarray | None]:
    """Plain matrices, the labelled ones all on the same equations, and the labels of those if there are any.

    The order is that of the first matrix that has every equation, so that matrices without labels still fit.
    """
    exported = {name: matrix for name, matrix in matrices.items() if isinstance(matrix, ExportedMatrix)}
    lists = [side for m in exported.values() for side in (m.rows, m.columns) if side is not None]
    plain = dict(matrices) | {name: matrix.values for name, matrix in exported.items()}
    if not lists:
        return plain, None
    if all(np.array_equal(side, lists[0]) for side in lists):
        return plain, lists[0]
    if any(len(np.unique(side)) < len(side) for side in lists):
        raise FileFormatError(
            "the matrices list different equations, and cannot be matched by node, since a node of "
            "CalculiX's shells and beams has several; export them all in one job"
        )
    union = np.unique(np.concatenate(lists))
    labels = next((side for side in lists if len(side) == len(union)), union)
    order = np.argsort(labels)
    for name, matrix in exported.items():
        if all(side is None or np.array_equal(side, labels) for side in (matrix.rows, matrix.columns)):
            continue
        entries = matrix.values.tocoo()
        indices, shape = [entries.row, entries.col], list(matrix.shape)
        for axis, side in enumerate((matrix.rows, matrix.columns)):
            if side is not None:
                indices[axis], shape[axis] = order[np.searchsorted(union, side)][indices[axis]], len(labels)
        plain[name] = scipy.sparse.csr_matrix((entries.data, tuple(indices)), shape=tuple(shape))
    return plain, labels
