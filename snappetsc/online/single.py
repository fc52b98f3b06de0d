"""One parameter of a split form, with as few Python and NumPy calls as can be.

In a loop over ``solve`` the arithmetic takes a few microseconds and each call about one, so the general path,
which is made for arrays, would spend most of its time on the way. This one serves only a plain success.
"""

import math

import numpy as np

from ..kernel.lstsq import VARIANTS, suspect_tolerance
from .cells import ResidualPencil, SplitCell, rounding_allowance
from .model import Piece
from .reasons import Reason
from .results import Sweep

if VARIANTS:
    from ..kernel import _kernel

_MET, _UNCHECKED = (np.array([r], np.int32) for r in (Reason.CONVERGED_RTOL, Reason.CONVERGED_NO_TOLERANCE))
_REAL, _COMPLEX = np.dtype(float), np.dtype(complex)
# The residual is formed unscaled. With terms below this and b above its inverse, underflow is harmless.
_SAFE = 1e60


def _columns(residual_pencil: ResidualPencil, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns, their ends and their noise, as the kernel's Point holds them."""
    (_, k, r), rhs = residual_pencil.pencil.terms.shape, residual_pencil.pencil.rhs
    columns = np.vstack([residual_pencil.pencil.terms.transpose(2, 0, 1).reshape(-1, k), rhs[:, :, 0]])
    columns = np.pad(columns, [(0, 0), (0, -k % width)])  # whole vectors leave no scalar loop to run
    planes = np.stack([columns.real, columns.imag] if columns.imag.any() else [columns.real], axis=1)
    ends = ((columns != 0) * np.arange(1, columns.shape[1] + 1, dtype=np.int64)).max(axis=1)
    noise = rounding_allowance(r) * np.finfo(float).eps * residual_pencil.noise.T.ravel()
    return np.ascontiguousarray(planes), ends + -ends % width, noise


class SinglePoint:
    """For a model of one cell, with one right-hand side and an exact residual, on the compiled kernel."""

    @staticmethod
    def serves(piece: Piece[SplitCell]) -> bool:
        cell = piece.cells[0]
        plain = (
            len(piece.cells) == len(cell.residual_pencils) == 1 and cell.normal is None and not cell.galerkin
        )
        if not (VARIANTS and plain and 0 < piece.size <= cell.fit.terms.shape[1]):
            return False
        (residual_pencil,) = cell.residual_pencils
        return all(
            each.size and abs(each).max() < _SAFE
            for each in (residual_pencil.pencil.terms, residual_pencil.noise)
        )

    def __init__(self, piece: Piece[SplitCell]) -> None:
        fit, (residual_pencil,) = piece.cells[0].fit, piece.cells[0].residual_pencils
        self._variant, width = next(iter(VARIANTS.items()))
        # A memoryview hands its buffer to the kernel several times faster than an array does.
        self._fit = tuple(array.data for array in fit.packed(width))
        self._residual_pencil = tuple(array.data for array in _columns(residual_pencil, width))
        self._is_complex = np.iscomplexobj(fit.terms) or np.iscomplexobj(fit.rhs)
        self._shape, self._tolerance = (1, piece.size), suspect_tolerance(piece.size)
        self._outputs = None if piece.outputs is None else np.ascontiguousarray(piece.outputs.T)

    def solve(
        self, ps: np.ndarray, theta: np.ndarray, phi: np.ndarray, rtol: float | None, keep: bool
    ) -> Sweep | None:
        """The result, or None if the point needs the judgement of the general path."""
        is_complex = self._is_complex or theta.itemsize == 16 or phi.itemsize == 16
        c = np.empty(self._shape, _COMPLEX if is_complex else _REAL)
        residual, rhs, rounding = _kernel.solve_point(
            self._variant, self._fit, self._residual_pencil, theta, phi, self._tolerance, c
        )
        if not (1 / _SAFE < rhs < math.inf and residual < math.inf and c.item(0)):
            return None
        if rtol is not None and not residual + rounding <= rtol * rhs:
            return None
        outputs = None if self._outputs is None else c.dot(self._outputs)
        residuals = np.empty(1)
        residuals[0] = residual / rhs
        result = object.__new__(Sweep)  # a frozen dataclass's __init__ makes a call for each field
        result.__dict__.update(
            parameters=ps,
            coefficients=c if keep else None,
            outputs=outputs,
            residuals=residuals,
            residual_type="exact",
            reasons=(_UNCHECKED if rtol is None else _MET).copy(),
        )
        return result
