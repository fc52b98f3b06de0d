"""The compiled kernel. Arrays are float64 or complex128 unless stated, and none is empty.

Outputs are C-contiguous. `variant` is a key of `variants()`, and `packed` comes from `_tiles.pack`.
"""

import numpy as np

from ._tiles import Packed

def variants() -> dict[str, int]:
    """The vector width of each variant that this CPU runs, fastest first."""

def solve(
    variant: str,
    wide: bool,
    packed: Packed,
    theta: np.ndarray,  # (m, Q)
    phi: np.ndarray,  # (m, P)
    tolerance: float,
    coefficients: np.ndarray,  # output (m, r, nb)
    failed: np.ndarray,  # output (m,) bool: rank deficient or not finite, so the coefficients are void
    probe: np.ndarray = ...,  # (r,) float64, for a deflated pencil; a lane also fails if it
    slack: float = ...,  # may have lost more than this share of its residual,
    reach: float = ...,  # or if the estimate of eta is above this
    /,
) -> int:
    """Solve a pencil at m parameters, and return how many failed."""

def solve_point(
    variant: str,
    packed: tuple[memoryview, ...],  # a Packed in strips
    residual: tuple[memoryview, ...],  # columns, ends and noise: see _kernel_jobs.h
    theta: np.ndarray,  # (1, Q)
    phi: np.ndarray,  # (1, P)
    tolerance: float,
    coefficients: np.ndarray,  # output (1, r)
    /,
) -> tuple[float, float, float]:
    """Solve at one parameter. Returns the residual's residual, |b| and rounding level; NaN if it failed."""

def norms(
    variant: str,
    packed: Packed,
    theta: np.ndarray,
    phi: np.ndarray,
    coefficients: np.ndarray,
    residuals: np.ndarray,  # output (m, nb) float64
    rhs_norms: np.ndarray,  # output (m, nb) float64
    /,
) -> int:
    """Residual and right-hand-side norms of a pencil that is packed for lanes. Returns 0."""

def solve_stacked(
    variant: str,
    matrices: np.ndarray,  # (m, s, r)
    rhs: np.ndarray,  # (m, s, nb)
    tolerance: float,
    coefficients: np.ndarray,
    failed: np.ndarray,
    /,
) -> int:
    """As `solve`, for matrices that are given whole."""

def fold(variant: str, triangle: np.ndarray, block: np.ndarray, /) -> int:
    """Replace the triangle (k, k) by an R factor of itself on top of the block (rows, k). Returns 0."""

def thin(variant: str, transposed: bool, tall: np.ndarray, block: np.ndarray, small: np.ndarray, /) -> int:
    """Add tall^T block to small if ``transposed``, else tall small to block. All are real, by columns."""

def sparse_times(
    pointers: np.ndarray,  # int32, as are the indices
    indices: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    result: np.ndarray,  # output, with any strides
    /,
) -> int:
    """Set the result to a CSR matrix times the columns. Returns 0."""

def spin(variant: str, turns: int, /) -> float:
    """Run multiply-adds at the peak rate, and return the flops done."""
