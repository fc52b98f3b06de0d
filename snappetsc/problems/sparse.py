"""Products of distributed sparse matrices with a basis, formed a block of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..kernel import lstsq
from ..kernel.thin import product
from ..parallel.halo import fetcher
from ..parallel.layout import Layout
from .tall import row_blocks

# From this many terms, a second copy of them is worth the time that it saves in each sum.
_MANY_TERMS = 5


def combine(factors: Sequence[complex] | np.ndarray, matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """The linear combination of some sparse matrices."""
    terms = [
        matrix if factor == 1 else factor * matrix for factor, matrix in zip(factors, matrices) if factor != 0
    ]
    return sum(terms[1:], terms[0]) if terms else sp.csr_matrix(matrices[0].shape)


def row_range(matrix: sp.csr_matrix, rows: slice) -> sp.csr_matrix:
    """``matrix[rows]``, faster than SciPy's general indexing."""
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    shape = (len(pointers) - 1, matrix.shape[1])
    return sp.csr_matrix((matrix.data[entries], matrix.indices[entries], pointers - pointers[0]), shape=shape)


class SparseTerms:
    """A rank's rows of some sparse matrices, cut into the columns that it owns and the ghost columns."""

    def __init__(self, matrices: Sequence[sp.csr_matrix], columns: Layout) -> None:
        self.columns = columns
        self.own = list(matrices)
        self.ghost: list[sp.csr_matrix] = []
        self.ghost_columns = np.empty(0, np.int64)
        self._fetch: Callable[[np.ndarray], np.ndarray] | None = None
        self._norms: tuple[np.ndarray | None, list[np.ndarray]] | None = None
        if columns.local < columns.size:
            foreign = [m.indices[(m.indices < columns.start) | (m.indices >= columns.stop)] for m in matrices]
            self.ghost_columns = np.unique(np.concatenate(foreign))
            self.own = [matrix[:, columns.start : columns.stop] for matrix in matrices]
            if len(self.ghost_columns):
                self.ghost = [matrix[:, self.ghost_columns] for matrix in matrices]

    def termwise(self, theta: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The sum of ``theta[j, k]`` A_k x_j, for each column x_j. Collective."""
        dtype = np.result_type(theta, block, *(term.dtype for term in self.own))
        result = np.zeros((self.own[0].shape[0], block.shape[1]), dtype, order="F")
        image = np.empty_like(result)
        for terms, values in ((self.own, block), (self.ghost, self.ghosts(block))):
            for term, factors in zip(terms, theta.T):
                if term.nnz:
                    _multiply(term, values, image)
                    image *= factors
                    result += image
        return result

    def ghosts(self, basis: np.ndarray) -> np.ndarray:
        """The rows of a distributed array that the ghost columns meet. Collective."""
        self._fetch = self._fetch or fetcher(self.columns, self.ghost_columns)
        return self._fetch(basis)

    def squared_column_norms(self, scale: np.ndarray | None) -> list[np.ndarray]:
        """(terms, columns) for the scaled local rows: of the own columns, then of any ghost columns."""

        def squares(matrix: sp.csr_matrix) -> np.ndarray:
            sizes = np.abs(matrix.data) * (1.0 if scale is None else np.repeat(scale, np.diff(matrix.indptr)))
            return np.bincount(matrix.indices, sizes**2, matrix.shape[1])

        if self._norms is None or self._norms[0] is not scale:
            self._norms = (
                scale,
                [np.array(list(map(squares, part))) for part in (self.own, self.ghost) if part],
            )
        return self._norms[1]

    def whole(self, theta: np.ndarray) -> sp.csr_matrix:
        """The local rows of the combination, with global column indices."""
        if len(self.own) >= _MANY_TERMS:
            pattern, entries = self._by_entry
            return sp.csr_matrix((entries @ theta, pattern.indices, pattern.indptr), shape=pattern.shape)
        count, terms = self.own[0].shape[0], self.own + self.ghost
        # Filled a block at a time, or SciPy's sums hold three copies. Room that is not used is not touched.
        room = sum(term.nnz for term in terms)
        values = np.empty(room, np.result_type(theta, *{term.dtype for term in terms}))
        index_type = np.int32 if max(room, self.columns.size) < 2**31 else np.int64
        indices, pointers = np.empty(room, index_type), np.zeros(count + 1, index_type)
        for rows in row_blocks(count, 8):
            own, ghost = ([row_range(term, rows) for term in part] for part in (self.own, self.ghost))
            block = self._joined(combine(theta, own), combine(theta, ghost) if ghost else None)
            first = int(pointers[rows.start])
            pointers[rows.start + 1 : rows.stop + 1] = (
                block.indptr[1:] + pointers[rows.start : rows.start + 1]
            )
            values[first : first + block.nnz], indices[first : first + block.nnz] = block.data, block.indices
        used = slice(pointers[-1])
        return sp.csr_matrix((values[used], indices[used], pointers), shape=(count, self.columns.size))

    @cached_property
    def _by_entry(self) -> tuple[sp.csr_matrix, sp.csc_matrix]:
        """The pattern, and a column for each term with its values at the pattern's entries."""
        pattern = self.pattern()
        pattern.sort_indices()

        def keys(matrix: sp.csr_matrix) -> np.ndarray:
            return (
                np.repeat(np.arange(matrix.shape[0]) * self.columns.size, np.diff(matrix.indptr))
                + matrix.indices
            )

        terms = [self._joined(own, self.ghost[k] if self.ghost else None) for k, own in enumerate(self.own)]
        known, pointers = keys(pattern), np.cumsum([0, *(term.nnz for term in terms)])
        places = np.concatenate([np.searchsorted(known, keys(term)) for term in terms])
        values = np.concatenate([term.data for term in terms])
        return pattern, sp.csc_matrix((values, places, pointers), shape=(pattern.nnz, len(terms)))

    def pattern(self) -> sp.csr_matrix:
        """The union of the terms' patterns, with global column indices."""

        def union(terms: list[sp.csr_matrix]) -> sp.csr_matrix:
            marks = [sp.csr_matrix((np.ones(m.nnz, bool), m.indices, m.indptr), shape=m.shape) for m in terms]
            return sum(marks[1:], marks[0])

        return self._joined(union(self.own), union(self.ghost) if self.ghost else None)

    def _joined(self, own: sp.csr_matrix, ghost: sp.csr_matrix | None) -> sp.csr_matrix:
        if self.columns.local == self.columns.size:
            return own
        shape = (own.shape[0], self.columns.size)
        indices = own.indices + np.min_scalar_type(-self.columns.size - 1).type(self.columns.start)
        result = sp.csr_matrix((own.data, indices, own.indptr), shape=shape)
        if ghost is not None:
            result = result + sp.csr_matrix(
                (ghost.data, self.ghost_columns[ghost.indices], ghost.indptr), shape=shape
            )
        return result

    def image(self, mixing: np.ndarray, basis: np.ndarray, rhs: np.ndarray) -> "SparseImage":
        """[M_1 x_1 ... M_K x_1, M_1 x_2 ..., rhs], with M = ``mixing`` times the terms. Collective."""
        return SparseImage(self, mixing, basis, self.ghosts(basis), rhs)


@dataclass(frozen=True, eq=False)
class SparseImage:
    """See ``SparseTerms.image``. Only the basis and its ghost rows are held."""

    terms: SparseTerms
    mixing: np.ndarray
    basis: np.ndarray
    ghosts: np.ndarray
    rhs: np.ndarray

    @property
    def _split(self) -> int:
        return len(self.mixing) * self.basis.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rhs), self._split + self.rhs.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.mixing, self.basis, self.rhs, *(term.dtype for term in self.terms.own))

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        # Each block cuts each term, which takes as long as a product with a few thousand rows.
        for rows in row_blocks(self.shape[0], self.shape[1] // (1 + len(self.terms.own) // _MANY_TERMS)):
            own, ghost = (
                [row_range(term, rows) for term in terms] for terms in (self.terms.own, self.terms.ghost)
            )
            yield rows, self._values(own, ghost, self.rhs[rows])

    def take(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        images = np.zeros((len(self.terms.own), len(rows), self.basis.shape[1]), self.dtype)
        for terms, basis in ((self.terms.own, self.basis), (self.terms.ghost, self.ghosts)):
            for image, term in zip(images, terms):
                for k, row in enumerate(rows):
                    entries = slice(term.indptr[row], term.indptr[row + 1])
                    image[k] += term.data[entries] @ basis[term.indices[entries]]
        values[:, : self._split] = np.einsum("kq,qij->ijk", self.mixing, images).reshape(
            len(rows), self._split
        )
        values[:, self._split :] = self.rhs[rows]
        return values

    def times(self, vector: np.ndarray) -> np.ndarray:
        (theta,) = self.mixing
        head, tail = vector[: self._split], vector[self._split :]
        result = np.zeros(self.shape[0], np.result_type(self.dtype, vector))
        image = np.empty((len(result), 1), result.dtype)
        if len(tail):
            result += self.rhs[:, : len(tail)] @ tail
        for terms, basis in ((self.terms.own, self.basis), (self.terms.ghost, self.ghosts)):
            x = product(basis[:, : len(head)], head)
            for factor, term in zip(theta, terms):
                _multiply(term, x[:, np.newaxis], image)
                image *= factor
                result += image[:, 0]
        return result

    def _values(self, own: list[sp.csr_matrix], ghost: list[sp.csr_matrix], rhs: np.ndarray) -> np.ndarray:
        values = np.empty((len(rhs), self.shape[1]), self.dtype, order="F")
        values[:, self._split :] = rhs
        for k, theta in enumerate(self.mixing):
            part = values[:, k : self._split : len(self.mixing)]
            _multiply(combine(theta, own), self.basis, part)
            if any(term.nnz for term in ghost):
                coupling = combine(theta, ghost)
                touched = np.flatnonzero(np.diff(coupling.indptr))
                part[touched] += coupling[touched] @ self.ghosts
        return values


def _multiply(matrix: sp.csr_matrix, basis: np.ndarray, result: np.ndarray) -> None:
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    doubles = all(array.dtype.char in "dD" for array in (matrix.data, basis, result))
    narrow = matrix.indptr.dtype == matrix.indices.dtype == np.int32
    if lstsq.VARIANTS and doubles and narrow and matrix.nnz and result.size:
        from ..kernel import _kernel

        pointers, indices, values = map(np.ascontiguousarray, arrays)
        _kernel.sparse_times(pointers, indices, values, basis, result)
        return
    # A column at a time and in the basis's own type: otherwise SciPy copies the whole basis for each block.
    if np.iscomplexobj(matrix.data) and not np.iscomplexobj(basis):
        for values, part in ((matrix.data.real, result.real), (matrix.data.imag, result.imag)):
            _multiply(
                sp.csr_matrix((values.copy(), matrix.indices, matrix.indptr), matrix.shape), basis, part
            )
        return
    matrix = matrix.astype(basis.dtype, copy=False)
    for j in range(basis.shape[1]):
        result[:, j] = matrix @ basis[:, j]
