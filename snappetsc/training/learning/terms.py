"""The terms of a split form, by empirical interpolation of the entries of A(p) and of b(p).

Each term is 1 at its own pivot entry and 0 at those of the others (Barrault et al., 2004). So a
coefficient is the value of one entry, as smooth in p as the problem is, and terms that touch few rows
stay sparse. Real and imaginary parts are taken apart, which keeps all terms real.
"""

import numpy as np
import scipy.sparse as sp

from ...parallel.collectives import Comm, anywhere, largest, smallest, total
from ...parallel.halo import fetch
from ...parallel.layout import Layout
from ...problems.patches import positions

#: What is left of an entry below this share of its scale counts as the assembly's rounding. A mesh that
#: is stretched has about 1e-16 / h.
RANK_TOLERANCE = 1e-11
_CANCELLED = 16 * float(np.finfo(np.float64).eps)
_NOISE = 5e-14
# Rows whose sizes share a class, of this many powers of two, are taken to have the same units.
_CLASS_WIDTH, _CLASSES = 8, 280


def _subtract(values: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The difference, with exact zeros where only rounding is left."""
    difference = values - part
    difference[np.abs(difference) <= _CANCELLED * np.abs(values)] = 0
    return difference


class Interpolation:
    """Terms that span some distributed vectors, with each vector's coefficients. Methods are collective."""

    def __init__(self, comm: Comm, length: int) -> None:
        self._comm = comm
        self.terms: list[np.ndarray] = []
        #: (vectors, terms), on all ranks.
        self.coefficients = np.empty((0, 0))
        #: For each vector, the largest share of its scale by which the terms miss an entry.
        self.leftovers: list[float] = []
        #: Each term's pivot, or -1 if another rank has it.
        self._pivots = np.empty(0, np.int64)
        self._least_scales = np.full(length, np.inf)

    def _at(self, pivots: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.zeros(len(pivots), values.dtype)
        found[pivots >= 0] = values[pivots[pivots >= 0]]
        return total(self._comm, found)

    @property
    def floors(self) -> np.ndarray:
        """The least scale that each pivot has had: a coefficient below it need not be relatively exact."""
        return np.nan_to_num(self._at(self._pivots, self._least_scales), posinf=0.0)

    def add(self, values: np.ndarray, scales: np.ndarray) -> None:
        """Take in a vector, whose entries matter in proportion to ``scales``."""
        if not scales.all():
            scales = np.where(scales > 0, scales, self._least_scales)
        np.minimum(self._least_scales, scales, out=self._least_scales)
        is_complex = anywhere(self._comm, np.iscomplexobj(values) and values.imag.any())
        parts = (values.real, values.imag)[: 1 + is_complex]
        self.leftovers.append(max([self._span(part, scales) for part in parts]))
        row = self._at(self._pivots, values.astype(complex, copy=False) if is_complex else values.real)
        self.coefficients = np.vstack([self.coefficients, row])

    def _span(self, values: np.ndarray, scales: np.ndarray) -> float:
        """Add a term if the values need one. Returns what is left out."""
        known = np.zeros(len(values))
        for factor, term in zip(self._at(self._pivots, values), self.terms):
            known += factor * term
        shares = np.abs(values - known) / scales
        worst = float(largest(self._comm, shares.max(initial=0.0)))
        if worst <= RANK_TOLERANCE:
            return worst
        holder = smallest(self._comm, self._comm.rank if (shares == worst).any() else self._comm.size)
        pivot = np.array([np.argmax(shares) if holder == self._comm.rank else -1])
        new = _subtract(values, known)
        new /= self._at(pivot, new)
        overlaps = np.array([self._at(pivot, term)[0] for term in self.terms])
        for k in np.flatnonzero(overlaps):
            self.terms[k] = _subtract(self.terms[k], overlaps[k] * new)
        self.terms.append(new)
        self._pivots = np.append(self._pivots, pivot)
        self.coefficients = np.column_stack([self.coefficients, self.coefficients @ overlaps])
        return 0.0

    def cleaned(self, k: int) -> np.ndarray:
        """A term without the entries that are only the rounding of others. Not collective."""
        term, peak = self.terms[k], np.abs(self.coefficients[:, k]).max()
        return np.where(peak * np.abs(term) > _NOISE * self._least_scales, term, 0.0)

    def spread(self, places: np.ndarray, length: int) -> None:
        """Move the entries to these places in longer vectors. Not collective."""

        def moved(values: np.ndarray, filler: float) -> np.ndarray:
            result = np.full(length, filler)
            result[places] = values
            return result

        self.terms = [moved(term, 0.0) for term in self.terms]
        self._least_scales = moved(self._least_scales, np.inf)
        self._pivots = np.append(places, -1)[self._pivots]


def _row_maxima(sizes: np.ndarray, pointers: np.ndarray) -> np.ndarray:
    """The largest item, along the first axis, of each stretch between two pointers; 0 for an empty one."""
    result = np.zeros((len(pointers) - 1, *sizes.shape[1:]))
    filled = np.diff(pointers) > 0
    if filled.any():
        result[filled] = np.maximum.reduceat(sizes, pointers[:-1][filled])
    return result


class SystemTerms:
    """The terms of A and of b. Methods are collective.

    An entry is judged against its neighbours, so that the units of a field do not matter, while an entry that
    is only the rounding of a cancelled sum does not pass for a term.
    """

    def __init__(self, rows: Layout, columns: Layout, width: int) -> None:
        self._rows, self._columns = rows, columns
        self.matrix, self.rhs = Interpolation(rows.comm, 0), Interpolation(rows.comm, rows.local * width)
        #: The union of the patterns so far, and how often it has grown.
        self.pattern = sp.csr_matrix((rows.local, columns.size), dtype=bool)
        self.growths = 0
        self._touched = self._touches = np.empty(0, np.int64)
        self._classes: np.ndarray | None = None

    def _keys(self, matrix: sp.csr_matrix) -> np.ndarray:
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
        return rows * self._columns.size + matrix.indices

    def _entries(self, matrix: sp.csr_matrix) -> np.ndarray:
        """The values in the order of the pattern, which grows to hold them."""
        pattern, values, grown = self.pattern, matrix.data, False
        if not (
            np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices)
        ):
            known, keys = self._keys(pattern), self._keys(matrix)
            if grown := bool((positions(known, keys) < 0).any()):
                marks = sp.csr_matrix((np.ones(len(keys), bool), matrix.indices, matrix.indptr), matrix.shape)
                self.pattern = pattern + marks
                self._touched, self._touches = np.unique(self.pattern.indices, return_inverse=True)
                before, known = known, self._keys(self.pattern)
                self.matrix.spread(np.searchsorted(known, before), len(known))
            values = np.zeros(len(known), matrix.dtype)
            values[np.searchsorted(known, keys)] = matrix.data
        self.growths += anywhere(self._rows.comm, grown)
        return values

    def add(self, matrix: sp.csr_matrix, rhs: np.ndarray) -> None:
        """Take in this rank's rows of a system. The matrix must be in canonical form."""
        values = self._entries(matrix)
        sizes, pointers = np.abs(values), self.pattern.indptr
        row_sizes, lengths = _row_maxima(sizes, pointers), np.diff(pointers)
        scales = np.repeat(row_sizes, lengths)
        if np.array_equal(self._rows.ranges, self._columns.ranges):
            diagonal = np.abs(matrix.diagonal(self._rows.start)) if matrix.shape[0] else row_sizes
            roots = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
            means = np.repeat(roots, lengths) * fetch(self._columns, roots, self._touched)[self._touches]
            np.minimum(scales, means, out=scales)
            row_sizes = np.where(diagonal > 0, diagonal, row_sizes)
        self.matrix.add(values, np.maximum(scales, sizes, out=scales))
        if self._classes is None:
            alone = np.diff(np.append(0, np.cumsum(sizes > 0))[pointers]) == 1  # as Dirichlet rows are
            self._classes = np.frexp(row_sizes)[1] // _CLASS_WIDTH + _CLASSES // 2 + _CLASSES * alone
        self.rhs.add(rhs.ravel(), self._rhs_scales(np.abs(rhs), self._classes).ravel())

    def _rhs_scales(self, sizes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The largest entry of b in the rows of each row's class and of the two beside it."""
        order = np.argsort(classes, kind="stable")
        pointers = np.searchsorted(classes[order], np.arange(2 * _CLASSES + 1))
        peaks = largest(self._rows.comm, _row_maxima(sizes[order], pointers))
        return np.maximum.reduce([np.roll(peaks, shift, axis=0) for shift in (-1, 0, 1)])[classes]

    def matrices(self) -> list[sp.csr_matrix]:
        """This rank's rows of each term of A. Not collective."""
        pattern = self.pattern
        terms = [
            sp.csr_matrix((self.matrix.cleaned(k), pattern.indices, pattern.indptr), pattern.shape, copy=True)
            for k in range(len(self.matrix.terms))
        ]
        for term in terms:
            term.eliminate_zeros()
        return terms
