"""One parameter of a split form, with as few Python and NumPy calls as can be.

In a loop over ``solve`` the arithmetic takes a few microseconds and each call about one, so the general path,
which is made for arrays, would spend most of its time on the way. This one serves only a plain success.
"""

import math

import numpy as np

from .cells import SplitCell, rounding_allowance
from .lstsq import VARIANTS, suspect_tolerance
from .model import Piece
from .reasons import Reason
from .results import Sweep

if VARIANTS:
    from . import _kernel

_MET, _UNCHECKED = (np.array([r], np.int32) for r in (Reason.CONVERGED_RTOL, Reason.CONVERGED_NO_TOLERANCE))


class SinglePoint:
    """For a model of one cell, with one right-hand side and an exact residual, on the compiled kernel."""

    @staticmethod
    def serves(piece: Piece[SplitCell]) -> bool:
        cell = piece.cells[0]
        plain = len(piece.cells) == len(cell.gauges) == 1 and cell.normal is None
        return bool(VARIANTS) and plain and 0 < piece.size <= cell.fit.terms.shape[1]

    def __init__(self, piece: Piece[SplitCell]) -> None:
        fit, (gauge,) = piece.cells[0].fit, piece.cells[0].gauges
        self._variant, width = next(iter(VARIANTS.items()))
        self._fit, self._gauge = fit.packed(width), gauge.pencil.packed(0)
        self._is_complex = np.iscomplexobj(fit.terms) or np.iscomplexobj(fit.rhs)
        self._shape, self._tolerance = (1, piece.size, 1), suspect_tolerance(piece.size)
        self._noise = rounding_allowance(piece.size) * np.finfo(float).eps * gauge.noise
        self._outputs = None if piece.outputs is None else np.ascontiguousarray(piece.outputs.T)
        self._failed = np.empty(1, bool)  # written but never read, so threads may share it

    def solve(
        self, ps: np.ndarray, theta: np.ndarray, phi: np.ndarray, rtol: float | None, keep: bool
    ) -> Sweep | None:
        """The result, or None if the point needs the judgement of the general path."""
        is_complex = self._is_complex or theta.itemsize == 16 or phi.itemsize == 16
        c = np.empty(self._shape, complex if is_complex else float)
        if _kernel.solve(self._variant, True, self._fit, theta, phi, self._tolerance, c, self._failed):
            return None
        norm, size = np.empty((1, 1)), np.empty((1, 1))
        _kernel.norms(self._variant, self._gauge, theta, phi, c, norm, size)
        residual, rhs = norm.item(), size.item()
        if not (0 < rhs < math.inf and residual < math.inf and c.item(0)):
            return None
        c = c[:, :, 0]
        if rtol is not None and residual + abs(theta).dot(self._noise).dot(abs(c[0])).item() > rtol * rhs:
            return None
        outputs = None if self._outputs is None else c.dot(self._outputs)
        reasons = (_UNCHECKED if rtol is None else _MET).copy()
        return Sweep(ps, c if keep else None, outputs, np.array([residual / rhs]), "exact", reasons)
