"""Step 2 of Algorithm 1: the basis X, from snapshots that are already held as Q R."""

import numpy as np
import scipy.linalg

from ..kernel.thin import product
from ..parallel.collectives import from_first, on_first
from ..parallel.layout import Layout
from ..parallel.tsqr import tsqr
from ..problems.petsc_data import SCALAR, pin, reference
from ..problems.tall import row_blocks
from ..runtime import PETSc, SLEPc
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
        self.array = regions[0].q.array
        if len(regions) > 1 or mixings[0] is not None:
            copy = Columns(self.layout)
            copy.reserve(sum(self.sizes))
            for region, mixing in zip(regions, mixings):
                copy.append(region.q.array if mixing is None else region.q.array @ mixing)
            self.array = copy.array
        #: The BV that users have been given, and its pin.
        self._shared: list[PETSc.Object] = []

    def _mixing(self, region: Snapshots, kind: str, tol: float | None, seed: int) -> np.ndarray | None:
        """V in X = Q V, or None for X = Q."""
        if region.q.count == 0 or (kind == "qr" and tol is None):
            return None
        return on_first(
            self.layout.comm, lambda: _TYPES[kind](region.r, RANK_TOLERANCE if tol is None else tol, seed)
        )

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
        if out is None:
            return product(basis, coefficients)
        if basis.dtype == out.dtype:
            return np.matmul(basis, coefficients, out=out)
        # A real basis meets the real and imaginary parts in one pass.
        np.matmul(basis, coefficients.view(float).reshape(-1, 2), out=out.view(float).reshape(-1, 2))
        return out

    def bv(self) -> SLEPc.BV:
        """A new handle to a BV with a copy of the columns (one zero column if there are none). Collective."""
        if not self._shared:
            layout, count = self.layout, self.array.shape[1]
            bv = SLEPc.BV().create(PETSc.Comm(layout.comm))
            bv.setSizes((layout.local, layout.size), max(1, count))
            bv.setType("mat")  # not limited to 2^31 entries over all ranks, as "svec" is
            mat = bv.getMat()
            if layout.local:
                mat.getDenseArray()[:, :count] = self.array
            bv.restoreMat(mat)
            self._shared = [bv, pin([bv])]
        return reference(self._shared[0])

    def destroy(self) -> None:
        shared, self._shared = self._shared, []
        for each in shared:
            each.destroy()


def singular_values(regions: list[Snapshots]) -> np.ndarray:
    """Those of the snapshot matrix, with zeros for the snapshots that added no direction. Collective."""
    factor = scipy.linalg.block_diag(*(region.r for region in regions))
    layout = regions[0].q.layout
    if (len(regions) > 1 or regions[0].weights is not None) and len(factor):
        blocks = (
            np.hstack([r.q.array[rows] for r in regions]) for rows in row_blocks(layout.local, len(factor))
        )
        factor = tsqr(layout.comm, blocks, len(factor), SCALAR) @ factor
    count = min(sum(len(region.owners) for region in regions), layout.size)
    values = scipy.linalg.svdvals(factor)[:count] if factor.size else np.empty(0)
    return from_first(layout.comm, np.pad(values, (0, count - len(values))))
