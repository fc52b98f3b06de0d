"""The R factor of a tall matrix whose rows are spread over ranks and arrive in blocks.

Demmel, Grigori, Hoemmen and Langou's TSQR: each rank folds its rows into a triangle by Householder
reflections, and the triangles are folded into each other up a tree.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from ..kernel.lstsq import VARIANTS, as_double, choose_variant
from .collectives import Comm, together

if VARIANTS:
    import snappetsc.kernel._kernel as _kernel

_RUN_ROWS = 32768


def tsqr(comm: Comm, blocks: Iterable[np.ndarray], k: int, dtype: DTypeLike) -> np.ndarray:
    """R (k, k) of all ranks' blocks (rows, k): the same bits on every rank. Collective.

    R is upper triangular with a real, nonnegative diagonal, or all NaN if an entry is not finite.
    """
    with together(comm):
        R = local_r(blocks, k, dtype)
    return combine(comm, R)


def local_r(blocks: Iterable[np.ndarray], k: int, dtype: DTypeLike) -> np.ndarray:
    """R of this rank's blocks alone. Each is only read, and is done with before the next is asked for."""
    R = np.zeros((k, k), complex if np.dtype(dtype).kind == "c" else float)
    # Rounding errors grow with the length of a chain of folds, so rows go in runs that are then merged.
    run, count = np.zeros_like(R), 0
    for block in blocks:
        if block.ndim != 2 or block.shape[1] != k:
            raise ValueError(f"blocks must have shape (rows, {k}), not {block.shape}")
        if not np.can_cast(block.dtype, R.dtype, "same_kind"):
            raise TypeError(f"a block of {block.dtype} does not fit dtype {R.dtype}")
        for start in range(0, len(block) if k else 0, _RUN_ROWS):
            if count >= _RUN_ROWS:
                _fold(R, run)
                run[:], count = 0, 0
            rows = as_double(block[start : start + _RUN_ROWS])
            _fold(run, rows)
            count += len(rows)
    if R.any():
        _fold(run, R)
    return _normalised(run).astype(dtype, copy=False)


def combine(comm: Comm, R: np.ndarray) -> np.ndarray:
    """R of the ranks' triangles stacked, from ``local_r`` with one k and dtype on all. Collective."""
    if comm.size == 1 or R.size == 0:
        return R
    mine = np.ascontiguousarray(R, complex if R.dtype.kind == "c" else float)
    result = np.empty_like(mine)
    # As one item, a triangle cannot be cut into segments on its way up the tree.
    row = MPI.DOUBLE.Create_contiguous(mine[0].nbytes // 8)
    triangle = row.Create_contiguous(len(mine)).Commit()
    try:
        comm.Reduce([mine, 1, triangle], [result, 1, triangle], _reduction(mine.dtype), root=0)
        comm.Bcast([result, 1, triangle], root=0)
    finally:
        triangle.Free()
        row.Free()
    return result.astype(R.dtype, copy=False)


@cache
def _reduction(dtype: np.dtype) -> MPI.Op:
    def merge(incoming: Any, kept: Any, _: MPI.Datatype) -> None:
        first, second = np.frombuffer(incoming, dtype), np.frombuffer(kept, dtype)
        k = math.isqrt(len(first))
        second[:] = local_r([first.reshape(k, k), second.reshape(k, k)], k, dtype).ravel()

    return MPI.Op.Create(merge, commute=False)  # a fixed order makes runs repeatable


def _fold(R: np.ndarray, block: np.ndarray) -> None:
    """Replace R by an R factor of R on top of the block."""
    variant = choose_variant("auto")
    if variant is None:
        _fold_lapack(R, block)
    else:
        _kernel.fold(variant, R, block)


def _fold_lapack(R: np.ndarray, block: np.ndarray) -> None:
    k = len(R)
    (tpqrt,) = get_lapack_funcs(("tpqrt",), (R,))
    step, panel = max(256, 16384 // k), min(k, 8 if k < 128 else 32)
    triangle = np.asfortranarray(R)
    for start in range(0, len(block), step):
        rows = np.array(block[start : start + step], R.dtype, order="F")
        triangle = tpqrt(0, panel, triangle, rows, overwrite_a=True, overwrite_b=True)[0]
    R[:] = triangle


def _normalised(R: np.ndarray) -> np.ndarray:
    """R with its rows turned so that the diagonal is real and nonnegative."""
    if not np.isfinite(R).all():
        return np.full_like(R, np.nan)
    diagonal = R.diagonal().copy()
    R *= (np.exp(-1j * np.angle(diagonal)) if R.dtype.kind == "c" else np.copysign(1, diagonal))[:, None]
    np.fill_diagonal(R, np.abs(diagonal))
    return np.triu(R)
