"""Step 2 of Algorithm 1: the basis X, from snapshots that are already held as Q R."""

import numpy as np
import scipy.linalg

from ..parallel.layout import Layout
from ..parallel.tsqr import tsqr
from ..problems.petsc_data import SCALAR
from ..problems.tall import product, row_blocks
from ..runtime import SLEPc
from .columns import Columns
from .snapshots import RANK_TOLERANCE, Snapshots


def _leading(vectors: np.ndarray, sizes: np.ndarray, tol: float) -> np.ndarray:
    return vectors[:, : np.count_nonzero(sizes > tol * sizes[0])]


def _pivoted_qr(factor: np.ndarray, tol: float, seed: int) -> np.ndarray:
    """Keeps each snapshot to ``tol`` of its own norm."""
    peaks = np.abs(factor).max(axis=0)
    columns = factor[:, peaks > 0] / peaks[peaks > 0]
    q, r, _ = scipy.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="economic", pivoting=True)
    return _leading(q, np.abs(np.diag(r)), tol)


def _pod(factor: np.ndarray, tol: float, seed: int) -> np.ndarray:
    """The left singular vectors with singular values above ``tol`` times the largest."""
    vectors, values, _ = scipy.linalg.svd(factor, full_matrices=False)
    return _leading(vectors, values, tol)


def _randomised_svd(factor: np.ndarray, tol: float, seed: int) -> np.ndarray:
    """POD in the range of a Gaussian sketch, doubled until 8 columns are spare (Halko et al., 2011)."""
    generator = np.random.default_rng(seed % 2**64)
    width = 16
    while True:
        q = scipy.linalg.qr(factor @ generator.standard_normal((factor.shape[1], width)), mode="economic")[0]
        vectors = q @ _pod(q.conj().T @ factor, tol, seed)
        if vectors.shape[1] + 8 <= width or width >= len(factor):
            return vectors
        width *= 2


def _raw(factor: np.ndarray, tol: float, seed: int) -> np.ndarray:
    """The snapshots themselves, less those that added no direction."""
    return factor[:, np.argmax(factor != 0, axis=1)]


_TYPES = {"qr": _pivoted_qr, "pod": _pod, "rsvd": _randomised_svd, "none": _raw}
BASIS_TYPES = tuple(_TYPES)
#: For each region, V in X = Q V, or None for X = Q.
Mixings = list[np.ndarray | None]


class Basis:
    """The bases of all pieces, side by side. Valid until the snapshots change. Construction is collective."""

    def __init__(
        self, regions: list[Snapshots], kind: str, tol: float | None, seed: int, saved: Mixings | None = None
    ) -> None:
        self.layout: Layout = regions[0].q.layout
        self.mixings = mixings = saved or [self._mixing(region, kind, tol, seed) for region in regions]
        self.sizes = [r.q.count if mixing is None else mixing.shape[1] for r, mixing in zip(regions, mixings)]
        self._copy: Columns | None = None
        self._columns = regions[0].q
        if len(regions) > 1 or mixings[0] is not None:
            self._columns = self._copy = Columns(self.layout)
            self._copy.reserve(max(1, sum(self.sizes)))
            for region, mixing in zip(regions, mixings):
                self._copy.append(region.q.array if mixing is None else region.q.array @ mixing)

    def _mixing(self, region: Snapshots, kind: str, tol: float | None, seed: int) -> np.ndarray | None:
        """V in X = Q V, or None for X = Q."""
        if region.q.count == 0 or (kind == "qr" and tol is None):
            return None
        # From one rank: the signs of singular vectors must agree, and need not between processors.
        return self.layout.comm.bcast(_TYPES[kind](region.r, RANK_TOLERANCE if tol is None else tol, seed))

    @property
    def array(self) -> np.ndarray:
        return self._columns.array

    def piece(self, index: int) -> np.ndarray:
        first = sum(self.sizes[:index])
        return self.array[:, first : first + self.sizes[index]]

    def expand(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The local rows of X c. Reads only the pieces that c uses."""
        basis = self.array
        if len(self.sizes) > 1 and len(
            used := np.flatnonzero(coefficients.reshape(len(coefficients), -1).any(axis=1))
        ):
            basis, coefficients = basis[:, used[0] : used[-1] + 1], coefficients[used[0] : used[-1] + 1]
        return product(basis, coefficients) if out is None else np.matmul(basis, coefficients, out=out)

    def bv(self) -> SLEPc.BV:
        """A new handle to a BV of just these columns (one zero column if there are none). Collective."""
        columns = self._columns
        if columns.bv is None or columns.capacity != max(1, columns.count):
            columns = self._copy = self._copy or Columns.of(self.layout, [self.array])
        return columns.handle()

    def destroy(self) -> None:
        if self._copy is not None:
            self._copy.destroy()


def singular_values(regions: list[Snapshots]) -> np.ndarray:
    """Those of the snapshot matrix, with zeros for the snapshots that added no direction. Collective."""
    factor = scipy.linalg.block_diag(*(region.r for region in regions))
    layout = regions[0].q.layout
    if len(regions) > 1 and len(factor):
        blocks = (
            np.hstack([r.q.array[rows] for r in regions]) for rows in row_blocks(layout.local, len(factor))
        )
        factor = tsqr(layout.comm, blocks, len(factor), SCALAR) @ factor
    count = min(sum(len(region.owners) for region in regions), layout.size)
    values = scipy.linalg.svdvals(factor)[:count] if factor.size else np.empty(0)
    return np.pad(values, (0, count - len(values)))
