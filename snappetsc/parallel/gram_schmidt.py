"""Extend a distributed QR factorisation by new columns."""

import numpy as np

from .collectives import Comm, anywhere, column_norms, largest, total

# A unit column that shrinks below this in a later pass was rounding error inside the old span.
_SURVIVAL = 1e-3
# A pass that shrinks the block more than this has magnified its errors, and needs another.
_SETTLED = 0.7
_EPS = float(np.finfo(np.float64).eps)
_MOST_REPEATS = 6


def extend(comm: Comm, basis: np.ndarray, new: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns Q and coordinates H with ``new = [basis Q] H``. Collective.

    Block classical Gram-Schmidt, twice (Barlow and Smoktunowicz, 2013), which keeps orthogonality at
    rounding level unless the columns depend on the basis, as those of a low-rank term soon do. Then it is
    repeated until nothing shrinks. A column adds no direction if its remainder is below ``tol`` of its norm.
    """
    peaks = largest(comm, np.abs(new).max(axis=0, initial=0.0))
    scales = np.ldexp(1.0, np.frexp(peaks)[1])  # powers of two: exact, and the norms cannot overflow
    block = np.asfortranarray(new / scales, dtype=np.result_type(basis, new))
    norms = column_norms(comm, block)
    outer = _project(comm, basis, block)
    block, inner = _within(comm, block, tol * norms)
    for _ in range(_MOST_REPEATS):
        outer = outer + _project(comm, basis, block) @ inner
        # Later columns lean on one that was rounding error, so it may go only if they lose nothing by it.
        shares = (np.abs(inner) / np.where(norms > 0, norms, 1.0)).max(axis=1, initial=0.0)
        block, again = _within(comm, block, np.minimum(_SURVIVAL, 4 * _EPS / np.maximum(shares, _EPS)))
        inner = again @ inner
        if not anywhere(comm, again.size and np.linalg.svd(again, compute_uv=False)[-1] < _SETTLED):
            break
    return block, np.vstack([outer, inner]) * scales


def _project(comm: Comm, basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Remove from the block, in place, its part in the basis, and return that part's coordinates."""
    if basis.shape[1] == 0:
        return np.zeros((0, block.shape[1]), block.dtype)
    coordinates = total(comm, block.conj().T @ basis).conj().T
    block -= (coordinates.T @ basis.T).T
    return coordinates


def _within(comm: Comm, block: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR of a narrow block in place, without the columns whose remainder is at or below their floor."""
    width = block.shape[1]
    factor = np.zeros((width, width), block.dtype)
    kept = 0
    for j in range(width):
        column = block[:, j : j + 1]
        for _ in range(2):
            factor[:kept, j] += _project(comm, block[:, :kept], column)[:, 0]
        norm = column_norms(comm, column)[0]
        if norm > floors[j]:
            factor[kept, j] = norm
            block[:, kept] = column[:, 0] / norm
            kept += 1
    return block[:, :kept], factor[:kept]
