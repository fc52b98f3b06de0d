"""Extend a distributed QR factorisation by new columns."""

import numpy as np

from ..kernel.thin import inner_products, product, subtract_product
from .collectives import Comm, broadcast, column_norms, from_first, largest, on_first, total

# A unit column that shrinks below this in a later pass was rounding error inside the old span.
_SURVIVAL = 1e-3
# A pass that shrinks the block more than this has magnified its errors, and needs another.
_SETTLED = 0.7
_EPS = float(np.finfo(np.float64).eps)
_MOST_REPEATS = 6
_PANEL = 8


def extend(
    comm: Comm, basis: np.ndarray, new: np.ndarray, tol: float | np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns Q and coordinates H with ``new = [basis Q] H``. Collective.

    Block classical Gram-Schmidt, twice (Barlow and Smoktunowicz, 2013), which keeps orthogonality at
    rounding level unless the columns depend on the basis, as those of a low-rank term soon do. Then it is
    repeated until nothing shrinks. A column adds no direction if its remainder is below ``tol`` of its norm.
    With ``weights``, norms and angles are those of the vectors with each entry multiplied by its weight.
    """
    column = None if weights is None else weights[:, np.newaxis]
    new = new if column is None else new * column
    peaks = largest(comm, np.abs(new).max(axis=0, initial=0.0))
    scales = np.ldexp(1.0, np.frexp(peaks)[1])  # powers of two: exact, and the norms cannot overflow
    block = np.asfortranarray(new / scales, dtype=np.result_type(basis, new))
    norms = column_norms(comm, block)
    outer = _project(comm, basis, block, column)
    block, inner = _within(comm, block, tol * norms)
    for _ in range(_MOST_REPEATS if block.shape[1] else 0):
        outer = outer + _project(comm, basis, block, column) @ inner
        if (settled := _cholesky_qr(comm, block)) is not None:
            block, inner = settled[0], settled[1] @ inner
            break
        # Later columns lean on one that was rounding error, so it may go only if they lose nothing by it.
        shares = (np.abs(inner) / np.where(norms > 0, norms, 1.0)).max(axis=1, initial=0.0)
        floors = from_first(comm, np.minimum(_SURVIVAL, 4 * _EPS / np.maximum(shares, _EPS)))
        block, again = _within(comm, block, floors)
        inner = again @ inner
        if block.shape[1] == 0:
            break
    coordinates = np.ascontiguousarray(np.vstack([outer, inner]) * scales)
    broadcast(comm, coordinates)  # each rank's own would give parts of Q H that do not fit together
    return block if column is None else block / column, coordinates


def _project(
    comm: Comm, basis: np.ndarray, block: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Remove from the block, in place, its part in the basis, and return that part's coordinates."""
    if basis.shape[1] == 0:
        return np.zeros((0, block.shape[1]), block.dtype)
    coordinates = total(comm, inner_products(basis, block if weights is None else block * weights))
    if weights is None:
        subtract_product(block, basis, coordinates)
    else:
        block -= product(basis, coordinates) * weights
    return coordinates


def _cholesky_qr(comm: Comm, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """QR of a block that is close to orthonormal; None if it is not."""
    gram = total(comm, inner_products(block, block))

    def factors() -> tuple[np.ndarray, np.ndarray] | None:
        if not (np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] >= _SETTLED**2):
            return None
        if len(gram) == 1:
            return np.sqrt(gram.real), 1 / np.sqrt(gram.real)
        triangle = np.linalg.cholesky(gram).conj().T
        return triangle, np.linalg.inv(triangle)

    # One square root and one division round alike on all ranks.
    found = factors() if len(gram) == 1 else on_first(comm, factors)
    return found and (product(block, found[1]), found[0])


def _within(comm: Comm, block: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR of a block in place, without the columns whose remainder is at or below their floor."""
    width = block.shape[1]
    factor = np.zeros((width, width), block.dtype)
    kept = first = 0
    for j in range(width):
        if j % _PANEL == 0:  # a panel meets the earlier ones all at once
            first = kept
            for _ in range(2):
                factor[:kept, j : j + _PANEL] += _project(comm, block[:, :kept], block[:, j : j + _PANEL])
        column = block[:, j : j + 1]
        for _ in range(2):
            factor[first:kept, j] += _project(comm, block[:, first:kept], column)[:, 0]
        norm = column_norms(comm, column)[0]
        if norm > floors[j]:
            factor[kept, j] = norm
            block[:, kept] = column[:, 0] / norm
            kept += 1
    return block[:, :kept], factor[:kept]
