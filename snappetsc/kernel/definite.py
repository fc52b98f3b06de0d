"""Large Hermitian definite pencils, by LAPACK's Cholesky factorisation.

It takes a quarter of the work of the kernel's QR, and holds the factors of all leading blocks too.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import get_lapack_funcs

from .pencil import Pencil

#: Below this size the compiled kernel is faster, because it works on several points at once.
FEWEST_COLUMNS = 56
_CHUNK_ENTRIES = 1 << 18


def solve_nested(
    pencil: Pencil, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int]
) -> list[np.ndarray] | None:
    """The solutions (m, size, nb) of the leading blocks of these sizes; None unless all are definite."""
    (count, _, r), width = pencil.terms.shape, pencil.rhs.shape[2]
    flat, rhs = pencil.terms.reshape(count, r * r), np.tensordot(phi, pencil.rhs, 1)
    if theta.imag.any():
        return None
    theta, dtype = theta.real, np.result_type(flat, rhs)
    factorise, substitute = get_lapack_funcs(("potrf", "trtrs"), dtype=dtype)
    found = np.zeros((len(theta), len(sizes), width, r), dtype)
    leading = (np.arange(r) < np.array(sizes)[:, np.newaxis])[:, np.newaxis].astype(dtype)
    signs = np.sign((theta @ flat[:, 0]).real)[:, np.newaxis]
    theta, rhs = signs * theta, (signs[:, np.newaxis] * rhs).conj()
    step = 1 + _CHUNK_ENTRIES // (r * r)
    for start in range(0, len(theta), step):
        part = slice(start, start + step)
        for k, entries in enumerate((theta[part] @ flat).astype(dtype, copy=False), start):
            # LAPACK sees the transpose, which is the conjugate.
            factor, failed = factorise(entries.reshape(r, r).T, lower=1, clean=0, overwrite_a=1)
            if failed:
                return None
            half = substitute(factor, rhs[k], lower=1)[0]
            halves = (half.T * leading).reshape(-1, r).T
            found[k] = substitute(factor, halves, lower=1, trans=2)[0].T.reshape(found.shape[1:])
    return [found[:, k, :, :size].transpose(0, 2, 1).conj().copy() for k, size in enumerate(sizes)]
